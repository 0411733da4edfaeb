//! The table of trusted keys, each with at most one session and one address.
//!
//! All three sit under one lock, so a session cannot outlive the trust in its key.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use waypost_runtime::Gauge;

use crate::{CloseReason, Error, PublicKey, Session, TrustedPeer};

pub(crate) struct Peers {
    local: PublicKey,
    table: Mutex<HashMap<PublicKey, Peer>>,
    sessions: Gauge,
}

#[derive(Default)]
struct Peer {
    label: Option<String>,
    stored: bool,
    session: Option<Session>,
    route: Option<Route>,
}

struct Route {
    address: String,
    source: Source,
    _redialing: DropGuard,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    Manual,
    /// An unsigned announcement, last heard at this time.
    Announced(Instant),
}

impl Peers {
    pub(crate) fn new(local: PublicKey, sessions: Gauge) -> Self {
        Self { local, table: Mutex::default(), sessions }
    }

    pub(crate) fn admit(&self, key: &PublicKey) -> Result<(), CloseReason> {
        if self.table.lock().contains_key(key) { Ok(()) } else { Err(CloseReason::Untrusted) }
    }

    pub(crate) fn check_room(&self, key: &PublicKey) -> Result<(), Error> {
        let table = self.table.lock();
        if table.len() >= MAX_TRUSTED && !table.contains_key(key) {
            return Err(Error::Invalid(format!("the trust list is full at {MAX_TRUSTED} keys")));
        }
        Ok(())
    }

    pub(crate) fn trust(&self, key: PublicKey) {
        self.table.lock().entry(key).or_default();
    }

    pub(crate) fn trust_stored(&self, key: PublicKey, label: Option<String>) {
        let mut table = self.table.lock();
        let peer = table.entry(key).or_default();
        (peer.label, peer.stored) = (label, true);
    }

    pub(crate) fn label(&self, key: &PublicKey) -> Option<String> {
        self.table.lock().get(key)?.label.clone()
    }

    pub(crate) fn revoke(&self, key: &PublicKey) -> bool {
        let Some(peer) = self.table.lock().remove(key) else { return false };
        self.end(peer.session, CloseReason::Revoked);
        true
    }

    /// Forgets every key, and returns the sessions for the caller to close.
    pub(crate) fn clear(&self) -> Vec<Session> {
        let sessions: Vec<_> = self.table.lock().drain().filter_map(|(_, peer)| peer.session).collect();
        self.sessions.add(-(sessions.len() as i64));
        sessions
    }

    pub(crate) fn list(&self) -> Vec<TrustedPeer> {
        let entry = |(&key, peer): (&PublicKey, &Peer)| TrustedPeer {
            key,
            label: peer.label.clone(),
            stored: peer.stored,
            connected: peer.session.as_ref().is_some_and(Session::is_open),
        };
        let mut list: Vec<_> = self.table.lock().iter().map(entry).collect();
        list.sort_by_key(|peer| peer.key);
        list
    }

    pub(crate) fn session(&self, key: &PublicKey) -> Option<Session> {
        self.table.lock().get(key)?.session.clone().filter(Session::is_open)
    }

    /// The newer of two sessions wins, unless both sides dialed at once. Then each side keeps the connection
    /// that the lower key dialed, so they cannot each close a different one.
    pub(crate) fn register(&self, new: &Session) -> Result<(), CloseReason> {
        let mut table = self.table.lock();
        let peer = table.get_mut(&new.peer()).ok_or(CloseReason::Revoked)?;
        let preferred = |session: &Session| session.dialed() == (self.local < session.peer());
        let holds = |old: &Session| old.is_open() && old.age() < TIE_WINDOW && preferred(old);
        if !preferred(new) && peer.session.as_ref().is_some_and(holds) {
            return Err(CloseReason::Replaced);
        }
        self.sessions.add(1);
        self.end(peer.session.replace(new.clone()), CloseReason::Replaced);
        Ok(())
    }

    /// Leaves a newer session with the same peer alone.
    pub(crate) fn unregister(&self, session: &Session) {
        let mut table = self.table.lock();
        if table.get_mut(&session.peer()).and_then(|peer| peer.session.take_if(|s| s.is(session))).is_some() {
            self.sessions.add(-1);
        }
    }

    /// For a peer's first address, returns a token that is cancelled when it has none again.
    pub(crate) fn set_route(
        &self,
        key: &PublicKey,
        address: String,
        source: Source,
    ) -> Result<Option<CancellationToken>, Error> {
        let mut table = self.table.lock();
        let peer = table.get_mut(key).ok_or(Error::Untrusted(*key))?;
        let Some(route) = &mut peer.route else {
            let token = CancellationToken::new();
            peer.route = Some(Route { address, source, _redialing: token.clone().drop_guard() });
            return Ok(Some(token));
        };
        // Anyone can forge an announcement, so it never overrides what the operator said.
        if source == Source::Manual || route.source != Source::Manual {
            (route.address, route.source) = (address, source);
        }
        Ok(None)
    }

    /// Where to dial. An address that is no longer announced is forgotten here.
    pub(crate) fn address(&self, key: &PublicKey) -> Option<String> {
        let mut table = self.table.lock();
        let route = &mut table.get_mut(key)?.route;
        route.take_if(|route| matches!(route.source, Source::Announced(at) if at.elapsed() > ANNOUNCE_LIFE));
        route.as_ref().map(|route| route.address.clone())
    }

    pub(crate) fn forget_route(&self, key: &PublicKey) {
        if let Some(peer) = self.table.lock().get_mut(key) {
            peer.route = None;
        }
    }

    fn end(&self, session: Option<Session>, reason: CloseReason) {
        if let Some(session) = session {
            session.stop(reason);
            self.sessions.add(-1);
        }
    }
}

const MAX_TRUSTED: usize = 100_000;
const TIE_WINDOW: Duration = Duration::from_secs(5);
const ANNOUNCE_LIFE: Duration = Duration::from_secs(300);
