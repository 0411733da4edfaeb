//! The handle through which gateways, protocols and programs use the runtime.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot, watch};

use crate::log::{self, Record};
use crate::room::frame::Action;
use crate::room::{Alone, Asker, Event, Kind, Placement, Registry};
use crate::session::{Direct, Sessions};
use crate::store::{LogStore, StoreError};
use crate::workers::Workers;
use crate::{
    Close, Endpoint, Env, LocalClient, Metrics, NodeId, Peer, Permit, Restart, RoleReport, RoomId, RoomKind,
    RoomUnavailable, RuntimeSettings, Session, Supervisor, Timer,
};

/// A node's workers, supervision trees and rooms. Clones share them; they run until
/// [`shutdown`](Self::shutdown).
#[derive(Clone)]
pub struct Runtime {
    pub(crate) core: Arc<Core>,
}

/// Describes a [`Runtime`] to start.
#[must_use]
pub struct RuntimeBuilder {
    settings: RuntimeSettings,
    workers: usize,
    trace_ratio: f64,
    pub(crate) env: Env,
    kinds: Vec<RoomKind>,
}

pub(crate) struct Core {
    pub(crate) node: NodeId,
    pub(crate) env: Env,
    pub(crate) settings: RuntimeSettings,
    pub(crate) metrics: Metrics,
    pub(crate) commit_time: Timer,
    pub(crate) trace_ratio: f64,
    pub(crate) workers: Arc<Workers>,
    pub(crate) rooms: Registry,
    pub(crate) sessions: Sessions,
    pub(crate) logs: Arc<dyn LogStore>,
    pub(crate) placement: Arc<dyn Placement>,
    /// Whether other nodes may write to the same logs.
    pub(crate) is_fenced: bool,
    /// Limits the rooms that load at once.
    pub(crate) openings: Semaphore,
    supervisors: Mutex<BTreeMap<&'static str, Supervisor>>,
    serial: AtomicU64,
    failure: watch::Sender<Option<String>>,
    is_leaving: AtomicBool,
    is_draining: AtomicBool,
}

impl Core {
    pub(crate) fn fail(&self, reason: String) {
        self.failure.send_replace(Some(reason));
        self.is_draining.store(true, Ordering::Relaxed);
        self.sessions.ports().iter().for_each(|port| port.close(Close::new(Close::INTERNAL, "node_failed")));
    }

    /// A number above all earlier ones on this node, and never 0.
    pub(crate) fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed) + 1
    }
}

impl RuntimeBuilder {
    /// Replaces the default limits.
    pub fn settings(self, settings: RuntimeSettings) -> Self {
        Self { settings, ..self }
    }

    /// Sets the number of worker threads; the default is one per core. With 0 the runtime starts no
    /// thread and runs on the caller's Tokio runtime, whose clock a test can then move.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// Replaces the wall clock, for tests of expiry.
    pub fn env(self, env: Env) -> Self {
        Self { env, ..self }
    }

    /// Gives this share of messages, from 0 (the default) to 1, a `tracing` span. With the
    /// `opentelemetry` feature, their traces go on through the room and the store, on any node.
    pub fn trace_ratio(self, trace_ratio: f64) -> Self {
        Self { trace_ratio, ..self }
    }

    /// Registers a kind of room.
    pub fn room(self, kind: RoomKind) -> Self {
        self.rooms([kind])
    }

    /// Registers several kinds of room.
    pub fn rooms(mut self, kinds: impl IntoIterator<Item = RoomKind>) -> Self {
        self.kinds.extend(kinds);
        self
    }

    /// Starts a node that is alone, with its rooms' logs in `logs`.
    pub fn start(self, logs: Arc<dyn LogStore>) -> io::Result<Runtime> {
        let node = NodeId(rand::random());
        let workers = self.start_workers()?;
        self.assemble(node, workers, logs, Arc::new(Alone(node)), false)
    }

    pub(crate) fn start_workers(&self) -> io::Result<Arc<Workers>> {
        Ok(Arc::new(if self.workers == 0 { Workers::current() } else { Workers::start(self.workers)? }))
    }

    pub(crate) fn assemble(
        self,
        node: NodeId,
        workers: Arc<Workers>,
        logs: Arc<dyn LogStore>,
        placement: Arc<dyn Placement>,
        is_fenced: bool,
    ) -> io::Result<Runtime> {
        let Self { settings, env, kinds, trace_ratio, .. } = self;
        let (metrics, mut supervisors, mut rooms) =
            (Metrics::default(), BTreeMap::new(), Registry(Vec::new()));
        for kind in kinds {
            if kind.name.contains('/') || rooms.kind(kind.name).is_some() {
                let problem = format!("the room kind `{}` is registered twice or holds a `/`", kind.name);
                return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
            }
            let start = || Supervisor::start(kind.protocol(), workers.clone(), metrics.clone());
            let supervisor = supervisors.entry(kind.protocol()).or_insert_with(start).clone();
            rooms.0.push(Arc::new(Kind::new(kind, supervisor, &metrics)));
        }
        let core = Arc::new(Core {
            commit_time: metrics.timer("commit_seconds", "Time from an append until it is durable", &[]),
            sessions: Sessions::default(),
            openings: Semaphore::new(MAX_OPENINGS),
            supervisors: Mutex::new(supervisors),
            serial: AtomicU64::new(0),
            failure: watch::Sender::new(None),
            is_leaving: AtomicBool::new(false),
            is_draining: AtomicBool::new(false),
            node,
            env,
            settings,
            metrics,
            workers,
            rooms,
            logs,
            placement,
            is_fenced,
            trace_ratio,
        });
        let runtime = Runtime { core: core.clone() };
        let sweep = move || log::sweep_forever(core.clone(), core.settings.sweep_interval);
        runtime.supervisor("runtime").spawn_task("sweeper", Restart::Always, sweep);
        Ok(runtime)
    }
}

impl Runtime {
    /// Starts describing a runtime.
    pub fn builder() -> RuntimeBuilder {
        let workers = std::thread::available_parallelism().map_or(1, usize::from);
        RuntimeBuilder {
            settings: RuntimeSettings::default(),
            workers,
            trace_ratio: 0.0,
            env: Env::default(),
            kinds: Vec::new(),
        }
    }

    /// This node's id.
    pub fn node(&self) -> NodeId {
        self.core.node
    }

    /// The time and randomness to hand to machines.
    pub fn env(&self) -> Env {
        self.core.env
    }

    /// This node's metrics.
    pub fn metrics(&self) -> &Metrics {
        &self.core.metrics
    }

    /// Where rooms' logs are kept, for [backups](crate::backup). Only rooms may write to it.
    pub fn logs(&self) -> Arc<dyn LogStore> {
        self.core.logs.clone()
    }

    /// The supervision tree of a protocol, started on first use.
    pub fn supervisor(&self, protocol: &'static str) -> Supervisor {
        let start = || Supervisor::start(protocol, self.core.workers.clone(), self.core.metrics.clone());
        self.core.supervisors.lock().entry(protocol).or_insert_with(start).clone()
    }

    /// The children of every supervision tree.
    pub fn supervision(&self) -> Vec<RoleReport> {
        self.core.supervisors.lock().values().flat_map(Supervisor::report).collect()
    }

    /// The next worker in turn. Tasks spawned on it may use `spawn_local`.
    pub fn worker(&self) -> &Handle {
        self.core.workers.next()
    }

    /// A place for one more connection, unless the node is full or draining.
    pub fn admit(&self) -> Option<Permit> {
        (!self.core.is_draining.load(Ordering::Relaxed)).then(|| Permit::acquire(&self.core)).flatten()
    }

    /// Connects to an endpoint from inside the process; `None` as for [`admit`](Self::admit).
    pub fn connect(&self, endpoint: &Endpoint, peer: &Peer) -> Option<LocalClient> {
        Some(LocalClient::new(Session::open(self.admit()?, endpoint, peer)))
    }

    /// Joins a room from inside the process, wherever in the cluster it lives.
    pub fn join(&self, room: &RoomId, hello: impl Into<Bytes>) -> Option<LocalClient> {
        let (room, hello) = (room.clone(), hello.into());
        let protocol = self.core.rooms.kind(room.kind())?.spec.protocol();
        let endpoint = Endpoint::new(protocol, move |_| Direct(room.clone(), hello.clone()));
        self.connect(&endpoint, &Peer::new(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), ""))
    }

    /// Has a room [handle a request](crate::Room::handle_request). Requests to one room keep the
    /// order of these calls. They spend no credit, so keep a bounded number in flight.
    pub fn ask(
        &self,
        room: &RoomId,
        request: impl Into<Bytes>,
    ) -> futures::future::BoxFuture<'static, Result<Bytes, RoomUnavailable>> {
        Box::pin(self.request(room, Action::Request(request.into())))
    }

    /// Closes a room's members and deletes its log.
    pub async fn delete_room(&self, room: &RoomId) -> Result<(), RoomUnavailable> {
        self.request(room, Action::Delete).await.map(drop)
    }

    /// The rooms of one kind that have entries in their logs, across the whole cluster.
    /// It reads the last record of every log, of any kind.
    pub fn stored_rooms(
        &self,
        kind: &'static str,
    ) -> impl Stream<Item = Result<RoomId, StoreError>> + Send + 'static {
        let (lister, reader) = (self.core.logs.clone(), self.core.logs.clone());
        let list = move |shard| {
            let logs = lister.clone();
            async move { Ok::<_, StoreError>(stream::iter(logs.list(shard).await?).map(Ok)) }
        };
        let identify = move |log| {
            let logs = reader.clone();
            async move {
                let last = logs.last(log).await?.map(|(_, bytes)| Record::parse(bytes)).transpose()?;
                let room = last.filter(|last| last.end().seq > 0).map(|last| RoomId::from_name(&last.room));
                Ok(room.filter(|room| room.kind() == kind))
            }
        };
        stream::iter(0..=u8::MAX).map(list).buffered(8).try_flatten().try_filter_map(identify)
    }

    /// The number of rooms that are active on this node.
    pub fn active_rooms(&self) -> usize {
        self.core.rooms.count()
    }

    /// Why the node should get no new clients; empty if it is ready.
    pub fn problems(&self) -> Vec<String> {
        let draining =
            self.core.is_leaving.load(Ordering::Relaxed).then(|| "the node is draining".to_owned());
        let abandoned = self.supervision().into_iter().filter(|role| role.abandoned > 0);
        let abandoned = abandoned.map(|role| format!("the {} {} keeps failing", role.protocol, role.role));
        [
            self.core.failure.borrow().clone(),
            draining,
            self.core.logs.problem(),
            self.core.placement.problem(),
        ]
        .into_iter()
        .flatten()
        .chain(abandoned)
        .collect()
    }

    /// Ends with the reason if the node can serve no longer, as when a cluster's stream is deleted.
    /// It has then closed its clients, and should be [shut down](Self::shutdown).
    pub async fn failed(&self) -> String {
        let mut failure = self.core.failure.subscribe();
        let reason = failure.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
        reason.unwrap_or_default()
    }

    /// Fails readiness for good while still taking clients, so that load balancers can move on first.
    pub fn fail_readiness(&self) {
        self.core.is_leaving.store(true, Ordering::Relaxed);
    }

    /// Fails readiness, hands this node's rooms to the rest of its cluster, and closes every
    /// connection with 1012 once its messages are stored. Gives up after `timeout`.
    pub async fn drain(&self, timeout: Duration) {
        self.fail_readiness();
        self.core.is_draining.store(true, Ordering::Relaxed);
        let close_all = async {
            if self.core.failure.borrow().is_some() {
                return;
            }
            self.core.placement.hand_over().await;
            // In waves, so that the clients do not all arrive at another node in the same instant.
            let pause = (timeout / 4 / WAVES).min(WAVE_PAUSE);
            let wave = (self.core.sessions.count() / WAVES as usize).max(MIN_WAVE);
            while self.core.sessions.count() > 0 {
                let open = self.core.sessions.ports().into_iter().filter(|port| !port.is_ending());
                open.take(wave).for_each(|port| port.drain(GOING_AWAY));
                tokio::time::sleep(pause).await;
            }
            self.core.sessions.settled().await;
        };
        let _ = tokio::time::timeout(timeout, close_all).await;
    }

    /// Stops every actor and thread. [Drain](Self::drain) first, to let clients go gently.
    pub async fn shutdown(&self) {
        self.core.is_draining.store(true, Ordering::Relaxed);
        self.core.placement.leave().await;
        self.core.rooms.close(&GOING_AWAY);
        let supervisors: Vec<_> = self.core.supervisors.lock().values().cloned().collect();
        supervisors.iter().for_each(Supervisor::stop);
        let threads = self.core.workers.stop();
        for thread in threads {
            let _ = tokio::task::spawn_blocking(|| thread.join()).await;
        }
    }

    fn request(
        &self,
        room: &RoomId,
        action: Action,
    ) -> impl Future<Output = Result<Bytes, RoomUnavailable>> + use<> {
        let (sender, answer) = oneshot::channel();
        let event = Event::Request { action, asker: Asker::Task(sender), credit: None };
        let posted = self.core.rooms.post(&self.core, room, event).map(|cell| cell.count_received(1));
        async move {
            posted?;
            answer.await.map_err(|_| RoomUnavailable::Failed)
        }
    }
}

const GOING_AWAY: Close = Close::new(Close::RESTART, "shutting_down");
const MAX_OPENINGS: usize = 64;
const WAVES: u32 = 20;
const MIN_WAVE: usize = 100;
const WAVE_PAUSE: Duration = Duration::from_millis(100);
