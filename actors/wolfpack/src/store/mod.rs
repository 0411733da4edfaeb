//! The actor that owns a device's events, state and pairings.
//!
//! It runs one transaction at a time and shows the result only once it is on disk, so nothing is read,
//! acknowledged or sent on that a crash could take back.

mod events;
mod log;
mod pairings;
mod records;

use std::sync::Arc;

use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::{Semaphore, broadcast, oneshot, watch};
use waypost_runtime::store::{Batch, Kv};
use waypost_runtime::{Child, Restart, Supervisor};

pub(crate) use self::log::Page;
pub(crate) use self::pairings::Partner;
pub(crate) use self::records::Identity;
use crate::crypto::SecretKey;
use crate::{Change, Error, VectorClock};

/// What a device keeps in memory about its store.
#[derive(Clone, Default)]
pub(crate) struct Head {
    /// The merged clocks of all held events. New events are stamped from it.
    pub(crate) merged: VectorClock,
    /// For each device, the highest `n` such that its events 1 to `n` are all held. Peers are told this.
    pub(crate) frontier: VectorClock,
    /// For each device, its highest held event.
    pub(crate) highest: VectorClock,
    pub(crate) events: u64,
    pub(crate) partners: Arc<Vec<Partner>>,
}

/// Reads see the store as it was before; writes take effect together or not at all.
pub(crate) struct Transaction {
    kv: Kv,
    observer: Arc<str>,
    head: Head,
    batch: Batch,
    /// `None` while nobody subscribes.
    changes: Option<Vec<Change>>,
}

#[derive(Clone)]
pub(crate) struct Store {
    actor: Child<Job>,
    credits: Arc<Semaphore>,
    pub(crate) head: watch::Receiver<Head>,
    changes: broadcast::WeakSender<Arc<[Change]>>,
}

impl Store {
    pub(crate) fn start(
        supervisor: &Supervisor,
        kv: Kv,
        observer: &str,
        key: &SecretKey,
    ) -> Result<Self, Error> {
        let loaded = Head { partners: Arc::new(pairings::load(&kv, key)?), ..records::load_head(&kv)? };
        let (publish, head) = watch::channel(loaded);
        let announce = broadcast::Sender::new(SUBSCRIBER_BACKLOG);
        let changes = announce.downgrade();
        let actor = StoreActor { kv, observer: observer.into(), head: publish, changes: announce };
        let actor = supervisor.spawn("store", Restart::OnFailure, move || (actor.clone(), ()));
        Ok(Self { actor, credits: Arc::new(Semaphore::new(MAILBOX)), head, changes })
    }

    /// Runs `work` as a transaction. Dropping the future does not interrupt it.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let credit = self.credits.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let (reply, outcome) = oneshot::channel();
        let job: Job = Box::new(move |transaction| {
            let _credit = credit;
            match work(transaction) {
                Ok(value) => Some(Box::new(move |stored| drop(reply.send(stored.map(|()| value))))),
                Err(error) => {
                    reply.send(Err(error)).ok();
                    None
                }
            }
        });
        self.actor.actor().cast(job).map_err(|_| Error::Stopped)?;
        outcome.await.map_err(|_| Error::Stopped)?
    }

    /// Subscribes between two transactions, so that none is reported by half.
    pub(crate) async fn subscribe(&self) -> Result<broadcast::Receiver<Arc<[Change]>>, Error> {
        let changes = self.changes.clone();
        self.run(move |_| Ok(changes.upgrade().ok_or(Error::Stopped)?.subscribe())).await
    }

    pub(crate) fn stop(&self) {
        self.actor.stop();
    }
}

/// Returns what to do once the transaction is stored, or `None` to abandon it.
type Job = Box<dyn FnOnce(&mut Transaction) -> Option<Finish> + Send>;

type Finish = Box<dyn FnOnce(Result<(), Error>) + Send>;

#[derive(Clone)]
struct StoreActor {
    kv: Kv,
    observer: Arc<str>,
    head: watch::Sender<Head>,
    changes: broadcast::Sender<Arc<[Change]>>,
}

impl Actor for StoreActor {
    type Msg = Job;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Job>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(&self, _: ActorRef<Job>, work: Job, (): &mut ()) -> Result<(), ActorProcessingErr> {
        let mut transaction = Transaction {
            kv: self.kv.clone(),
            observer: self.observer.clone(),
            head: self.head.borrow().clone(),
            batch: Batch::default(),
            changes: (self.changes.receiver_count() > 0).then(Vec::new),
        };
        // Reads may wait for the disk. A panic in there costs the one request, and no restart.
        let worked = tokio::task::spawn_blocking(move || (work(&mut transaction), transaction)).await;
        if let Ok((Some(finish), transaction)) = worked {
            finish(self.commit(transaction).await);
        }
        Ok(())
    }
}

impl StoreActor {
    async fn commit(&self, Transaction { batch, head, changes, .. }: Transaction) -> Result<(), Error> {
        if batch.is_empty() {
            return Ok(());
        }
        self.kv.write(batch).await.map_err(Error::storage)?;
        self.head.send_replace(head);
        if let Some(changes) = changes.filter(|changes| !changes.is_empty()) {
            self.changes.send(changes.into()).ok();
        }
        Ok(())
    }
}

const MAILBOX: usize = 64;
/// In transactions.
const SUBSCRIBER_BACKLOG: usize = 1024;
