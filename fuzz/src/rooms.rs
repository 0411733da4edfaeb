//! The servers' gates and rooms, on the real runtime.
//!
//! Each line of an input is a message, behind a byte that picks one of four clients. A line with no
//! message makes that client reconnect.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::timeout;
use waypost_lifeline::{ChunkSize, Relay};
use waypost_localbolt::rendezvous;
use waypost_openfile::server;
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Close, Endpoint, Env, Message, Peer, Runtime, json, text};

use crate::lifeline::{NOW, samples};
use crate::target::{Target, block_on};

pub(crate) const LOCALBOLT: Target =
    Target { name: "localbolt", seeds: localbolt_seeds, check: |input| check(Service::LocalBolt, input) };
pub(crate) const OPENFILE: Target =
    Target { name: "openfile", seeds: openfile_seeds, check: |input| check(Service::OpenFile, input) };
pub(crate) const MESH: Target =
    Target { name: "lifeline-relay", seeds: mesh_seeds, check: |input| check(Service::Mesh, input) };

pub(crate) const JSON: Target = Target {
    name: "json",
    seeds: || vec![r#"{"type":"a long\n string","a":[-1.5e3,true,false,null,{"é":{}}]}"#.into()],
    check: |input| {
        json::check_agreement(&String::from_utf8_lossy(input));
        assert!(!text::printable(&text::decode(input).unwrap_or_default()).contains(text::steers));
    },
};

#[derive(Clone, Copy)]
pub(crate) enum Service {
    LocalBolt,
    /// The last two clients use signaling.
    OpenFile,
    Mesh,
}

/// No client may be blamed on the server, or sent anything but one JSON object.
fn check(service: Service, input: &[u8]) {
    for heard in block_on(play(service, Arc::default(), input)) {
        match heard {
            Ok(message) => {
                assert!(message.as_text().is_some_and(|text| json::members(text, []).is_ok()), "{message:?}")
            }
            Err(close) => assert_ne!(close.code(), Close::INTERNAL),
        }
    }
}

/// Returns all that the clients heard.
pub(crate) async fn play(
    service: Service,
    store: Arc<MemoryStore>,
    input: &[u8],
) -> Vec<Result<Message, Close>> {
    let (runtime, endpoints) = start(service, store);
    let connect = |index: usize| {
        let peer = Peer::new(([203, 0, 113, index as u8 / 3], 1).into(), "/session/s");
        runtime.connect(&endpoints[index / 2], &peer).expect("the node has room")
    };
    let (mut clients, mut heard) = ([0, 1, 2, 3].map(connect), Vec::new());
    for (&picker, line) in input.split(|&byte| byte == b'\n').filter_map(<[u8]>::split_first).take(100) {
        let index = usize::from(picker % 4);
        if line.is_empty() {
            clients[index] = connect(index);
            continue;
        }
        let message = str::from_utf8(line).map_or_else(|_| line.to_vec().into(), Message::from);
        let _ = timeout(MOMENT, clients[index].send(message)).await;
        for client in &clients {
            while let Ok(next) = timeout(MOMENT, client.recv()).await {
                if heard.push_mut(next).is_err() {
                    break;
                }
            }
        }
    }
    drop(clients);
    runtime.shutdown().await;
    heard
}

fn start(service: Service, store: Arc<MemoryStore>) -> (Runtime, [Endpoint; 2]) {
    let (localbolt, openfile, mesh) = Default::default();
    let builder = Runtime::builder().workers(0).env(Env::simulated(NOW));
    let builder = match service {
        Service::LocalBolt => builder.rooms(rendezvous::rooms(&localbolt)),
        Service::OpenFile => builder.rooms(server::rooms(&openfile)),
        Service::Mesh => builder.rooms(Relay::rooms(&mesh)),
    };
    let runtime = builder.start(store).expect("a runtime without threads");
    let twice = |endpoint: Endpoint| [endpoint.clone(), endpoint];
    let endpoints = match service {
        Service::LocalBolt => twice(rendezvous::endpoint(&localbolt)),
        Service::OpenFile => [server::relay_endpoint(&openfile), server::signaling_endpoint(&openfile)],
        Service::Mesh => twice(Relay::start(&runtime, mesh).expect("valid settings").endpoint()),
    };
    (runtime, endpoints)
}

fn script(lines: impl IntoIterator<Item = (u8, Value)>) -> Vec<u8> {
    lines.into_iter().flat_map(|(client, line)| format!("{client}{line}\n").into_bytes()).collect()
}

fn localbolt_seeds() -> Vec<Vec<u8>> {
    let register = |code| json!({ "type": "register", "peer_code": code, "device_name": "é", "device_type": "phone", "wt_url": null });
    vec![script([
        (0, register("AB-12")),
        (1, register("CD34")),
        (3, register("EF56")),
        (0, json!({ "type": "signal", "to": "CD34", "payload": { "sdp": [1.5] } })),
        (1, json!({ "type": "manual_signal", "to": "EF56", "payload": null })),
        (2, register("AB12")),
        (2, json!({ "type": "ping" })),
    ])]
}

pub(crate) fn openfile_seeds() -> Vec<Vec<u8>> {
    let hello = |key| {
        json!({
            "type": "hello", "messageId": "h", "protocolVersion": 1, "publicKey": key, "sessionId": "s",
            "sessionSecret": "x", "seedSessionMeta": {},
        })
    };
    let relay = script([
        (0, hello("a")),
        (1, hello("b")),
        (0, json!({ "type": "op", "op": { "hlc": 7 } })),
        (1, json!({ "type": "log-replay-request", "messageId": "r", "fromHlc": 3 })),
        (0, json!({ "type": "watermark", "fromPeer": "a", "hlc": 7 })),
        (0, json!({ "type": "rejection", "toPeer": "b" })),
        (0, json!({ "type": "snapshot-request", "messageId": "q", "requestedBy": "a" })),
        (1, json!({ "type": "snapshot-response", "inReplyTo": "q" })),
    ]);
    let offer = json!({ "type": "offer", "fromPeer": "a", "toPeer": "b" });
    vec![relay, script([(2, hello("a")), (3, hello("b")), (2, offer)])]
}

pub(crate) fn mesh_seeds() -> Vec<Vec<u8>> {
    let (samples, parse) = (samples(), |text: &str| text.parse::<Value>().expect("JSON"));
    let (direct, group) = (parse(samples.direct.as_json()), parse(samples.group.as_json()));
    let (key, recipient) = (samples.direct.hold_key(), &direct["recipientBoxPK"]);
    let whole = script([
        (0, direct.clone()),
        (0, group.clone()),
        (1, json!({ "kind": "mesh-follow", "groupId": group["groupId"], "from": {} })),
        (2, json!({ "kind": "mesh-link", "role": "carrier" })),
        (2, json!({ "kind": "mesh-want", "keys": [key] })),
        (
            2,
            json!({ "kind": "mesh-offer", "held": [{ "boxPK": recipient, "key": key, "exp": NOW, "hopsLeft": 3 }] }),
        ),
        (3, json!({ "kind": "mesh-collect", "boxPK": recipient, "host": "h", "proof": "" })),
        (3, json!({ "kind": "mesh-ack", "boxPK": recipient, "keys": [key] })),
    ]);
    let chunks = samples.direct.to_chunks(ChunkSize(400)).expect("a small message");
    vec![whole, script(chunks.iter().map(|chunk| (0, parse(chunk))))]
}

const MOMENT: Duration = Duration::from_millis(2);
