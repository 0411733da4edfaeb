//! The public face of a node.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::{fmt, io};

use futures::FutureExt;
use tokio::time::{Instant, timeout};
use waypost_runtime::Runtime;
use waypost_runtime::store::{KeyValueStore, Kv, MemoryStore};

use crate::connection::{self, Dial, Stream};
use crate::handles::Handles;
use crate::metrics::Metrics;
use crate::node::Node;
use crate::peers::{Peers, Source};
use crate::trust::TrustStore;
use crate::{Access, Announce, Error, Identity, Options, PROTOCOL, PublicKey, Session, Term, TrustedPeer};

/// A PeerNet node: one identity, the peers it trusts and the handles it offers them.
///
/// Clones share the node. It runs until [`PeerNet::shutdown`] or its runtime's.
#[derive(Clone)]
pub struct PeerNet(Arc<Node>);

impl PeerNet {
    /// Starts describing a node that reaches its peers through `dialer`.
    pub fn builder(identity: Identity, dialer: impl Dial) -> PeerNetBuilder {
        let store = Arc::new(MemoryStore::default());
        PeerNetBuilder { identity, dialer: Box::new(dialer), options: Options::default(), store }
    }

    /// The key by which peers know this node.
    pub fn public_key(&self) -> PublicKey {
        self.0.identity.public_key()
    }

    /// The runtime that the node's actors run on.
    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    /// Adds a key to the stored trust list. A label, of 256 bytes at most, replaces the key's earlier one.
    pub async fn trust(&self, key: PublicKey, label: Option<&str>) -> Result<(), Error> {
        if label.is_some_and(|label| label.len() > MAX_LABEL) {
            return Err(Error::Invalid(format!("a label is at most {MAX_LABEL} bytes")));
        }
        let store = self.0.trust.lock().await;
        self.0.peers.check_room(&key)?;
        let label = label.map(str::to_owned).or_else(|| self.0.peers.label(&key));
        store.put(key, label.clone()).await?;
        self.0.peers.trust_stored(key, label);
        Ok(())
    }

    /// Trusts a key without storing it.
    pub fn trust_until_restart(&self, key: PublicKey) -> Result<(), Error> {
        self.0.peers.check_room(&key)?;
        self.0.peers.trust(key);
        Ok(())
    }

    /// Stops trusting a key, ends its session and forgets its address. Returns whether it was trusted.
    pub async fn distrust(&self, key: PublicKey) -> Result<bool, Error> {
        let store = self.0.trust.lock().await;
        // The session ends even if the disk then fails.
        let was_trusted = self.0.peers.revoke(&key);
        store.delete(key).await?;
        Ok(was_trusted)
    }

    /// The trust list, in key order.
    pub fn trusted(&self) -> Vec<TrustedPeer> {
        self.0.peers.list()
    }

    /// Offers `handler` to peers under `name`, replacing any handle of that name.
    ///
    /// It is given the caller's key and the arguments. One peer's requests start in order and then run
    /// concurrently. A panic reaches the caller as `handler_crash`. Like any async code a handler must not
    /// block its thread: use [`tokio::task::spawn_blocking`] for that.
    pub fn expose<F>(
        &self,
        name: &str,
        access: Access,
        handler: impl Fn(PublicKey, Term) -> F + Send + Sync + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = Term> + Send + 'static,
    {
        Term::atom(name)?;
        self.0.handles.insert(name, access, Box::new(move |caller, args| handler(caller, args).boxed()));
        Ok(())
    }

    /// Withdraws a handle. Returns whether there was one.
    pub fn withdraw(&self, name: &str) -> bool {
        self.0.handles.remove(name)
    }

    /// Exposes `hub`, through which the peers that `access` admits call any peer connected to this node or
    /// to another hub of its cluster.
    ///
    /// It takes `{key, handle, args}` and returns the target's `{ok, value}` or `{error, reason}`. The hub sees
    /// the plaintext, and the target sees the hub as its caller. The runtime must know [`hub_rooms`](crate::hub_rooms).
    pub fn enable_hub(&self, access: Access) -> Result<(), Error> {
        crate::hub::start(&self.0, access)
    }

    /// Runs a connected peer's handle and returns its value.
    ///
    /// If the peer has an address but no session yet, this first waits up to the call timeout for one.
    pub async fn call(&self, key: PublicKey, handle: &str, args: impl Into<Term>) -> Result<Term, Error> {
        self.reach(key).await?.call(handle, args).await
    }

    /// Like [`PeerNet::call`], but nothing comes back.
    pub async fn send(&self, key: PublicKey, handle: &str, args: impl Into<Term>) -> Result<(), Error> {
        self.reach(key).await?.send(handle, args).await
    }

    /// The open session with a peer, whoever dialed.
    pub fn session(&self, key: PublicKey) -> Option<Session> {
        self.0.peers.session(&key)
    }

    /// Waits until there is a session with a peer.
    pub async fn connected(&self, key: PublicKey) -> Session {
        self.0.wait_for(&key).await
    }

    /// The session that [`PeerNet::call`] would use.
    pub async fn reach(&self, key: PublicKey) -> Result<Session, Error> {
        if let Some(session) = self.session(key) {
            return Ok(session);
        }
        self.0.peers.admit(&key).map_err(|_| Error::Untrusted(key))?;
        self.0.peers.address(&key).ok_or(Error::NotConnected)?;
        timeout(self.0.options.call_timeout, self.connected(key)).await.map_err(|_| Error::NotConnected)
    }

    /// Dials a trusted peer once, unless a session is open. Any other key at that address is refused.
    pub async fn connect(&self, key: PublicKey, address: impl ToString) -> Result<Session, Error> {
        self.0.connect(key, address.to_string()).await
    }

    /// Manual discovery: keeps a session with a trusted peer, dialing `address` whenever there is none.
    pub fn peer_discovered(&self, key: PublicKey, address: impl ToString) -> Result<(), Error> {
        self.0.route(key, address.to_string(), Source::Manual)
    }

    /// Stops dialing a peer. An open session stays open.
    pub fn peer_lost(&self, key: PublicKey) {
        self.0.peers.forget_route(&key);
    }

    /// Takes an announcement as a hint of where to dial. Our own key and untrusted ones are ignored.
    pub fn handle_announce(&self, announce: Announce, sender: IpAddr) {
        let address = SocketAddr::new(sender, announce.port).to_string();
        if announce.key != self.public_key()
            && self.0.route(announce.key, address, Source::Announced(Instant::now())).is_err()
        {
            self.0.metrics.dropped("untrusted_announce");
        }
    }

    /// Serves an incoming connection. `remote` names it in logs.
    ///
    /// `open` runs on the connection's worker, so that a socket can register with that thread's reactor.
    pub fn accept<S: Stream>(
        &self,
        remote: impl ToString,
        open: impl FnOnce() -> io::Result<S> + Send + 'static,
    ) {
        let (node, remote) = (self.0.clone(), remote.to_string());
        self.0.supervisor.spawn_once("connection", async move {
            let stream = open().map(|stream| Box::new(stream) as Box<dyn Stream>);
            match stream {
                Ok(stream) => connection::accept(node, stream, remote).await,
                Err(_) => node.metrics.dropped("socket_error"),
            }
        });
    }

    /// Closes every session and stops dialing, listening and announcing. The stored trust list stays.
    pub async fn shutdown(&self) {
        self.0.stopping.cancel();
        let sessions = self.0.peers.clear();
        futures::future::join_all(sessions.iter().map(Session::close)).await;
        self.0.handles.clear();
    }

    /// Waits for [`PeerNet::shutdown`] to begin.
    pub async fn stopping(&self) {
        self.0.stopping.cancelled().await;
    }
}

impl fmt::Debug for PeerNet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PeerNet").field(&self.public_key()).finish()
    }
}

/// Describes a [`PeerNet`] to start.
#[must_use]
pub struct PeerNetBuilder {
    identity: Identity,
    dialer: Box<dyn Dial>,
    options: Options,
    store: Arc<dyn KeyValueStore>,
}

impl PeerNetBuilder {
    /// Replaces the default timeouts and limits.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Keeps the trust list in `store`. By default it is in memory.
    pub fn store(self, store: Arc<dyn KeyValueStore>) -> Self {
        Self { store, ..self }
    }

    /// Loads the trust list and starts the node. Any number of nodes may share a runtime.
    pub fn start(self, runtime: &Runtime) -> Result<PeerNet, Error> {
        let Self { identity, dialer, options, store } = self;
        options.check()?;
        let metrics = Metrics::new(runtime.metrics().clone());
        let peers = Peers::new(identity.public_key(), metrics.sessions.clone());
        let trust = TrustStore(Kv::new(store, "peernet.trust"));
        for entry in trust.load() {
            let (key, label) = entry?;
            peers.trust_stored(key, label);
        }
        Ok(PeerNet(Arc::new(Node {
            runtime: runtime.clone(),
            supervisor: runtime.supervisor(PROTOCOL),
            identity,
            options,
            dialer,
            peers,
            trust: trust.into(),
            handles: Handles::new(),
            lobby: Default::default(),
            is_hub: false.into(),
            metrics,
            session_opened: Default::default(),
            stopping: Default::default(),
        })))
    }
}

const MAX_LABEL: usize = 256;
