//! What a relay's connections have in common, and their way to the mailboxes.

use std::collections::HashMap;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use waypost_runtime::{Child, Close, Counter, Gauge, Outlet, Runtime};

use super::mailbox::{self, PAGE_ITEMS};
use super::quota::{Amount, Ledger};
use super::records::{Op, Record};
use super::shelf::{Item, order_by_version};
use crate::{Address, PROTOCOL, Reason, Refusal, RelaySettings, ids};

/// The most that one connection reads from a log at a time, unless one message is larger.
const READ_BYTES: u32 = 256 * 1024;

pub(super) struct Shared {
    pub(super) runtime: Runtime,
    pub(super) settings: RelaySettings,
    pub(super) id: String,
    pub(super) stored: Counter,
    handed_on: Counter,
    ledger: Mutex<Ledger>,
    held_gauges: [Gauge; 2],
    pub(super) short_of_room: Notify,
}

/// Why a connection's background work ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("the peer has gone")]
    Gone,
    #[error("the peer does not answer")]
    Silent,
    #[error("a mailbox is unavailable")]
    Unavailable,
}

/// Stops its task when dropped.
pub(super) struct Task(pub(super) Child<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Shared {
    pub(super) fn new(runtime: &Runtime, settings: RelaySettings) -> Self {
        let metrics = runtime.metrics();
        Self {
            runtime: runtime.clone(),
            id: settings.id.clone().unwrap_or_else(|| ids::encode(rand::random::<[u8; 16]>())),
            settings,
            stored: metrics.counter("lifeline_stored", "Messages verified and stored", &[]),
            handed_on: metrics.counter(
                "lifeline_handed_on",
                "Messages sent to recipients, relays and carriers",
                &[],
            ),
            ledger: Mutex::default(),
            held_gauges: [
                metrics.gauge("lifeline_held_messages", "Messages held", &[]),
                metrics.gauge("lifeline_held_bytes", "Bytes of messages held", &[]),
            ],
            short_of_room: Notify::new(),
        }
    }

    pub(super) fn with_ledger<T>(&self, action: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = self.ledger.lock();
        let result = action(&mut ledger);
        self.held_gauges[0].set(ledger.held().messages as i64);
        self.held_gauges[1].set(ledger.held().bytes as i64);
        result
    }

    /// Takes the totals from a mailbox's answer, in place of what was `reserved` for the request.
    pub(super) fn account(&self, address: &Address, answer: &Record, reserved: Amount) {
        self.with_ledger(|ledger| {
            ledger.release(reserved);
            ledger.record(address, answer.log_end, Amount { messages: answer.messages, bytes: answer.bytes });
        });
    }

    /// Runs work for one connection. However the work ends, even by a panic, the connection ends too.
    pub(super) fn serve(
        &self,
        role: &'static str,
        outlet: Outlet,
        work: impl Future<Output = Result<(), Failure>> + Send + 'static,
    ) -> Task {
        struct Closer(Outlet, Close);

        impl Drop for Closer {
            fn drop(&mut self) {
                self.0.close(self.1.clone());
            }
        }

        Task(self.runtime.supervisor(PROTOCOL).spawn_once(role, async move {
            let mut closer = Closer(outlet, Close::new(Close::INTERNAL, "delivery_failed"));
            match work.await {
                Ok(()) | Err(Failure::Gone) => closer.1 = Close::new(Close::NORMAL, ""),
                Err(Failure::Silent) => closer.1 = Close::new(Close::POLICY, "offer_unanswered"),
                Err(Failure::Unavailable) => closer.1 = Close::new(Close::TRY_LATER, "mailbox_unavailable"),
            }
            drop(closer);
        }))
    }

    pub(super) fn mailboxes(&self) -> impl Stream<Item = Result<Address, Failure>> + Send {
        let rooms = self.runtime.stored_rooms(mailbox::KIND).map_err(|_| Failure::Unavailable);
        rooms.try_filter_map(|room| std::future::ready(Ok(mailbox::address(room.key()))))
    }

    pub(super) fn ask(
        &self,
        address: &Address,
        request: Record,
    ) -> impl Future<Output = Result<Record, Failure>> + use<> {
        let answer = self.runtime.ask(&mailbox::room(address), request);
        async move {
            let answer = answer.await.ok().and_then(Record::parse);
            answer.filter(|answer| answer.op() != Op::Failed).ok_or(Failure::Unavailable)
        }
    }

    /// A mailbox's items from `cursor` on, in the order to send them. Moves the cursor past them.
    pub(super) async fn list(&self, address: &Address, cursor: &mut u64) -> Result<Vec<Item>, Failure> {
        let mut items = Vec::new();
        loop {
            let (page, before) =
                (self.ask(address, Record::new(Op::List).with_seq(*cursor)).await?, items.len());
            items.extend(page.items());
            *cursor = page.seq;
            if items.len() - before < PAGE_ITEMS {
                order_by_version(&mut items);
                return Ok(items);
            }
        }
    }

    /// Reads the first few of `items` from the log and takes them off the slice. One that has been
    /// acknowledged and purged since it was listed is left out.
    pub(super) async fn read_some<'a>(
        &self,
        address: &Address,
        items: &mut &'a [Item],
    ) -> Result<Vec<(&'a Item, Bytes)>, Failure> {
        let mut bytes = 0;
        let fits = |item: &&Item| {
            bytes += item.size;
            bytes - item.size < READ_BYTES
        };
        let count = items.iter().take_while(fits).count();
        let batch = items.split_off(..count).unwrap_or_default();
        let marks: Vec<_> = batch.iter().map(|item| item.mark).collect();
        let entries = self.runtime.read_entries(&mailbox::room(address), &marks).await.map_err(|error| {
            tracing::error!(%error, "a Lifeline mailbox cannot be read");
            Failure::Unavailable
        })?;
        let keyed = entries
            .iter()
            .filter_map(|entry| Some((Record::parse(entry.note())?.items().next()?.key, entry)));
        let bodies: HashMap<_, _> = keyed.map(|(key, entry)| (key, entry.data())).collect();
        Ok(batch.iter().filter_map(|item| Some((item, (*bodies.get(&item.key)?).clone()))).collect())
    }

    pub(super) async fn deliver(
        &self,
        outlet: &Outlet,
        address: &Address,
        mut items: &[Item],
    ) -> Result<(), Failure> {
        while !items.is_empty() {
            for (item, body) in self.read_some(address, &mut items).await? {
                self.hand_on(outlet, item, &body).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn hand_on(&self, outlet: &Outlet, item: &Item, body: &[u8]) -> Result<(), Failure> {
        self.handed_on.add(1);
        send(outlet, item.terms.stamp(&String::from_utf8_lossy(body), &self.id)).await
    }
}

pub(super) async fn send(outlet: &Outlet, frame: String) -> Result<(), Failure> {
    outlet.send(frame).await.then_some(()).ok_or(Failure::Gone)
}

pub(super) fn unavailable() -> Refusal {
    Reason::Unavailable.because("the relay cannot reach this mailbox just now; try again")
}
