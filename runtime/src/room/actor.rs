//! The supervised actor that drives one station, and its mailbox.
//!
//! The mailbox and the station live in a [`Cell`] outside the actor, so both outlast a panic. What
//! peers put in the mailbox is bounded by their credits. ractor's own mailbox, which has no bound,
//! only ever holds the message that starts the actor.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef};
use tokio::task::AbortHandle;

use super::frame::{Action, Body, Frame};
use super::station::{Io, Station};
use super::{Asker, Kind};
use crate::runtime::Core;
use crate::session::{Credit, Port};
use crate::supervision::Spec;
use crate::{Close, Message, NodeId, Restart, RoomId, Supervisor};

pub(crate) struct Cell {
    pub(crate) id: RoomId,
    pub(crate) kind: Arc<Kind>,
    pub(super) core: Arc<Core>,
    mailbox: Mutex<Mailbox>,
    state: Mutex<State>,
    received: AtomicU64,
}

pub(crate) enum Event {
    Join {
        seat: u64,
        port: Arc<Port>,
        hello: Bytes,
        credit: Credit,
    },
    Messages {
        seat: u64,
        messages: Vec<Message>,
        credit: Credit,
    },
    Leave {
        seat: u64,
    },
    Request {
        action: Action,
        asker: Asker,
        credit: Option<Credit>,
    },
    Frame(NodeId, Box<Frame>),
    Io(u64, Io),
    Timer,
    /// The log may have expired.
    Sweep,
    /// The cluster's view has changed. The guard is dropped once the edge has attached anew.
    Reroute(Arc<dyn Send + Sync>),
    LinkReset(NodeId),
    /// Every edge may have attached by now.
    Gathered,
    /// They have, and their attaches were ahead of this in the mailbox.
    Serve(u64),
}

impl Event {
    /// Roughly the bytes that handling the event moves.
    fn weight(&self) -> usize {
        match self {
            Self::Messages { credit, .. } | Self::Request { credit: Some(credit), .. } => credit.bytes(),
            Self::Frame(_, frame) if matches!(frame.body, Body::Inputs(_) | Body::Delivery(_)) => {
                TURN_BYTES / 16
            }
            _ => 256,
        }
    }
}

struct Mailbox {
    events: VecDeque<Event>,
    /// Of the actor, while it waits for an event.
    waker: Option<Waker>,
    has_had_actor: bool,
    is_retired: bool,
}

struct State {
    station: Station,
    timer: Option<(Instant, AbortHandle)>,
    /// Why the actor was restarted, until the new one has dealt with it.
    recovery: Option<Recovery>,
}

enum Recovery {
    Reload,
    GiveUp,
}

impl Cell {
    pub(super) fn new(core: Arc<Core>, kind: Arc<Kind>, id: RoomId) -> Arc<Self> {
        let mailbox =
            Mailbox { events: VecDeque::new(), waker: None, has_had_actor: false, is_retired: false };
        let state = State { station: Station::new(core.node), timer: None, recovery: None };
        Arc::new(Self {
            id,
            kind,
            core,
            mailbox: Mutex::new(mailbox),
            state: Mutex::new(state),
            received: AtomicU64::new(0),
        })
    }

    pub(super) fn start(self: &Arc<Self>) {
        self.kind.supervisor.adopt(self.kind.spec.name, Restart::OnFailure, RoomActor(self.clone()));
    }

    /// Hands the event back if the room has been released, which it never is while it has members.
    pub(crate) fn post(&self, event: Event) -> Option<Event> {
        let mut mailbox = self.mailbox.lock();
        if mailbox.is_retired {
            return Some(event);
        }
        mailbox.events.push_back(event);
        mailbox.waker.take().into_iter().for_each(Waker::wake);
        None
    }

    pub(crate) fn count_received(&self, messages: u64) {
        self.received.fetch_add(messages, Ordering::Relaxed);
        self.kind.received.add(messages);
    }

    pub(crate) fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    pub(crate) fn mailbox_depth(&self) -> usize {
        self.mailbox.lock().events.len()
    }

    pub(crate) fn ports(&self) -> Vec<Arc<Port>> {
        self.state.lock().station.edge.ports().cloned().collect()
    }

    /// Succeeds only if nothing is waiting; call it with the registry locked.
    pub(super) fn retire(&self) -> bool {
        let mut mailbox = self.mailbox.lock();
        mailbox.is_retired = mailbox.events.is_empty();
        mailbox.is_retired
    }

    /// Lets go of everything that could keep the runtime alive.
    pub(super) fn dismantle(&self, close: &Close) {
        let mut mailbox = self.mailbox.lock();
        mailbox.is_retired = true;
        let events = std::mem::take(&mut mailbox.events);
        let waker = mailbox.waker.take();
        drop((mailbox, events, waker));
        self.state.lock().station.edge.handle_refusal(close);
    }

    /// Handles a bounded stretch of the mailbox, so that a busy room yields to quiet ones. Writers
    /// are on the same thread, and so find everything from the turn in their outboxes at once.
    fn take_turn(self: &Arc<Self>) -> Turn {
        let mut state = self.state.lock();
        match state.recovery.take() {
            Some(Recovery::Reload) => state.station.restart_host(self),
            Some(Recovery::GiveUp) => {
                state.station.refuse_all(self, &Close::new(Close::INTERNAL, "room_failed"))
            }
            None => {}
        }
        if state.station.edge.wake_some() {
            return Turn::Unfinished;
        }
        let mut bytes = 0;
        while bytes < TURN_BYTES
            && let Some(event) = self.next_event()
        {
            bytes += event.weight();
            if matches!(event, Event::Timer) {
                state.timer.take().inspect(|(_, task)| task.abort());
            }
            state.station.handle_event(self, event);
        }
        if state.station.settle(self) && self.core.rooms.release(self) {
            state.timer.take().inspect(|(_, task)| task.abort());
            return Turn::Released;
        }
        self.arm_timer(&mut state);
        if state.station.edge.has_unwoken() || self.mailbox_depth() > 0 {
            Turn::Unfinished
        } else {
            Turn::Finished
        }
    }

    fn poll_mailbox(&self, task: &Context<'_>) -> Poll<()> {
        let mut mailbox = self.mailbox.lock();
        if !mailbox.events.is_empty() {
            return Poll::Ready(());
        }
        (mailbox.events, mailbox.waker) = (VecDeque::new(), Some(task.waker().clone()));
        Poll::Pending
    }

    fn next_event(&self) -> Option<Event> {
        self.mailbox.lock().events.pop_front()
    }

    /// A deadline that has moved away leaves the timer as it is; waking early costs only a turn.
    fn arm_timer(self: &Arc<Self>, state: &mut State) {
        let Some(deadline) = state.station.deadline() else { return };
        if state.timer.as_ref().is_some_and(|(armed, _)| *armed <= deadline + TIMER_SLACK) {
            return;
        }
        let cell = Arc::downgrade(self);
        let task = tokio::spawn(async move {
            tokio::time::sleep_until(deadline.into()).await;
            cell.upgrade().and_then(|cell| cell.post(Event::Timer));
        });
        state.timer.replace((deadline, task.abort_handle())).inspect(|(_, earlier)| earlier.abort());
    }
}

enum Turn {
    Finished,
    Unfinished,
    Released,
}

struct RoomActor(Arc<Cell>);

impl Actor for RoomActor {
    type Msg = ();
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(myself.cast(())?)
    }

    async fn handle(&self, myself: ActorRef<()>, (): (), (): &mut ()) -> Result<(), ActorProcessingErr> {
        loop {
            match self.0.take_turn() {
                Turn::Unfinished => tokio::task::yield_now().await,
                Turn::Finished => std::future::poll_fn(|task| self.0.poll_mailbox(task)).await,
                Turn::Released => break,
            }
        }
        myself.stop(None);
        Ok(())
    }
}

impl Spec for RoomActor {
    fn prepare(&mut self, supervisor: &Supervisor) -> Option<Box<dyn FnOnce() -> ActorCell>> {
        let (cell, supervisor) = (self.0.clone(), supervisor.clone());
        let has_failed = std::mem::replace(&mut cell.mailbox.lock().has_had_actor, true);
        if has_failed {
            cell.state.lock().recovery.get_or_insert(Recovery::Reload);
        }
        let worker = cell.core.workers.for_affinity(cell.id.affinity()).clone();
        Some(Box::new(move || supervisor.launch(&worker, Self(cell), ()).get_cell()))
    }

    fn is_excused(&self) -> bool {
        self.0.state.lock().station.has_poison()
    }

    fn handle_exhaustion(&mut self, _: &Supervisor) -> bool {
        tracing::error!(room = %self.0.id, "a room keeps failing; closing its members");
        self.0.state.lock().recovery = Some(Recovery::GiveUp);
        true
    }
}

const TURN_BYTES: usize = 256 * 1024;
const TIMER_SLACK: std::time::Duration = std::time::Duration::from_millis(2);
