//! A link to another relay or a carrier. Each side offers what it holds and sends what the other wants.
//!
//! Only one offer is open in each direction, which bounds the work that a peer can cause. Nobody
//! wants a message twice, which is why a ring of relays falls silent.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout};
use waypost_runtime::Outlet;

use super::frames::{Control, MAX_KEYS, Offered, Role};
use super::records::{Op, Record};
use super::{Failure, Shared, Task};
use crate::HoldKey;

/// News that waits for the peer. Past this it is dropped, and everything is offered again instead.
const MAX_NEWS: usize = 16 * 1024;
const WANT_TIMEOUT: Duration = Duration::from_secs(300);
/// An idle link makes an empty offer this often, to find out whether the peer is still there.
const PROBE_AFTER: Duration = Duration::from_secs(60);
const MAILBOXES_AT_ONCE: usize = 16;

pub(super) struct Link {
    pending: Arc<(Mutex<Pending>, Notify)>,
    offers: mpsc::Sender<Vec<Offered>>,
    wants: mpsc::Sender<Vec<HoldKey>>,
    _task: Task,
}

#[derive(Default)]
struct Pending {
    news: VecDeque<Offered>,
    resync: bool,
}

impl Link {
    pub(super) fn start(relay: Arc<Shared>, outlet: Outlet, role: Role) -> Self {
        let pending = Arc::<(Mutex<Pending>, Notify)>::default();
        let ((offers, offered), (wants, wanted)) = (mpsc::channel(1), mpsc::channel(1));
        let offerer =
            Offerer { relay: relay.clone(), outlet: outlet.clone(), role, pending: pending.clone(), wanted };
        let chooser = choose(relay.clone(), outlet.clone(), offered);
        let both = async move { tokio::try_join!(offerer.run(), chooser).map(drop) };
        Self { pending, offers, wants, _task: relay.serve("link", outlet, both) }
    }

    /// Returns false if the peer offered too much, or again before it had our answer.
    pub(super) fn handle_offer(&self, held: Vec<Offered>) -> bool {
        held.len() <= MAX_KEYS && self.offers.try_send(held).is_ok()
    }

    /// Returns false if the peer wants too much, or answered more often than it was asked.
    pub(super) fn handle_want(&self, keys: Vec<HoldKey>) -> bool {
        keys.len() <= MAX_KEYS && self.wants.try_send(keys).is_ok()
    }

    pub(super) fn handle_news(&self, news: Vec<Offered>) {
        if self.pending.0.lock().news.len() + news.len() > MAX_NEWS {
            return self.resync();
        }
        self.pending.0.lock().news.extend(news);
        self.pending.1.notify_one();
    }

    pub(super) fn resync(&self) {
        *self.pending.0.lock() = Pending { news: VecDeque::new(), resync: true };
        self.pending.1.notify_one();
    }
}

struct Offerer {
    relay: Arc<Shared>,
    outlet: Outlet,
    role: Role,
    pending: Arc<(Mutex<Pending>, Notify)>,
    wanted: mpsc::Receiver<Vec<HoldKey>>,
}

impl Offerer {
    async fn run(mut self) -> Result<(), Failure> {
        let interval = self.relay.settings.sweep_interval;
        let mut next_round = Instant::now() + interval;
        loop {
            if timeout(PROBE_AFTER.min(interval), self.pending.1.notified()).await.is_err() {
                self.exchange(Vec::new()).await?;
            }
            // The regular round makes up for refusals, such as while the peer was full.
            if std::mem::take(&mut self.pending.0.lock().resync) || next_round <= Instant::now() {
                self.offer_everything().await?;
                next_round = Instant::now() + interval;
            }
            self.offer_news().await?;
        }
    }

    async fn offer_everything(&mut self) -> Result<(), Failure> {
        let relay = self.relay.clone();
        let list = |address| {
            let relay = relay.clone();
            async move { Ok((address, relay.list(&address, &mut 0).await?)) }
        };
        let mut mailboxes = relay.mailboxes().map_ok(list).try_buffered(MAILBOXES_AT_ONCE).boxed();
        let mut page = Vec::new();
        while let Some((address, items)) = mailboxes.try_next().await? {
            for item in items {
                page.push(Offered::new(address, &item));
                if page.len() == MAX_KEYS {
                    self.offer(std::mem::take(&mut page)).await?;
                    // A new call for help should not wait behind a whole backlog.
                    self.offer_news().await?;
                }
            }
        }
        self.offer(page).await?;
        super::send(&self.outlet, Control::Synced.to_text()).await
    }

    async fn offer_news(&mut self) -> Result<(), Failure> {
        let news = Vec::from(std::mem::take(&mut self.pending.0.lock().news));
        for page in news.chunks(MAX_KEYS) {
            self.offer(page.to_vec()).await?;
        }
        Ok(())
    }

    async fn offer(&mut self, mut held: Vec<Offered>) -> Result<(), Failure> {
        held.retain(|offered| offered.hops_left > 0 || self.role == Role::Carrier);
        if held.is_empty() { Ok(()) } else { self.exchange(held).await }
    }

    async fn exchange(&mut self, mut held: Vec<Offered>) -> Result<(), Failure> {
        super::send(&self.outlet, Control::Offer { held: held.clone() }.to_text()).await?;
        let wanted = timeout(WANT_TIMEOUT, self.wanted.recv()).await.map_err(|_| Failure::Silent)?;
        let mut wanted: HashSet<_> = wanted.ok_or(Failure::Gone)?.into_iter().collect();
        held.retain(|offered| wanted.remove(&offered.key));
        for run in held.chunk_by(|a, b| a.address == b.address) {
            let request = Record::new(Op::Find).with_keys(run.iter().map(|offered| offered.key));
            let items: Vec<_> = self.relay.ask(&run[0].address, request).await?.items().collect();
            self.relay.deliver(&self.outlet, &run[0].address, &items).await?;
        }
        Ok(())
    }
}

/// Answers each of the peer's offers with the keys that would be new or better here.
async fn choose(
    relay: Arc<Shared>,
    outlet: Outlet,
    mut offers: mpsc::Receiver<Vec<Offered>>,
) -> Result<(), Failure> {
    while let Some(held) = offers.recv().await {
        let now = relay.runtime.env().unix_millis();
        let requests: Vec<_> = held
            .chunk_by(|a, b| a.address == b.address)
            .map(|run| {
                let items: Vec<_> = run.iter().filter_map(|offered| offered.as_received(now)).collect();
                (run[0].address, Record::new(Op::Compare).with_items(&items))
            })
            .collect();
        let asks = stream::iter(requests).map(|(address, request)| relay.ask(&address, request));
        let answers: Vec<Record> = asks.buffered(MAILBOXES_AT_ONCE).try_collect().await?;
        let keys = answers.iter().flat_map(Record::keys).collect();
        super::send(&outlet, Control::Want { keys }.to_text()).await?;
    }
    Ok(())
}
