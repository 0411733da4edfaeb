//! What a node's actors share, and the work that is not tied to one connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;
use waypost_runtime::{Backoff, Runtime, Supervisor};

use crate::connection::{self, Dial};
use crate::handles::Handles;
use crate::lobby::Lobby;
use crate::metrics::Metrics;
use crate::peers::{Peers, Source};
use crate::trust::TrustStore;
use crate::{CloseReason, Error, Identity, Options, PublicKey, Session};

pub(crate) struct Node {
    pub(crate) runtime: Runtime,
    pub(crate) supervisor: Supervisor,
    pub(crate) identity: Identity,
    pub(crate) options: Options,
    pub(crate) dialer: Box<dyn Dial>,
    pub(crate) peers: Peers,
    /// Locked across each change, so that the store and `peers` see changes in one order.
    pub(crate) trust: tokio::sync::Mutex<TrustStore>,
    pub(crate) handles: Handles,
    pub(crate) lobby: Lobby,
    pub(crate) is_hub: AtomicBool,
    pub(crate) metrics: Metrics,
    pub(crate) session_opened: Notify,
    pub(crate) stopping: CancellationToken,
}

impl Node {
    pub(crate) fn register(self: &Arc<Self>, session: &Session) -> Result<(), CloseReason> {
        self.peers.register(session)?;
        self.session_opened.notify_waiters();
        if self.is_hub.load(Ordering::SeqCst) {
            crate::hub::attend(self, session.clone());
        }
        Ok(())
    }

    pub(crate) async fn connect(self: &Arc<Self>, key: PublicKey, address: String) -> Result<Session, Error> {
        self.peers.admit(&key).map_err(|_| Error::Untrusted(key))?;
        if let Some(session) = self.peers.session(&key) {
            return Ok(session);
        }
        let (opened, outcome) = oneshot::channel();
        self.supervisor.spawn_once("connection", connection::dial(self.clone(), address, key, opened));
        let outcome = outcome.await.unwrap_or(Err(CloseReason::Crashed.into()));
        // The peer's own connection may have won a tie.
        self.peers.session(&key).map_or(outcome, Ok)
    }

    pub(crate) async fn wait_for(&self, key: &PublicKey) -> Session {
        loop {
            let opened = self.session_opened.notified();
            if let Some(session) = self.peers.session(key) {
                return session;
            }
            opened.await;
        }
    }

    pub(crate) fn route(
        self: &Arc<Self>,
        key: PublicKey,
        address: String,
        source: Source,
    ) -> Result<(), Error> {
        if let Some(forgotten) = self.peers.set_route(&key, address, source)? {
            let node = self.clone();
            self.supervisor.spawn_once("dialer", async move {
                forgotten.run_until_cancelled(node.stay_connected(key)).await;
            });
        }
        Ok(())
    }

    async fn stay_connected(self: &Arc<Self>, key: PublicKey) {
        let Options { redial_min, redial_max, .. } = self.options;
        // A delay is drawn from the upper half of its step.
        let mut backoff = Backoff::new(2 * redial_min, redial_max);
        while let Some(address) = self.peers.address(&key) {
            match self.connect(key, address).await {
                Ok(session) => {
                    session.closed().await;
                    // A peer that accepts and then hangs up is backed off from like one that refuses.
                    if session.age() >= redial_max {
                        backoff.reset();
                    }
                }
                Err(error) => tracing::info!(peer = %key, %error, "could not reach a PeerNet peer"),
            }
            tokio::time::sleep(backoff.next_delay().max(redial_min)).await;
        }
    }
}
