//! A scripted other side of a session, for tests and the fuzzer.

use std::io;
use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use serde_json::{Value, json};
use tokio::sync::{Mutex, mpsc};
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Close, DataChannel, Message, Runtime};

use super::crypto::{BoxKey, KeyPair, encode};
use super::session::{self, Connection, Host};
use super::{Device, Dialect, Error, Identity, Keyring, PeerOptions, Scope, Session, wire};

#[allow(dead_code, reason = "tests and the fuzzer use different parts")]
pub(super) struct Script {
    pub(super) dialect: Dialect,
    pub(super) key: BoxKey,
    pub(super) identity: Identity,
    /// That of the side under test.
    pub(super) their_identity: Identity,
    pub(super) frames: mpsc::Sender<Message>,
    pub(super) heard: mpsc::Receiver<Message>,
    pub(super) starting: Option<tokio::task::JoinHandle<Result<Session, Error>>>,
    pub(super) runtime: Runtime,
}

impl Script {
    pub(super) fn open(dialect: Dialect, change: impl FnOnce(&mut PeerOptions)) -> Self {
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
        Self { dialect, key, identity, their_identity, frames, heard, starting, runtime }
    }

    pub(super) fn hello(&self, changes: Value) -> String {
        let key = self.identity.public_key().to_string();
        let hello = json!({
            "type": "hello", "capabilities": ["bolt.file-hash", "bolt.profile-envelope-v1"],
            "version": 1, "identityPublicKey": key,
            "boltVersion": 1, "identityKey": key, "encoding": "json-envelope-v1",
        });
        self.first_frame(with(hello, changes))
    }

    pub(super) fn first_frame(&self, inner: impl ToString) -> String {
        match self.dialect {
            Dialect::Web => {
                json!({ "type": "hello", "payload": self.seal(inner.to_string().as_bytes()) }).to_string()
            }
            Dialect::Core => self.envelope(inner),
        }
    }

    pub(super) fn envelope(&self, inner: impl ToString) -> String {
        let (inner, outside) =
            (inner.to_string(), json!({ "type": "profile-envelope", "version": 1, "encoding": "base64" }));
        match self.dialect {
            Dialect::Web => with(outside, json!({ "payload": self.seal(inner.as_bytes()) })).to_string(),
            Dialect::Core => wire::core_envelope(&self.key, &inner),
        }
    }

    pub(super) fn seal(&self, bytes: &[u8]) -> String {
        encode(&self.key.seal(bytes))
    }

    pub(super) fn say(&self, frame: impl Into<Message>) {
        self.frames.try_send(frame.into()).unwrap();
    }
}

/// `value` with these members set, or removed where they are `null`.
pub(super) fn with(mut value: Value, changes: Value) -> Value {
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
