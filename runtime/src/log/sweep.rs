//! Frees what rooms no longer need: expired logs, and records that were trimmed or buried.

use std::sync::Arc;
use std::time::Duration;

use super::{Reader, Record, is_expired};
use crate::RoomId;
use crate::env::millis;
use crate::room::Event;
use crate::runtime::Core;
use crate::store::{LogId, StoreError};

/// Visits each of this node's shards once per `interval`, for ever.
pub(crate) async fn sweep_forever(core: Arc<Core>, interval: Duration) -> Result<(), StoreError> {
    for shard in (0..=u8::MAX).cycle() {
        tokio::time::sleep(interval / 256).await;
        if let Err(error) = sweep(&core, shard).await {
            tracing::warn!(shard, %error, "could not sweep a shard");
        }
    }
    Ok(())
}

async fn sweep(core: &Arc<Core>, shard: u8) -> Result<(), StoreError> {
    if core.placement.route(shard).is_none_or(|route| route.owner != core.node) {
        return Ok(());
    }
    for log in core.logs.list(shard).await? {
        if let Err(error) = sweep_log(core, log).await {
            tracing::warn!(log = hex::encode(log.to_bytes()), %error, "could not sweep a log");
        }
    }
    core.placement.sweep(shard).await
}

async fn sweep_log(core: &Arc<Core>, log: LogId) -> Result<(), StoreError> {
    let Some((position, bytes)) = core.logs.last(log).await? else { return Ok(()) };
    let last = Record::parse(bytes)?;
    let id = RoomId::from_name(&last.room);
    // The logs of a protocol that is turned off are left as they are.
    let Some(retention) = core.rooms.kind(id.kind()).and_then(|kind| kind.spec.retention) else {
        return Ok(());
    };
    let now = core.env.unix_millis();
    if last.end().seq == 0 || is_expired(&last, retention, now) {
        // Only the room's own actor may bury its log, as a member could be joining just now.
        let _ = core.rooms.post(core, &id, Event::Sweep);
        return Ok(());
    }

    let mut through = last.base;
    if last.kept.seq > 0 {
        let limit = last.checkpoint_after.unwrap_or(last.prev).min(position);
        let oldest = core.logs.read(log, last.base, limit, 1).await?;
        let after = oldest.into_iter().next().map(|(_, bytes)| Record::parse(bytes)).transpose()?;
        let mut reader =
            Reader::new(core.logs.clone(), log, after.map_or(limit, |record| record.prev), limit);
        let is_spent = |record: &Record| record.end() <= last.kept && record.used_at + millis(TAIL) < now;
        'pages: while let Some(page) = reader.next_page().await? {
            for (position, record) in page {
                if !is_spent(&record) {
                    break 'pages;
                }
                through = position;
            }
        }
    }
    if through > 0 && !core.logs.read(log, 0, through, 1).await?.is_empty() {
        core.logs.purge(log, through).await?;
    }
    Ok(())
}

/// Recent records stay, trimmed or not, for nodes that must catch up after a failover.
const TAIL: Duration = Duration::from_secs(600);
