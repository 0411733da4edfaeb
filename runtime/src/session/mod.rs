//! Sessions: what a gateway drives for each connection.

mod client;
mod gate;
mod outbox;
mod outlet;
mod port;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::task::Context;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::runtime::Handle;

pub use self::client::LocalClient;
pub(crate) use self::gate::Direct;
pub use self::gate::{Endpoint, Gate, GateContext, Peer};
pub(crate) use self::outbox::Burst;
pub use self::outlet::Outlet;
pub(crate) use self::port::{Credit, Port, Signal, Wakeup};
use crate::runtime::Core;
use crate::{Close, Gauge, Message, NodeEvent};

/// One connection's [`Gate`], outbox and credit, with no transport. Only gateways need it.
///
/// On every wake-up: call [`poll`](Self::poll); feed [`handle_message`](Self::handle_message) while
/// [`wants_input`](Self::wants_input); call [`flush`](Self::flush); write what
/// [`take_output`](Self::take_output) gives; then sleep until the [`deadline`](Self::deadline).
/// Dropping the session leaves its rooms, behind its messages.
pub struct Session {
    gate: Box<dyn Gate>,
    cx: GateContext,
    open_connections: Gauge,
}

impl Session {
    /// Starts a session for a peer that has connected to `endpoint`.
    pub fn open(permit: Permit, endpoint: &Endpoint, peer: &Peer) -> Self {
        let gate = (endpoint.create)(peer);
        let labels = [("protocol", endpoint.protocol)];
        let open_connections = permit.core.metrics.gauge("connections", "Open connections", &labels);
        open_connections.add(1);
        let (id, protocol, address) = (permit.id, endpoint.protocol, peer.address);
        permit.core.metrics.events.emit(NodeEvent::Connected { id, protocol, address });
        let port = Arc::new(Port::new(protocol, address, permit));
        port.permit.core.sessions.ports.lock().insert(id, Arc::downgrade(&port));
        let mut session = Self { gate, cx: GateContext::new(port, peer), open_connections };
        session.run(|gate, cx| gate.handle_open(cx));
        session
    }

    /// Registers the task to wake, and gives the gate its notices, answers and timer.
    pub fn poll(&mut self, task: &Context<'_>) {
        let (signals, is_closed) = self.cx.port.register(task.waker());
        if is_closed {
            // The others need not wait while the last bytes are written.
            self.cx.timer = None;
            return self.cx.leave_all();
        }
        for signal in signals {
            match signal {
                Signal::Notice(notice) => self.run(|gate, cx| gate.handle_notice(cx, notice)),
                Signal::Answer(tag, answer) => self.run(|gate, cx| gate.handle_answer(cx, tag, answer)),
            }
        }
        if self.deadline().is_some_and(|deadline| deadline <= self.cx.now()) {
            self.cx.timer = None;
            self.run(|gate, cx| gate.handle_timer(cx));
        }
    }

    /// Whether to take another message from the peer. If not, the task is woken when that changes.
    #[inline]
    pub fn wants_input(&self) -> bool {
        !self.cx.is_held && !self.is_kept_waiting() && self.cx.port.takes_input(self.cx.unsent_bytes)
    }

    /// Gives the gate a message from the peer.
    #[inline]
    pub fn handle_message(&mut self, message: Message) {
        self.run(|gate, cx| gate.handle_message(cx, message));
    }

    /// Sends the room all messages since the last flush, as one.
    #[inline]
    pub fn flush(&mut self) {
        self.cx.flush();
    }

    /// Passes queued messages to `write` until it returns false. Once the session has ended and
    /// nothing is left, returns how to close.
    pub fn take_output(&mut self, write: impl FnMut(&Message) -> bool) -> Option<Close> {
        self.cx.port.take_output(self.cx.is_held, write)
    }

    /// When [`poll`](Self::poll) is next due without a wake-up.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.cx.timer.filter(|_| !self.is_kept_waiting())
    }

    /// Ends the session once its messages so far have taken effect, as when the peer says goodbye.
    pub fn finish(&mut self, close: Close) {
        self.cx.leave_all();
        self.cx.port.drain(close);
    }

    /// Ends the session for a fault of the peer's, which is counted and logged.
    pub fn close(&mut self, close: Close) {
        self.cx.port.close(close);
        self.cx.leave_all();
    }

    /// Whether the session has ended, or will without more input.
    pub fn is_ending(&self) -> bool {
        self.cx.port.is_ending()
    }

    /// The worker that runs the session's home room. Messages cost less if the socket is there too.
    pub fn home(&self) -> Option<&Handle> {
        self.cx.seats.first().map(|(cell, _)| self.cx.core().workers.for_affinity(cell.id.affinity()))
    }

    fn is_kept_waiting(&self) -> bool {
        self.cx.seats.is_empty() && self.cx.core().sessions.holds_joins()
    }

    fn run(&mut self, step: impl FnOnce(&mut dyn Gate, &mut GateContext)) {
        if catch_unwind(AssertUnwindSafe(|| step(&mut *self.gate, &mut self.cx))).is_err() {
            self.close(Close::new(Close::INTERNAL, "gate_panic"));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.cx.leave_all();
        self.cx.port.abandon();
        self.cx.core().sessions.ports.lock().remove(&self.cx.port.permit.id);
        self.open_connections.add(-1);
        self.cx.core().metrics.events.emit(NodeEvent::Disconnected { id: self.cx.port.permit.id });
    }
}

/// A place among the node's connections, from [`Runtime::admit`](crate::Runtime::admit).
pub struct Permit {
    pub(crate) core: Arc<Core>,
    pub(crate) id: u64,
}

impl Permit {
    pub(crate) fn acquire(core: &Arc<Core>) -> Option<Self> {
        let has_room = |count: usize| (count < core.settings.max_connections).then_some(count + 1);
        core.sessions.permits.fetch_update(Ordering::Relaxed, Ordering::Relaxed, has_room).ok()?;
        Some(Self { core: core.clone(), id: core.next_serial() })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.core.sessions.permits.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Every session of a node.
#[derive(Default)]
pub(crate) struct Sessions {
    permits: AtomicUsize,
    ports: Mutex<BTreeMap<u64, Weak<Port>>>,
    holds_joins: AtomicBool,
}

impl Sessions {
    pub(crate) fn ports(&self) -> Vec<Arc<Port>> {
        self.ports.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn find(&self, id: u64) -> Option<Arc<Port>> {
        self.ports.lock().get(&id).and_then(Weak::upgrade)
    }

    pub(crate) fn count(&self) -> usize {
        self.ports.lock().len()
    }

    /// Waits until no connection is open and none has input on its way to a log.
    pub(crate) async fn settled(&self) {
        while self.permits.load(Ordering::Relaxed) > 0 {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }

    pub(crate) fn holds_joins(&self) -> bool {
        self.holds_joins.load(Ordering::Relaxed)
    }

    /// Keeps sessions that are in no room yet from going further, or lets them go on.
    pub(crate) fn hold_joins(&self, holds: bool) {
        if self.holds_joins.swap(holds, Ordering::Relaxed) && !holds {
            self.ports().iter().for_each(|port| port.wake());
        }
    }
}
