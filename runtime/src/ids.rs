//! Names of nodes, rooms and members.

use std::fmt;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::store::LogId;
use crate::text::printable;

/// A running node, drawn at random when it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(crate) u64);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// One stay of one connection in one room. It is never reused, and survives a room's restart or move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId {
    pub(crate) node: NodeId,
    pub(crate) seat: u64,
}

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{:x}", self.node, self.seat)
    }
}

/// A room: the name of its [`RoomKind`](crate::RoomKind) and a key, which may be any text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RoomId {
    log: LogId,
    name: Arc<str>,
}

impl RoomId {
    /// The room of this kind with this key.
    pub fn new(kind: &str, key: &str) -> Self {
        Self::from_name(&format!("{kind}/{key}"))
    }

    pub(crate) fn from_name(name: &str) -> Self {
        let mut digest = [0; 16];
        digest.copy_from_slice(&Sha256::digest(name)[..16]);
        Self { log: LogId::from_bytes(digest), name: name.into() }
    }

    /// The name of the room's kind.
    pub fn kind(&self) -> &str {
        self.name.split_once('/').map_or(&self.name, |(kind, _)| kind)
    }

    /// The room's key.
    pub fn key(&self) -> &str {
        self.name.split_once('/').map_or("", |(_, key)| key)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn log(&self) -> LogId {
        self.log
    }

    pub(crate) fn shard(&self) -> u8 {
        self.log.shard()
    }

    /// Spreads rooms over workers independently of their shard.
    pub(crate) fn affinity(&self) -> usize {
        let [_, high, low, ..] = self.log.to_bytes();
        u16::from_be_bytes([high, low]).into()
    }
}

/// Safe for logs and terminals.
impl fmt::Display for RoomId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&printable(&self.name))
    }
}

#[cfg(test)]
mod tests {
    /// Stored logs and cluster shards are found by this digest.
    #[test]
    fn the_digest_of_a_room_never_changes() {
        let room = super::RoomId::new("kind", "a/b");
        assert_eq!((room.kind(), room.key()), ("kind", "a/b"));
        assert_eq!(hex::encode(room.log().to_bytes()), "eff3446b6b68322ff6e2106a5028895b");
    }
}
