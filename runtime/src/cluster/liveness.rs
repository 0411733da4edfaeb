//! Decides which peers are dead by counting heartbeats, not seconds.
//!
//! A peer is dead once this node has heard five of its own beats and none of the peer's. While the
//! engine elects a leader nobody's beats commit, so nobody expires, as they would under a lease.

use std::collections::BTreeMap;

use super::view::View;
use crate::NodeId;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Beat {
    #[prost(uint32, tag = "1")]
    pub(super) version: u32,
    #[prost(fixed64, tag = "2")]
    pub(super) node: u64,
    #[prost(uint64, tag = "3")]
    pub(super) counter: u64,
    /// The rest is for operators.
    #[prost(string, tag = "4")]
    pub(super) name: String,
    #[prost(uint64, tag = "5")]
    pub(super) rooms: u64,
    #[prost(uint64, tag = "6")]
    pub(super) connections: u64,
}

pub(super) struct Liveness {
    own: NodeId,
    sent: u64,
    counted: u64,
    peers: BTreeMap<NodeId, Peer>,
}

struct Peer {
    joined: u64,
    missed: u32,
    last: Option<Beat>,
}

impl Liveness {
    pub(super) fn new(own: NodeId) -> Self {
        Self { own, sent: 0, counted: 0, peers: BTreeMap::new() }
    }

    pub(super) fn next_counter(&mut self) -> u64 {
        self.sent += 1;
        self.sent
    }

    pub(super) fn handle_beat(&mut self, beat: Beat) {
        // Beats that were held up arrive in a burst, which says nothing about the peers.
        if NodeId(beat.node) == self.own && beat.counter == self.sent && self.counted < self.sent {
            self.counted = self.sent;
            self.peers.values_mut().for_each(|peer| peer.missed += 1);
        }
        if let Some(peer) = self.peers.get_mut(&NodeId(beat.node)) {
            (peer.missed, peer.last) = (0, Some(beat));
        }
    }

    /// A node that has entered the view anew starts with a clean count, and so do all peers when
    /// that node is this one.
    pub(super) fn handle_view(&mut self, view: &View) {
        let own_entry = view.node(self.own).map(|node| node.joined);
        if own_entry != self.peers.get(&self.own).map(|peer| peer.joined) {
            self.peers.clear();
        }
        self.peers.retain(|id, peer| view.node(*id).is_some_and(|node| node.joined == peer.joined));
        for node in &view.nodes {
            self.peers.entry(node.id()).or_insert(Peer { joined: node.joined, missed: 0, last: None });
        }
    }

    pub(super) fn dead(&self) -> Vec<NodeId> {
        self.peers
            .iter()
            .filter(|(id, peer)| **id != self.own && peer.missed >= FATAL_MISSES)
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn last_beat(&self, node: NodeId) -> Option<&Beat> {
        self.peers.get(&node)?.last.as_ref()
    }
}

const FATAL_MISSES: u32 = 5;

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: NodeId = NodeId(1);
    const PEER: NodeId = NodeId(2);

    fn beat(node: NodeId, counter: u64) -> Beat {
        Beat { node: node.0, counter, ..Beat::default() }
    }

    fn hear_own(liveness: &mut Liveness, beats: usize) {
        for _ in 0..beats {
            let counter = liveness.next_counter();
            liveness.handle_beat(beat(OWN, counter));
        }
    }

    #[test]
    fn five_own_beats_without_one_of_the_peers_are_fatal_until_it_rejoins() {
        let view = View::empty().joined_by(OWN).joined_by(PEER);
        let mut liveness = Liveness::new(OWN);
        liveness.handle_view(&view);
        hear_own(&mut liveness, 4);
        liveness.handle_beat(beat(PEER, 1));
        hear_own(&mut liveness, 4);
        assert_eq!(liveness.dead(), []);
        hear_own(&mut liveness, 1);
        assert_eq!(liveness.dead(), [PEER]);
        liveness.handle_view(&view.without(&[PEER]).joined_by(PEER));
        assert_eq!(liveness.dead(), []);
    }

    #[test]
    fn a_burst_of_late_beats_kills_nobody() {
        let mut liveness = Liveness::new(OWN);
        liveness.handle_view(&View::empty().joined_by(OWN).joined_by(PEER));
        let counters: Vec<_> = (0..20).map(|_| liveness.next_counter()).collect();
        counters.into_iter().for_each(|counter| liveness.handle_beat(beat(OWN, counter)));
        assert_eq!(liveness.dead(), []);
    }
}
