//! A session against a scripted other side, with a paused clock. Real channels are in the program's tests.

mod conformance;
mod handshake;
mod limits;
mod transfers;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::crypto::{decode, encode};
use super::script::{Script, with};
use super::{Dialect, PeerOptions, Session};

impl Script {
    /// Both sides have said HELLO, ours with these members changed.
    async fn ready(dialect: Dialect, hello: Value, change: impl FnOnce(&mut PeerOptions)) -> (Self, Session) {
        let mut script = Self::open(dialect, change);
        script.say(script.hello(hello));
        let session = script.starting.take().unwrap().await.unwrap().unwrap();
        assert_eq!(script.hear().await["type"], "hello");
        (script, session)
    }

    /// A chunk of the file "abcdef", which has three of two bytes each.
    fn chunk(&self, index: usize, changes: Value) -> Value {
        let bytes = &b"abcdefgh"[2 * index..][..2];
        let chunk = json!({ "type": "file-chunk", "chunkIndex": index, "chunk": self.seal(bytes), "payload": encode(bytes) });
        with(with(offer(json!({})), chunk), changes)
    }

    fn tell(&self, inner: Value) {
        self.say(self.envelope(inner));
    }

    /// The next message, out of its envelope if it has one. Both must be canonical.
    async fn hear(&mut self) -> Value {
        let parse = |text: &[u8]| {
            let value: Value = serde_json::from_slice(text).unwrap();
            let mut sorted = value.clone();
            sorted.sort_all_objects();
            assert_eq!(sorted.to_string().as_bytes(), text);
            value
        };
        let frame = parse(self.heard.recv().await.unwrap().as_bytes());
        let parts =
            ["payload", "nonce", "ciphertext"].iter().filter_map(|name| decode(frame[name].as_str()?));
        self.key.open(parts.flatten().collect()).map_or(frame, |inner| parse(&inner))
    }

    async fn error_code(&mut self) -> String {
        loop {
            if let Some(code) = self.hear().await["code"].as_str() {
                return code.into();
            }
        }
    }
}

const ID: &str = "00112233445566778899aabbccddeeff";

fn offer(changes: Value) -> Value {
    let offer = json!({
        "type": "file-offer", "transferId": ID, "filename": "f", "size": 6, "fileSize": 6, "totalChunks": 3,
        "chunkSize": 2, "fileHash": hex::encode(Sha256::digest("abcdef")),
    });
    with(offer, changes)
}
