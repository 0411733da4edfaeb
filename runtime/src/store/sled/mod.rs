//! The single-node store.

mod directory;
mod keys;
mod records;
mod writer;

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bytes::Bytes;
use bytesize::ByteSize;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use self::directory::Directory;
#[cfg(feature = "__fuzz")]
pub use self::records::check_bundle;
use self::writer::{Change, Changed, Condition, Job, Writer};
use super::{Batch, KeyValueStore, LogId, LogStore, Pending, StoreError, Stored, Visitor, kv};

/// Logs and values in a data directory, on sled. A write ends only once it is synced to disk.
pub struct SledStore {
    db: sled::Db,
    condition: Arc<Mutex<Condition>>,
    changed: Arc<Changed>,
    exporting: Mutex<()>,
    /// Unbounded, but each room has one append in flight and other callers await their writes.
    jobs: Option<mpsc::Sender<Job>>,
    writer: Option<JoinHandle<()>>,
}

/// The `[store]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StoreSettings {
    /// sled's page cache.
    pub cache_size: ByteSize,
    /// The most live data to hold. The files are larger by sled's overhead.
    pub max_size: ByteSize,
    /// Writes are refused while the disk has less than this free.
    pub min_free_disk: ByteSize,
    /// Acknowledges writes without fsync. They survive a crash of the node but not a power cut.
    pub unsafe_skip_fsync: bool,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            cache_size: ByteSize::mib(16),
            max_size: ByteSize::gib(64),
            min_free_disk: ByteSize::mib(16),
            unsafe_skip_fsync: false,
        }
    }
}

impl SledStore {
    /// Opens the store in `data_dir`, creating it if need be, and locks the directory until dropped.
    pub fn open(data_dir: &Path, settings: &StoreSettings) -> Result<Arc<Self>, StoreError> {
        let directory = Directory::open(data_dir)?;
        let db = open_sled(&directory.sled(), settings)?;
        let condition = Arc::<Mutex<Condition>>::default();
        let writer = Writer::new(db.clone(), directory, settings.clone(), condition.clone())?;
        let changed = writer.changed.clone();
        let (jobs, queue) = mpsc::channel();
        let writer = thread::Builder::new().name("waypost-store".into()).spawn(move || writer.run(&queue))?;
        Ok(Arc::new(Self {
            db,
            condition,
            changed,
            exporting: Mutex::new(()),
            jobs: Some(jobs),
            writer: Some(writer),
        }))
    }

    /// Like [`open`](Self::open), off the calling thread, and waiting up to `patience` for whoever has the directory.
    pub async fn open_when_free(
        data_dir: &Path,
        settings: &StoreSettings,
        patience: Duration,
    ) -> Result<Arc<Self>, StoreError> {
        let started = tokio::time::Instant::now();
        loop {
            let (data_dir, settings) = (data_dir.to_owned(), settings.clone());
            let opened = tokio::task::spawn_blocking(move || Self::open(&data_dir, &settings)).await;
            match opened.map_err(std::io::Error::other)? {
                Err(StoreError::Locked(_)) if started.elapsed() < patience => {
                    tokio::time::sleep(LOCK_RETRY).await
                }
                opened => return opened,
            }
        }
    }

    fn submit(&self, change: Change) -> BoxFuture<'static, Result<(), StoreError>> {
        let (done, outcome) = oneshot::channel();
        if let Some(jobs) = &self.jobs {
            let _ = jobs.send(Job { change, done });
        }
        outcome
            .map(|outcome| outcome.unwrap_or_else(|_| Err(StoreError::Failed("its writer has ended".into()))))
            .boxed()
    }

    /// Reads may wait for the disk or for a batch, so they stay off the workers.
    fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&sled::Db) -> Result<T, StoreError> + Send + 'static,
    ) -> Pending<'static, T> {
        let db = self.db.clone();
        let answer = tokio::task::spawn_blocking(move || query(&db));
        answer.map(|answer| answer.unwrap_or_else(|error| Err(StoreError::Failed(error.to_string())))).boxed()
    }
}

impl LogStore for SledStore {
    fn last(&self, log: LogId) -> Pending<'_, Option<Stored>> {
        let through = self.condition.lock().unsynced_from.get(&log).map_or(u64::MAX, |first| first - 1);
        self.query(move |db| {
            let Some(key) = db.range(keys::records(log, 0, through)).keys().next_back() else {
                return Ok(None);
            };
            let (_, position, _) = keys::parse_piece(&key?)?;
            Ok(records::read(db, log, position, position, 1)?.pop())
        })
    }

    // One process has the directory and one actor has the room, so there is no rival to fence.
    fn append(&self, log: LogId, prev: u64, record: Bytes) -> Pending<'_, u64> {
        let position = prev + 1;
        self.submit(Change::Append { log, position, record }).map(move |done| done.map(|()| position)).boxed()
    }

    fn read(&self, log: LogId, after: u64, through: u64, max_bytes: usize) -> Pending<'_, Vec<Stored>> {
        self.query(move |db| records::read(db, log, after + 1, through, max_bytes))
    }

    fn purge(&self, log: LogId, through: u64) -> Pending<'_, ()> {
        Box::pin(async move {
            let has_more = move |db: &sled::Db| Ok(db.range(keys::records(log, 0, through)).next().is_some());
            while self.query(has_more).await? {
                self.submit(Change::Purge { log, through }).await?;
            }
            Ok(())
        })
    }

    fn list(&self, shard: u8) -> Pending<'_, Vec<LogId>> {
        self.query(move |db| {
            let (mut logs, prefix) = (Vec::new(), [b'l', shard]);
            let mut after = prefix.to_vec();
            while let Some((key, _)) = db.get_gt(&after)?.filter(|(key, _)| key.starts_with(&prefix)) {
                let (log, ..) = keys::parse_piece(&key)?;
                logs.push(log);
                after = keys::piece(log, u64::MAX, u32::MAX).to_vec();
            }
            Ok(logs)
        })
    }

    fn problem(&self) -> Option<String> {
        self.condition.lock().problem.as_ref().map(StoreError::to_string)
    }
}

impl KeyValueStore for SledStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.db.get(keys::value(key))?.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let (wanted, mut pairs, mut evictor) = (keys::value(prefix), Vec::new(), Evictor::default());
        for pair in self.db.range(keys::value(from.max(prefix))..).take(limit) {
            let (key, value) = pair?;
            if !key.starts_with(&wanted) {
                break;
            }
            evictor.note_read(&self.db, &key, value.len())?;
            pairs.push((Bytes::copy_from_slice(&key[1..]), Bytes::copy_from_slice(&value)));
        }
        Ok(pairs)
    }

    fn write(&self, batch: Batch) -> BoxFuture<'static, Result<(), StoreError>> {
        let changes = batch.into_changes().into_iter().map(|(key, value)| (keys::value(&key), value));
        self.submit(Change::Keys(changes.collect()))
    }

    // sled has no snapshots. The keys that change during a scan are read again, all at one moment.
    fn export(&self, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let _alone = self.exporting.lock();
        *self.changed.lock() = Some(Default::default());
        let scanned = kv::scan_all(self, visit);
        let latest: Result<Vec<_>, StoreError> = {
            let mut writer_paused = self.changed.lock();
            let keys = writer_paused.take().into_iter().flatten();
            keys.map(|key| Ok((self.db.get(&key)?, key))).collect()
        };
        scanned.and(latest)?.iter().try_for_each(|(value, key)| visit(&key[1..], value.as_deref()))
    }
}

impl Drop for SledStore {
    fn drop(&mut self) {
        self.jobs = None;
        if let Some(writer) = self.writer.take() {
            let _ = writer.join();
        }
    }
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => Self::Damaged(other.to_string()),
        }
    }
}

fn open_sled(path: &Path, settings: &StoreSettings) -> Result<sled::Db, StoreError> {
    let config = sled::Config::new().path(path).cache_capacity(settings.cache_size.0);
    let mut attempts = 0;
    loop {
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| config.open()));
        match opened.map_err(|_| StoreError::Damaged(format!("sled cannot read {}", path.display())))? {
            // The directory is ours, but sled's background threads keep its own lock a moment after a drop.
            Err(sled::Error::Io(error)) if attempts < 500 && error.to_string().contains("acquire lock") => {
                attempts += 1;
                thread::sleep(LOCK_RETRY);
            }
            Err(error) => return Err(StoreError::Damaged(format!("{}: {error}", path.display()))),
            Ok(db) => return Ok(db),
        }
    }
}

/// sled checks its cache's size only at every 64th access to each of 256 shards, and a scan makes
/// one access for a whole node. Left alone, a long scan would keep a gigabyte of large nodes in memory.
#[derive(Default)]
struct Evictor {
    unpaid_bytes: usize,
}

impl Evictor {
    fn note_read(&mut self, db: &sled::Db, key: &[u8], bytes: usize) -> sled::Result<()> {
        self.unpaid_bytes += bytes;
        for _ in 0..(self.unpaid_bytes / 1024).min(64) {
            db.contains_key(key)?;
        }
        self.unpaid_bytes %= 1024;
        Ok(())
    }
}

const LOCK_RETRY: Duration = Duration::from_millis(20);
