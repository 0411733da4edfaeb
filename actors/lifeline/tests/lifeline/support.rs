use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;
use tokio::task::JoinHandle;
use waypost_lifeline::{
    Address, Client, DEFAULT_TTL, Endpoint, EndpointOptions, Error, Event, Identity, Message, Payload,
    Reason, Relay, RelaySettings,
};
use waypost_runtime::store::{Kv, SledStore, StoreSettings};
use waypost_runtime::{Env, LocalClient, Peer, Runtime};

pub(crate) const START: u64 = 1_800_000_000_000;
pub(crate) const DAY: u64 = 24 * 60 * 60 * 1000;
const PATIENCE: Duration = Duration::from_secs(120);

/// A runtime with a relay, whose clock starts at [`START`].
pub(crate) struct Node {
    pub(crate) runtime: Runtime,
    pub(crate) store: Arc<SledStore>,
    pub(crate) relay: Relay,
    settings: RelaySettings,
    directory: TempDir,
}

impl Node {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(configure: impl FnOnce(&mut RelaySettings)) -> Self {
        Self::in_directory(TempDir::new().unwrap(), configure)
    }

    pub(crate) fn in_directory(directory: TempDir, configure: impl FnOnce(&mut RelaySettings)) -> Self {
        let mut settings = RelaySettings::default();
        configure(&mut settings);
        let store = SledStore::open(directory.path(), &StoreSettings::default()).unwrap();
        Self::start(store, settings, directory, START)
    }

    /// Stops every actor, and starts again on the same store with the clock at `now`.
    pub(crate) async fn restart_at(self, now: u64) -> Self {
        self.runtime.shutdown().await;
        Self::start(self.store, self.settings, self.directory, now)
    }

    fn start(store: Arc<SledStore>, settings: RelaySettings, directory: TempDir, now: u64) -> Self {
        let builder = Runtime::builder().workers(0).env(Env::simulated(now)).rooms(Relay::rooms(&settings));
        let runtime = builder.start(store.clone()).unwrap();
        Self { relay: Relay::start(&runtime, settings.clone()).unwrap(), runtime, store, settings, directory }
    }

    pub(crate) fn kv(&self, identity: &Identity) -> Kv {
        Kv::new(self.store.clone(), &identity.fingerprint().to_string())
    }

    pub(crate) fn endpoint(&self, identity: &Identity) -> Endpoint {
        Endpoint::start(&self.runtime, self.kv(identity), identity.clone(), EndpointOptions::default())
    }

    pub(crate) fn socket(&self) -> LocalClient {
        self.runtime.connect(&self.relay.endpoint(), &peer()).unwrap()
    }

    pub(crate) async fn client(&self) -> Client {
        Client::connect(&self.relay, "wss://relay.test:443/mesh").await.unwrap()
    }

    /// Links this relay to `other` until the task is aborted or either side closes.
    pub(crate) fn link(&self, other: &Self) -> JoinHandle<()> {
        let (ours, theirs) = (self.relay.clone(), other.relay.clone());
        tokio::spawn(async move { drop(ours.link(&theirs, "").await) })
    }

    /// What the relay delivers to `owner` before it says that it has caught up.
    pub(crate) async fn held_for(&self, owner: &Identity) -> Vec<Message> {
        let mut client = self.client().await;
        client.collect(owner).await.unwrap();
        backlog(&mut client).await
    }

    /// The sum of the metric's series that contain `pattern`.
    pub(crate) fn metric(&self, pattern: &str) -> u64 {
        let text = self.runtime.metrics().render();
        let lines = text.lines().filter(|line| !line.starts_with('#') && line.contains(pattern));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }
}

fn peer() -> Peer {
    Peer::new("127.0.0.1:0".parse().unwrap(), "/mesh")
}

pub(crate) fn people<const N: usize>() -> [Identity; N] {
    std::array::from_fn(|_| Identity::generate())
}

pub(crate) fn text(content: &str) -> Payload {
    Payload::text(content).unwrap()
}

pub(crate) fn letter(from: &Identity, to: &Identity, content: &str) -> Message {
    from.seal(&to.box_key(), &text(content), START, DEFAULT_TTL).unwrap()
}

pub(crate) async fn say(from: &Endpoint, to: Address, content: &str) -> Message {
    from.seal(to, text(content), DEFAULT_TTL).await.unwrap()
}

pub(crate) fn json(message: &Message) -> Value {
    message.as_json().parse().unwrap()
}

pub(crate) fn edited(message: &Message, field: &str, value: impl Into<Value>) -> Message {
    let mut json = json(message);
    json[field] = value.into();
    Message::parse(&json.to_string()).unwrap()
}

pub(crate) fn ids(messages: &[Message]) -> Vec<waypost_lifeline::MessageId> {
    messages.iter().map(Message::id).collect()
}

#[track_caller]
pub(crate) fn reason<T: std::fmt::Debug>(outcome: Result<T, impl Into<Error>>) -> Reason {
    outcome.map_err(Into::into).unwrap_err().refusal().expect("a refusal").reason()
}

pub(crate) async fn soon<T>(step: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, step).await.expect("waited too long")
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// The messages up to the next `CaughtUp` or `Synced`.
pub(crate) async fn backlog(client: &mut Client) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Event::Message(message) = soon(client.next()).await.unwrap() {
        messages.push(message);
    }
    messages
}

pub(crate) async fn next_message(client: &mut Client) -> Message {
    loop {
        if let Event::Message(message) = soon(client.next()).await.unwrap() {
            return message;
        }
    }
}

/// Sends without waiting for each answer, then checks that all were stored.
pub(crate) async fn send_all(client: &mut Client, messages: &[Message]) {
    for message in messages {
        client.submit(message.as_json()).await.unwrap();
    }
    for message in messages {
        let event = soon(client.next()).await.unwrap();
        assert!(matches!(event, Event::Answer(Ok(receipt)) if receipt.id == Some(message.id())), "{event:?}");
    }
}
