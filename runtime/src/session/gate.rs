//! The machine that a protocol runs for each connection.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Port, Signal};
use crate::message::OVERHEAD;
use crate::room::frame::Action;
use crate::room::{Asker, Cell, Event, protocol_of};
use crate::runtime::Core;
use crate::{Close, Env, Message, RoomId, RoomUnavailable};

/// A synchronous state machine between one connection and its rooms. It does what needs no shared
/// state: the handshake, rate limits, signature checks, and choosing the room.
///
/// It runs on the node that holds the socket. If it panics, its connection is closed.
#[allow(unused_variables, reason = "the names document the default methods")]
pub trait Gate: Send + 'static {
    /// The connection is open.
    fn handle_open(&mut self, cx: &mut GateContext) {}

    /// The peer has sent a message. By default it is [forwarded](GateContext::forward).
    fn handle_message(&mut self, cx: &mut GateContext, message: Message) {
        cx.forward(message);
    }

    /// A room has [notified](crate::RoomContext::notify) this connection.
    fn handle_notice(&mut self, cx: &mut GateContext, notice: Bytes) {}

    /// A room has answered the [request](GateContext::ask) with this tag. Every request gets one call.
    fn handle_answer(&mut self, cx: &mut GateContext, tag: u64, answer: Result<Bytes, RoomUnavailable>) {}

    /// The time given to [`GateContext::set_timer`] has come.
    fn handle_timer(&mut self, cx: &mut GateContext) {}
}

/// What a gateway serves at one route: a [`Gate`] for each connection, and the connections' limits.
#[derive(Clone)]
pub struct Endpoint {
    pub(super) protocol: &'static str,
    pub(super) create: Arc<CreateGate>,
    max_message_bytes: usize,
    max_silence: Duration,
}

type CreateGate = dyn Fn(&Peer) -> Box<dyn Gate> + Send + Sync;

impl Endpoint {
    /// Connections of `protocol`, each with the gate that `create` builds.
    pub fn new<G: Gate>(protocol: &'static str, create: impl Fn(&Peer) -> G + Send + Sync + 'static) -> Self {
        let create = Arc::new(move |peer: &Peer| Box::new(create(peer)) as Box<dyn Gate>);
        Self { protocol, create, max_message_bytes: 1 << 20, max_silence: Duration::from_secs(60) }
    }

    /// Connections that need no handshake: each joins the room of `kind` whose key is the last
    /// segment of its path, and all its messages go there.
    pub fn by_path(kind: &'static str) -> Self {
        Self::new(protocol_of(kind), move |peer| {
            Direct(RoomId::new(kind, peer.path.rsplit('/').next().unwrap_or_default()), Bytes::new())
        })
    }

    /// Sets the largest message that a peer may send; the default is 1 MiB.
    pub fn with_max_message_bytes(self, max_message_bytes: usize) -> Self {
        Self { max_message_bytes, ..self }
    }

    /// Sets how long a peer may ignore pings; the default is a minute.
    pub fn with_max_silence(self, max_silence: Duration) -> Self {
        Self { max_silence, ..self }
    }

    /// The protocol's name.
    pub fn protocol(&self) -> &'static str {
        self.protocol
    }

    /// The largest message that a peer may send.
    pub fn max_message_bytes(&self) -> usize {
        self.max_message_bytes
    }

    /// How long a peer may ignore pings.
    pub fn max_silence(&self) -> Duration {
        self.max_silence
    }
}

/// Joins one room at once and forwards everything.
pub(crate) struct Direct(pub(crate) RoomId, pub(crate) Bytes);

impl Gate for Direct {
    fn handle_open(&mut self, cx: &mut GateContext) {
        if cx.join(&self.0, std::mem::take(&mut self.1)).is_err() {
            cx.close(Close::new(Close::TRY_LATER, "room_unavailable"));
        }
    }
}

/// Who is connecting, and to what.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Peer {
    /// The client's address; behind a trusted proxy, the one that it reports, with port 0.
    pub address: SocketAddr,
    /// The path requested, without its query and not yet percent-decoded.
    pub path: String,
    /// The key of the only room that the client may make its home, if its access is limited.
    pub room_scope: Option<String>,
}

impl Peer {
    /// A client at `address` that asked for `path`.
    pub fn new(address: SocketAddr, path: impl Into<String>) -> Self {
        Self { address, path: path.into(), room_scope: None }
    }
}

/// The effects that a gate can have. It also dereferences to the [`Env`] for time and randomness.
pub struct GateContext {
    pub(super) port: Arc<Port>,
    /// The first is the home room.
    pub(super) seats: Vec<(Arc<Cell>, u64)>,
    /// Messages for the home room; all those of one read travel together.
    unsent: Vec<Message>,
    pub(super) unsent_bytes: usize,
    pub(super) timer: Option<Instant>,
    pub(super) is_held: bool,
    room_scope: Option<Box<str>>,
}

impl GateContext {
    pub(super) fn new(port: Arc<Port>, peer: &Peer) -> Self {
        let room_scope = peer.room_scope.as_deref().map(Box::from);
        Self {
            port,
            seats: Vec::new(),
            unsent: Vec::new(),
            unsent_bytes: 0,
            timer: None,
            is_held: false,
            room_scope,
        }
    }

    /// Sends to the peer, ahead of anything that rooms have yet to release.
    pub fn send(&mut self, message: impl Into<Message>) {
        self.port.push([message.into()]);
    }

    /// Ends the connection once what was sent has been written.
    pub fn close(&mut self, close: Close) {
        self.port.close(close);
    }

    /// Asks to join a room, which gets `hello`. The first room joined is the connection's home.
    /// Messages may be forwarded at once; they are discarded if the room refuses.
    pub fn join(&mut self, room: &RoomId, hello: impl Into<Bytes>) -> Result<(), RoomUnavailable> {
        if self.seats.is_empty() && self.room_scope.as_deref().is_some_and(|key| key != room.key()) {
            self.close(Close::new(Close::POLICY, "room_not_allowed"));
            return Err(RoomUnavailable::NotAllowed);
        }
        let (hello, seat, core) = (hello.into(), self.core().next_serial(), self.core());
        let credit = self.port.spend(hello.len() + OVERHEAD);
        let cell =
            core.rooms.post(core, room, Event::Join { seat, port: self.port.clone(), hello, credit })?;
        self.seats.reserve_exact(1);
        self.seats.push((cell, seat));
        Ok(())
    }

    /// Leaves a room, behind the messages already forwarded. Closing leaves them all.
    pub fn leave(&mut self, room: &RoomId) {
        self.flush();
        for (cell, seat) in self.seats.extract_if(.., |(cell, _)| cell.id == *room) {
            cell.post(Event::Leave { seat });
        }
    }

    /// Passes a message to the home room, if there is one.
    pub fn forward(&mut self, message: impl Into<Message>) {
        let message = message.into();
        self.unsent_bytes += message.weight();
        self.unsent.push(message);
    }

    /// Sends a request to any room, joined or not. The answer comes to [`Gate::handle_answer`] with
    /// `tag`; until then the request spends the connection's credit.
    pub fn ask(&mut self, room: &RoomId, request: impl Into<Bytes>, tag: u64) {
        self.flush();
        let (request, core) = (request.into(), self.core());
        let credit = Some(self.port.spend(request.len() + REQUEST_WEIGHT).sampled(room, 1));
        let asker = Asker::Gate { port: self.port.clone(), tag };
        match core.rooms.post(core, room, Event::Request { action: Action::Request(request), asker, credit })
        {
            Ok(cell) => cell.count_received(1),
            Err(error) => self.port.signal(Signal::Answer(tag, Err(error))),
        }
    }

    /// Stops or resumes the peer's messages, to keep their order while a room is being asked.
    pub fn hold(&mut self, is_held: bool) {
        self.is_held = is_held;
    }

    /// Replaces the gate's one timer.
    pub fn set_timer(&mut self, deadline: Option<Instant>) {
        self.timer = deadline;
    }

    /// Counts a discarded message in `waypost_drops_total`.
    pub fn dropped(&mut self, reason: &'static str) {
        self.core().metrics.dropped(self.port.protocol, reason);
    }

    pub(super) fn flush(&mut self) {
        if self.unsent.is_empty() {
            return;
        }
        let (messages, bytes) = (std::mem::take(&mut self.unsent), std::mem::take(&mut self.unsent_bytes));
        if let Some(&(ref cell, seat)) = self.seats.first() {
            cell.count_received(messages.len() as u64);
            let credit = self.port.spend(bytes).sampled(&cell.id, messages.len());
            cell.post(Event::Messages { seat, messages, credit });
        }
    }

    pub(super) fn leave_all(&mut self) {
        self.flush();
        for (cell, seat) in self.seats.drain(..) {
            cell.post(Event::Leave { seat });
        }
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.port.permit.core
    }
}

impl Deref for GateContext {
    type Target = Env;

    fn deref(&self) -> &Env {
        &self.core().env
    }
}

/// A request may activate a room, so it counts for more than a message.
const REQUEST_WEIGHT: usize = 256;
