//! What a peer that breaks the rules gets, and what it costs the device.

use std::collections::HashSet;
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;
use waypost_libp2p::{Endpoint, Incoming, NetworkOptions, PeerId, Service};
use waypost_wolfpack::crypto::{Cipher, Layout, Nonce, NoncePolicy, Sealed, SecretKey};
use waypost_wolfpack::limits::MAX_MESSAGE_BYTES;
use waypost_wolfpack::wire::{ClockReply, Dialect, EncryptedEvent, Request, Response, SentTab};
use waypost_wolfpack::{DeviceInfo, Envelope, JoinRequest, VectorClock};

use crate::support::{Node, accept_next, authored, pref};

/// A peer that says it is the device `phone`, and otherwise sends what the test tells it to.
struct Scripted {
    endpoint: Endpoint,
    node: PeerId,
    _answering: JoinSet<()>,
}

impl Scripted {
    async fn connect(seed: u8, node: &Node) -> Self {
        let bound = Endpoint::bind([seed; 32], &Service::WOLFPACK, &NetworkOptions::default()).await;
        let (endpoint, mut incoming) = bound.unwrap();
        let mut answering = JoinSet::new();
        answering.spawn(async move {
            while let Some(event) = incoming.recv().await {
                if let Incoming::Request { message, reply, .. } = event
                    && let (Some(dialect), Ok(Request::GetClock)) = Request::decode(&message.bytes)
                {
                    let clock = ClockReply {
                        clock: VectorClock::default(),
                        device_id: "phone".into(),
                        device_name: "".into(),
                    };
                    reply.send(Response::Clock(clock).encode(dialect)).ok();
                }
            }
        });
        let node = endpoint.connect(&node.tcp().parse().unwrap()).await.unwrap();
        Self { endpoint, node, _answering: answering }
    }

    async fn send(&self, message: impl Into<Vec<u8>>) -> String {
        let response = self.endpoint.request(self.node, message.into(), Duration::from_secs(120)).await;
        String::from_utf8(response.unwrap()).unwrap()
    }

    async fn ask(&self, request: Request) -> Response {
        Response::decode(self.send(request.encode(Dialect::Spec)).await.as_bytes()).unwrap()
    }

    async fn first_page(&self) -> Option<Sealed> {
        let Response::Events(events) = self.ask(Request::GetEvents(VectorClock::default())).await else {
            panic!()
        };
        events.first().map(|event| event.sealed().clone())
    }
}

/// Pairs `phone` as the HTTP API does, without a peer id.
async fn pair_phone(node: &Node) -> SecretKey {
    let key = SecretKey::generate();
    let device =
        DeviceInfo { device_id: "phone".into(), device_name: "Phone".into(), public_key: key.public() };
    let request = JoinRequest { code: node.pairing().initiate().await.unwrap(), device };
    tokio::join!(node.pairing().request(request), accept_next(node)).0.unwrap();
    key
}

fn seal(key: &SecretKey, node: &Node, envelope: &Envelope) -> Sealed {
    let nonce = Nonce::derive(Cipher::AesGcm, "phone", envelope.counter());
    Sealed::seal(
        &key.agree(&node.info().public_key).unwrap(),
        key.public(),
        nonce,
        envelope.json().as_bytes(),
    )
}

fn tab(url: &str) -> Request {
    Request::SendTab(SentTab { url: url.into(), title: None, from_device: "phone".into() })
}

#[tokio::test]
async fn an_unpaired_peer_learns_no_plaintext_and_changes_nothing() {
    let node = Node::start().await;
    node.emit([pref("private", "value")]).await.unwrap();
    let (before, own_key) = (node.state().await.unwrap(), SecretKey::generate());
    let stranger = Scripted::connect(1, &node).await;
    assert_eq!(stranger.first_page().await, None);

    // Now the id that it claims is that of a paired device.
    let phone_key = pair_phone(&node).await;
    let page = stranger.first_page().await.unwrap();
    assert_eq!(page.open(&own_key.agree(&page.sender()).unwrap()).unwrap_err().reason(), "authentication");
    assert_eq!(page.open(&phone_key.agree(&page.sender()).unwrap()).unwrap().len(), 1);

    let envelope = authored("phone", 1, &pref("private", "overwritten"));
    let push = Request::PushEvents(vec![EncryptedEvent::new(seal(&own_key, &node, &envelope), &envelope)]);
    for request in [push, tab("https://example.org/")] {
        assert_eq!(stranger.ask(request).await, Response::Error("not paired".into()));
    }
    // Both directions share a secret, so the page opens when it is sent back under the phone's key.
    let mut reflected = page.to_file(Layout::Spec);
    hex::decode_to_slice(phone_key.public().to_string(), &mut reflected[2..34]).unwrap();
    let reflected = EncryptedEvent::new(Sealed::from_file(&reflected).unwrap(), &envelope);
    assert_eq!(stranger.ask(Request::PushEvents(vec![reflected])).await, Response::Ack(1));
    assert_eq!((node.state().await.unwrap(), node.progress().events), (before, 1));
    assert!(!node.is_connected(&node.pairings()[0].device));
}

#[tokio::test]
async fn bad_input_is_refused_with_a_reason_and_good_events_stay() {
    let node = Node::start().await;
    let (key, phone) = (pair_phone(&node).await, Scripted::connect(1, &node).await);
    let sealed = |counter| {
        let envelope = authored("phone", counter, &pref("key", &format!("value {counter}")));
        EncryptedEvent::new(seal(&key, &node, &envelope), &envelope)
    };
    assert_eq!(phone.ask(Request::PushEvents(vec![sealed(1)])).await, Response::Ack(1));
    let before = node.state().await.unwrap();

    let push = Request::PushEvents(vec![sealed(2), sealed(3)]).encode(Dialect::Spec);
    for (field, value, reason, message) in [
        ("tag", json!("AAAAAAAAAAAAAAAAAAAAAA=="), "authentication", "authentication failed"),
        ("public_key", json!(format!("{}=", "A".repeat(43))), "sender", "low-order"),
        ("nonce", json!("AAAA"), "malformed", "nonce"),
        ("cipher", json!(9), "cipher", "unknown cipher 9"),
        ("version", json!(1), "version", "unsupported version 1"),
    ] {
        let mut push: serde_json::Value = serde_json::from_slice(&push).unwrap();
        push["events"][1][field] = value;
        let counted = node.drops(reason);
        let answer = phone.send(push.to_string()).await;
        assert!(answer.starts_with(r#"{"type":"Error""#) && answer.contains(message), "{field}: {answer}");
        assert!(node.drops(reason) > counted, "{reason}");
    }

    let mut oversized = br#"{"PushEvents":{"events":[]}}"#.to_vec();
    oversized.resize(MAX_MESSAGE_BYTES + 1, b' ');
    let answer = phone.send(oversized).await;
    assert!(answer.starts_with(r#"{"Error":{"message":"the message is too large"#), "{answer}");
    for garbage in [&b""[..], b"\xff\xfe", b"[1]", b"{", br#"{"a":1,"b":2}"#] {
        assert_eq!(phone.send(garbage).await, "");
    }

    assert_eq!(node.state().await.unwrap(), before);
    assert_eq!(phone.ask(Request::PushEvents(vec![sealed(2)])).await, Response::Ack(1));
}

#[tokio::test]
async fn a_configured_peer_may_send_web_tabs_only() {
    let friend =
        Endpoint::bind([7; 32], &Service::WOLFPACK, &NetworkOptions::default()).await.unwrap().0.peer_id();
    let node = Node::with(|options, _| {
        options.tab_senders = vec![waypost_wolfpack::PeerId::new(friend.to_string())]
    })
    .await;
    let friend = Scripted::connect(7, &node).await;
    for url in ["file:///etc/passwd", "javascript://alert(1)", "--help", "https://a\nb"] {
        assert!(
            matches!(friend.ask(tab(url)).await, Response::Error(reason) if reason.contains("https://")),
            "{url}"
        );
    }
    assert_eq!(friend.ask(tab("https://example.org/")).await, Response::TabReceived);
    let tabs = node.pending_tabs().await.unwrap();
    assert_eq!(Vec::from_iter(tabs.values().map(|tab| tab.url.as_str())), ["https://example.org/"]);
}

#[tokio::test]
async fn nonces_never_repeat_while_the_counter_stands_still_even_across_restarts() {
    let mut node = Node::start().await;
    pair_phone(&node).await;
    node.emit([pref("only", "event")]).await.unwrap();
    let derived = Nonce::derive(Cipher::XChaCha, &node.info().device_id, 1);
    let (mut nonces, mut runs) = (HashSet::new(), HashSet::new());
    for _ in 0..3 {
        let phone = Scripted::connect(1, &node).await;
        for _ in 0..10 {
            let nonce = phone.first_page().await.unwrap().nonce();
            assert_eq!(nonce.as_bytes()[..16], derived.as_bytes()[..16]);
            runs.insert(nonce.as_bytes()[16..19].to_vec());
            nonces.insert(nonce);
        }
        node = node.restart().await;
    }
    assert_eq!((nonces.len(), runs.len()), (30, 3));
}

#[tokio::test]
async fn the_spec_exact_setting_derives_cipher_and_nonce_to_the_letter() {
    let node = Node::with(|options, _| options.nonces = NoncePolicy::SpecExactUnsafe).await;
    pair_phone(&node).await;
    node.emit([pref("a", "1"), pref("b", "2")]).await.unwrap();
    #[cfg(target_arch = "x86_64")]
    let cipher = if is_x86_feature_detected!("aes") { Cipher::AesGcm } else { Cipher::XChaCha };
    #[cfg(not(target_arch = "x86_64"))]
    let cipher = Cipher::XChaCha;
    let page = Scripted::connect(1, &node).await.first_page().await.unwrap();
    assert_eq!(page.nonce(), Nonce::derive(cipher, &node.info().device_id, 2));
}
