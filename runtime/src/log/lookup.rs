//! Finds single entries in a log without reading all of it.

use std::collections::BTreeSet;

use super::{Entry, Mark, Record};
use crate::store::{LogId, LogStore, StoreError};
use crate::{RoomId, Runtime};

impl Runtime {
    /// The entries at these places in a room's log, in log order, read straight from the store.
    ///
    /// The marks must come from the room after their entries were stored, as in an answer. Entries
    /// that have been trimmed may be left out. Nothing limits the bytes read but the caller.
    pub async fn read_entries(&self, room: &RoomId, marks: &[Mark]) -> Result<Vec<Entry>, StoreError> {
        let (store, log) = (&*self.core.logs, room.log());
        let (head, last) = store.last(log).await?.ok_or_else(missing)?;
        let last = Record::parse(last)?;
        let (mut after, kept) = (last.base, last.kept);
        let mut wanted: BTreeSet<u64> =
            marks.iter().filter(|mark| **mark >= kept).map(|mark| mark.seq).collect();
        let newest: Vec<_> = last.into_entries().filter(|entry| wanted.remove(&entry.mark().seq)).collect();

        let mut found = Vec::new();
        while let Some(&seq) = wanted.first() {
            after = position_before(store, log, seq, after, head).await?;
            let max_bytes = if wanted.len() > 1 { PAGE_BYTES } else { 1 };
            for (position, bytes) in store.read(log, after, head, max_bytes).await? {
                found.extend(
                    Record::parse(bytes)?.into_entries().filter(|entry| wanted.remove(&entry.mark().seq)),
                );
                after = position;
            }
            if wanted.contains(&seq) {
                return Err(missing());
            }
        }
        found.extend(newest);
        Ok(found)
    }
}

/// Bisects `low + 1 ..= high` for the record that holds entry `seq`. It tries the first record
/// first, as entries are mostly read in runs.
async fn position_before(
    store: &dyn LogStore,
    log: LogId,
    seq: u64,
    mut low: u64,
    mut high: u64,
) -> Result<u64, StoreError> {
    let mut probe = low;
    while low < high {
        let next = store.read(log, probe, high, 1).await?.into_iter().next();
        match next
            .map(|(position, bytes)| Record::parse(bytes).map(|record| (position, record)))
            .transpose()?
        {
            Some((position, record)) if record.end().seq <= seq => low = position,
            Some((position, record)) if record.first.seq <= seq => return Ok(position - 1),
            _ => high = probe,
        }
        probe = low.midpoint(high);
    }
    Err(missing())
}

fn missing() -> StoreError {
    StoreError::Damaged("a log lacks an entry that its room named".into())
}

const PAGE_BYTES: usize = 128 * 1024;
