//! An engine in memory that loses, delays and reorders what NATS may.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, pending, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::NodeId;
use crate::cluster::engine::{Engine, Inbound};
use crate::store::{LogId, LogStore, MemoryStore, Pending, StoreError, Stored};

#[derive(Default)]
pub(super) struct World {
    logs: MemoryStore,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    view: Option<(u64, Bytes)>,
    inboxes: BTreeMap<NodeId, mpsc::Sender<Inbound>>,
    /// Nodes that reach nothing.
    pub(super) cut_off: BTreeSet<NodeId>,
    /// Nodes that reach the logs but hear nothing of the view, and so stay owners in their own eyes.
    pub(super) deaf: BTreeSet<NodeId>,
    pub(super) is_leaderless: bool,
    pub(super) loss: f64,
    pub(super) is_unfenced: bool,
    pub(super) packets: Vec<(NodeId, Bytes)>,
}

impl State {
    fn hears(&self, node: NodeId) -> bool {
        !self.cut_off.contains(&node) && !self.deaf.contains(&node)
    }
}

impl World {
    fn deliver(self: &Arc<Self>, to: NodeId, inbound: Inbound) {
        let world = self.clone();
        tokio::spawn(async move {
            sleep(latency()).await;
            let state = world.state.lock();
            if let Some(inbox) =
                state.inboxes.get(&to).filter(|_| state.hears(to) && fastrand::f64() >= state.loss)
            {
                let _ = inbox.try_send(inbound);
            }
        });
    }
}

pub(super) struct Connection {
    pub(super) world: Arc<World>,
    pub(super) node: NodeId,
}

impl Connection {
    /// Waits until the logs can be reached, and then for the way there.
    async fn reach_logs(&self) {
        while { self.world.state.lock().is_leaderless } || {
            self.world.state.lock().cut_off.contains(&self.node)
        } {
            sleep(Duration::from_millis(100)).await;
        }
        sleep(latency()).await;
    }

    /// Runs `step` on the bucket. Either the request or its answer may be lost.
    async fn on_bucket<T>(
        &self,
        step: impl FnOnce(&mut State) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        sleep(latency()).await;
        let outcome = {
            let mut state = self.world.state.lock();
            let outcome = (state.hears(self.node) && !state.is_leaderless).then(|| step(&mut state));
            outcome.filter(|_| fastrand::f64() >= state.loss)
        };
        sleep(if outcome.is_some() { latency() } else { Duration::from_millis(900) }).await;
        outcome.unwrap_or(Err(StoreError::Failed("no answer".into())))
    }
}

impl LogStore for Connection {
    fn last(&self, log: LogId) -> Pending<'_, Option<Stored>> {
        Box::pin(async move {
            self.reach_logs().await;
            let last = self.world.logs.last(log).await;
            sleep(latency()).await;
            last
        })
    }

    fn append(&self, log: LogId, prev: u64, record: Bytes) -> Pending<'_, u64> {
        Box::pin(async move {
            loop {
                self.reach_logs().await;
                let (world, record) = (self.world.clone(), record.clone());
                // Once sent, an append lands whether or not anybody still waits for it.
                let landing = tokio::spawn(async move {
                    sleep(latency()).await;
                    let is_unfenced = world.state.lock().is_unfenced;
                    let prev = if is_unfenced {
                        world.logs.last(log).await?.map_or(0, |(position, _)| position)
                    } else {
                        prev
                    };
                    world.logs.append(log, prev, record).await
                });
                let outcome = landing.await.unwrap();
                self.reach_logs().await;
                if fastrand::f64() >= self.world.state.lock().loss / 4.0 {
                    return outcome;
                }
            }
        })
    }

    fn read(&self, log: LogId, after: u64, through: u64, max_bytes: usize) -> Pending<'_, Vec<Stored>> {
        Box::pin(
            self.reach_logs()
                .then(move |()| self.world.logs.read(log, after, through, fastrand::usize(1..=max_bytes))),
        )
    }

    fn purge(&self, log: LogId, through: u64) -> Pending<'_, ()> {
        Box::pin(self.reach_logs().then(move |()| self.world.logs.purge(log, through)))
    }

    fn list(&self, shard: u8) -> Pending<'_, Vec<LogId>> {
        self.world.logs.list(shard)
    }
}

impl Engine for Connection {
    fn read_view(&self) -> Pending<'_, Option<(u64, Bytes)>> {
        Box::pin(self.on_bucket(|state| Ok(state.view.clone())))
    }

    fn swap_view(&self, revision: u64, view: Bytes) -> Pending<'_, ()> {
        Box::pin(self.on_bucket(move |state| {
            if state.view.as_ref().map_or(0, |(current, _)| *current) != revision {
                return Err(StoreError::Fenced);
            }
            state.view = Some((revision + 1, view));
            Ok(())
        }))
    }

    fn beat(&self, _: NodeId, beat: Bytes) -> Pending<'_, ()> {
        Box::pin(self.on_bucket(move |state| {
            state.inboxes.keys().for_each(|&node| self.world.deliver(node, Inbound::Beat(beat.clone())));
            Ok(())
        }))
    }

    fn forget(&self, _: NodeId) -> Pending<'_, ()> {
        ready(Ok(())).boxed()
    }

    fn publish(&self, to: NodeId, packet: Bytes) -> BoxFuture<'_, ()> {
        let mut state = self.world.state.lock();
        if state.hears(self.node) {
            state.packets.push((to, packet.clone()));
            self.world.deliver(to, Inbound::Packet(packet));
        }
        ready(()).boxed()
    }

    fn subscribe(&self, node: NodeId) -> Pending<'_, BoxStream<'static, Inbound>> {
        let (inbox, mut inbound) = mpsc::channel(4096);
        self.world.state.lock().inboxes.insert(node, inbox);
        ready(Ok(stream::poll_fn(move |task| inbound.poll_recv(task)).boxed())).boxed()
    }

    fn reconnect(&self) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }

    fn sweep(&self, _: u8) -> Pending<'_, ()> {
        ready(Ok(())).boxed()
    }

    fn watch(&self) -> BoxFuture<'_, String> {
        pending().boxed()
    }
}

/// Mostly short, with a tail that lets later messages overtake.
fn latency() -> Duration {
    Duration::from_millis(if fastrand::u8(..20) == 0 { fastrand::u64(..150) } else { fastrand::u64(..6) })
}
