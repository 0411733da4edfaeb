//! One supervision tree per protocol.
//!
//! Children restart one for one, after a backoff. The budget is per child, so a failing child
//! never takes a neighbour with it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::convert::Infallible;
use std::fmt::Display;
use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use futures::future::OptionFuture;
use parking_lot::Mutex;
use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, ActorRuntime, SupervisionEvent};
use serde::Serialize;
use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::text::printable;
use crate::workers::Workers;
use crate::{Backoff, Gauge, Metrics};

/// The root of one protocol's actors. Get it from [`Runtime::supervisor`](crate::Runtime::supervisor).
///
/// A `role` names a kind of child, such as `"connection"`, in metrics and reports.
#[derive(Clone)]
pub struct Supervisor(Arc<Tree>);

impl Supervisor {
    /// Starts an actor that `make` builds, and builds it again as `restart` says.
    ///
    /// A child that fails more than five times in a minute stays down and fails readiness, so keep
    /// peers' input in [temporary](Self::spawn_temporary) children.
    pub fn spawn<A: Actor>(
        &self,
        role: &'static str,
        restart: Restart,
        make: impl FnMut() -> (A, A::Arguments) + Send + 'static,
    ) -> Child<A::Msg> {
        self.spawn_on(self.0.workers.next(), role, restart, make)
    }

    fn spawn_on<A: Actor>(
        &self,
        worker: &Handle,
        role: &'static str,
        restart: Restart,
        make: impl FnMut() -> (A, A::Arguments) + Send + 'static,
    ) -> Child<A::Msg> {
        let child = Child { slot: Arc::new(Mutex::new(Slot { actor: None, stopped: false })) };
        let service = Service { make, child: child.clone(), role, worker: worker.clone() };
        self.adopt(role, restart, service);
        child
    }

    /// Starts an actor that is never restarted, such as a connection, whose peer dials again.
    pub fn spawn_temporary<A: Actor>(
        &self,
        role: &'static str,
        actor: A,
        arguments: A::Arguments,
    ) -> ActorRef<A::Msg> {
        let mut children = self.0.children.lock();
        let actor = self.launch(self.0.workers.next(), actor, arguments);
        children.insert(actor.get_id(), self.record(role, Restart::Never, None));
        actor
    }

    /// Runs a future as a child. An error or a panic is a failure.
    pub fn spawn_task<F, E>(
        &self,
        role: &'static str,
        restart: Restart,
        make: impl FnMut() -> F + Send + 'static,
    ) -> Child<()>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display + 'static,
    {
        self.spawn_task_on(self.0.workers.next(), role, restart, make)
    }

    /// Runs a future as a child that is never restarted, so that no peer's input spends a budget.
    pub fn spawn_once(
        &self,
        role: &'static str,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> Child<()> {
        // Boxed, because ractor's own future holds several copies of this one.
        let mut work = Some(Box::pin(work));
        self.spawn_task(role, Restart::Never, move || {
            OptionFuture::from(work.take()).map(|_| Ok::<_, Infallible>(()))
        })
    }

    pub(crate) fn spawn_task_on<F: Future<Output = Result<(), E>> + Send + 'static, E: Display + 'static>(
        &self,
        worker: &Handle,
        role: &'static str,
        restart: Restart,
        mut make: impl FnMut() -> F + Send + 'static,
    ) -> Child<()> {
        self.spawn_on(worker, role, restart, move || (Task(PhantomData), make()))
    }

    /// The tree's children by role.
    pub fn report(&self) -> Vec<RoleReport> {
        let roles = self.0.roles.lock();
        let report = |(&role, stats): (&&'static str, &Role)| RoleReport {
            protocol: self.0.protocol,
            role,
            running: stats.running.get().max(0).unsigned_abs(),
            failures: stats.failures,
            restarts: stats.restarts,
            abandoned: stats.abandoned,
        };
        roles.iter().map(report).collect()
    }

    pub(crate) fn start(protocol: &'static str, workers: Arc<Workers>, metrics: Metrics) -> Self {
        let (children, roles, root) = Default::default();
        let supervisor = Self(Arc::new(Tree { protocol, workers, metrics, children, roles, root }));
        let _control = supervisor.0.workers.control.enter();
        let (root, _) = ActorRuntime::spawn_instant(None, Root(supervisor.clone()), ()).expect(UNNAMED);
        let _ = supervisor.0.root.set(root);
        supervisor.clone()
    }

    /// Ends every child and forgets how to restart them.
    pub(crate) fn stop(&self) {
        let children = std::mem::take(&mut *self.0.children.lock());
        drop(children);
        self.root().kill();
    }

    pub(crate) fn adopt(&self, role: &'static str, restart: Restart, spec: impl Spec) {
        self.begin(self.record(role, restart, Some(Box::new(spec))));
    }

    pub(crate) fn launch<A: Actor>(
        &self,
        worker: &Handle,
        actor: A,
        arguments: A::Arguments,
    ) -> ActorRef<A::Msg> {
        let _worker = worker.enter();
        let root = self.root().clone();
        let (actor, started) =
            ActorRuntime::spawn_linked_instant(None, actor, arguments, root.get_cell()).expect(UNNAMED);
        let id = actor.get_id();
        // ractor tells the caller of a failure in `pre_start`, and not the supervisor.
        worker.spawn(async move {
            if let Ok(Err(error)) = started.await {
                let _ = root.cast(StartFailed(id, error.to_string()));
            }
        });
        actor
    }

    fn root(&self) -> &ActorRef<StartFailed> {
        self.0.root.get().expect("set before the supervisor is handed out")
    }

    fn record(&self, role: &'static str, restart: Restart, spec: Option<Box<dyn Spec>>) -> Record {
        let running = self.with_role(role, |stats| stats.running.clone());
        running.add(1);
        Record { role, restart, spec, running, failures: VecDeque::new() }
    }

    fn with_role<T>(&self, role: &'static str, action: impl FnOnce(&mut Role) -> T) -> T {
        action(self.0.roles.lock().entry(role).or_insert_with(|| Role {
            running: self.0.metrics.gauge("actors", "Supervised actors", &self.labels(role)),
            failures: 0,
            restarts: 0,
            abandoned: 0,
        }))
    }

    fn labels(&self, role: &'static str) -> [(&'static str, &'static str); 2] {
        [("protocol", self.0.protocol), ("role", role)]
    }

    fn begin(&self, mut record: Record) {
        let Some(spec) = &mut record.spec else { return };
        let Some(start) = spec.prepare(self) else { return };
        // Held across the start, so that the child cannot end before it is listed.
        let mut children = self.0.children.lock();
        children.insert(start().get_id(), record);
    }

    fn handle_exit(&self, id: ActorId, failure: Option<String>) {
        let Some(mut record) = self.0.children.lock().remove(&id) else { return };
        let role = record.role;
        if let Some(failure) = &failure {
            tracing::error!(protocol = self.0.protocol, role, failure = %printable(failure), "an actor failed");
            self.with_role(role, |stats| stats.failures += 1);
            self.0.metrics.counter("failures", "Actors that failed", &self.labels(role)).add(1);
        }
        let wanted =
            record.restart == Restart::Always || (record.restart == Restart::OnFailure && failure.is_some());
        let Some(spec) = record.spec.as_mut().filter(|spec| wanted && spec.is_wanted()) else { return };

        let mut delay = Duration::ZERO;
        if !spec.is_excused() {
            record.failures.retain(|failed| failed.elapsed() < BUDGET_WINDOW);
            record.failures.push_back(Instant::now());
            if record.failures.len() > BUDGET {
                record.failures.clear();
                if !spec.handle_exhaustion(self) {
                    return;
                }
            }
            let mut backoff = Backoff::new(FIRST_BACKOFF, BUDGET_WINDOW);
            delay = record.failures.iter().map(|_| backoff.next_delay()).last().unwrap_or_default();
        }
        self.with_role(role, |stats| stats.restarts += 1);
        self.0.metrics.counter("restarts", "Actors restarted", &self.labels(role)).add(1);
        self.0.metrics.events.emit(crate::NodeEvent::Restarted { protocol: self.0.protocol, role });
        let supervisor = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            supervisor.begin(record);
        });
    }
}

/// When a child is started again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Restart {
    /// Whenever it ends, as for a listener.
    Always,
    /// After an error or a panic, as for a room.
    OnFailure,
    /// Never.
    Never,
}

/// A supervised actor, across its restarts.
pub struct Child<M> {
    slot: Arc<Mutex<Slot<M>>>,
}

impl<M> Child<M> {
    /// The latest incarnation. Sending to it fails while a restart is pending.
    pub fn actor(&self) -> ActorRef<M> {
        self.slot.lock().actor.clone().expect("set before the child is handed out")
    }

    /// Ends the child for good, interrupting whatever it awaits.
    pub fn stop(&self) {
        let mut slot = self.slot.lock();
        slot.stopped = true;
        slot.actor.iter().for_each(|actor| actor.kill());
    }
}

impl<M> Clone for Child<M> {
    fn clone(&self) -> Self {
        Self { slot: self.slot.clone() }
    }
}

/// The children of one role in one tree.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RoleReport {
    /// The tree's protocol.
    pub protocol: &'static str,
    /// The children's role.
    pub role: &'static str,
    /// Children running or about to restart.
    pub running: u64,
    /// Errors and panics so far.
    pub failures: u64,
    /// Restarts so far.
    pub restarts: u64,
    /// Children that spent their budget and stay down.
    pub abandoned: u64,
}

/// How to start one child, again and again.
pub(crate) trait Spec: Send + 'static {
    /// Returns the step that launches the child, or `None` if it has been stopped for good.
    fn prepare(&mut self, supervisor: &Supervisor) -> Option<Box<dyn FnOnce() -> ActorCell>>;

    fn is_wanted(&self) -> bool {
        true
    }

    /// Whether the latest failure was a peer's doing, which spends no budget.
    fn is_excused(&self) -> bool {
        false
    }

    /// Returns whether to start afresh all the same.
    fn handle_exhaustion(&mut self, supervisor: &Supervisor) -> bool;
}

struct Service<F, M> {
    make: F,
    child: Child<M>,
    role: &'static str,
    worker: Handle,
}

impl<A: Actor, F: FnMut() -> (A, A::Arguments) + Send + 'static> Spec for Service<F, A::Msg> {
    fn prepare(&mut self, supervisor: &Supervisor) -> Option<Box<dyn FnOnce() -> ActorCell>> {
        let (actor, arguments) = self.is_wanted().then(&mut self.make)?;
        let (supervisor, worker, child) = (supervisor.clone(), self.worker.clone(), self.child.clone());
        Some(Box::new(move || {
            let mut slot = child.slot.lock();
            let cell = slot.actor.insert(supervisor.launch(&worker, actor, arguments)).get_cell();
            if slot.stopped {
                cell.kill();
            }
            cell
        }))
    }

    fn is_wanted(&self) -> bool {
        !self.child.slot.lock().stopped
    }

    fn handle_exhaustion(&mut self, supervisor: &Supervisor) -> bool {
        tracing::error!(
            protocol = supervisor.0.protocol,
            role = self.role,
            "an actor keeps failing and stays down"
        );
        supervisor.with_role(self.role, |stats| stats.abandoned += 1);
        false
    }
}

struct Slot<M> {
    actor: Option<ActorRef<M>>,
    stopped: bool,
}

struct Tree {
    protocol: &'static str,
    workers: Arc<Workers>,
    metrics: Metrics,
    children: Mutex<HashMap<ActorId, Record>>,
    roles: Mutex<BTreeMap<&'static str, Role>>,
    root: OnceLock<ActorRef<StartFailed>>,
}

struct Role {
    running: Gauge,
    failures: u64,
    restarts: u64,
    abandoned: u64,
}

struct Record {
    role: &'static str,
    restart: Restart,
    spec: Option<Box<dyn Spec>>,
    running: Gauge,
    failures: VecDeque<Instant>,
}

impl Drop for Record {
    fn drop(&mut self) {
        self.running.add(-1);
    }
}

struct Root(Supervisor);

struct StartFailed(ActorId, String);

type Outcome<T = ()> = Result<T, ActorProcessingErr>;

impl Actor for Root {
    type Msg = StartFailed;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<StartFailed>, (): ()) -> Outcome {
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<StartFailed>,
        StartFailed(id, failure): StartFailed,
        (): &mut (),
    ) -> Outcome {
        self.0.handle_exit(id, Some(failure));
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<StartFailed>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> Outcome {
        match event {
            SupervisionEvent::ActorTerminated(child, ..) => self.0.handle_exit(child.get_id(), None),
            SupervisionEvent::ActorFailed(child, error) => {
                self.0.handle_exit(child.get_id(), Some(error.to_string()))
            }
            _ => {}
        }
        Ok(())
    }
}

struct Task<F>(PhantomData<fn(F)>);

impl<F: Future<Output = Result<(), E>> + Send + 'static, E: Display + 'static> Actor for Task<F> {
    type Msg = ();
    type State = Option<F>;
    type Arguments = F;

    async fn pre_start(&self, _: ActorRef<()>, future: F) -> Outcome<Option<F>> {
        Ok(Some(future))
    }

    async fn post_start(&self, myself: ActorRef<()>, future: &mut Option<F>) -> Outcome {
        if let Some(future) = future.take() {
            future.await.map_err(|error| error.to_string())?;
        }
        myself.stop(None);
        Ok(())
    }
}

const BUDGET: usize = 5;
const BUDGET_WINDOW: Duration = Duration::from_secs(60);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const UNNAMED: &str = "only a name clash fails this, and the actor has no name";
