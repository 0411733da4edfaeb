//! The task that owns the swarm.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use libp2p::request_response::{self, InboundRequestId, OutboundFailure, OutboundRequestId, ResponseChannel};
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, ListenError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, identify, kad, mdns};
use tokio::sync::{mpsc, oneshot, watch};

use crate::codec::Message;
use crate::swarm::{Stack, StackEvent};
use crate::{Error, Incoming, address};

pub(crate) enum Command {
    Dial(Multiaddr, oneshot::Sender<Result<PeerId, Error>>),
    Request(PeerId, Message, oneshot::Sender<Result<Message, Error>>),
    Disconnect(PeerId),
}

/// What the endpoint's handles can see without asking.
#[derive(Default)]
pub(crate) struct View {
    pub(crate) listening: Vec<Multiaddr>,
    pub(crate) connected: HashSet<PeerId>,
}

type Answer = (InboundRequestId, Option<Vec<u8>>);

/// Every table here has at most one entry for each open connection or stream, and the stack limits those.
pub(crate) struct Driver {
    swarm: Swarm<Stack>,
    view: watch::Sender<View>,
    incoming: mpsc::Sender<Incoming>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<PeerId, Error>>>,
    lookups: HashMap<kad::QueryId, PeerId>,
    asked: HashMap<OutboundRequestId, oneshot::Sender<Result<Message, Error>>>,
    /// Dropping the sender tells whoever works on the request that the asker has gone.
    unanswered: HashMap<InboundRequestId, (ResponseChannel<Message>, oneshot::Sender<()>)>,
    answers: FuturesUnordered<BoxFuture<'static, Answer>>,
}

impl Driver {
    pub(crate) fn new(
        swarm: Swarm<Stack>,
        view: watch::Sender<View>,
        incoming: mpsc::Sender<Incoming>,
    ) -> Self {
        let (dials, lookups, asked, unanswered, answers) = Default::default();
        Self { swarm, view, incoming, dials, lookups, asked, unanswered, answers }
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.handle_command(command),
                    None => return,
                },
                Some((request, answer)) = self.answers.next() => self.handle_answer(request, answer),
                event = self.swarm.select_next_some() => {
                    if let Some(incoming) = self.handle_event(event) {
                        // An endpoint that only asks may have dropped the receiver.
                        self.incoming.send(incoming).await.ok();
                    }
                }
            }
        }
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Dial(address, reply) => self.dial(address, reply),
            Command::Request(peer, _, reply) if !self.swarm.is_connected(&peer) => {
                reply.send(Err(Error::Request("not connected".into()))).ok();
            }
            Command::Request(peer, message, reply) => {
                self.asked.insert(self.swarm.behaviour_mut().requests.send_request(&peer, message), reply);
            }
            Command::Disconnect(peer) => drop(self.swarm.disconnect_peer_id(peer)),
        }
    }

    fn dial(&mut self, address: Multiaddr, reply: oneshot::Sender<Result<PeerId, Error>>) {
        // A new port keeps two peers that dial each other at once from meeting as two initiators.
        let options = match address::peer_of(&address) {
            Some(peer) if self.swarm.is_connected(&peer) => return drop(reply.send(Ok(peer))),
            Some(peer) => {
                let dial = DialOpts::peer_id(peer).condition(PeerCondition::Always).allocate_new_port();
                if address::needs_discovery(&address) {
                    dial.build()
                } else {
                    dial.addresses(vec![address]).build()
                }
            }
            None => DialOpts::unknown_peer_id().address(address).allocate_new_port().build(),
        };
        let (connection, peer) = (options.connection_id(), options.get_peer_id());
        self.dials.insert(connection, reply);
        if let Err(error) = self.swarm.dial(options) {
            self.handle_dial_failure(connection, peer, &error);
        }
    }

    fn handle_dial_failure(&mut self, connection: ConnectionId, peer: Option<PeerId>, error: &DialError) {
        let Some(reply) = self.dials.remove(&connection) else { return };
        reply.send(Err(Error::Dial(explain(error)))).ok();
        // A lookup connects to its target if it finds it.
        if let Some(peer) = peer
            && let Some(dht) = self.swarm.behaviour_mut().kademlia.as_mut()
            && !self.lookups.values().any(|sought| *sought == peer)
        {
            self.lookups.insert(dht.get_closest_peers(peer), peer);
        }
    }

    fn handle_answer(&mut self, request: InboundRequestId, answer: Option<Vec<u8>>) {
        if let (Some((channel, _)), Some(bytes)) = (self.unanswered.remove(&request), answer) {
            let response = Message::new(bytes, Default::default());
            self.swarm.behaviour_mut().requests.send_response(channel, response).ok();
        }
    }

    fn handle_event(&mut self, event: SwarmEvent<StackEvent>) -> Option<Incoming> {
        match event {
            SwarmEvent::NewListenAddr { address, .. } => {
                self.view.send_modify(|view| view.listening.push(address))
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.view.send_modify(|view| view.listening.retain(|other| *other != address));
            }
            SwarmEvent::ListenerClosed { reason: Err(error), .. } => {
                tracing::error!(%error, "a libp2p listener closed")
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, .. } => {
                self.view.send_if_modified(|view| view.connected.insert(peer_id));
                if let Some(reply) = self.dials.remove(&connection_id) {
                    reply.send(Ok(peer_id)).ok();
                }
                return Some(Incoming::Connected(peer_id));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.view.send_if_modified(|view| view.connected.remove(&peer_id));
                return Some(Incoming::Disconnected(peer_id));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, peer_id, error } => {
                self.handle_dial_failure(connection_id, peer_id, &error);
            }
            SwarmEvent::IncomingConnectionError { error, .. } => {
                let denied = matches!(error, ListenError::Denied { .. });
                return Some(Incoming::Dropped(if denied { "connection_limit" } else { "handshake" }));
            }
            SwarmEvent::Behaviour(StackEvent::Requests(event)) => return self.handle_stream(event),
            SwarmEvent::Behaviour(event) => self.handle_discovery(event),
            _ => {}
        }
        None
    }

    fn handle_stream(&mut self, event: request_response::Event<Message, Message>) -> Option<Incoming> {
        use request_response::Event;
        use request_response::Message::{Request, Response};
        match event {
            Event::Message { peer, message: Request { request_id, request, channel }, .. } => {
                let (reply, answer) = oneshot::channel();
                let (waiting, gone) = oneshot::channel();
                self.unanswered.insert(request_id, (channel, waiting));
                self.answers.push(Box::pin(async move {
                    tokio::select! {
                        answer = answer => (request_id, answer.ok()),
                        _ = gone => (request_id, None),
                    }
                }));
                return Some(Incoming::Request { peer, message: request, reply });
            }
            Event::Message { message: Response { request_id, response }, .. } => {
                self.asked.remove(&request_id)?.send(Ok(response)).ok();
            }
            Event::OutboundFailure { request_id, error, connection_id, .. } => {
                let io_kind = match &error {
                    OutboundFailure::Io(cause) => Some(cause.kind()),
                    OutboundFailure::Timeout => Some(ErrorKind::TimedOut),
                    _ => None,
                };
                if io_kind == Some(ErrorKind::TimedOut) {
                    // The connection may be half open, and would swallow later requests too.
                    self.swarm.close_connection(connection_id);
                }
                let result = match io_kind {
                    // How QUIC reports a stream that was dropped unanswered; Yamux reports an empty one.
                    Some(ErrorKind::ConnectionReset) => Ok(Message::default()),
                    _ => Err(Error::Request(error.to_string())),
                };
                self.asked.remove(&request_id)?.send(result).ok();
            }
            Event::InboundFailure { request_id, .. } => {
                return self.unanswered.remove(&request_id).map(|_| Incoming::Dropped("asker_gone"));
            }
            Event::ResponseSent { .. } => {}
        }
        None
    }

    fn handle_discovery(&mut self, event: StackEvent) {
        match event {
            StackEvent::Mdns(mdns::Event::Discovered(found)) => {
                for (peer, _) in found {
                    // Fails when the peer is connected or being dialled, which is as good.
                    self.swarm.dial(DialOpts::peer_id(peer).allocate_new_port().build()).ok();
                }
            }
            StackEvent::Identify(identify::Event::Received { peer_id, info, .. }) => {
                if let Some(dht) = self.swarm.behaviour_mut().kademlia.as_mut()
                    && info.protocols.contains(&kad::PROTOCOL_NAME)
                {
                    for address in info.listen_addrs.into_iter().take(MAX_ADDRESSES_PER_PEER) {
                        dht.add_address(&peer_id, address);
                    }
                }
            }
            StackEvent::Kademlia(kad::Event::OutboundQueryProgressed { id, step, .. }) if step.last => {
                self.lookups.remove(&id);
            }
            _ => {}
        }
    }
}

fn explain(error: &DialError) -> String {
    match error {
        DialError::NoAddresses => "discovery has not found the peer".into(),
        DialError::WrongPeerId { obtained, .. } => {
            format!("another peer, {obtained}, answers at that address")
        }
        DialError::Transport(attempts) if !attempts.is_empty() => {
            let mut cause: &dyn std::error::Error = &attempts[0].1;
            while let Some(deeper) = cause.source() {
                cause = deeper;
            }
            cause.to_string()
        }
        other => other.to_string(),
    }
}

const MAX_ADDRESSES_PER_PEER: usize = 16;
