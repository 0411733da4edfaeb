//! Whom to call and when, and what that makes the state of the transport.
//!
//! Whoever reaches the signaling server calls those who are there. If a channel fails while both
//! are still there, or both call at once, the peer with the smaller key is the caller.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc;

use super::Mesh;
use super::link::{self, Role, Signal};
use crate::transport::{Error, PeerInfo, State};

/// News from the signaling server or from a link.
pub(super) enum Note {
    Welcome(Vec<PeerInfo>),
    Joined(PeerInfo),
    Left(String),
    Offer(String, String),
    Signal(String, Signal),
    ServerLost(Error),
    Admitted(String),
}

/// Returns once the session cannot be had any more.
pub(super) async fn run(mesh: &Mesh<'_>, mut notes: mpsc::Receiver<Note>) -> Error {
    let mut roster = Roster {
        mesh,
        listed: None,
        links: HashMap::new(),
        running: FuturesUnordered::new(),
        awaited: HashSet::new(),
        met: HashSet::new(),
        failure: None,
        failed_dials: 0,
    };
    loop {
        let step = tokio::select! {
            biased;
            Some(note) = notes.recv() => roster.handle_note(note),
            Some((key, error)) = roster.running.next() => {
                error.into_iter().for_each(|error| roster.handle_link_end(&key, error));
                Ok(())
            }
        };
        if let Err(error) = step.and_then(|()| roster.settle()) {
            return error;
        }
    }
}

struct Roster<'a> {
    mesh: &'a Mesh<'a>,
    /// Who is at the signaling server; `None` while we are not.
    listed: Option<HashMap<String, PeerInfo>>,
    links: HashMap<String, Link>,
    running: FuturesUnordered<BoxFuture<'a, (String, Option<Error>)>>,
    /// The calls that must succeed or fail before we count as connected.
    awaited: HashSet<String>,
    /// Past members, who may have sent ops while we had no channel to them.
    met: HashSet<String>,
    /// Why an awaited call failed.
    failure: Option<Error>,
    failed_dials: u32,
}

/// Dropping it stops the link.
struct Link {
    signals: mpsc::Sender<Signal>,
    is_caller: bool,
    is_admitted: bool,
    retries: u32,
}

impl Roster<'_> {
    fn handle_note(&mut self, note: Note) -> Result<(), Error> {
        match note {
            Note::Welcome(peers) => self.handle_welcome(peers),
            Note::Joined(peer) => {
                self.give_up_on(&peer.public_key);
                if let Some(listed) = self.listed.as_mut().filter(|listed| listed.len() < MAX_LINKS) {
                    listed.insert(peer.public_key.clone(), peer);
                }
            }
            Note::Left(key) => {
                self.give_up_on(&key);
                self.listed.as_mut().map(|listed| listed.remove(&key));
            }
            Note::Offer(key, sdp) => {
                let is_calling = self.links.get(&key).is_some_and(|link| link.is_caller && !link.is_admitted);
                if !(is_calling && self.outranks(&key)) {
                    self.start(&key, Role::Callee(sdp), 0);
                }
            }
            Note::Signal(key, signal) => drop(self.links.get(&key).map(|link| link.signals.try_send(signal))),
            Note::ServerLost(error) => return self.handle_server_loss(error),
            Note::Admitted(key) => self.handle_admission(key),
        }
        Ok(())
    }

    fn handle_welcome(&mut self, peers: Vec<PeerInfo>) {
        let others = peers.into_iter().filter(|peer| peer.public_key != self.mesh.shared.options.public_key);
        let listed: HashMap<_, _> =
            others.take(MAX_LINKS).map(|peer| (peer.public_key.clone(), peer)).collect();
        self.awaited = listed.keys().filter(|key| !self.links.contains_key(*key)).cloned().collect();
        (self.listed, self.failed_dials, self.failure) = (Some(listed), 0, None);
        for key in self.awaited.clone() {
            self.start(&key, Role::Caller(Duration::ZERO), 0);
        }
    }

    fn handle_server_loss(&mut self, error: Error) -> Result<(), Error> {
        self.listed = None;
        self.awaited.clear();
        self.links.retain(|_, link| link.is_admitted);
        self.failed_dials = if self.links.is_empty() { self.failed_dials + 1 } else { 0 };
        let is_first = self.links.is_empty() && self.state() == State::Connecting;
        let is_spent = self.failed_dials > self.mesh.shared.options.max_reconnect_attempts;
        if is_first || is_spent || !matches!(error, Error::Unreachable(_)) { Err(error) } else { Ok(()) }
    }

    fn handle_admission(&mut self, key: String) {
        let Some(link) = self.links.get_mut(&key) else { return };
        (link.is_admitted, link.retries) = (true, 0);
        let may_have_news = link.is_caller || self.met.contains(&key);
        if may_have_news && self.state() == State::Connected {
            self.mesh.shared.update(|machine| machine.want_catch_up(Some(&key)));
        }
        self.awaited.remove(&key);
        if self.met.len() >= MAX_MET {
            self.met.clear();
        }
        self.met.insert(key);
    }

    fn handle_link_end(&mut self, key: &str, error: Error) {
        let Some(link) = self.links.remove(key) else { return };
        tracing::debug!(%error, "a link of the mesh ended");
        let options = &self.mesh.shared.options;
        if matches!(error, Error::Unreachable(_))
            && self.outranks(key)
            && link.retries < options.max_reconnect_attempts
        {
            let mut backoff = options.backoff();
            let delay = (0..=link.retries).map(|_| backoff.next_delay()).last().unwrap_or_default();
            self.start(key, Role::Caller(delay), link.retries + 1);
        }
        if self.awaited.remove(key) {
            self.failure = Some(error);
        }
    }

    /// Does nothing unless the signaling server lists the peer.
    fn start(&mut self, key: &str, role: Role, retries: u32) {
        let Some(peer) = self.listed.as_ref().and_then(|listed| listed.get(key)) else { return };
        if self.links.len() >= MAX_LINKS && !self.links.contains_key(key) {
            self.awaited.remove(key);
            return;
        }
        let ((signals, receiver), key) = (mpsc::channel(SIGNALS_PER_LINK), key.to_owned());
        let is_caller = matches!(role, Role::Caller(_));
        self.links.insert(key.clone(), Link { signals, is_caller, is_admitted: false, retries });
        self.running
            .push(link::run(self.mesh, peer.clone(), role, receiver).map(|error| (key, error)).boxed());
    }

    /// Stops a link that still needs the signaling server.
    fn give_up_on(&mut self, key: &str) {
        self.links.retain(|other, link| other != key || link.is_admitted);
        self.awaited.remove(key);
    }

    fn settle(&mut self) -> Result<(), Error> {
        let has_members = self.links.values().any(|link| link.is_admitted);
        let state = match self.state() {
            State::Connected if !has_members && self.listed.is_none() => State::Reconnecting,
            State::Connecting | State::Reconnecting
                if self.awaited.is_empty() && (has_members || self.listed.is_some()) =>
            {
                self.failure.take().filter(|_| !has_members).map_or(Ok(State::Connected), Err)?
            }
            _ => return Ok(()),
        };
        self.mesh.shared.update(|machine| machine.set_state(state));
        Ok(())
    }

    fn state(&self) -> State {
        self.mesh.shared.read(|machine| machine.state.clone())
    }

    fn outranks(&self, key: &str) -> bool {
        self.mesh.shared.options.public_key.as_str() < key
    }
}

const MAX_LINKS: usize = 64;
const MAX_MET: usize = 1024;
const SIGNALS_PER_LINK: usize = 64;
