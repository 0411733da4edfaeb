//! Each limit that no other file meets exactly, from both sides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tokio::time::Instant;
use waypost_lifeline::{MAX_MESSAGE_BYTES, Message, Reason, Reassembler, Relay, RelaySettings};
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{LocalClient, Peer, Runtime};

use crate::support::*;

fn numbered<const N: usize>(number: usize) -> String {
    BASE64_STANDARD.encode(std::array::from_fn::<u8, N, _>(|index| number.to_be_bytes()[index % 8]))
}

/// The reason of the next answer, `ok`, or the close code.
async fn answer_to(socket: &LocalClient, frame: impl ToString) -> String {
    socket.send(frame.to_string()).await;
    loop {
        let frame: Value = match soon(socket.recv()).await {
            Ok(frame) => serde_json::from_slice(frame.as_bytes()).unwrap(),
            Err(close) => return close.code().to_string(),
        };
        match frame["kind"].as_str().unwrap() {
            "mesh-ok" | "mesh-want" => return "ok".into(),
            "mesh-refused" => return frame["reason"].as_str().unwrap().into(),
            _ => {}
        }
    }
}

#[tokio::test]
async fn a_message_may_have_1_310_720_bytes_and_128_fewer_in_a_relay() {
    let (node, [alice, bob]) = (Node::new(), people());
    let sized = |bytes: usize| {
        let mut json = json(&letter(&alice, &bob, ""));
        json.as_object_mut().unwrap().remove("exp");
        json["more"] = "".into();
        json["more"] = "x".repeat(bytes - json.to_string().len()).into();
        Message::parse(&json.to_string())
    };
    assert!(sized(MAX_MESSAGE_BYTES).is_ok());
    assert_eq!(reason(sized(MAX_MESSAGE_BYTES + 1)), Reason::TooLarge);
    let mut client = node.client().await;
    assert_eq!(reason(client.send(&sized(MAX_MESSAGE_BYTES - 127).unwrap()).await), Reason::TooLarge);
    client.send(&sized(MAX_MESSAGE_BYTES - 128).unwrap()).await.unwrap();
    assert_eq!(node.held_for(&bob).await.len(), 1);
}

#[test]
fn a_message_has_32_768_chunks_and_a_link_holds_3_25_mib_of_them() {
    let chunk = |id, total: usize, bytes| {
        let data = BASE64_STANDARD.encode(vec![0; bytes]);
        json!({ "v": 1, "kind": "dmesh-chunk", "msgId": numbered::<32>(id), "seq": 0, "total": total, "data": data }).to_string()
    };
    let mut link = Reassembler::default();
    assert_eq!(reason(link.push(&chunk(0, 32_769, 0), START)), Reason::TooLarge);
    // Each weighs a quarter of the limit, with the 64 bytes that a chunk counts extra.
    let quarter = (13 << 16) - 64;
    (0..3).for_each(|id| assert!(link.push(&chunk(id, 32_768, quarter), START).is_ok()));
    assert_eq!(reason(link.push(&chunk(3, 2, quarter + 1), START)), Reason::Quota);
    assert!(link.push(&chunk(3, 2, quarter), START).is_ok());
}

#[tokio::test]
async fn a_control_frame_has_128_kib_and_a_connection_300_mailboxes() {
    let node = Node::new();
    let socket = node.socket();
    let follow = |group| json!({ "kind": "mesh-follow", "groupId": numbered::<16>(group) }).to_string();
    let padded = |bytes: usize| follow(0) + &" ".repeat(bytes - follow(0).len());
    assert_eq!(answer_to(&socket, padded(131_073)).await, "too-large");
    assert_eq!(answer_to(&socket, padded(131_072)).await, "ok");
    for (senders, expected) in [(257, "too-large"), (256, "ok")] {
        let from: BTreeMap<_, _> = (0..senders).map(|sender| (numbered::<32>(sender), 0)).collect();
        let frame = json!({ "kind": "mesh-follow", "groupId": numbered::<16>(0), "from": from });
        assert_eq!(answer_to(&socket, frame).await, expected);
    }
    for group in 1..=300 {
        assert_eq!(answer_to(&socket, follow(group)).await, if group < 300 { "ok" } else { "quota" });
    }
}

#[tokio::test]
async fn a_frame_names_512_keys_at_most() {
    let node = Node::new();
    let socket = node.socket();
    assert_eq!(answer_to(&socket, json!({ "kind": "mesh-link", "role": "relay" })).await, "ok");
    for (count, expected) in [(512, "ok"), (513, "1008")] {
        let offered =
            |key| json!({ "groupId": numbered::<16>(0), "key": numbered::<16>(key), "hopsLeft": 1 });
        let offer = json!({ "kind": "mesh-offer", "held": Vec::from_iter((0..count).map(offered)) });
        assert_eq!(answer_to(&socket, offer).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_offer_is_answered_within_five_minutes() {
    let settings = RelaySettings::default();
    let runtime = Runtime::builder().workers(0).rooms(Relay::rooms(&settings));
    let runtime = runtime.start(Arc::new(MemoryStore::default())).unwrap();
    let endpoint = Relay::start(&runtime, settings).unwrap().endpoint();
    let socket = runtime.connect(&endpoint, &Peer::new(([127, 0, 0, 1], 0).into(), "")).unwrap();
    socket.send(json!({ "kind": "mesh-link", "role": "relay" }).to_string()).await;
    while !socket.recv().await.unwrap().as_text().unwrap().contains("mesh-offer") {}
    let offered_at = Instant::now();
    assert_eq!(socket.recv().await.unwrap_err().reason(), "offer_unanswered");
    assert_eq!(offered_at.elapsed(), Duration::from_secs(300));
}

#[tokio::test]
async fn a_mailbox_remembers_ten_acknowledged_keys_for_each_place() {
    let (node, [alice, bob]) = (Node::with(|settings| settings.mailbox_messages = 1), people());
    let (letters, mut client) =
        (Vec::from_iter((0..11).map(|_| letter(&alice, &bob, ""))), node.client().await);
    client.collect(&bob).await.unwrap();
    for (index, letter) in letters.iter().enumerate() {
        client.send(letter).await.unwrap();
        client.ack(bob.box_key(), &[letter.hold_key()]).await.unwrap();
        assert_eq!(client.send(&letters[0]).await.unwrap().duplicate, index < 10);
    }
    assert_eq!(node.metric("spent-key-forgotten"), 1);
}
