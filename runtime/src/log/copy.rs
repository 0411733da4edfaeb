//! Moves whole logs between stores, whose positions differ.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::{Reader, Record};
use crate::store::{LogId, LogStore, StoreError};
use crate::{Mark, RoomId};

/// What [`copy_logs`] did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CopyReport {
    /// Rooms whose logs were copied.
    pub rooms: u64,
    /// Entries in those logs.
    pub entries: u64,
    /// Rooms that an earlier run had copied.
    pub already_there: u64,
    /// Rooms that have another log in the target. Both logs are left as they were.
    pub conflicts: Vec<RoomId>,
}

/// Copies every room's log into a store that lacks it, as when one node grows into a cluster.
///
/// The target's nodes may be running: a room waits until its copy is whole. A run that was
/// interrupted is finished by running it again.
pub async fn copy_logs(
    source: Arc<dyn LogStore>,
    target: Arc<dyn LogStore>,
) -> Result<CopyReport, StoreError> {
    let (mut logs, mut report) = (Vec::new(), CopyReport::default());
    for shard in 0..=u8::MAX {
        logs.extend(source.list(shard).await?);
    }
    let mut copies =
        stream::iter(logs).map(|log| copy_log(&source, &target, log)).buffer_unordered(64).boxed();
    while let Some(outcome) = copies.try_next().await? {
        match outcome {
            Outcome::Copied(entries) => {
                (report.rooms, report.entries) = (report.rooms + 1, report.entries + entries)
            }
            Outcome::AlreadyThere => report.already_there += 1,
            Outcome::Conflict(room) => report.conflicts.push(room),
            Outcome::Empty => {}
        }
    }
    Ok(report)
}

enum Outcome {
    Copied(u64),
    AlreadyThere,
    Conflict(RoomId),
    Empty,
}

/// Marks all but the last record of a copy. No node has a later epoch, so none opens the room.
const INCOMPLETE: u64 = u64::MAX;

async fn copy_log(
    source: &Arc<dyn LogStore>,
    target: &Arc<dyn LogStore>,
    log: LogId,
) -> Result<Outcome, StoreError> {
    let Some(original) = Live::find(source, log).await? else { return Ok(Outcome::Empty) };
    loop {
        let last = target
            .last(log)
            .await?
            .map(|(position, bytes)| Ok::<_, StoreError>((position, Record::parse(bytes)?)))
            .transpose()?;
        let (base, epoch) = last.as_ref().map_or((0, 0), |(position, record)| (*position, record.epoch));
        if let Some((position, last)) =
            last.filter(|(_, last)| last.end().seq > 0 && last.epoch != INCOMPLETE)
        {
            let is_same = original.is_start_of(&Live { store: target.clone(), log, position, last }).await?;
            return Ok(if is_same {
                Outcome::AlreadyThere
            } else {
                Outcome::Conflict(RoomId::from_name(&original.last.room))
            });
        }
        match original.write_to(&**target, base, if epoch == INCOMPLETE { 0 } else { epoch }).await {
            // A node opened the empty room just then, or an append was answered too late.
            Err(StoreError::Fenced) => {}
            outcome => {
                return outcome.map(|()| Outcome::Copied(original.last.end().seq - original.last.kept.seq));
            }
        }
    }
}

/// Rewrites a log's records, in order, for other positions.
pub(crate) struct Rebase {
    base: u64,
    checkpoint_after: Option<u64>,
}

impl Rebase {
    pub(crate) fn onto(base: u64) -> Self {
        Self { base, checkpoint_after: None }
    }

    pub(crate) fn apply(&mut self, record: Record, prev: u64, epoch: u64) -> Record {
        self.checkpoint_after = record.checkpoint.as_ref().map(|_| prev).or(self.checkpoint_after);
        Record { epoch, prev, base: self.base, checkpoint_after: self.checkpoint_after, ..record }
    }
}

/// A log that holds entries.
pub(crate) struct Live {
    store: Arc<dyn LogStore>,
    log: LogId,
    pub(super) position: u64,
    last: Record,
}

impl Live {
    pub(crate) async fn find(store: &Arc<dyn LogStore>, log: LogId) -> Result<Option<Self>, StoreError> {
        let Some((position, bytes)) = store.last(log).await? else { return Ok(None) };
        let last = Record::parse(bytes)?;
        Ok((last.end().seq > 0 && last.epoch != INCOMPLETE).then(|| Self {
            store: store.clone(),
            log,
            position,
            last,
        }))
    }

    /// Where its live part starts.
    pub(crate) fn start(&self) -> (u64, Mark) {
        (self.last.base, self.last.kept)
    }

    pub(crate) fn reader(&self) -> Reader {
        Reader::new(self.store.clone(), self.log, self.last.base, self.position)
            .needing_from(self.last.kept.seq)
    }

    async fn write_to(&self, target: &dyn LogStore, base: u64, final_epoch: u64) -> Result<(), StoreError> {
        let (mut reader, mut prev, mut rebase) = (self.reader(), base, Rebase::onto(base));
        while let Some(page) = reader.next_page().await? {
            for (position, record) in page {
                let epoch = if position == self.position { final_epoch } else { INCOMPLETE };
                let record = rebase.apply(record, prev, epoch);
                prev = target.append(self.log, prev, record.to_bytes()).await?;
            }
        }
        Ok(())
    }

    /// Judges by this log's last entry, which names its author and so is unlike any other's.
    async fn is_start_of(&self, other: &Self) -> Result<bool, StoreError> {
        let seq = self.last.end().seq - 1;
        Ok(other.last.end() >= self.last.end()
            && (seq < other.last.kept.seq || self.entry(seq).await? == other.entry(seq).await?))
    }

    async fn entry(&self, seq: u64) -> Result<Option<super::StoredEntry>, StoreError> {
        let mut reader = self.reader();
        while let Some(page) = reader.next_page().await? {
            if let Some(entry) = page
                .into_iter()
                .flat_map(|(_, record)| record.into_entries())
                .find(|entry| entry.mark().seq == seq)
            {
                return Ok(Some(entry.stored));
            }
        }
        Ok(None)
    }
}
