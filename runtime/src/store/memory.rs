//! A store that lasts as long as the process.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;

use super::{Batch, KeyValueStore, LogId, LogStore, Pending, StoreError, Stored};

/// Keeps everything in memory, for programs and simulations that need nothing to outlive them.
#[derive(Default)]
pub struct MemoryStore {
    logs: Mutex<Logs>,
    values: Mutex<BTreeMap<Bytes, Bytes>>,
}

#[derive(Default)]
struct Logs {
    records: BTreeMap<LogId, BTreeMap<u64, Bytes>>,
    position: u64,
}

impl LogStore for MemoryStore {
    fn last(&self, log: LogId) -> Pending<'_, Option<Stored>> {
        let logs = self.logs.lock();
        let last = logs.records.get(&log).and_then(BTreeMap::last_key_value);
        ready(Ok(last.map(|(&position, record)| (position, record.clone())))).boxed()
    }

    fn append(&self, log: LogId, prev: u64, record: Bytes) -> Pending<'_, u64> {
        let Logs { records, position } = &mut *self.logs.lock();
        let last = records.get(&log).and_then(|records| records.keys().next_back());
        if last.copied().unwrap_or(0) != prev {
            return ready(Err(StoreError::Fenced)).boxed();
        }
        *position += 1;
        records.entry(log).or_default().insert(*position, record);
        ready(Ok(*position)).boxed()
    }

    fn read(&self, log: LogId, after: u64, through: u64, max_bytes: usize) -> Pending<'_, Vec<Stored>> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        let logs = self.logs.lock();
        for (&position, record) in
            logs.records.get(&log).into_iter().flat_map(|records| records.range(after + 1..))
        {
            if position > through || bytes >= max_bytes {
                break;
            }
            bytes += record.len();
            page.push((position, record.clone()));
        }
        ready(Ok(page)).boxed()
    }

    fn purge(&self, log: LogId, through: u64) -> Pending<'_, ()> {
        let records = &mut self.logs.lock().records;
        let kept = records.remove(&log).unwrap_or_default().split_off(&through.saturating_add(1));
        if !kept.is_empty() {
            records.insert(log, kept);
        }
        ready(Ok(())).boxed()
    }

    fn list(&self, shard: u8) -> Pending<'_, Vec<LogId>> {
        ready(Ok(self.logs.lock().records.keys().copied().filter(|log| log.shard() == shard).collect()))
            .boxed()
    }
}

impl KeyValueStore for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.values.lock().get(key).cloned())
    }

    fn scan(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let values = self.values.lock();
        let pairs = values
            .range(Bytes::copy_from_slice(from.max(prefix))..)
            .take_while(|(key, _)| key.starts_with(prefix));
        Ok(pairs.take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    fn write(&self, batch: Batch) -> BoxFuture<'static, Result<(), StoreError>> {
        let mut values = self.values.lock();
        for (key, value) in batch.into_changes() {
            match value {
                Some(value) => values.insert(key.into(), value.into()),
                None => values.remove(key.as_slice()),
            };
        }
        ready(Ok(())).boxed()
    }
}
