//! Takes over a room's log and rebuilds the room from it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::{Reader, Record, VERSION};
use crate::runtime::Core;
use crate::store::StoreError;
use crate::{Room, RoomError, RoomId, RoomKind};

/// A room as its log left it.
pub(crate) struct Opened {
    pub(crate) room: Box<dyn Room>,
    /// The empty record that would come next.
    pub(crate) next: Record,
    /// The weight of what was read after the checkpoint.
    pub(crate) since_checkpoint: u64,
}

/// Fails with [`StoreError::Fenced`] if the log has been written at a later epoch than `epoch`.
pub(crate) async fn open(
    core: &Core,
    kind: &RoomKind,
    id: &RoomId,
    epoch: u64,
) -> Result<Opened, StoreError> {
    let mut room = guarded(|| Ok((kind.create)(id.key())))?;
    let Some(retention) = kind.retention else {
        return Ok(Opened { room, next: Record::default(), since_checkpoint: 0 });
    };
    let _turn = core.openings.acquire().await;
    let next = take_over(core, id, epoch, retention).await?;

    let mut since_checkpoint = 0;
    let mut reader = match next.checkpoint_after {
        _ if next.first.seq == 0 => return Ok(Opened { room, next, since_checkpoint }),
        Some(after) => Reader::new(core.logs.clone(), id.log(), after, next.prev),
        None => Reader::new(core.logs.clone(), id.log(), next.base, next.prev).needing_from(next.kept.seq),
    };
    while let Some(page) = reader.next_page().await? {
        for (_, record) in page {
            guarded(|| match &record.checkpoint {
                Some(checkpoint) => room.restore(checkpoint),
                None => {
                    since_checkpoint += record.end().offset - record.first.offset + RECORD_WEIGHT;
                    // On top of a checkpoint, even an entry that was trimmed since has changed the state.
                    let from = if next.checkpoint_after.is_some() { 0 } else { next.kept.seq };
                    record
                        .into_entries()
                        .filter(|entry| entry.mark().seq >= from)
                        .try_for_each(|entry| room.apply(&entry))
                }
            })?;
        }
    }
    Ok(Opened { room, next, since_checkpoint })
}

/// A room in use says so in its log this often, so that a crash cannot make it look abandoned.
pub(crate) fn touch_interval(retention: Duration) -> Duration {
    (retention / 8).max(Duration::from_secs(1))
}

pub(crate) fn is_expired(last: &Record, retention: Duration, unix_millis: u64) -> bool {
    let unused = Duration::from_millis(unix_millis.saturating_sub(last.used_at));
    unused > retention.saturating_add(touch_interval(retention))
}

/// In a cluster this appends a fence: its success proves that the read before it was current, and
/// that no earlier owner can append again.
async fn take_over(core: &Core, id: &RoomId, epoch: u64, retention: Duration) -> Result<Record, StoreError> {
    loop {
        let mut next = match core.logs.last(id.log()).await? {
            Some((position, bytes)) => Record::parse(bytes)?.successor(position),
            None => Record { room: id.name().to_owned(), ..Record::default() },
        };
        if next.epoch > epoch {
            return Err(StoreError::Fenced);
        }
        (next.version, next.epoch) = (VERSION, epoch);
        if next.first.seq == 0 || is_expired(&next, retention, core.env.unix_millis()) {
            next.bury_predecessors();
        }
        if !core.is_fenced {
            return Ok(next);
        }
        match core.logs.append(id.log(), next.prev, next.to_bytes()).await {
            Ok(position) => return Ok(next.successor(position)),
            Err(StoreError::Fenced) => {}
            Err(error) => return Err(error),
        }
    }
}

/// A log that its own room cannot read would fail every restart, so it counts as damage.
fn guarded<T>(step: impl FnOnce() -> Result<T, RoomError>) -> Result<T, StoreError> {
    let outcome = catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|_| Err("it panicked".into()));
    outcome.map_err(|error| StoreError::Damaged(format!("the room cannot load its log: {error}")))
}

/// What reading a record costs beyond its entries.
pub(crate) const RECORD_WEIGHT: u64 = 1024;
