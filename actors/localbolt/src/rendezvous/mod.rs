//! The rendezvous server.
//!
//! A client's address picks its *network room*, where it is listed and can be signalled. It also
//! sits in a *directory room*, picked by its code, through which `manual_signal` finds it from any
//! network. Nothing is stored.

mod directory;
mod gate;
pub(crate) mod network;
mod room;
mod wire;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use waypost_runtime::{Endpoint, RoomKind};

use crate::PROTOCOL;

/// The `[localbolt]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RendezvousSettings {
    /// Whether a node serves the rendezvous.
    pub enabled: bool,
    /// Whether `manual_signal` reaches other networks. If not, it acts as `signal`.
    pub manual_signal: bool,
    /// IPv6 clients that share this many leading bits share a room.
    pub ipv6_prefix: u8,
    /// Peers in one room.
    pub max_peers_per_room: usize,
    /// Rooms on one node.
    pub max_rooms: usize,
    /// Text messages from one client in a second.
    pub max_messages_per_second: u32,
    /// Time from connecting to `register`.
    #[serde(with = "humantime_serde")]
    pub register_timeout: Duration,
    /// How long a client may send nothing, not even a pong.
    #[serde(with = "humantime_serde")]
    pub idle_timeout: Duration,
}

impl Default for RendezvousSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            manual_signal: true,
            ipv6_prefix: 128,
            max_peers_per_room: 256,
            max_rooms: 65_536,
            max_messages_per_second: 50,
            register_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(300),
        }
    }
}

/// The rooms to register with the runtime.
pub fn rooms(settings: &RendezvousSettings) -> Vec<RoomKind> {
    let max_peers = settings.max_peers_per_room;
    vec![
        // There is nothing to load, so an empty room need not count against the limit.
        RoomKind::new(room::KIND, move |_| room::NetworkRoom::new(max_peers))
            .max_rooms(settings.max_rooms)
            .linger(Duration::ZERO),
        RoomKind::new(directory::KIND, |_| directory::Directory::default()),
    ]
}

/// What to serve to clients, at any path.
pub fn endpoint(settings: &RendezvousSettings) -> Endpoint {
    let shared = std::sync::Arc::new(settings.clone());
    Endpoint::new(PROTOCOL, move |peer| gate::RendezvousGate::new(shared.clone(), peer.address.ip()))
        .with_max_message_bytes(1 << 20)
        .with_max_silence(settings.idle_timeout)
}
