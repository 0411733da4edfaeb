//! How a protocol describes its rooms to the runtime.

use std::time::Duration;

use super::replay::{Published, Replay};
use crate::Room;

/// A family of rooms, told apart by key. [Register](crate::RuntimeBuilder::room) it on every node.
pub struct RoomKind {
    pub(crate) name: &'static str,
    pub(crate) create: Factory<str, dyn Room>,
    pub(crate) replay: Factory<[u8], dyn Replay>,
    pub(crate) retention: Option<Duration>,
    pub(crate) max_log_bytes: u64,
    pub(crate) max_rooms: usize,
    pub(crate) linger: Duration,
}

type Factory<In, Out> = Box<dyn Fn(&In) -> Box<Out> + Send + Sync>;

impl RoomKind {
    /// Rooms that `create` builds from their key. They keep no log unless made [durable](Self::durable).
    ///
    /// `name` is `protocol` or `protocol.role`, without a `/`. It is stored with the logs, and the
    /// protocol selects the supervision tree.
    pub fn new<R: Room>(name: &'static str, create: impl Fn(&str) -> R + Send + Sync + 'static) -> Self {
        Self {
            name,
            create: Box::new(move |key| Box::new(create(key))),
            replay: Box::new(|_| Box::new(Published)),
            retention: None,
            max_log_bytes: 1 << 30,
            max_rooms: 1 << 20,
            linger: Duration::from_secs(1),
        }
    }

    /// Gives each room a log, kept for `retention` (and up to an eighth more) after the room last
    /// had a member or an append.
    pub fn durable(self, retention: Duration) -> Self {
        Self { retention: Some(retention), ..self }
    }

    /// Limits what one room's log holds; the default is 1 GiB. Each entry counts 64 bytes extra.
    pub fn max_log_bytes(self, max_log_bytes: u64) -> Self {
        Self { max_log_bytes, ..self }
    }

    /// Limits the rooms of this kind that are active on one node; the default is 1,048,576.
    pub fn max_rooms(self, max_rooms: usize) -> Self {
        Self { max_rooms, ..self }
    }

    /// How long an unused room stays in memory; the default is a second.
    pub fn linger(self, linger: Duration) -> Self {
        Self { linger, ..self }
    }

    /// Builds a [`Replay`] from the request given to [`RoomContext::replay`](crate::RoomContext::replay).
    /// By default a replay sends every published message as it was.
    pub fn replay<R: Replay>(self, replay: impl Fn(&[u8]) -> R + Send + Sync + 'static) -> Self {
        Self { replay: Box::new(move |request| Box::new(replay(request))), ..self }
    }

    pub(crate) fn protocol(&self) -> &'static str {
        protocol_of(self.name)
    }
}

pub(crate) fn protocol_of(kind: &str) -> &str {
    kind.split_once('.').map_or(kind, |(protocol, _)| protocol)
}
