//! What a Bolt or OpenFile peer hears from the other side.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::target::{Target, block_on, seeds};

pub(crate) const BOLT: Target = Target { name: "bolt", seeds: bolt_seeds, check: check_bolt };

pub(crate) const TRANSPORT: Target = Target {
    name: "openfile-transport",
    seeds: transport_seeds,
    check: waypost_openfile::transport::fuzz::check,
};

pub(crate) const WEBRTC: Target = Target {
    name: "webrtc",
    seeds: || {
        let offer = format!(
            "v=0\r\no=- 1 2 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\na=group:BUNDLE 0\r\n\
             m=application 9 UDP/DTLS/SCTP webrtc-datachannel\r\nc=IN IP4 0.0.0.0\r\na=ice-ufrag:abcd\r\n\
             a=ice-pwd:abcdefghijklmnopqrstuvwx\r\na=fingerprint:sha-256 {}\r\na=setup:actpass\r\na=mid:0\r\n\
             a=sctp-port:5000\r\na=max-message-size:1000\r\na=candidate:1 1 udp 9 192.0.2.1 5000 typ host\r\n",
            ["AB"; 32].join(":")
        );
        vec![offer.into(), b"\x01\x01\0\x0c\x21\x12\xa4\x42twelve bytes\0\x20\0\x08\0\x01portaddr".to_vec()]
    },
    check: waypost_webrtc::fuzz::check,
};

/// The first byte picks the dialect. Nothing may be left but finished files, inside the directory.
fn check_bolt(input: &[u8]) {
    let Some((dialect, lines)) = input.split_first() else { return };
    let outer = tempfile::tempdir().expect("a temporary directory");
    let inner = outer.path().join("inbox");
    std::fs::create_dir(&inner).expect("a temporary directory");
    block_on(waypost_localbolt::peer::fuzz::play(dialect % 2 == 1, &String::from_utf8_lossy(lines), &inner));
    assert_eq!(outer.path().read_dir().expect("it is still there").count(), 1);
    for entry in inner.read_dir().expect("it is still there").flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        assert!(
            entry.path().is_file() && !name.starts_with('.') && !name.contains(char::is_control),
            "{name:?}"
        );
    }
}

fn bolt_seeds() -> Vec<Vec<u8>> {
    let message = |kind: &str, index: usize| {
        json!({
            "type": kind, "transferId": "0f".repeat(16), "filename": "../f.txt", "size": 6, "fileSize": 6,
            "totalChunks": 2, "chunkSize": 3, "fileHash": hex::encode(Sha256::digest("abcabc")),
            "chunkIndex": index, "chunk": "abc", "payload": "YWJj",
        })
    };
    let lines = |kinds: &[(&str, usize)]| -> String {
        kinds.iter().map(|&(kind, index)| format!("e{}\n", message(kind, index))).collect()
    };
    let chunks = lines(&[("file-chunk", 0), ("pause", 0), ("resume", 0), ("file-chunk", 1)]);
    let hello = json!({ "type": "hello", "version": 1, "identityPublicKey": "A".repeat(43) + "=", "capabilities": [] });
    seeds([
        format!("0h\n{}", lines(&[("file-chunk", 1), ("file-chunk", 0)])),
        format!("1h\n{}{chunks}{}", lines(&[("file-offer", 0)]), lines(&[("file-finish", 0), ("ping", 0)])),
        format!("1h\n{}", lines(&[("file-offer", 0), ("cancel", 0), ("error", 0)])),
        format!("0H{hello}\nr{}", message("file-chunk", 0)),
    ])
}

fn transport_seeds() -> Vec<Vec<u8>> {
    let peer = json!({ "publicKey": "a", "transportId": "t", "joinedAt": 1 });
    let lines = [
        json!({ "type": "welcome", "protocolVersion": 1, "currentPeers": [peer], "logSize": 1, "sessionMeta": {} }),
        json!({ "type": "peer-join", "peer": peer }),
        json!({ "type": "op", "op": { "é": [1.5e300, -0.0, "\u{1}"], "hlc": 1 } }),
        json!({ "type": "watermark", "fromPeer": "a", "hlc": 1 }),
        json!({ "type": "op-set-summary", "fromPeer": "a", "summary": { "perAuthor": { "a": { "maxSeq": 2, "hash": "" } } } }),
        json!({ "type": "rejection", "toPeer": "b", "opId": { "author": "b", "seq": 1 }, "reason": "x" }),
        json!({ "type": "snapshot-request", "requestedBy": "a", "messageId": "m", "atHlc": 1 }),
        json!({ "type": "snapshot-response", "inReplyTo": "m", "snapshot": {}, "tail": [{}] }),
        json!({ "type": "peer-leave", "peerPublicKey": "a" }),
    ];
    seeds([
        lines.iter().map(Value::to_string).collect::<Vec<_>>().join("\n"),
        "\0\0\0\x02{}\0\0\0\x01".into(),
    ])
}
