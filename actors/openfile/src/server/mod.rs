//! The relay and the signaling server.
//!
//! Each session is a room. Only the members that route a message are parsed, and what is forwarded
//! is the sender's own bytes.

mod gate;
mod history;
mod members;
mod relay;
mod replay;
mod signaling;
mod snapshots;
mod wire;

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use waypost_runtime::{Endpoint, RoomId, RoomKind};

use self::gate::{Service, SessionGate};
use crate::PROTOCOL;

/// The `[openfile]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RelaySettings {
    /// Whether a node serves the relay and signaling.
    pub enabled: bool,
    /// How long a session's log, metadata and secret outlive its last member.
    #[serde(with = "humantime_serde")]
    pub retention: Duration,
    /// The largest WebSocket message.
    pub max_message_size: ByteSize,
    /// The largest log of one session.
    pub max_log_size: ByteSize,
    /// Members of one session.
    pub max_peers_per_session: usize,
    /// Active sessions on one node, for the relay and for signaling each.
    pub max_sessions: usize,
    /// Time from connecting to `hello`.
    #[serde(with = "humantime_serde")]
    pub hello_timeout: Duration,
    /// How long a peer may ignore pings.
    #[serde(with = "humantime_serde")]
    pub idle_timeout: Duration,
}

impl Default for RelaySettings {
    fn default() -> Self {
        Self {
            enabled: true,
            retention: Duration::from_secs(7 * 24 * 3600),
            max_message_size: ByteSize::mib(2),
            max_log_size: ByteSize::gib(1),
            max_peers_per_session: 4096,
            max_sessions: 100_000,
            hello_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(60),
        }
    }
}

/// The rooms to register with the runtime.
pub fn rooms(settings: &RelaySettings) -> Vec<RoomKind> {
    let max_peers = settings.max_peers_per_session;
    let relay = RoomKind::new(relay::KIND, move |_| relay::Relay::new(max_peers))
        .durable(settings.retention)
        .max_log_bytes(settings.max_log_size.0)
        .replay(replay::LogReplay::new);
    let signaling = RoomKind::new(signaling::KIND, move |_| signaling::Signaling::new(max_peers));
    vec![relay.max_rooms(settings.max_sessions), signaling.max_rooms(settings.max_sessions)]
}

/// The relay, to serve at `/session`. What follows `/session/` in a path is the session's id.
pub fn relay_endpoint(settings: &RelaySettings) -> Endpoint {
    endpoint(settings, Service::Relay)
}

/// The signaling server, to serve at `/signal`.
pub fn signaling_endpoint(settings: &RelaySettings) -> Endpoint {
    endpoint(settings, Service::Signaling)
}

/// The room of a relay session, for [`Runtime::delete_room`](waypost_runtime::Runtime::delete_room).
pub fn session_room(session_id: &str) -> RoomId {
    RoomId::new(relay::KIND, session_id)
}

fn endpoint(settings: &RelaySettings, service: Service) -> Endpoint {
    let hello_timeout = settings.hello_timeout;
    Endpoint::new(PROTOCOL, move |peer| SessionGate::new(service, &peer.path, hello_timeout))
        .with_max_message_bytes(settings.max_message_size.0.try_into().unwrap_or(usize::MAX))
        .with_max_silence(settings.idle_timeout)
}
