//! What the fuzzer needs of a peer's machine.

use super::machine::Shared;
use super::mesh::framing::Reassembly;
use super::wire::Line;
use super::{OpId, State, TransportOptions, canonicalize};

/// Gives a peer the bytes as a relay's frame, as the frame of a peer called `a`, and as a binary stream.
pub fn check(bytes: &[u8]) {
    let mut stream = Reassembly::default();
    let pieces: Option<Vec<_>> =
        bytes.chunks(5).map(|piece| stream.handle_message(piece.to_vec().into())).collect();
    assert_eq!(
        pieces.map(|texts| texts.concat()),
        Reassembly::default().handle_message(bytes.to_vec().into())
    );

    let frame = String::from_utf8_lossy(bytes);
    for text in frame.lines().filter_map(|line| canonicalize(line).ok()) {
        assert_eq!(canonicalize(&text).as_ref(), Ok(&text));
    }
    Shared::new(TransportOptions::new("session", "b")).update(|machine| {
        machine.applied.insert(&OpId { author: "a".into(), seq: 1 }).expect("the set has room");
        machine.set_state(State::Connected);
        for (line, via) in
            [None, Some("a")].into_iter().flat_map(|via| Line::all_in(&frame).map(move |line| (line, via)))
        {
            let _ = (line.welcome(), line.snapshot());
            line.peers("currentPeers").into_iter().for_each(|peer| machine.add_peer(peer));
            machine.handle_line(via, &line);
            machine.gossip();
        }
        assert!(machine.peers().iter().all(|peer| peer.public_key != "b"));
    });
}
