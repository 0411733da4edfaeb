//! The one value that the cluster agrees on: its nodes, and who owns each shard.
//!
//! It changes only by compare-and-set. Whoever writes it places the shards; all others just read.

use bytes::Bytes;
use prost::Message as _;

use crate::NodeId;
use crate::room::Route;
use crate::store::StoreError;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct View {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(uint64, tag = "2")]
    pub(super) epoch: u64,
    #[prost(message, repeated, tag = "3")]
    pub(super) nodes: Vec<Node>,
    #[prost(message, repeated, tag = "4")]
    shards: Vec<Shard>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Node {
    #[prost(fixed64, tag = "1")]
    id: u64,
    /// The epoch at which it last entered the view.
    #[prost(uint64, tag = "2")]
    pub(super) joined: u64,
    #[prost(bool, tag = "3")]
    pub(super) is_draining: bool,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Shard {
    /// 0 for nobody.
    #[prost(fixed64, tag = "1")]
    owner: u64,
    #[prost(uint64, tag = "2")]
    epoch: u64,
}

impl Node {
    pub(super) fn id(&self) -> NodeId {
        NodeId(self.id)
    }
}

impl View {
    pub(super) fn empty() -> Self {
        Self { version: VERSION, epoch: 0, nodes: Vec::new(), shards: vec![Shard::default(); SHARDS] }
    }

    pub(super) fn parse(bytes: Bytes) -> Result<Self, StoreError> {
        match Self::decode(bytes) {
            Ok(view) if view.version > VERSION => Err(StoreError::NewerFormat("the cluster's view".into())),
            Ok(view) if view.shards.len() == SHARDS => Ok(view),
            _ => Err(StoreError::Damaged("the cluster's view is unreadable".into())),
        }
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    pub(super) fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id() == id)
    }

    pub(super) fn route(&self, shard: u8) -> Option<Route> {
        let Shard { owner, epoch } = self.shards[usize::from(shard)];
        (owner != 0).then_some(Route { owner: NodeId(owner), epoch })
    }

    pub(super) fn shards_of(&self, node: NodeId) -> usize {
        self.shards.iter().filter(|shard| shard.owner == node.0).count()
    }

    pub(super) fn joined_by(&self, node: NodeId) -> Self {
        let mut next = self.next();
        next.nodes.push(Node { id: node.0, joined: next.epoch, is_draining: false });
        next.place_orphans();
        next
    }

    pub(super) fn without(&self, gone: &[NodeId]) -> Self {
        let mut next = self.next();
        next.nodes.retain(|node| !gone.contains(&node.id()));
        next.place_orphans();
        next
    }

    /// Moves a few shards that belong with `node` to it, or off it if it is draining, so that only
    /// some rooms pause at a time. `None` if all is in place.
    pub(super) fn rebalanced_by(&self, node: NodeId, is_draining: bool) -> Option<Self> {
        let mut next = self.next();
        next.nodes
            .iter_mut()
            .filter(|known| known.id() == node)
            .for_each(|known| known.is_draining = is_draining);
        let misplaced = (0..SHARDS).filter_map(|shard| {
            let (owner, home) = (next.shards[shard].owner, next.home_of(shard)?);
            let is_mine_to_move = if is_draining { owner == node.0 } else { home == node.0 };
            (owner != home && is_mine_to_move).then_some((shard, home))
        });
        for (shard, owner) in misplaced.take(SHARDS_PER_MOVE).collect::<Vec<_>>() {
            next.shards[shard] = Shard { owner, epoch: next.epoch };
        }
        (next.nodes != self.nodes || next.shards != self.shards).then_some(next)
    }

    fn next(&self) -> Self {
        Self { epoch: self.epoch + 1, ..self.clone() }
    }

    fn place_orphans(&mut self) {
        for shard in 0..SHARDS {
            if self.node(NodeId(self.shards[shard].owner)).is_none() {
                let owner = self.home_of(shard).or(self.nodes.first().map(|node| node.id)).unwrap_or(0);
                self.shards[shard] = Shard { owner, epoch: self.epoch };
            }
        }
    }

    /// Rendezvous hashing: a change of nodes moves only the shards that it must.
    fn home_of(&self, shard: usize) -> Option<u64> {
        let score = |id: &u64| mix(id ^ mix(shard as u64 + 1));
        self.nodes.iter().filter(|node| !node.is_draining).map(|node| node.id).max_by_key(score)
    }
}

/// SplitMix64's finaliser. Nodes of different releases must score alike, or they would trade shards for ever.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

const VERSION: u32 = 1;
const SHARDS: usize = 256;
const SHARDS_PER_MOVE: usize = 32;

#[cfg(test)]
mod tests {
    use super::*;

    fn settle(mut view: View, node: NodeId, is_draining: bool) -> View {
        while let Some(next) = view.rebalanced_by(node, is_draining) {
            assert!(next.shards.iter().filter(|shard| shard.epoch == next.epoch).count() <= SHARDS_PER_MOVE);
            view = next;
        }
        view
    }

    #[test]
    fn shards_spread_out_and_only_a_leavers_shards_move() {
        let [a, b, c] = [1, 2, 3].map(NodeId);
        let view =
            [a, b, c].into_iter().fold(View::empty(), |view, node| settle(view.joined_by(node), node, false));
        assert!([a, b, c].iter().all(|&node| (60..110).contains(&view.shards_of(node))));

        let (drained, evicted) = (settle(view.clone(), b, true), view.without(&[b]));
        for shard in 0..=u8::MAX {
            let (before, after) = (view.route(shard).unwrap(), evicted.route(shard).unwrap());
            assert_eq!(before.owner != b, before == after);
            assert_eq!(drained.route(shard).unwrap().owner, after.owner);
        }
    }

    #[test]
    fn the_last_node_keeps_its_shards_until_it_leaves() {
        let node = NodeId(1);
        let view = settle(View::empty().joined_by(node), node, true);
        assert_eq!(view.shards_of(node), SHARDS);
        assert_eq!(view.without(&[node]).route(0), None);
    }
}
