//! What the fuzzer needs of the parsers between nodes.

use std::time::Instant;

use bytes::Bytes;
use prost::Message as _;

use super::envelope::{self, Note};
use super::link::{Link, Packet};
use super::view::View;
use crate::NodeId;

/// Packets, each behind its length: one with a view, and one for each kind of note.
pub fn seeds() -> Vec<Vec<u8>> {
    let view = Note::View(View::empty().joined_by(NodeId(2)).to_bytes());
    let packet = |note: Note| {
        let mut link = Link::new(NodeId(2), 1, Instant::now());
        link.send(&note.into_envelope(), false);
        link.poll_packet(Instant::now(), usize::MAX).unwrap_or_default().encode_length_delimited_to_vec()
    };
    envelope::samples().into_iter().chain([view]).map(packet).collect()
}

/// Feeds packets to a link that has something to send. Whatever parses must survive the wire again.
pub fn check(mut packets: &[u8]) {
    let (own, now) = (NodeId(1), Instant::now());
    let mut link = Link::new(own, 1, now);
    while let Ok(packet) = Packet::decode_length_delimited(&mut packets) {
        link.send(&Note::Attached(1).into_envelope(), false);
        link.handle_packet(packet, now);
        while link.poll_packet(now, 1024).is_some() {}
        for note in std::iter::from_fn(|| link.poll_message()).filter_map(Note::parse) {
            if let Note::View(bytes) = &note
                && let Ok(view) = View::parse(bytes.clone())
            {
                view.without(&[NodeId(2)]).joined_by(own).rebalanced_by(own, false);
            }
            let written = Bytes::from(note.into_envelope().encode_to_vec());
            let again = Note::parse(written.clone()).map(|note| note.into_envelope().encode_to_vec().into());
            assert_eq!(again, Some(written));
        }
    }
}
