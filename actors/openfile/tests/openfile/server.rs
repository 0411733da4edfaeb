//! The relay and the signaling server.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use waypost_openfile::server::{self, RelaySettings};
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Env, LocalClient, Peer, Runtime};

struct Server(Runtime, RelaySettings);

impl Server {
    fn start(change: impl FnOnce(&mut RelaySettings)) -> Self {
        let mut settings = RelaySettings::default();
        change(&mut settings);
        let runtime =
            Runtime::builder().workers(0).env(Env::simulated(1 << 40)).rooms(server::rooms(&settings));
        Self(runtime.start(Arc::new(MemoryStore::default())).unwrap(), settings)
    }

    fn connect(&self, path: &str) -> LocalClient {
        let endpoint = if path == "/signal" {
            server::signaling_endpoint(&self.1)
        } else {
            server::relay_endpoint(&self.1)
        };
        self.0.connect(&endpoint, &Peer::new(([127, 0, 0, 1], 1).into(), path)).unwrap()
    }

    /// Says hello with these further members, and returns the answer.
    async fn greet(&self, path: &str, key: &str, more: Value) -> (LocalClient, Vec<Value>) {
        let mut hello = json!({ "type": "hello", "messageId": "h", "protocolVersion": 1, "publicKey": key });
        hello.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
        let client = self.connect(path);
        client.send(hello.to_string()).await;
        let answer = heard(&client).await;
        (client, answer)
    }

    async fn members<const N: usize>(&self, keys: [&str; N]) -> [LocalClient; N] {
        let mut members = Vec::new();
        for key in keys {
            members.push(self.greet(SESSION, key, json!({})).await.0);
        }
        for member in &members {
            lines(member).await;
        }
        members.try_into().ok().unwrap()
    }
}

const SESSION: &str = "/session/s";

/// All that a client gets before everything has come to rest; a close is its code.
async fn lines(client: &LocalClient) -> Vec<String> {
    let mut lines = Vec::new();
    while let Ok(next) = timeout(Duration::from_millis(10), client.recv()).await {
        match next {
            Ok(message) => lines.push(message.as_text().unwrap().to_owned()),
            Err(close) => return [lines, vec![close.code().to_string()]].concat(),
        }
    }
    lines
}

async fn heard(client: &LocalClient) -> Vec<Value> {
    lines(client).await.iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Each message's error or else its type, or the close code.
fn gist(messages: &[Value]) -> Vec<String> {
    let gist = |message: &Value| {
        message["error"].as_str().or(message["type"].as_str()).map_or(message.to_string(), str::to_owned)
    };
    messages.iter().map(gist).collect()
}

fn op(hlc: u64) -> String {
    json!({ "type": "op", "messageId": "m", "op": { "hlc": hlc } }).to_string()
}

fn request(kind: &str, id: &str, key: &str) -> String {
    json!({ "type": kind, "messageId": id, "requestedBy": key }).to_string()
}

#[tokio::test(start_paused = true)]
async fn hellos_are_checked_in_order_and_to_the_byte() {
    let server = Server::start(|_| {});
    let (longest, too_long) = ("k".repeat(1024), "k".repeat(1025));
    for (path, key, more, expected) in [
        ("/session", "", json!({ "protocolVersion": 2 }), &["version-mismatch", "1008"][..]),
        ("/session", "", json!({}), &["1008"]),
        (SESSION, &too_long, json!({}), &["1008"]),
        (SESSION, &longest, json!({ "protocolVersion": 1.0, "sessionId": null }), &["welcome"]),
        ("/session", "a", json!({ "sessionId": longest }), &["welcome"]),
        ("/session", "a", json!({ "sessionId": too_long }), &["session-not-found", "1008"]),
        ("/session/%ff", "a", json!({}), &["session-not-found", "1008"]),
        (SESSION, "a", json!({ "sessionId": "S" }), &["session-not-found", "1008"]),
        (SESSION, "a", json!({ "messageId": 7 }), &[]),
        (SESSION, "a", json!({ "messageId": longest }), &["welcome"]),
        (SESSION, "a", json!({ "messageId": too_long }), &[]),
        ("/signal", "a", json!({ "sessionId": too_long }), &["1008"]),
    ] {
        assert_eq!(gist(&server.greet(path, key, more.clone()).await.1), expected, "{path} {more}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_has_ten_seconds_to_say_hello() {
    let server = Server::start(|_| {});
    for path in [SESSION, "/signal"] {
        let client = server.connect(path);
        sleep(Duration::from_secs(9)).await;
        client.send(op(1)).await;
        assert!(lines(&client).await.is_empty());
        sleep(Duration::from_secs(1)).await;
        assert_eq!(lines(&client).await, ["1008"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_seed_with_a_secret_keeps_the_waiters_who_had_it_and_discards_a_refused_clients_ops() {
    let server = Server::start(|_| {});
    let (knowing, _) = server.greet(SESSION, "knowing", json!({ "sessionSecret": "s" })).await;
    let (guessing, _) = server.greet(SESSION, "guessing", json!({ "sessionSecret": "t" })).await;
    let _seeder =
        server.greet(SESSION, "seeder", json!({ "sessionSecret": "s", "seedSessionMeta": {} })).await;
    assert_eq!(lines(&guessing).await, ["1008"]);

    let intruder = server.connect(SESSION);
    intruder
        .send(format!(
            "{{\"type\":\"hello\",\"messageId\":\"h\",\"protocolVersion\":1,\"publicKey\":\"knowing\"}}\n{}",
            op(1)
        ))
        .await;
    assert_eq!(gist(&heard(&intruder).await), ["auth-failed", "1008"]);
    assert_eq!(gist(&heard(&knowing).await), ["peer-join", "peer-leave", "peer-join"]);
}

#[tokio::test(start_paused = true)]
async fn log_metadata_and_secret_outlive_the_members_and_expire_together() {
    let server = Server::start(|settings| settings.retention = Duration::from_secs(80));
    let (seeder, _) =
        server.greet(SESSION, "a", json!({ "sessionSecret": "s", "seedSessionMeta": { "x": 1 } })).await;
    // Enough to pass a checkpoint.
    for hlc in (1..=3000).rev() {
        seeder.send(op(hlc)).await;
    }
    drop(seeder);
    sleep(Duration::from_secs(79)).await;
    assert_eq!(gist(&server.greet(SESSION, "b", json!({})).await.1), ["auth-failed", "1008"]);
    let summary = |welcome: &Value| json!([welcome["sessionMeta"], welcome["logSize"], welcome["watermark"]]);
    assert_eq!(
        summary(&server.greet(SESSION, "b", json!({ "sessionSecret": "s" })).await.1[0]),
        json!([{ "x": 1 }, 3000, 3000])
    );
    sleep(Duration::from_secs(95)).await;
    assert_eq!(summary(&server.greet(SESSION, "b", json!({})).await.1[0]), json!([null, 0, 0]));
}

#[tokio::test(start_paused = true)]
async fn any_valid_json_survives_forwarding_and_replay() {
    let server = Server::start(|_| {});
    let [a, b] = server.members(["a", "b"]).await;
    let body = format!(
        r#"{{ "\ud83d":"\ud83d","n":1e999,"hlc":1,"hlc":9223372036854775807,"deep":{}{}}}"#,
        "[".repeat(500),
        "]".repeat(500)
    );
    let line = format!(r#" {{"op":0,"\u0074ype":"o\u0070","op":{body}}} "#);
    a.send(line.clone()).await;
    assert_eq!(lines(&b).await, [line]);
    b.send(request("log-replay-request", "r", "b")).await;
    let replay = lines(&b).await;
    assert!(
        replay[0].contains(&format!(r#""op":{body},"#))
            && replay[1].ends_with(r#""watermark":9223372036854775807}"#)
    );
}

#[tokio::test(start_paused = true)]
async fn overlapping_replays_are_each_whole_and_cut_where_they_were_asked() {
    let server = Server::start(|_| {});
    let [client] = server.members(["a"]).await;
    let script =
        (0..40).flat_map(|index| [op(index), request("log-replay-request", &index.to_string(), "a")]);
    client.send(script.collect::<Vec<_>>().join("\n")).await;
    let answers = heard(&client).await;
    for index in 0..40 {
        let stream: Vec<_> = answers
            .iter()
            .filter(|answer| answer["inReplyTo"].as_str() == Some(&index.to_string()))
            .collect();
        assert!(
            stream[..=index]
                .iter()
                .enumerate()
                .all(|(at, chunk)| chunk["seqInReplay"] == at && chunk["op"]["hlc"] == at)
        );
        assert_eq!(
            (&stream[index + 1]["totalSent"], &stream[index + 1]["watermark"]),
            (&json!(index + 1), &json!(index))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_retried_snapshot_request_reaches_another_peer_and_is_forgotten_in_time() {
    let server = Server::start(|_| {});
    let [asker, first, second] = server.members(["a", "b", "c"]).await;
    for id in ["1", "2"] {
        asker.send(request("snapshot-request", id, "a")).await;
    }
    assert_eq!(
        [heard(&first).await[0]["messageId"].take(), heard(&second).await[0]["messageId"].take()],
        ["1", "2"]
    );
    sleep(Duration::from_secs(29)).await;
    first.send(r#"{"type":"snapshot-response","inReplyTo":"\u0031"}"#).await;
    sleep(Duration::from_secs(1)).await;
    second.send(r#"{"type":"snapshot-response","inReplyTo":"2"}"#).await;
    assert_eq!(lines(&asker).await, [r#"{"type":"snapshot-response","inReplyTo":"\u0031"}"#]);

    for id in 0..257 {
        asker.send(request("snapshot-request", &id.to_string(), "a")).await;
    }
    assert_eq!(gist(&heard(&asker).await), ["load-shedding"]);
}

#[tokio::test(start_paused = true)]
async fn a_full_log_or_session_closes_the_sender_and_forwards_nothing() {
    let server =
        Server::start(|settings| (settings.max_log_size.0, settings.max_peers_per_session) = (200, 2));
    let [writer, reader] = server.members(["a", "b"]).await;
    assert_eq!(gist(&server.greet(SESSION, "c", json!({})).await.1), ["1013"]);
    for hlc in 0..3 {
        writer.send(op(hlc)).await;
    }
    assert_eq!(lines(&writer).await, ["1008"]);
    assert_eq!(gist(&heard(&reader).await), ["op", "peer-leave"]);
}

#[tokio::test(start_paused = true)]
async fn one_senders_messages_keep_their_order_between_its_join_and_its_leave() {
    let server = Server::start(|_| {});
    let [watcher] = server.members(["w"]).await;
    let hasty = server.connect(SESSION);
    hasty.send(r#"{"type":"hello","messageId":"h","protocolVersion":1,"publicKey":"h"}"#).await;
    for line in
        [&op(1), r#"{"type":"watermark","fromPeer":"h"}"#, r#"{"type":"rejection","toPeer":"w"}"#, &op(2)]
    {
        hasty.send(line).await;
    }
    drop(hasty);
    assert_eq!(
        gist(&heard(&watcher).await),
        ["peer-join", "op", "watermark", "rejection", "op", "peer-leave"]
    );
}

#[tokio::test(start_paused = true)]
async fn one_session_past_the_limit_is_refused() {
    let server = Server::start(|settings| settings.max_sessions = 2);
    let mut clients = Vec::new();
    for (session, expected) in [("a", "welcome"), ("b", "welcome"), ("c", "1013"), ("b", "welcome")] {
        let (client, answer) = server.greet(&format!("/session/{session}"), "key", json!({})).await;
        assert_eq!(gist(&answer), [expected]);
        clients.push(client);
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_has_4096_snapshot_requests_pending_at_most() {
    let server = Server::start(|_| {});
    let keys: [String; 17] = std::array::from_fn(|index| index.to_string());
    let members = server.members(keys.each_ref().map(String::as_str)).await;
    for (index, (member, key)) in members.iter().zip(&keys).enumerate() {
        let count = if index < 16 { 256 } else { 1 };
        member.send(vec![request("snapshot-request", "r", key); count].join("\n")).await;
        let refusals = gist(&heard(member).await).into_iter().filter(|gist| gist == "load-shedding").count();
        assert_eq!(refusals, usize::from(index == 16));
    }
}
