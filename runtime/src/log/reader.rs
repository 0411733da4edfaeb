//! Reads a stretch of a log a page at a time, and never steps over a hole.

use std::sync::Arc;

use super::Record;
use crate::store::{LogId, LogStore, StoreError};

pub(crate) struct Reader {
    store: Arc<dyn LogStore>,
    log: LogId,
    after: u64,
    through: u64,
    /// Until the first record is read: the earliest entry needed, if those before it may be purged.
    needs_from: Option<u64>,
}

impl Reader {
    /// Reads every record in `after + 1 ..= through`.
    pub(crate) fn new(store: Arc<dyn LogStore>, log: LogId, after: u64, through: u64) -> Self {
        Self { store, log, after, through, needs_from: None }
    }

    /// Accepts that records are missing at the start, as long as entry `seq` is still there.
    pub(crate) fn needing_from(self, seq: u64) -> Self {
        Self { needs_from: Some(seq), ..self }
    }

    /// The next records with their positions; `None` at the end.
    pub(crate) async fn next_page(&mut self) -> Result<Option<Vec<(u64, Record)>>, StoreError> {
        if self.after >= self.through {
            return Ok(None);
        }
        let stored = self.store.read(self.log, self.after, self.through, PAGE_BYTES).await?;
        if stored.is_empty() {
            return Err(self.hole());
        }
        let mut page = Vec::with_capacity(stored.len());
        for (position, bytes) in stored {
            let record = Record::parse(bytes)?;
            let starts_in_time = self.needs_from.take().is_some_and(|seq| record.first.seq <= seq);
            if record.prev != self.after && !starts_in_time {
                return Err(self.hole());
            }
            self.after = position;
            page.push((position, record));
        }
        Ok(Some(page))
    }

    fn hole(&self) -> StoreError {
        StoreError::Damaged(format!("a log lacks the record after position {}", self.after))
    }
}

const PAGE_BYTES: usize = 128 * 1024;
