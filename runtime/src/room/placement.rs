//! Where rooms live, as far as a station needs to know.

use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::frame::Frame;
use crate::store::Pending;
use crate::{NodeId, RoomId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) owner: NodeId,
    /// When the owner got the shard.
    pub(crate) epoch: u64,
}

/// The defaults describe a node that is alone.
pub(crate) trait Placement: Send + Sync + 'static {
    /// `None` while nobody can be reached for the shard.
    fn route(&self, shard: u8) -> Option<Route>;

    /// Whether every node has had its chance to attach since this node got the shard.
    fn has_all_attaches(&self, _shard: u8) -> bool {
        true
    }

    fn is_live(&self, _node: NodeId) -> bool {
        false
    }

    /// Delivers in order, unless the link ends, which both sides then hear of. Returns false if the
    /// frame is a delivery that was dropped because the node is too far behind.
    fn send(&self, _to: NodeId, _room: &RoomId, _frame: Frame) -> bool {
        true
    }

    /// Frees what the shard holds outside its logs.
    fn sweep(&self, _shard: u8) -> Pending<'_, ()> {
        ready(Ok(())).boxed()
    }

    /// Why the node should get no new clients.
    fn problem(&self) -> Option<String> {
        None
    }

    /// Gives this node's shards to the others.
    fn hand_over(&self) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }

    fn report(&self) -> Vec<crate::cluster::NodeReport> {
        Vec::new()
    }

    fn leave(&self) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }
}

pub(crate) struct Alone(pub(crate) NodeId);

impl Placement for Alone {
    fn route(&self, _: u8) -> Option<Route> {
        Some(Route { owner: self.0, epoch: 0 })
    }
}
