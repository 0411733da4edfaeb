//! What an operator can see of a running node, and do to it.

use std::cmp::Reverse;
use std::net::SocketAddr;

use serde::Serialize;

use crate::log::Record;
use crate::store::StoreError;
use crate::{Close, NodeId, RoomId, Runtime};

/// An active room, as this node sees it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RoomReport {
    /// The room's kind.
    pub kind: &'static str,
    /// The room's key, which a peer chose.
    pub key: String,
    /// The node that runs the room, if any does just now.
    pub owner: Option<String>,
    /// Messages and requests from this node since the room became active here.
    pub messages: u64,
    /// How many members it has on this node.
    pub member_count: usize,
    /// The first hundred of them.
    pub members: Vec<ConnectionReport>,
}

/// A connection to this node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ConnectionReport {
    /// What [`Runtime::disconnect`] takes.
    pub id: u64,
    /// The client's address.
    pub address: SocketAddr,
}

impl Runtime {
    /// Up to `limit` active rooms, those with the most messages first.
    pub fn busiest_rooms(&self, limit: usize) -> Vec<RoomReport> {
        let cells = self.core.rooms.cells();
        // The counts are copied, as they go on rising while they are compared.
        let mut ranks: Vec<_> = cells.iter().map(|cell| Reverse(cell.received())).zip(0..).collect();
        if limit < ranks.len() {
            ranks.select_nth_unstable(limit);
            ranks.truncate(limit);
        }
        ranks.sort_unstable();
        let reports = ranks.into_iter().map(|(Reverse(messages), index): (_, usize)| {
            let cell = &cells[index];
            let ports = cell.ports();
            let members =
                ports.iter().map(|port| ConnectionReport { id: port.permit.id, address: port.address });
            RoomReport {
                kind: cell.kind.spec.name,
                key: cell.id.key().to_owned(),
                owner: self.core.placement.route(cell.id.shard()).map(|route| route.owner.to_string()),
                messages,
                member_count: ports.len(),
                members: members.take(100).collect(),
            }
        });
        reports.collect()
    }

    /// The nodes of this node's cluster; none if it runs alone.
    pub fn cluster_nodes(&self) -> Vec<crate::cluster::NodeReport> {
        self.core.placement.report()
    }

    /// The owner of each of the 256 shards, or `None` while this node can reach none.
    pub fn shard_owners(&self) -> Vec<Option<NodeId>> {
        (0..=u8::MAX).map(|shard| self.core.placement.route(shard).map(|route| route.owner)).collect()
    }

    /// The kinds of room that keep a log.
    pub fn durable_kinds(&self) -> Vec<&'static str> {
        let specs = self.core.rooms.0.iter().map(|kind| &kind.spec);
        specs.filter(|spec| spec.retention.is_some()).map(|spec| spec.name).collect()
    }

    /// Whether a room has members on this node, or entries in its log.
    pub async fn has_room(&self, room: &RoomId) -> Result<bool, StoreError> {
        if self.core.rooms.find(room).is_some_and(|cell| !cell.ports().is_empty()) {
            return Ok(true);
        }
        let last = self.core.logs.last(room.log()).await?;
        Ok(last.map(|(_, bytes)| Record::parse(bytes)).transpose()?.is_some_and(|last| last.end().seq > 0))
    }

    /// Closes one connection with 1008. Returns whether it was there.
    pub fn disconnect(&self, id: u64) -> bool {
        self.core
            .sessions
            .find(id)
            .map(|port| port.close(Close::new(Close::POLICY, "closed_by_operator")))
            .is_some()
    }

    /// Brings the gauges that are only sampled up to date, and renders every metric.
    pub fn render_metrics(&self) -> String {
        let depths: Vec<_> = self.core.rooms.cells().iter().map(|cell| cell.mailbox_depth() as i64).collect();
        let gauge = |name, help, value| self.metrics().gauge(name, help, &[]).set(value);
        gauge("mailbox_depth", "Events waiting in all rooms' mailboxes", depths.iter().sum());
        gauge(
            "mailbox_depth_max",
            "Events waiting in the fullest mailbox",
            depths.iter().copied().max().unwrap_or(0),
        );
        gauge("ready", "1 if the node can take clients", self.problems().is_empty().into());
        self.metrics().render()
    }
}
