//! A running device.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use waypost_runtime::store::Kv;
use waypost_runtime::{Child, Runtime};

use crate::crypto::{NoncePolicy, SecretKey};
use crate::shared::Shared;
use crate::state::cells::Table;
use crate::sync::{Link, peer, wrong_answer};
use crate::wire::{Dialect, Request, Response};
use crate::{
    DeviceInfo, DeviceOptions, Envelope, Error, Event, JoinOutcome, JoinRequest, Pairing, PairingFlow,
    PeerId, State, Subscription, Tab, Transport, VectorClock,
};

/// A Wolfpack device. Clones share it, and its actors end when the last one is dropped.
///
/// The transport reports what happens on the network through the
/// `handle_*` methods.
#[derive(Clone)]
pub struct Device(Arc<Running>);

struct Running {
    shared: Arc<Shared>,
    pairing: PairingFlow,
    /// As many as the transport allows connections.
    peers: Mutex<HashMap<PeerId, Peer>>,
}

type Peer = (Arc<Link>, Child<()>);

/// What a device holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The number of events, unknown types included.
    pub events: u64,
    /// The clocks of all those events, merged.
    pub clock: VectorClock,
    /// For each device, the highest `n` such that its events 1 to `n` are all held. It is below `clock`
    /// while events are missing.
    pub frontier: VectorClock,
}

impl Device {
    /// Starts the device that lives in `kv`, creating it on first use. `key` must be the same every time.
    pub async fn open(
        runtime: &Runtime,
        kv: Kv,
        key: SecretKey,
        options: DeviceOptions,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, Error> {
        options.check()?;
        if options.nonces == NoncePolicy::SpecExactUnsafe {
            tracing::warn!(
                "Wolfpack nonces are spec-exact-unsafe: they repeat, which exposes events to any peer"
            );
        }
        let shared = Arc::new(Shared::open(runtime, kv, key, options, transport).await?);
        Ok(Self(Arc::new(Running { pairing: PairingFlow::start(&shared), shared, peers: Mutex::default() })))
    }

    /// Who this device is.
    pub fn info(&self) -> &DeviceInfo {
        &self.0.shared.info
    }

    /// Records `events`, all or none, and returns their ids once they are on disk. Connected devices get
    /// them at once, and others when they next connect.
    pub async fn emit(&self, events: impl IntoIterator<Item = Event>) -> Result<Vec<Uuid>, Error> {
        let (events, now) = (Vec::from_iter(events), self.0.shared.now());
        self.0.shared.store.run(move |transaction| transaction.emit(&events, now)).await
    }

    /// Takes in envelopes that the caller trusts, such as those of an event file, and returns how many were new.
    pub async fn import(&self, envelopes: Vec<Envelope>) -> Result<usize, Error> {
        self.0.shared.store.run(move |transaction| transaction.ingest(&envelopes)).await
    }

    /// The whole state.
    pub async fn state(&self) -> Result<State, Error> {
        self.0.shared.store.run(|transaction| transaction.state(&Table::ROWS)).await
    }

    /// [`State::pending_tabs`] alone. Emit [`Event::TabReceived`] to take one off.
    pub async fn pending_tabs(&self) -> Result<BTreeMap<String, Tab>, Error> {
        self.0.shared.store.run(|transaction| Ok(transaction.state(&[Table::Tab])?.pending_tabs)).await
    }

    /// Follows changes from now on. To keep a copy of the state, subscribe, then read [`state`](Self::state),
    /// then [apply](State::apply) each change.
    pub async fn subscribe(&self) -> Result<Subscription, Error> {
        self.0.shared.store.subscribe().await.map(Subscription::new)
    }

    /// What the device holds.
    pub fn progress(&self) -> Progress {
        let head = self.0.shared.store.head.borrow();
        Progress { events: head.events, clock: head.merged.clone(), frontier: head.frontier.clone() }
    }

    /// The initiator's side of pairing.
    pub fn pairing(&self) -> &PairingFlow {
        &self.0.pairing
    }

    /// Joins the session with `code` on the device at `address`, and waits for its user's answer. If that is
    /// yes, the pairing is stored and the address is dialled from then on.
    ///
    /// Dropping the future withdraws the request.
    pub async fn join(&self, address: &str, code: &str) -> Result<JoinOutcome, Error> {
        let shared = &self.0.shared;
        let peer = shared.transport.connect(address).await?;
        let request =
            Request::JoinPairing(JoinRequest { code: code.to_owned(), device: shared.info.clone() });
        let mut hang_up = HangUp(Some((shared, &peer)));
        let response = self.link(&peer).ask(request).await;
        hang_up.0 = None;
        let Response::PairingResult(outcome) = response? else { return Err(wrong_answer()) };
        if let JoinOutcome::Accepted(device) = &outcome {
            shared
                .pair(Pairing {
                    device: device.clone(),
                    peer: Some(peer.clone()),
                    address: Some(address.to_owned()),
                })
                .await?;
        }
        Ok(outcome)
    }

    /// The paired devices.
    pub fn pairings(&self) -> Vec<Pairing> {
        self.0.shared.store.head.borrow().partners.iter().map(|partner| partner.pairing.clone()).collect()
    }

    /// Whether the paired device is connected.
    pub fn is_connected(&self, device: &DeviceInfo) -> bool {
        self.0.peers.lock().values().any(|(link, _)| link.proven_key() == Some(device.public_key))
    }

    /// Stops exchanging events with a device. What either side already holds stays.
    pub async fn unpair(&self, device_id: &str) -> Result<Pairing, Error> {
        let (shared, id) = (&self.0.shared, device_id.to_owned());
        let removed =
            shared.store.run(move |transaction| Ok(transaction.unpair(|old| old.device.device_id == id)));
        let pairing = removed.await?.pop().ok_or(Error::NotPaired)?;
        shared.keep_partners_connected();
        pairing.peer.iter().for_each(|peer| shared.transport.disconnect(peer));
        Ok(pairing)
    }

    /// Reports a new connection to `peer`, be it the first or not.
    pub fn handle_connected(&self, peer: &PeerId) {
        let shared = &self.0.shared;
        let start = || {
            let link = Arc::new(Link::new(shared.clone(), peer.clone()));
            (link.clone(), shared.supervisor.spawn_once("peer", peer::run(link)))
        };
        self.0
            .peers
            .lock()
            .entry(peer.clone())
            .and_modify(|(link, _)| link.wake.notify_one())
            .or_insert_with(start);
    }

    /// Reports that the last connection to `peer` has closed.
    pub fn handle_disconnected(&self, peer: &PeerId) {
        if let Some((_, actor)) = self.0.peers.lock().remove(peer) {
            actor.stop();
        }
    }

    /// Answers a request; `None` means closing the stream unanswered. Drop the future if the peer hangs up.
    pub async fn handle_request(&self, peer: &PeerId, message: Vec<u8>) -> Option<Vec<u8>> {
        self.link(peer).serve(message, &self.0.pairing).await
    }

    /// Answers a request of which the transport kept only the `start`, because of `error`.
    pub fn handle_cut_request(&self, peer: &PeerId, start: &[u8], error: &Error) -> Vec<u8> {
        self.link(peer).refuse(Dialect::guess(start), error)
    }

    fn link(&self, peer: &PeerId) -> Arc<Link> {
        match self.0.peers.lock().get(peer) {
            Some((link, _)) => link.clone(),
            // The connection is not reported yet, or is already gone.
            None => Arc::new(Link::new(self.0.shared.clone(), peer.clone())),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.peers.get_mut().values().for_each(|(_, actor)| actor.stop());
        self.pairing.stop();
        self.shared.store.stop();
    }
}

/// A request's stream is already half closed, so only closing the connection tells the initiator that the
/// joiner has left.
struct HangUp<'a>(Option<(&'a Arc<Shared>, &'a PeerId)>);

impl Drop for HangUp<'_> {
    fn drop(&mut self) {
        if let Some((shared, peer)) = self.0 {
            shared.transport.disconnect(peer);
        }
    }
}
