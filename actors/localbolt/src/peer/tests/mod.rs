//! A session against a scripted other side, with a paused clock. Real channels are in the program's tests.

mod conformance;
mod handshake;
mod transfers;

use std::io;
use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::{Mutex, mpsc};
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Close, DataChannel, Message, Runtime};

use super::crypto::{BoxKey, KeyPair, decode, encode};
use super::session::{self, Connection, Host};
use super::{Device, Dialect, Error, Identity, Keyring, PeerOptions, Scope, Session, wire};

/// The other side of a session.
struct Script {
    dialect: Dialect,
    key: BoxKey,
    identity: Identity,
    /// That of the side under test.
    their_identity: Identity,
    frames: mpsc::Sender<Message>,
    heard: mpsc::Receiver<Message>,
    starting: Option<tokio::task::JoinHandle<Result<Session, Error>>>,
    _runtime: Runtime,
}

impl Script {
    fn open(dialect: Dialect, change: impl FnOnce(&mut PeerOptions)) -> Self {
        let runtime = Runtime::builder().workers(0).start(Arc::new(MemoryStore::default())).unwrap();
        let (mut options, identity, their_identity) =
            (PeerOptions::default(), Identity::generate(), Identity::generate());
        change(&mut options);
        let (ours, theirs) = (KeyPair::generate(), KeyPair::generate());
        let ((frames, inbox), (outbox, heard)) = (mpsc::channel(1000), mpsc::channel(1000));
        let connection = Connection {
            channel: Arc::new(Wire { inbox: Mutex::new(inbox), outbox }),
            key: BoxKey::agree(&theirs, ours.public).unwrap(),
            max_frame_bytes: 262_144,
            slot: None,
        };
        let (keyring, supervisor) = (Keyring::in_memory(), runtime.supervisor("test"));
        let host = Host { identity: their_identity.clone(), keyring, options, supervisor };
        let device = Device::new(identity.code(), &Value::Null, &Value::Null, Scope::Local);
        let starting = Some(tokio::spawn(async move { session::start(&host, device, connection).await }));
        let key = BoxKey::agree(&ours, theirs.public).unwrap();
        Self { dialect, key, identity, their_identity, frames, heard, starting, _runtime: runtime }
    }

    /// Both sides have said HELLO, ours with these members changed.
    async fn ready(dialect: Dialect, hello: Value, change: impl FnOnce(&mut PeerOptions)) -> (Self, Session) {
        let mut script = Self::open(dialect, change);
        script.say(script.hello(hello));
        let session = script.starting.take().unwrap().await.unwrap().unwrap();
        assert_eq!(script.hear().await["type"], "hello");
        (script, session)
    }

    fn hello(&self, changes: Value) -> String {
        let key = self.identity.public_key().to_string();
        let hello = json!({
            "type": "hello", "capabilities": ["bolt.file-hash", "bolt.profile-envelope-v1"],
            "version": 1, "identityPublicKey": key,
            "boltVersion": 1, "identityKey": key, "encoding": "json-envelope-v1",
        });
        self.first_frame(with(hello, changes))
    }

    fn first_frame(&self, inner: impl ToString) -> String {
        match self.dialect {
            Dialect::Web => {
                json!({ "type": "hello", "payload": self.seal(inner.to_string().as_bytes()) }).to_string()
            }
            Dialect::Core => self.envelope(inner),
        }
    }

    fn envelope(&self, inner: impl ToString) -> String {
        let (inner, outside) =
            (inner.to_string(), json!({ "type": "profile-envelope", "version": 1, "encoding": "base64" }));
        match self.dialect {
            Dialect::Web => with(outside, json!({ "payload": self.seal(inner.as_bytes()) })).to_string(),
            Dialect::Core => wire::core_envelope(&self.key, &inner),
        }
    }

    fn seal(&self, bytes: &[u8]) -> String {
        encode(&self.key.seal(bytes))
    }

    /// A chunk of the file "abcdef", which has three of two bytes each.
    fn chunk(&self, index: usize, changes: Value) -> Value {
        let bytes = &b"abcdefgh"[2 * index..][..2];
        let chunk = json!({ "type": "file-chunk", "chunkIndex": index, "chunk": self.seal(bytes), "payload": encode(bytes) });
        with(with(offer(json!({})), chunk), changes)
    }

    fn say(&self, frame: impl Into<Message>) {
        self.frames.try_send(frame.into()).unwrap();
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

/// `value` with these members set, or removed where they are `null`.
fn with(mut value: Value, changes: Value) -> Value {
    let members = value.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, member| !member.is_null());
    value
}

struct Wire {
    inbox: Mutex<mpsc::Receiver<Message>>,
    outbox: mpsc::Sender<Message>,
}

impl DataChannel for Wire {
    fn handle_answer(&self, _: &str) {}

    fn handle_candidate(&self, _: &str) {}

    fn opened(&self) -> BoxFuture<'_, Result<usize, Close>> {
        Box::pin(ready(Ok(262_144)))
    }

    fn send(&self, message: Message) -> io::Result<()> {
        self.outbox.try_send(message).map_err(io::Error::other)
    }

    fn writable(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }

    fn drained(&self) -> BoxFuture<'_, Result<(), Close>> {
        Box::pin(ready(Ok(())))
    }

    fn recv(&self) -> BoxFuture<'_, Result<Message, Close>> {
        Box::pin(async { self.inbox.lock().await.recv().await.ok_or(Close::new(Close::NORMAL, "")) })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }
}
