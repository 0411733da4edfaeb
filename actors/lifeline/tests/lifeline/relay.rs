use std::collections::BTreeMap;

use bytesize::ByteSize;
use serde_json::{Value, json};
use waypost_lifeline::{Address, ChunkSize, Client, Event, Identity, Message, Reason};
use waypost_runtime::LocalClient;

use crate::support::{
    DAY, Node, START, backlog, edited, ids, json, letter, next_message, people, reason, say, send_all, soon,
    until,
};

async fn frame(socket: &LocalClient) -> Value {
    soon(socket.recv()).await.unwrap().as_text().unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_message_is_held_until_its_recipient_acks_and_is_never_taken_again() {
    let (node, [alice, bob]) = (Node::with(|settings| settings.id = Some("r1".into())), people());
    let message = edited(&letter(&alice, &bob, "hello"), "extra", json!({ "kept": [1] }));
    assert!(!node.client().await.send(&message).await.unwrap().duplicate);

    let node = node.restart_at(START + DAY).await;
    let mut client = node.client().await;
    assert!(client.send(&message).await.unwrap().duplicate);
    let stamped = edited(&message, "relay", json!({ "via": "r1", "hops": 1, "maxHops": 4 }));
    for _ in 0..2 {
        assert_eq!(node.held_for(&bob).await.iter().map(json).collect::<Vec<_>>(), [json(&stamped)]);
    }
    client.collect(&bob).await.unwrap();
    client.ack(bob.box_key(), &[message.hold_key()]).await.unwrap();

    let node = node.restart_at(START + 2 * DAY).await;
    assert!(node.client().await.send(&message).await.unwrap().duplicate);
    assert!(node.held_for(&bob).await.is_empty());
}

#[tokio::test]
async fn only_the_recipient_key_collects_or_acks() {
    let (node, [alice, bob]) = (Node::with(|settings| settings.hosts = vec!["Relay.Test".into()]), people());
    let (message, mut client) = (letter(&alice, &bob, "hello"), node.client().await);
    client.send(&message).await.unwrap();
    client.collect(&alice).await.unwrap();
    assert_eq!(reason(client.ack(bob.box_key(), &[message.hold_key()]).await), Reason::Unauthorized);
    client.ack(alice.box_key(), &[message.hold_key()]).await.unwrap();

    let mut elsewhere = Client::connect(&node.relay, "ws://other.test/mesh").await.unwrap();
    assert_eq!(reason(elsewhere.collect(&bob).await), Reason::Unauthorized);
    let socket = node.socket();
    frame(&socket).await;
    socket
        .send(
            json!({ "kind": "mesh-collect", "boxPK": bob.box_key(), "host": "relay.test", "proof": "" })
                .to_string(),
        )
        .await;
    assert_eq!(frame(&socket).await["reason"], "unauthorized");
    assert_eq!(ids(&node.held_for(&bob).await), [message.id()]);
}

#[tokio::test]
async fn bad_frames_are_answered_in_order_and_do_not_block_the_real_message() {
    let (node, [alice, bob]) = (Node::new(), people());
    let (message, socket) = (letter(&alice, &bob, "real"), node.socket());
    assert_eq!(frame(&socket).await["kind"], "mesh-hello");
    let changed = |field, value: Value| edited(&message, field, value).as_json().to_owned();
    let cases = [
        (letter(&alice, &bob, "slow, as it waits for the disk").as_json().to_owned(), Some(Value::Null)),
        ("{".into(), Some("bad-format".into())),
        (r#"{"kind":"dmesh-route-adv"}"#.into(), None),
        (r#"{"kind":"mesh-future","x":1}"#.into(), None),
        (r#"{"kind":"mesh-follow","groupId":7}"#.into(), Some("bad-format".into())),
        (changed("ts", 1.into()), Some("bad-signature".into())),
        (changed("exp", 1.into()), Some("expired".into())),
        (changed("msgId", "".into()), Some("msgid-mismatch".into())),
        (changed("relay", json!({ "hops": 8, "maxHops": 99 })), Some("hop-limit".into())),
        (changed("relay", json!({ "hops": -1 })), Some("bad-format".into())),
        (changed("pad", "x".repeat(1_310_000).into()), Some("too-large".into())),
        (message.as_json().to_owned(), Some(Value::Null)),
    ];
    for (text, _) in &cases {
        socket.send(text.as_str()).await;
    }
    for expected in cases.iter().filter_map(|(_, expected)| expected.as_ref()) {
        let answer = frame(&socket).await;
        assert_eq!((&answer["reason"], &answer["duplicate"]), (expected, &Value::Null), "{answer}");
    }
    assert_eq!((node.metric("\"unknown-kind\""), node.metric("\"bad-format\"")), (2, 3));
    assert_eq!(node.held_for(&bob).await.len(), 2);
}

#[tokio::test]
async fn chunks_are_relayed_as_the_whole_message() {
    let (node, [alice, bob]) = (Node::new(), people());
    let (message, mut client) = (letter(&alice, &bob, "in pieces"), node.client().await);
    let mut stored = Vec::new();
    for chunk in message.to_chunks(ChunkSize::LORA).unwrap().iter().rev() {
        client.submit(chunk).await.unwrap();
        let Event::Answer(answer) = soon(client.next()).await.unwrap() else { panic!("not an answer") };
        stored.extend(answer.unwrap().id);
    }
    assert_eq!((stored, ids(&node.held_for(&bob).await)), (vec![message.id()], vec![message.id()]));
}

#[tokio::test]
async fn a_duplicate_improves_the_expiry_and_the_budget() {
    let (node, [alice, bob]) = (Node::new(), people());
    let (message, mut client) = (letter(&alice, &bob, ""), node.client().await);
    let copy = |days, hops| {
        edited(&edited(&message, "exp", START + days * DAY), "relay", json!({ "hops": hops, "maxHops": 6 }))
    };
    for (days, hops) in [(1, 4), (5, 5), (2, 1), (3, 3)] {
        client.send(&copy(days, hops)).await.unwrap();
    }
    let held = json(&node.restart_at(START + 4 * DAY).await.held_for(&bob).await[0]);
    assert_eq!((&held["exp"], &held["relay"]["hops"]), (&json!(START + 5 * DAY), &json!(2)));
}

#[tokio::test]
async fn holding_ends_at_exp_or_after_thirty_days() {
    let (node, [alice, bob]) = (Node::new(), people());
    let [short, long] =
        ["short", "long"].map(|content| edited(&letter(&alice, &bob, content), "exp", START + 999 * DAY));
    send_all(&mut node.client().await, &[edited(&short, "exp", START + DAY), long.clone()]).await;

    let node = node.restart_at(START + 2 * DAY).await;
    let held = node.held_for(&bob).await;
    assert_eq!((ids(&held), &json(&held[0])["exp"]), (vec![long.id()], &json!(START + 999 * DAY)));
    assert!(
        !node.client().await.send(&short).await.unwrap().duplicate,
        "a shortened copy blocked the real one"
    );

    let node = node.restart_at(START + 31 * DAY).await;
    assert_eq!(ids(&node.held_for(&bob).await), [short.id()]);
    assert!(node.client().await.send(&long).await.unwrap().duplicate);
}

#[tokio::test]
async fn group_messages_come_in_version_order_for_seven_days() {
    let (node, [alice]) = (Node::new(), people());
    let endpoint = node.endpoint(&alice);
    let group = endpoint.create_group("ward", Vec::new()).await.unwrap().group;
    let mut messages = Vec::new();
    for _ in 0..20 {
        messages.push(say(&endpoint, Address::Group(group.id), "").await);
    }
    send_all(&mut node.client().await, &messages.iter().rev().cloned().collect::<Vec<_>>()).await;
    let follow = async |node: &Node, from| {
        let mut client = node.client().await;
        client.follow(group.id, from).await.unwrap();
        ids(&backlog(&mut client).await)
    };
    let node = node.restart_at(START + 6 * DAY).await;
    assert_eq!(follow(&node, BTreeMap::new()).await, ids(&messages));
    assert_eq!(
        follow(&node, [(alice.sign_key(), group.versions[&alice.sign_key()] + 15)].into()).await,
        ids(&messages[15..])
    );
    assert_eq!(follow(&node.restart_at(START + 8 * DAY).await, BTreeMap::new()).await, []);
}

#[tokio::test]
async fn each_quota_refuses_the_newcomer_and_keeps_the_rest() {
    let limits: [fn(&mut waypost_lifeline::RelaySettings); 6] = [
        |settings| settings.mailbox_messages = 2,
        |settings| settings.mailbox_size = ByteSize(1500),
        |settings| settings.total_messages = 2,
        |settings| settings.total_size = ByteSize(1500),
        |settings| settings.link_messages = 2,
        |settings| settings.link_size = ByteSize(1500),
    ];
    for (index, limit) in limits.into_iter().enumerate() {
        let (node, [alice, bob]) = (Node::with(limit), people());
        let (messages, mut client) =
            (["1", "2", "3"].map(|content| letter(&alice, &bob, content)), node.client().await);
        send_all(&mut client, &messages[..2]).await;
        assert_eq!(reason(client.send(&messages[2]).await), Reason::Quota);
        assert!(client.send(&messages[0]).await.unwrap().duplicate);
        assert_eq!(ids(&node.held_for(&bob).await), ids(&messages[..2]));

        let mut other = node.client().await;
        if index < 4 {
            assert_eq!(reason(other.send(&messages[2]).await), Reason::Quota);
            other.collect(&bob).await.unwrap();
            other.ack(bob.box_key(), &[messages[0].hold_key()]).await.unwrap();
        }
        other.send(&messages[2]).await.unwrap();
    }
}

#[tokio::test]
async fn the_total_is_counted_again_after_a_restart() {
    let (node, [alice, bob, carol]) = (Node::with(|settings| settings.total_messages = 2), people());
    send_all(&mut node.client().await, &[letter(&alice, &bob, ""), letter(&alice, &carol, "")]).await;
    let node = node.restart_at(START).await;
    until(|| node.metric("lifeline_held_messages") == 2).await;
    assert_eq!(reason(node.client().await.send(&letter(&bob, &alice, "")).await), Reason::Quota);
}

fn many(from: &Identity, to: &Identity, count: usize, size: usize) -> Vec<Message> {
    (0..count).map(|_| letter(from, to, &"x".repeat(size))).collect()
}

#[tokio::test]
async fn a_reader_that_lags_gets_everything_once_and_in_order() {
    let (node, [alice, bob]) = (Node::new(), people());
    let messages = [many(&alice, &bob, 3, 20_000), many(&alice, &bob, 2100, 0)].concat();
    let (mut sender, mut reader) = (node.client().await, node.client().await);
    reader.collect(&bob).await.unwrap();
    assert!(backlog(&mut reader).await.is_empty());
    send_all(&mut sender, &messages).await;
    for message in &messages {
        assert_eq!(next_message(&mut reader).await.id(), message.id());
    }
    let last = letter(&alice, &bob, "live");
    sender.send(&last).await.unwrap();
    assert_eq!(next_message(&mut reader).await.id(), last.id());

    let node = node.restart_at(START).await;
    assert_eq!(ids(&node.held_for(&bob).await), ids(&[messages, vec![last]].concat()));
}

#[tokio::test]
async fn an_uncollected_message_does_not_pin_the_log_and_trimming_forgets_no_key() {
    let (node, [alice, bob]) = (Node::with(|settings| settings.mailbox_size = ByteSize::kib(64)), people());
    let (stuck, mut client) = (letter(&alice, &bob, "never acked"), node.client().await);
    client.send(&stuck).await.unwrap();
    client.collect(&bob).await.unwrap();
    let passing = many(&alice, &bob, 12, 30_000);
    for message in &passing {
        client.send(message).await.unwrap();
        client.ack(bob.box_key(), &[message.hold_key()]).await.unwrap();
    }
    let mut node = node;
    // The first start's sweep moves the message and trims; the second loads what is left.
    for _ in 0..2 {
        node = node.restart_at(START).await;
        until(|| node.metric("lifeline_held_messages") == 1).await;
        assert_eq!(ids(&node.held_for(&bob).await), [stuck.id()]);
        assert!(node.client().await.send(&passing[0]).await.unwrap().duplicate);
    }
}
