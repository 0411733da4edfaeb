//! What an operator is told about a cluster.

use serde::Serialize;

use super::liveness::Beat;
use super::view::{Node, View};

/// A node in the cluster's view, as of its last heartbeat.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// Its id, in hex.
    pub id: String,
    /// The name that it gives itself.
    pub name: String,
    /// Whether it is handing its shards over.
    pub is_draining: bool,
    /// How many of the 256 shards it owns.
    pub shards: usize,
    /// Rooms that it owns or has members of.
    pub rooms: u64,
    /// Its open connections.
    pub connections: u64,
}

impl NodeReport {
    pub(super) fn new(view: &View, node: &Node, beat: Option<&Beat>) -> Self {
        let Beat { name, rooms, connections, .. } = beat.cloned().unwrap_or_default();
        Self {
            id: node.id().to_string(),
            name,
            is_draining: node.is_draining,
            shards: view.shards_of(node.id()),
            rooms,
            connections,
        }
    }
}
