//! Delivers the mailboxes that one connection collects or follows, at the pace it reads.
//!
//! Each mailbox has a cursor into its log. A notice that fits the cursor is sent as it is; after any
//! gap the feed lists the mailbox from the cursor, so a lost or dropped notice loses no message.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use waypost_runtime::{GateContext, Outlet};

use super::frames::Control;
use super::records::Record;
use super::shelf::Item;
use super::{Failure, Shared, Task, mailbox};
use crate::group::MAX_MEMBERS;
use crate::refusal::require;
use crate::{Address, Refusal, SignKey};

const MAX_MAILBOXES: usize = 300;
const MAX_NOTICES: usize = 256;

/// The first version wanted from each sender.
type Wanted = BTreeMap<SignKey, u64>;

pub(super) struct Feed {
    mailboxes: HashSet<Address>,
    work: Arc<(Mutex<Work>, Notify)>,
    _task: Task,
}

#[derive(Default)]
struct Work {
    /// Subscriptions that start with their room's first notice, which proves that no later one is missed.
    joining: HashMap<Address, Wanted>,
    starting: VecDeque<(Address, Wanted)>,
    notices: VecDeque<Record>,
    /// Mailboxes whose notices did not fit.
    behind: HashSet<Address>,
}

impl Feed {
    pub(super) fn start(relay: Arc<Shared>, outlet: Outlet) -> Self {
        let work = Arc::<(Mutex<Work>, Notify)>::default();
        let deliverer = Deliverer { relay: relay.clone(), outlet: outlet.clone(), cursors: HashMap::new() };
        Self {
            mailboxes: HashSet::new(),
            _task: relay.serve("feed", outlet, deliverer.run(work.clone())),
            work,
        }
    }

    pub(super) fn has(&self, address: &Address) -> bool {
        self.mailboxes.contains(address)
    }

    /// Asking again for a mailbox delivers it again from the start.
    pub(super) fn subscribe(
        &mut self,
        cx: &mut GateContext,
        address: Address,
        wanted: Wanted,
    ) -> Result<(), Refusal> {
        require!(wanted.len() <= MAX_MEMBERS, TooLarge, "from names at most {MAX_MEMBERS} senders");
        let mut work = self.work.0.lock();
        if !self.has(&address) {
            require!(
                self.mailboxes.len() < MAX_MAILBOXES,
                Quota,
                "a connection has at most {MAX_MAILBOXES} mailboxes"
            );
            cx.join(&mailbox::room(&address), Bytes::new()).map_err(|_| super::unavailable())?;
            self.mailboxes.insert(address);
        } else if !work.joining.contains_key(&address) {
            work.starting.retain(|(other, _)| *other != address);
            work.starting.push_back((address, wanted));
            self.work.1.notify_one();
            return Ok(());
        }
        work.joining.insert(address, wanted);
        Ok(())
    }

    pub(super) fn handle_arrival(&self, notice: Record) {
        let Some(address) = notice.address() else { return };
        let mut work = self.work.0.lock();
        match work.joining.remove(&address) {
            Some(wanted) => work.starting.push_back((address, wanted)),
            None if work.notices.len() < MAX_NOTICES => work.notices.push_back(notice),
            None => drop(work.behind.insert(address)),
        }
        self.work.1.notify_one();
    }
}

struct Deliverer {
    relay: Arc<Shared>,
    outlet: Outlet,
    /// Per mailbox: everything before this place in its log has been dealt with.
    cursors: HashMap<Address, (u64, Wanted)>,
}

impl Deliverer {
    async fn run(mut self, work: Arc<(Mutex<Work>, Notify)>) -> Result<(), Failure> {
        loop {
            work.1.notified().await;
            let (starting, notices, behind) = {
                let Work { starting, notices, behind, .. } = &mut *work.0.lock();
                (std::mem::take(starting), std::mem::take(notices), std::mem::take(behind))
            };
            for (address, wanted) in starting {
                self.cursors.insert(address, (0, wanted));
                self.catch_up(address).await?;
                super::send(&self.outlet, Control::CaughtUp(address).to_text()).await?;
            }
            for notice in notices {
                self.handle_notice(&notice).await?;
            }
            for address in behind {
                self.catch_up(address).await?;
            }
        }
    }

    async fn handle_notice(&mut self, notice: &Record) -> Result<(), Failure> {
        let Some(address) = notice.address() else { return Ok(()) };
        let Some((cursor, wanted)) = self.cursors.get_mut(&address) else { return Ok(()) };
        match notice.items().next() {
            Some(item) if item.mark.seq() < *cursor => Ok(()),
            Some(item) if notice.seq <= *cursor => {
                *cursor = item.mark.seq() + 1;
                if is_wanted(&item, wanted) {
                    self.relay.hand_on(&self.outlet, &item, &notice.body).await
                } else {
                    Ok(())
                }
            }
            _ => self.catch_up(address).await,
        }
    }

    async fn catch_up(&mut self, address: Address) -> Result<(), Failure> {
        let Some((cursor, wanted)) = self.cursors.get_mut(&address) else { return Ok(()) };
        let mut items = self.relay.list(&address, cursor).await?;
        items.retain(|item| is_wanted(item, wanted));
        self.relay.deliver(&self.outlet, &address, &items).await
    }
}

fn is_wanted(item: &Item, wanted: &Wanted) -> bool {
    item.order
        .as_deref()
        .is_none_or(|(sender, version)| wanted.get(sender).is_none_or(|first| version >= first))
}
