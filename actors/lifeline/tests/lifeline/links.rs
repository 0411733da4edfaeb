use serde_json::json;
use waypost_lifeline::Reason;

use crate::support::{
    Node, backlog, edited, ids, json, letter, next_message, people, reason, send_all, soon, until,
};

fn named<const N: usize>(names: [&str; N]) -> [Node; N] {
    names.map(|name| Node::with(|settings| settings.id = Some(name.into())))
}

#[tokio::test]
async fn relays_exchange_only_what_the_other_lacks() {
    let ([a, b], [alice, bob, carol]) = (named(["a", "b"]), people());
    let common = letter(&alice, &bob, "both have it");
    let only_a: Vec<_> =
        (0..600).map(|n| letter(&alice, if n % 3 == 0 { &bob } else { &carol }, "")).collect();
    send_all(&mut a.client().await, &[only_a, vec![common.clone()]].concat()).await;
    send_all(&mut b.client().await, &[common, letter(&bob, &alice, "only b")]).await;

    a.link(&b);
    until(|| a.metric("lifeline_stored") == 602 && b.metric("lifeline_stored") == 602).await;
    assert_eq!((a.metric("lifeline_handed_on"), b.metric("lifeline_handed_on")), (600, 1));
    assert_eq!(json(&a.held_for(&alice).await[0])["relay"], json!({ "via": "a", "hops": 2, "maxHops": 4 }));
}

#[tokio::test]
async fn a_message_stops_where_its_budget_ends() {
    let ([a, b, c], [alice, bob]) = (named(["a", "b", "c"]), people());
    let (_ab, _bc) = (a.link(&b), c.link(&b));
    let with_budget = |hops| edited(&letter(&alice, &bob, ""), "relay", json!({ "maxHops": hops }));
    let messages = [with_budget(1), with_budget(2), with_budget(3)];
    send_all(&mut a.client().await, &messages).await;
    until(|| c.metric("lifeline_stored") == 1).await;
    assert_eq!(ids(&b.held_for(&bob).await), ids(&messages[1..]));
    assert_eq!(ids(&c.held_for(&bob).await), ids(&messages[2..]));

    // A copy with more hops left takes the first message the rest of the way.
    a.client().await.send(&edited(&messages[0], "relay", json!({ "maxHops": 3 }))).await.unwrap();
    until(|| c.metric("lifeline_stored") == 2).await;
}

#[tokio::test]
async fn a_ring_of_three_does_not_loop() {
    let (ring, [alice, bob]) = (named(["a", "b", "c"]), people());
    let _links = [0, 1, 2].map(|index| ring[index].link(&ring[(index + 1) % 3]));
    let mut reader = ring[2].client().await;
    reader.collect(&bob).await.unwrap();
    for round in 0..9 {
        let message = edited(&letter(&alice, &bob, ""), "relay", json!({ "maxHops": 8 }));
        ring[round % 3].client().await.send(&message).await.unwrap();
        assert_eq!(next_message(&mut reader).await.id(), message.id(), "a message was delivered twice");
        reader.ack(bob.box_key(), &[message.hold_key()]).await.unwrap();
        until(|| ring.iter().all(|node| node.metric("lifeline_stored") == round as u64 + 1)).await;
    }
    // Per message: to the reader, to each of two relays, and at most twice more if offers cross.
    let handed_on: u64 = ring.iter().map(|node| node.metric("lifeline_handed_on")).sum();
    assert!((27..=45).contains(&handed_on), "{handed_on}");
}

#[tokio::test]
async fn a_sender_that_hangs_up_at_once_is_still_forwarded() {
    let ([a, b], [alice, bob]) = (named(["a", "b"]), people());
    a.client().await.send(&letter(&alice, &bob, "shows that the link is up")).await.unwrap();
    a.link(&b);
    until(|| b.metric("lifeline_stored") == 1).await;
    a.socket().send(letter(&alice, &bob, "").as_json()).await;
    until(|| b.metric("lifeline_stored") == 2).await;
}

#[tokio::test]
async fn a_carrier_gets_copies_and_ends_no_holding() {
    let (node, [alice, bob]) = (Node::new(), people());
    let spent = edited(&letter(&alice, &bob, ""), "relay", json!({ "maxHops": 1 }));
    let (later, mut sender, mut carrier) =
        (letter(&alice, &bob, ""), node.client().await, node.client().await);
    sender.send(&spent).await.unwrap();
    carrier.carry(None).await.unwrap();
    assert_eq!(ids(&backlog(&mut carrier).await), [spent.id()]);
    sender.send(&later).await.unwrap();
    assert_eq!(next_message(&mut carrier).await.id(), later.id());
    assert_eq!(reason(carrier.ack(bob.box_key(), &[later.hold_key()]).await), Reason::Unauthorized);
    assert_eq!(node.held_for(&bob).await.len(), 2);
}

#[tokio::test]
async fn a_link_token_keeps_others_from_linking() {
    let with_token = |token: &str| Node::with(|settings| settings.link_token = Some(token.into()));
    let ([closed, friend, stranger], [alice, bob]) = (["ours", "ours", "theirs"].map(with_token), people());
    closed.client().await.send(&letter(&alice, &bob, "")).await.unwrap();
    assert_eq!(reason(closed.client().await.carry(None).await), Reason::Unauthorized);
    soon(stranger.link(&closed)).await.unwrap();
    friend.link(&closed);
    until(|| friend.metric("lifeline_stored") == 1).await;
    assert_eq!(stranger.metric("lifeline_stored"), 0);
}
