//! The three transports. They share a machine, and differ in the actor that carries its messages.

use std::marker::PhantomData;
use std::sync::Arc;

use futures::future::BoxFuture;
use waypost_runtime::{Dial, Negotiate, Runtime, Supervisor};

use super::local::LocalDial;
use super::machine::{Machine, Shared};
use super::wire::{self, Draft};
use super::{
    Error, Event, Op, OpId, PeerInfo, Rejection, RejectionReason, SessionInfo, Snapshot, State, Transport,
    TransportOptions, catch_up, mesh, star,
};
use crate::PROTOCOL;

/// A peer of a relay, over a WebSocket.
pub type WebSocketTransport = Client<topology::WebSocket>;
/// A peer of a mesh, with a data channel to each of the others.
pub type MeshTransport = Client<topology::Mesh>;
/// A peer of the relay in this process. It shares sessions with that relay's WebSocket clients.
pub type InProcessTransport = Client<topology::InProcess>;

/// The kinds of [`Client`].
pub mod topology {
    /// See [`WebSocketTransport`](super::WebSocketTransport).
    pub enum WebSocket {}
    /// See [`MeshTransport`](super::MeshTransport).
    pub enum Mesh {}
    /// See [`InProcessTransport`](super::InProcessTransport).
    pub enum InProcess {}
}

/// A [`Transport`] of one topology. Dropping it disconnects.
pub struct Client<T> {
    shared: Arc<Shared>,
    supervisor: Supervisor,
    carrier: Carrier,
    topology: PhantomData<fn(T)>,
}

#[derive(Clone)]
struct Carrier {
    server: Server,
    /// Set for a mesh.
    negotiate: Option<Arc<dyn Negotiate>>,
}

/// A relay or a signaling server.
#[derive(Clone)]
pub(super) struct Server {
    pub(super) url: String,
    pub(super) dial: Arc<dyn Dial>,
}

impl WebSocketTransport {
    /// A peer of the relay at `url`, such as `ws://host:3001/session`.
    pub fn new(
        runtime: &Runtime,
        url: impl Into<String>,
        dial: Arc<dyn Dial>,
        options: TransportOptions,
    ) -> Self {
        Self::with(runtime, Server { url: url.into(), dial }, None, options)
    }
}

impl MeshTransport {
    /// A peer that meets the others at the signaling server `url`, such as `ws://host:3001/signal`.
    pub fn new(
        runtime: &Runtime,
        url: impl Into<String>,
        dial: Arc<dyn Dial>,
        negotiate: Arc<dyn Negotiate>,
        mut options: TransportOptions,
    ) -> Self {
        options.max_message_bytes = options.max_message_bytes.min(mesh::MAX_MESSAGE_BYTES);
        Self::with(runtime, Server { url: url.into(), dial }, Some(negotiate), options)
    }
}

impl InProcessTransport {
    /// A peer of the relay in `runtime`, which must have the [rooms](crate::server::rooms).
    pub fn new(runtime: &Runtime, options: TransportOptions) -> Self {
        let dial = Arc::new(LocalDial::new(runtime.clone(), options.max_message_bytes));
        Self::with(runtime, Server { url: String::new(), dial }, None, options)
    }
}

impl<T> Client<T> {
    fn with(
        runtime: &Runtime,
        server: Server,
        negotiate: Option<Arc<dyn Negotiate>>,
        options: TransportOptions,
    ) -> Self {
        let (supervisor, carrier) = (runtime.supervisor(PROTOCOL), Carrier { server, negotiate });
        Self { shared: Shared::new(options), supervisor, carrier, topology: PhantomData }
    }

    /// Starts the actor, unless that has been done.
    fn start(&self) -> Result<(), Error> {
        let meta = self.shared.options.seed_session_meta.as_deref().map(|meta| match Op::new(meta) {
            Ok(object) => Ok(object.to_string()),
            Err(_) => Err(Error::InvalidJson("the session's metadata must be a JSON object".into())),
        });
        let meta = meta.transpose()?;
        let is_first = self.shared.update(|machine| {
            let is_first = machine.state == State::Idle;
            if is_first {
                (machine.session.meta, machine.is_running) = (meta, true);
                machine.set_state(State::Connecting);
            }
            is_first
        });
        if is_first {
            let running = Running(self.shared.clone());
            self.supervisor.spawn_once("transport", self.carrier.clone().run(running));
        }
        Ok(())
    }

    fn if_connected(&self, action: impl FnOnce(&mut Machine)) {
        self.shared.update(|machine| (machine.state == State::Connected).then(|| action(machine)));
    }
}

impl<T> Transport for Client<T> {
    fn connect(&self) -> BoxFuture<'_, Result<SessionInfo, Error>> {
        Box::pin(async {
            self.start()?;
            self.shared.until(|machine| machine.state != State::Connecting).await;
            self.shared.read(|machine| machine.closure().map_or(Ok(machine.session.clone()), Err))
        })
    }

    fn disconnect(&self) -> BoxFuture<'_, ()> {
        self.shared.update(|machine| machine.set_state(State::Closed(Error::Closed)));
        Box::pin(self.shared.until(|machine| !machine.is_running))
    }

    fn state(&self) -> State {
        self.shared.read(|machine| machine.state.clone())
    }

    fn next_event(&self) -> BoxFuture<'_, Option<Event>> {
        Box::pin(async {
            let next =
                |machine: &mut Machine| machine.poll_event().map(Some).or(machine.closure().map(|_| None));
            let mut event = self.shared.take(next).await?;
            if let Event::SnapshotRequested(request) = &mut event {
                request.transport = Arc::downgrade(&self.shared);
            }
            Some(event)
        })
    }

    fn send(&self, op: Op) -> Result<(), Error> {
        self.shared.update(|machine| machine.send_op(&op))
    }

    fn writable(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.shared.until(|machine| machine.has_room() || machine.closure().is_some()))
    }

    fn flush(&self) -> BoxFuture<'_, Result<(), Error>> {
        let queued = self.shared.read(|machine| machine.outbox.queued);
        Box::pin(self.shared.take(move |machine| {
            if machine.outbox.confirmed >= queued { Some(Ok(())) } else { machine.closure().map(Err) }
        }))
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.shared.read(Machine::peers)
    }

    fn request_snapshot<'a>(
        &'a self,
        from: &'a str,
        at_hlc: Option<u64>,
    ) -> BoxFuture<'a, Result<Snapshot, Error>> {
        Box::pin(catch_up::request_snapshot(&self.shared, from, at_hlc))
    }

    fn catch_up(&self) {
        self.shared.update(|machine| machine.wanted.is_empty().then(|| machine.wanted.push_back(None)));
    }

    fn send_watermark(&self, hlc: u64) {
        self.shared.update(|machine| machine.watermark = Some(hlc));
        self.if_connected(|machine| machine.gossip_watermark(None));
    }

    fn min_watermark(&self) -> Option<u64> {
        // While we are cut off we know of no peers, which must not pass for their consent.
        self.shared.read(|machine| machine.min_watermark().filter(|_| machine.state == State::Connected))
    }

    fn record_applied(&self, id: &OpId) -> Result<(), Error> {
        self.shared.update(|machine| machine.applied.insert(id))
    }

    fn send_summary(&self) {
        self.if_connected(|machine| machine.gossip_summary(None));
    }

    fn send_rejection(&self, to: &str, Rejection { op_id, reason }: &Rejection) {
        if *reason != RejectionReason::InvalidSignature {
            let draft = Draft::new("rejection").text("toPeer", to).raw("opId", wire::canonical(op_id));
            self.if_connected(|machine| machine.send(Some(to), draft.text("reason", &reason.to_string())));
        }
    }
}

impl<T> Drop for Client<T> {
    fn drop(&mut self) {
        self.shared.update(|machine| machine.set_state(State::Closed(Error::Closed)));
    }
}

impl Carrier {
    async fn run(self, running: Running) {
        match self.negotiate {
            Some(negotiate) => mesh::run(&running.0, &self.server, &*negotiate).await,
            None => star::run(&running.0, &self.server).await,
        }
    }
}

/// Closes the transport when its actor ends, be it by a panic or with the runtime.
struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.update(|machine| {
            machine.set_state(State::Closed(Error::Unreachable("the transport's actor was stopped".into())));
            machine.is_running = false;
        });
    }
}
