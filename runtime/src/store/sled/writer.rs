//! The one thread that writes to sled. Whatever queued up during a sync shares the next one.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use bytesize::ByteSize;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::oneshot;

use super::directory::{Directory, Syncer};
use super::records::{self, KeyChanges};
use super::{StoreSettings, keys};
use crate::store::{LogId, StoreError};

pub(super) struct Job {
    pub(super) change: Change,
    pub(super) done: oneshot::Sender<Result<(), StoreError>>,
}

pub(super) enum Change {
    Append {
        log: LogId,
        position: u64,
        record: Bytes,
    },
    Keys(KeyChanges),
    /// Of the oldest records. Only the writer can list them, as it also bundles them.
    Purge {
        log: LogId,
        through: u64,
    },
}

impl Change {
    fn added_bytes(&self) -> u64 {
        let bytes = match self {
            Self::Append { record, .. } => record.len(),
            Self::Purge { .. } => 0,
            Self::Keys(changes) => changes.iter().filter_map(|(_, value)| value.as_ref()).map(Vec::len).sum(),
        };
        bytes as u64
    }
}

/// What readers need to know of the writer.
#[derive(Default)]
pub(super) struct Condition {
    pub(super) problem: Option<StoreError>,
    /// After a failed write sled may still show records that never reached the disk.
    pub(super) unsynced_from: HashMap<LogId, u64>,
}

/// The keys of the values written since an export began. The writer holds the lock while it writes.
pub(super) type Changed = Mutex<Option<HashSet<Vec<u8>>>>;

pub(super) struct Writer {
    pub(super) changed: Arc<Changed>,
    db: sled::Db,
    syncer: Syncer,
    settings: StoreSettings,
    condition: Arc<Mutex<Condition>>,
    commits: u64,
    used_bytes: u64,
    /// A failed sync may have dropped pages, so no later one can be believed.
    broken: Option<StoreError>,
    /// The size of the last write refused; the store counts as full until that would fit.
    refused_bytes: u64,
    directory: Directory,
}

impl Writer {
    pub(super) fn new(
        db: sled::Db,
        directory: Directory,
        settings: StoreSettings,
        condition: Arc<Mutex<Condition>>,
    ) -> Result<Self, StoreError> {
        let totals = db.get(keys::TOTALS)?.unwrap_or_default();
        let total = |index: usize| totals.as_chunks().0.get(index).copied().map_or(0, u64::from_be_bytes);
        let (commits, used_bytes) = (total(0), total(1));
        directory.check_commits(commits)?;
        let syncer = Syncer::new(&directory)?;
        Ok(Self {
            changed: Arc::default(),
            db,
            syncer,
            settings,
            condition,
            commits,
            used_bytes,
            broken: None,
            refused_bytes: 0,
            directory,
        })
    }

    pub(super) fn run(mut self, jobs: &Receiver<Job>) {
        let mut is_busy = false;
        loop {
            match jobs.recv_timeout(Duration::from_secs(1)) {
                Ok(first) => {
                    let group = gather(first, jobs, is_busy);
                    is_busy = group.len() >= BUSY_JOBS;
                    self.commit(group);
                }
                Err(RecvTimeoutError::Timeout) => self.review_space(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn commit(&mut self, jobs: Vec<Job>) {
        let free_bytes = self.directory.free_bytes();
        let (mut changes, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        for Job { change, done } in jobs {
            let added = change.added_bytes();
            // Removals always go ahead: they are how room is made.
            let refusal = self
                .broken
                .clone()
                .or_else(|| self.shortage(bytes + added, free_bytes).filter(|_| added > 0));
            if let Some(error) = refusal {
                self.refused_bytes = added;
                self.report(Some(error.clone()));
                let _ = done.send(Err(error));
                continue;
            }
            changes.push(change);
            waiting.push(done);
            bytes += added;
        }
        if changes.is_empty() {
            return;
        }

        let outcome = catch_unwind(AssertUnwindSafe(|| self.write(&changes)))
            .unwrap_or_else(|_| Err(StoreError::Failed("sled panicked while writing".into())));
        if let Err(error) = &outcome {
            self.condition.lock().unsynced_from.extend(changes.iter().filter_map(|change| match change {
                Change::Append { log, position, .. } => Some((*log, *position)),
                Change::Keys(_) | Change::Purge { .. } => None,
            }));
            self.broken = Some(error.clone());
            self.report(Some(error.clone()));
        } else if self.refused_bytes > 0 {
            self.review_space();
        }
        for done in waiting {
            let _ = done.send(outcome.clone());
        }
    }

    fn write(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        let mut sizes = HashMap::new();
        let upkeep = self.upkeep(changes)?;
        for change in changes.iter().chain([&upkeep]) {
            self.used_bytes += change.added_bytes();
            match change {
                Change::Purge { .. } => {}
                Change::Append { log, position, record } => {
                    for (index, piece) in (0..).zip(record.chunks(keys::PIECE_BYTES)) {
                        batch.insert(&keys::piece(*log, *position, index)[..], piece);
                    }
                }
                Change::Keys(changes) => {
                    for (key, value) in changes {
                        let replaced = match sizes.insert(key, value.as_ref().map_or(0, Vec::len)) {
                            Some(size) => size,
                            None => self.db.get(key)?.map_or(0, |old| old.len()),
                        };
                        self.used_bytes = self.used_bytes.saturating_sub(replaced as u64);
                        match value {
                            Some(value) => batch.insert(&key[..], &value[..]),
                            None => batch.remove(&key[..]),
                        }
                    }
                }
            }
        }
        self.commits += 1;
        batch.insert(keys::TOTALS, [self.commits.to_be_bytes(), self.used_bytes.to_be_bytes()].concat());
        let mut changed = self.changed.lock();
        if let Some(changed) = &mut *changed {
            changed.extend(sizes.into_keys().filter(|key| keys::is_value(key)).cloned());
        }
        self.db.apply_batch(batch)?;
        drop(changed);
        self.db.flush()?;
        if !self.settings.unsafe_skip_fsync {
            self.syncer.sync()?;
            self.directory.note_commits(self.commits)?;
        }
        Ok(())
    }

    /// Purges, or else bundles: one made beside a purge could bring records back.
    fn upkeep(&self, changes: &[Change]) -> Result<Change, StoreError> {
        let (mut keys, is_purging) =
            (Vec::new(), changes.iter().any(|change| matches!(change, Change::Purge { .. })));
        for change in changes {
            match *change {
                Change::Purge { log, through } => keys.extend(records::purge(&self.db, log, through)?),
                Change::Append { log, position, ref record } if !is_purging => {
                    keys.extend(records::bundle(&self.db, log, position, record)?);
                }
                _ => {}
            }
        }
        Ok(Change::Keys(keys))
    }

    /// sled does not recover from a write that hits a full disk, so writes stop short of that.
    fn shortage(&self, added: u64, free_bytes: u64) -> Option<StoreError> {
        if self.used_bytes + added > self.settings.max_size.0 {
            return Some(StoreError::Full(format!("store.max_size ({}) is reached", self.settings.max_size)));
        }
        let needed = self.settings.min_free_disk.0.saturating_add(added.saturating_mul(WRITE_AMPLIFICATION));
        (free_bytes < needed)
            .then(|| StoreError::Full(format!("the disk has under {} free", ByteSize(needed))))
    }

    fn review_space(&mut self) {
        if self.broken.is_none() {
            let shortage = self.shortage(self.refused_bytes, self.directory.free_bytes());
            if shortage.is_none() {
                self.refused_bytes = 0;
            }
            self.report(shortage);
        }
    }

    fn report(&self, problem: Option<StoreError>) {
        let before = std::mem::replace(&mut self.condition.lock().problem, problem.clone());
        match (before, problem) {
            (None, Some(error)) => tracing::error!(%error, "the store refuses writes"),
            (Some(_), None) => tracing::info!("the store takes writes again"),
            _ => {}
        }
    }
}

/// A commit costs as much CPU as dozens of appends. So a busy writer waits a little, but only while
/// the rest of the process is working and may add to the group.
fn gather(first: Job, jobs: &Receiver<Job>, is_busy: bool) -> Vec<Job> {
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let mut is_worth_waiting = is_busy;
    let (started, mut bytes, mut group) = (Instant::now(), first.change.added_bytes(), vec![first]);
    while bytes < GROUP_BYTES && group.len() < GROUP_JOBS {
        match jobs.try_recv() {
            Ok(job) => bytes += group.push_mut(job).change.added_bytes(),
            Err(_) if is_worth_waiting && started.elapsed() < MAX_WAIT => {
                let before = cpu_time();
                std::thread::sleep(PAUSE);
                is_worth_waiting = cpu_time().saturating_sub(before) > PAUSE * 3 / 4;
            }
            Err(_) => break,
        }
    }
    group
}

const BUSY_JOBS: usize = 16;
const PAUSE: Duration = Duration::from_micros(400);
const MAX_WAIT: Duration = Duration::from_millis(10);
const GROUP_BYTES: u64 = 8 << 20;
const GROUP_JOBS: usize = 8192;
const WRITE_AMPLIFICATION: u64 = 4;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_must_leave_the_least_free_disk() {
        let path = tempfile::tempdir().unwrap();
        let directory = Directory::open(path.path()).unwrap();
        let db = sled::open(directory.sled()).unwrap();
        let writer = Writer::new(db, directory, StoreSettings::default(), Arc::default()).unwrap();
        let needed = (16 << 20) + 1000 * WRITE_AMPLIFICATION;
        assert_eq!([needed, needed - 1].map(|free| writer.shortage(1000, free).is_some()), [false, true]);
    }
}
