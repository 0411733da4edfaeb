//! A room that does as its messages say, and a store that can be stalled or made to fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use waypost_runtime::store::{LogId, LogStore, MemoryStore, Pending, StoreError, Stored};
use waypost_runtime::{
    Bytes, Entry, Env, LocalClient, MemberId, Message, Room, RoomContext, RoomError, RoomId, RoomKind,
    Runtime,
};

pub(crate) const RETENTION: Duration = Duration::from_secs(8000);

#[derive(Default)]
struct Puppet {
    entries: u64,
    /// Entries that this machine read from the log.
    loaded: u64,
    panics_in_timer: bool,
}

impl Room for Puppet {
    fn handle_message(&mut self, cx: &mut RoomContext, member: MemberId, message: Message) {
        match message.as_text().unwrap() {
            "panic" => panic!("injected"),
            "count" => cx.send(member, format!("{} entries", self.entries)),
            "loaded" => cx.send(member, self.loaded.to_string()),
            "replay" => cx.replay(member, ""),
            "trim" => cx.trim(cx.log_end()),
            "alarm" => cx.set_timer(Some(cx.now() + Duration::from_secs(60))),
            text if text.starts_with("say") => cx.broadcast(Some(member), message),
            _ => match cx.publish(message, "") {
                Ok(_) => self.entries += 1,
                Err(full) => cx.send(member, full.to_string()),
            },
        }
    }

    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        if hello != "stranger" {
            cx.admit(member, hello.clone());
            self.handle_rejoin(cx, member, hello);
        }
    }

    fn handle_rejoin(&mut self, cx: &mut RoomContext, _: MemberId, ticket: Bytes) {
        if ticket == "cursed" {
            self.panics_in_timer = true;
            cx.set_timer(Some(cx.now() + Duration::from_secs(1)));
        }
    }

    fn handle_request(&mut self, cx: &mut RoomContext, request: Bytes) -> Bytes {
        assert_ne!(request, "panic");
        cx.append(request, "").unwrap();
        self.entries += 1;
        self.entries.to_string().into()
    }

    fn handle_timer(&mut self, cx: &mut RoomContext) {
        assert!(!self.panics_in_timer, "injected");
        cx.broadcast(None, "ring");
    }

    fn apply(&mut self, _: &Entry) -> Result<(), RoomError> {
        (self.entries, self.loaded) = (self.entries + 1, self.loaded + 1);
        Ok(())
    }

    fn checkpoint(&self) -> Option<Bytes> {
        Some(self.entries.to_string().into())
    }

    fn restore(&mut self, checkpoint: &Bytes) -> Result<(), RoomError> {
        self.entries = str::from_utf8(checkpoint)?.parse()?;
        Ok(())
    }
}

pub(crate) fn puppets() -> RoomKind {
    RoomKind::new("puppet", |_| Puppet::default()).durable(RETENTION)
}

pub(crate) fn room(key: &str) -> RoomId {
    RoomId::new("puppet", key)
}

pub(crate) fn start(kind: RoomKind, store: Arc<dyn LogStore>) -> Runtime {
    Runtime::builder().workers(0).env(Env::simulated(1 << 40)).room(kind).start(store).unwrap()
}

pub(crate) fn setup() -> (Runtime, Arc<FickleStore>) {
    let store = Arc::new(FickleStore::default());
    (start(puppets(), store.clone()), store)
}

pub(crate) fn join<const N: usize>(runtime: &Runtime, key: &str) -> [LocalClient; N] {
    std::array::from_fn(|_| runtime.join(&room(key), "").unwrap())
}

/// What a client gets before everything has come to rest; a close is its code.
pub(crate) async fn heard(client: &LocalClient) -> Vec<String> {
    let mut heard = Vec::new();
    while let Ok(next) = tokio::time::timeout(Duration::from_millis(500), client.recv()).await {
        match next {
            Ok(message) => heard.push(message.as_text().unwrap().to_owned()),
            Err(close) => return [heard, vec![close.code().to_string()]].concat(),
        }
    }
    heard
}

pub(crate) async fn say(client: &LocalClient, messages: &[&str]) {
    for message in messages {
        assert!(client.send(*message).await);
    }
}

pub(crate) async fn pass(duration: Duration) {
    tokio::time::sleep(duration).await;
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mood {
    #[default]
    Working,
    Stalled,
    /// Rooms cannot finish loading.
    Absent,
    Full,
}

#[derive(Default)]
pub(crate) struct FickleStore {
    pub(crate) inner: MemoryStore,
    pub(crate) mood: watch::Sender<Mood>,
    pub(crate) appends: AtomicUsize,
    /// Rooms that have begun to load.
    pub(crate) openings: AtomicUsize,
}

impl FickleStore {
    pub(crate) async fn records(&self) -> Vec<(LogId, Stored)> {
        let mut records = Vec::new();
        for shard in 0..=u8::MAX {
            for log in self.list(shard).await.unwrap() {
                records.extend(
                    self.read(log, 0, u64::MAX, usize::MAX)
                        .await
                        .unwrap()
                        .into_iter()
                        .map(|stored| (log, stored)),
                );
            }
        }
        records
    }
}

impl LogStore for FickleStore {
    fn append(&self, log: LogId, prev: u64, record: Bytes) -> Pending<'_, u64> {
        Box::pin(async move {
            let mood = *self.mood.subscribe().wait_for(|mood| *mood != Mood::Stalled).await.unwrap();
            self.appends.fetch_add(1, Ordering::Relaxed);
            tokio::task::yield_now().await;
            if mood == Mood::Full {
                Err(StoreError::Full("injected".into()))
            } else {
                self.inner.append(log, prev, record).await
            }
        })
    }

    fn last(&self, log: LogId) -> Pending<'_, Option<Stored>> {
        Box::pin(async move {
            self.openings.fetch_add(1, Ordering::Relaxed);
            drop(self.mood.subscribe().wait_for(|mood| *mood != Mood::Absent).await);
            self.inner.last(log).await
        })
    }

    fn read(&self, log: LogId, after: u64, through: u64, max_bytes: usize) -> Pending<'_, Vec<Stored>> {
        self.inner.read(log, after, through, max_bytes)
    }

    fn purge(&self, log: LogId, through: u64) -> Pending<'_, ()> {
        self.inner.purge(log, through)
    }

    fn list(&self, shard: u8) -> Pending<'_, Vec<LogId>> {
        self.inner.list(shard)
    }
}
