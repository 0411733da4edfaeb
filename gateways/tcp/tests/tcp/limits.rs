//! Each limit that no other file meets exactly, from both sides.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;
use waypost_peernet::{PeerNet, PublicKey, Term};

use crate::calls::expose_held;
use crate::raw::{Raw, call};
use crate::support::*;

/// Arguments that make a call with a one-byte id weigh this much.
fn weighing(bytes: usize) -> Term {
    Term::binary(vec![0; bytes - 7])
}

fn started(node: &PeerNet) -> u64 {
    node.runtime().metrics().counter("peernet_requests", "", &[]).get()
}

#[tokio::test(start_paused = true)]
async fn a_peers_handlers_hold_16_mib_of_arguments() {
    let server = node();
    let gate = expose_held(&server);
    let mut raw = Raw::attach(&server).await;
    for id in 0..33 {
        raw.send(&call(id, "held", weighing(512 << 10))).await;
    }
    raw.assert_answers_ping().await;
    assert_eq!(started(&server), 32);
    gate.add_permits(1);
    raw.receive().await.unwrap();
    raw.assert_answers_ping().await;
    assert_eq!(started(&server), 33);
}

#[tokio::test(start_paused = true)]
async fn our_own_calls_wait_once_1024_or_4_mib_are_unanswered() {
    for (args, limit) in [(Term::nil(), 1024), (weighing(512 << 10), 8)] {
        let node = node();
        let mut raw = Raw::attach(&node).await;
        let count = async {
            let mut count = 0;
            while timeout(Duration::from_secs(1), raw.receive()).await.is_ok() {
                count += 1;
            }
            count
        };
        tokio::select! {
            _ = join_all((0..=limit).map(|_| node.call(Raw::key(), "echo", args.clone()))) => panic!("nothing answers"),
            count = count => assert_eq!(count, limit),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_trust_list_takes_100_000_keys_and_labels_of_256_bytes() {
    let node = node();
    let key = |number: u32| PublicKey::from(std::array::from_fn(|index| number.to_be_bytes()[index % 4]));
    assert!(node.trust(key(0), Some(&"x".repeat(257))).await.is_err());
    assert_eq!(
        (0..200_000).take_while(|number| node.trust_until_restart(key(*number)).is_ok()).count(),
        100_000
    );
    assert!(node.trust(key(100_000), None).await.is_err());
    node.trust(key(0), Some(&"x".repeat(256))).await.unwrap();
}
