//! The rendezvous server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use waypost_localbolt::rendezvous::{self, RendezvousSettings};
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Endpoint, LocalClient, Peer, Runtime};

const HOME: &str = "203.0.113.1";
const AWAY: &str = "203.0.113.2";

struct Server(Runtime, Endpoint);

impl Server {
    fn start(change: impl FnOnce(&mut RendezvousSettings)) -> Self {
        let mut settings = RendezvousSettings::default();
        change(&mut settings);
        let runtime = Runtime::builder().workers(0).rooms(rendezvous::rooms(&settings));
        Self(runtime.start(Arc::new(MemoryStore::default())).unwrap(), rendezvous::endpoint(&settings))
    }

    fn connect(&self, address: &str) -> LocalClient {
        self.0.connect(&self.1, &Peer::new(SocketAddr::new(address.parse().unwrap(), 1), "/")).unwrap()
    }

    async fn register(&self, address: &str, code: &str) -> LocalClient {
        let client = self.connect(address);
        client
            .send(
                json!({ "type": "register", "peer_code": code, "device_name": "", "device_type": "phone" })
                    .to_string(),
            )
            .await;
        client
    }

    async fn join(&self, address: &str, code: &str) -> LocalClient {
        let client = self.register(address, code).await;
        assert!(heard(&client).await[0].starts_with("peers"));
        client
    }
}

async fn signal(client: &LocalClient, kind: &str, to: &str, payload: u32) {
    client.send(json!({ "type": kind, "to": to, "payload": payload }).to_string()).await;
}

/// A short form of all that a client gets before everything has come to rest.
async fn heard(client: &LocalClient) -> Vec<String> {
    let mut heard = Vec::new();
    while let Ok(next) = timeout(Duration::from_millis(10), client.recv()).await {
        let message: Value = match next {
            Ok(message) => serde_json::from_slice(message.as_bytes()).unwrap_or(json!({ "type": "deep" })),
            Err(close) => return [heard, vec![close.code().to_string()]].concat(),
        };
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        heard.push(match message["type"].as_str().unwrap() {
            "peers" => message["peers"]
                .as_array()
                .unwrap()
                .iter()
                .fold("peers".into(), |list, peer| list + " " + &text(&peer["peer_code"])),
            "peer_joined" => format!("+{}", text(&message["peer"]["peer_code"])),
            "peer_left" => format!("-{}", text(&message["peer_code"])),
            "signal" => format!("{}: {}", text(&message["from"]), message["payload"]),
            "error" => text(&message["message"]),
            other => other.to_owned(),
        });
    }
    heard
}

#[tokio::test(start_paused = true)]
async fn a_client_that_does_not_wait_is_seen_and_answered_in_order() {
    let server = Server::start(|_| {});
    let watcher = server.join(HOME, "W").await;
    let hasty = server.register(HOME, "H-1").await;
    for (index, kind) in ["signal", "manual_signal", "signal"].into_iter().enumerate() {
        signal(&hasty, kind, "W", index as u32).await;
    }
    signal(&hasty, "signal", "w", 0).await;
    hasty.send(vec![0]).await;
    assert_eq!(heard(&hasty).await, ["peers W", "peer 'w' not found", "binary frames not accepted"]);
    signal(&hasty, "signal", "W", 3).await;
    drop(hasty);
    assert_eq!(heard(&watcher).await, ["+H1", "H1: 0", "H1: 1", "H1: 2", "H1: 3", "-H1"]);
}

#[tokio::test(start_paused = true)]
async fn a_replaced_connection_stays_open_but_is_neither_heard_nor_reached() {
    let server = Server::start(|_| {});
    let (watcher, old) = (server.join(HOME, "W").await, server.join(HOME, "A").await);
    let new = server.join(HOME, "A").await;
    signal(&old, "signal", "W", 1).await;
    signal(&old, "manual_signal", "W", 2).await;
    drop(new);
    assert_eq!(heard(&watcher).await, ["+A", "+A", "-A"]);
    signal(&watcher, "manual_signal", "A", 3).await;
    assert_eq!(heard(&watcher).await, ["peer 'A' not found"]);
    assert!(heard(&old).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn manual_signal_crosses_rooms_unless_it_is_ambiguous_or_turned_off() {
    let server = Server::start(|_| {});
    let (caller, far) = (server.join(HOME, "C").await, server.join(AWAY, "T").await);
    signal(&caller, "manual_signal", "T", 1).await;
    assert!(heard(&caller).await.is_empty());
    let _near = server.join(HOME, "T").await;
    signal(&caller, "manual_signal", "T", 2).await;
    assert_eq!(heard(&caller).await, ["+T", "peer 'T' is ambiguous"]);
    assert_eq!(heard(&far).await, ["C: 1"]);

    let server = Server::start(|settings| settings.manual_signal = false);
    let (caller, _far) = (server.join(HOME, "C").await, server.join(AWAY, "T").await);
    signal(&caller, "manual_signal", "T", 1).await;
    signal(&caller, "manual_signal", "C", 2).await;
    assert_eq!(heard(&caller).await, ["peer 'T' not found", "C: 2"]);
}

#[tokio::test(start_paused = true)]
async fn the_rate_limit_warns_twice_and_then_closes() {
    let server = Server::start(|_| {});
    let client = server.join(HOME, "A").await;
    let ping = async |count| {
        for _ in 0..count {
            client.send(r#"{"type":"ping"}"#).await;
        }
        heard(&client).await
    };
    assert!(ping(49).await.is_empty());
    assert_eq!(ping(2).await, ["rate limited"; 2]);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(ping(53).await, ["rate limited", "rate limited", "rate limited", "1008"]);
}

#[tokio::test(start_paused = true)]
async fn full_rooms_and_servers_refuse_newcomers_but_not_replacements() {
    let server = Server::start(|settings| (settings.max_peers_per_room, settings.max_rooms) = (2, 1));
    let _members = (server.join(HOME, "A").await, server.join(HOME, "B").await);
    assert_eq!(heard(&server.register(HOME, "C").await).await, ["room full (at most 2 peers)", "1013"]);
    assert_eq!(heard(&server.register(AWAY, "C").await).await, ["room limit reached on this server", "1013"]);
    assert_eq!(heard(&server.register(HOME, "B").await).await, ["peers A"]);
}

#[tokio::test(start_paused = true)]
async fn a_client_has_thirty_seconds_to_register() {
    let server = Server::start(|_| {});
    let (silent, registered) = (server.connect(HOME), server.join(HOME, "A").await);
    sleep(Duration::from_secs(29)).await;
    assert!(heard(&silent).await.is_empty());
    sleep(Duration::from_secs(1)).await;
    assert_eq!(heard(&silent).await, ["1008"]);
    assert!(heard(&registered).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn payloads_may_nest_128_deep_and_names_are_measured_in_bytes() {
    let server = Server::start(|_| {});
    let client = server.join(HOME, "A").await;
    for depth in [128, 129] {
        client
            .send(format!(
                r#"{{"type":"signal","to":"A","payload":{}"[\"["{}}}"#,
                "[".repeat(depth),
                "]".repeat(depth)
            ))
            .await;
    }
    assert_eq!(heard(&client).await, ["deep", "malformed message: `payload` is nested over 128 deep"]);

    let newcomer = server.connect(AWAY);
    for length in [129, 128] {
        let name = "é".repeat(length);
        newcomer
            .send(
                json!({ "type": "register", "peer_code": "N", "device_name": name, "device_type": "phone" })
                    .to_string(),
            )
            .await;
    }
    assert_eq!(heard(&newcomer).await, ["device_name too long (at most 256 bytes)", "peers"]);
}

#[tokio::test(start_paused = true)]
async fn a_webtransport_field_may_have_2048_bytes() {
    let server = Server::start(|_| {});
    for (address, field) in [(HOME, "wt_url"), (AWAY, "wt_cert_hash")] {
        let client = server.connect(address);
        for length in [2049, 2048] {
            let mut register =
                json!({ "type": "register", "peer_code": "N", "device_name": "", "device_type": "phone" });
            register[field] = "x".repeat(length).into();
            client.send(register.to_string()).await;
        }
        assert_eq!(
            heard(&client).await,
            [&format!("malformed message: `{field}` is over 2048 bytes"), "peers"]
        );
    }
}
