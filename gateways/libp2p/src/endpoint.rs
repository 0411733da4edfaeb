//! A libp2p peer that carries one request-response protocol, whose messages it does not read.

use std::sync::Arc;
use std::time::Duration;

use libp2p::identity::Keypair;
use libp2p::{Multiaddr, PeerId};
use tokio::sync::{mpsc, oneshot, watch};
use waypost_runtime::Backoff;

use crate::codec::{Cut, Message};
use crate::driver::{Command, Driver, View};
use crate::{Error, NetworkOptions, address, swarm};

/// A libp2p peer on TCP with Noise and Yamux, and on QUIC. Its sockets close when the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint(Arc<Handle>);

struct Handle {
    peer: PeerId,
    max_message_bytes: usize,
    commands: mpsc::Sender<Command>,
    view: watch::Receiver<View>,
}

/// The protocol that an endpoint carries.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Service {
    /// Its libp2p id, which must start with `/`.
    pub protocol: &'static str,
    /// The protocol version that identify announces.
    pub identify_version: &'static str,
    /// The longest message that is kept. It must be under a GiB.
    pub max_message_bytes: usize,
    /// How long reading or writing one message may take.
    pub timeout: Duration,
    /// How long a request may wait for its response.
    pub longest_request: Duration,
}

/// What an endpoint reports. It stands still while these are not taken, unless the receiver is dropped.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming {
    /// A connection has opened; there may be others to the same peer.
    Connected(PeerId),
    /// The last connection to a peer has closed.
    Disconnected(PeerId),
    /// A request has arrived.
    Request {
        /// Who sent it.
        peer: PeerId,
        /// What it says.
        message: Message,
        /// Takes the response. Dropping it closes the stream, and it is closed if the peer goes away.
        reply: oneshot::Sender<Vec<u8>>,
    },
    /// A connection or request was lost, for the named reason.
    Dropped(&'static str),
}

impl Endpoint {
    /// Listens as `options` says, as the peer whose Ed25519 key is `seed`. It does not dial `options.peers`:
    /// see [`keep_connected`](Self::keep_connected).
    pub async fn bind(
        seed: [u8; 32],
        service: &Service,
        options: &NetworkOptions,
    ) -> Result<(Self, mpsc::Receiver<Incoming>), Error> {
        options.check()?;
        let key = Keypair::ed25519_from_bytes(seed).expect("any 32 bytes are an Ed25519 key");
        let mut swarm = swarm::build(key, service, options)?;
        let mut ports = Vec::new();
        for wanted in &options.listen {
            let failed = |cause: String| Error::Start(format!("cannot listen on {wanted}: {cause}"));
            let address = address::with_free_port(wanted).map_err(|cause| failed(cause.to_string()))?;
            ports.push(address.iter().nth(1).map(|port| port.acquire()));
            swarm.listen_on(address).map_err(|cause| failed(format!("{cause:?}")))?;
        }
        let peer = *swarm.local_peer_id();
        let (commands, queue) = mpsc::channel(QUEUE);
        let (report, incoming) = mpsc::channel(QUEUE);
        let (show, mut view) = watch::channel(View::default());
        tokio::spawn(Driver::new(swarm, show, report).run(queue));
        let all_listed =
            |view: &View| ports.iter().all(|port| view.listening.iter().any(|at| at.iter().nth(1) == *port));
        // A wildcard address on a machine whose interfaces are all down is listed only once one comes up.
        tokio::time::timeout(LISTING_WAIT, view.wait_for(all_listed)).await.ok();
        Ok((
            Self(Arc::new(Handle { peer, max_message_bytes: service.max_message_bytes, commands, view })),
            incoming,
        ))
    }

    /// This peer's id.
    pub fn peer_id(&self) -> PeerId {
        self.0.peer
    }

    /// Where others can dial this peer, each ending in its id. Loopback comes last, and TCP before QUIC.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        let mut listening = self.0.view.borrow().listening.clone();
        listening.sort_by_key(|address| (address::is_loopback(address), address.iter().count()));
        listening.into_iter().filter_map(|address| address.with_p2p(self.0.peer).ok()).collect()
    }

    /// Connects to `address`. If that ends in `/p2p/ID`, only that peer will do; if it is nothing else,
    /// discovery gets ten seconds to find the peer.
    pub async fn connect(&self, address: &Multiaddr) -> Result<PeerId, Error> {
        let mut attempts_left = if address::needs_discovery(address) { 20 } else { 0 };
        loop {
            match self.call(|reply| Command::Dial(address.clone(), reply)).await {
                Err(Error::Dial(_)) if attempts_left > 0 => attempts_left -= 1,
                outcome => return outcome,
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    /// Dials `address` whenever it is not connected, with a backoff. Ends only if the endpoint does.
    pub async fn keep_connected(&self, address: &Multiaddr) {
        let mut backoff = Backoff::new(FIRST_REDIAL, LONGEST_REDIAL);
        let mut view = self.0.view.clone();
        while !self.0.commands.is_closed() {
            match self.connect(address).await {
                Ok(peer) => {
                    view.wait_for(|view| !view.connected.contains(&peer)).await.ok();
                    backoff.reset();
                }
                Err(error) => tracing::debug!(%address, %error, "a peer is out of reach"),
            }
            backoff.wait().await;
        }
    }

    /// Sends a request to a connected peer and waits up to `timeout` for the response. That is empty if the
    /// peer closed the stream without one.
    pub async fn request(&self, peer: PeerId, message: Vec<u8>, timeout: Duration) -> Result<Vec<u8>, Error> {
        let response =
            self.call(|reply| Command::Request(peer, Message::new(message, timeout), reply)).await?;
        match response.cut {
            None => Ok(response.bytes),
            Some(Cut::TooLarge) => Err(Error::TooLarge(self.0.max_message_bytes)),
            Some(Cut::Busy) => Err(Error::Request("no memory is free for a large response".into())),
        }
    }

    /// Closes every connection to `peer`.
    pub async fn disconnect(&self, peer: PeerId) {
        self.0.commands.send(Command::Disconnect(peer)).await.ok();
    }

    async fn call<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<Result<T, Error>>) -> Command,
    ) -> Result<T, Error> {
        let (reply, outcome) = oneshot::channel();
        self.0.commands.send(command(reply)).await.map_err(|_| Error::Stopped)?;
        outcome.await.map_err(|_| Error::Stopped)?
    }
}

const QUEUE: usize = 256;
const LISTING_WAIT: Duration = Duration::from_secs(10);
const FIRST_REDIAL: Duration = Duration::from_millis(200);
const LONGEST_REDIAL: Duration = Duration::from_secs(15);
