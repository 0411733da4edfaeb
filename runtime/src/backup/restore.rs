//! Builds a data directory from a backup.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::path::{Component, Path};

use futures::{FutureExt, TryFutureExt};
use tokio::runtime::Handle;

use super::format::{Item, Named, Reader, damaged};
use super::{RestoreReport, verify};
use crate::files;
use crate::log::Record;
use crate::store::{Batch, KeyValueStore, LogId, LogStore, Pending, SledStore, StoreError, StoreSettings};

/// Fills `data_dir`, which must be empty or missing. It blocks, so call it in `spawn_blocking`.
///
/// A backup that is not whole is refused before anything is written.
pub fn restore(
    mut backup: impl Read + Seek,
    data_dir: &Path,
    settings: &StoreSettings,
) -> Result<RestoreReport, StoreError> {
    let is_used = |entry: fs::DirEntry| entry.file_name() != "lost+found";
    if fs::read_dir(data_dir).is_ok_and(|entries| entries.flatten().any(is_used)) {
        let place = data_dir.display();
        return Err(StoreError::Failed(format!("{place} is not empty; restore into a new --data-dir")));
    }
    verify(&mut backup)?;
    backup.rewind()?;

    // Inside the directory rather than beside it, as it may be a volume's mount point.
    files::create_private_dir(data_dir)?;
    let staging = tempfile::Builder::new().prefix("restoring-").tempdir_in(data_dir)?;
    let settings = StoreSettings { unsafe_skip_fsync: false, ..settings.clone() };
    let report = fill(Reader::new(backup)?, staging.path(), &*SledStore::open(staging.path(), &settings)?)?;

    // With the count of commits in place and the store not, no node starts on half a restore.
    let mut names = fs::read_dir(&staging)?
        .map(|entry| Ok(entry?.file_name()))
        .collect::<Result<Vec<_>, StoreError>>()?;
    names.sort_by_key(|name| (name != "commits", name == "store"));
    for name in names {
        fs::rename(staging.path().join(&name), data_dir.join(&name))?;
    }
    File::open(data_dir)?.sync_all()?;
    Ok(report)
}

fn fill(
    mut backup: Reader<impl Read>,
    directory: &Path,
    store: &SledStore,
) -> Result<RestoreReport, StoreError> {
    let (mut report, mut writes) = (RestoreReport::default(), Writes::default());
    let (mut log, mut position, mut entries) = (None, 0, 0);
    // So that even an empty store has a commit to count.
    writes.push(store.write(Batch::default()), 0)?;
    while let Some(item) = backup.next()? {
        match (item, log) {
            (Item::File(Named { name, contents }), _) => {
                let path = str::from_utf8(&name).ok().map(Path::new).filter(|path| is_key_file(path));
                let path = path.ok_or_else(|| damaged("names a file outside a protocol's directory"))?;
                files::write_secret(&directory.join(path), &contents.unwrap_or_default())?;
                report.files += 1;
            }
            (Item::Value(Named { name, contents }), _) => {
                let (mut batch, bytes) =
                    (Batch::default(), name.len() + contents.as_ref().map_or(0, Vec::len));
                match contents {
                    Some(value) => batch.put(name, value),
                    None => batch.delete(name),
                }
                writes.push(store.write(batch), bytes)?;
            }
            (Item::Log(id), _) => {
                let id = id[..].try_into().map_err(|_| damaged("holds a bad log id"))?;
                (report.rooms, report.entries) = (report.rooms + 1, report.entries.saturating_add(entries));
                (log, position, entries) = (Some(LogId::from_bytes(id)), 0, 0);
            }
            (Item::Record(bytes), Some(log)) => {
                let (record, size) = (Record::parse(bytes.clone())?, bytes.len());
                entries = record.end().seq.saturating_sub(record.kept.seq);
                writes.push(store.append(log, position, bytes).map_ok(drop).boxed(), size)?;
                position += 1;
            }
            (Item::Discard(_), Some(discarded)) => {
                writes.settle(0)?;
                Handle::current().block_on(store.purge(discarded, position))?;
                (log, entries, report.rooms) = (None, 0, report.rooms - 1);
            }
            (Item::Record(_) | Item::Discard(_) | Item::End(_), _) => {
                return Err(damaged("holds a record of no log"));
            }
        }
    }
    writes.settle(0)?;
    Ok(RestoreReport { entries: report.entries.saturating_add(entries), ..report })
}

fn is_key_file(path: &Path) -> bool {
    let parts: Vec<_> = path.components().collect();
    matches!(parts[..], [Component::Normal(directory), Component::Normal(_)] if directory != "store")
}

/// Writes in flight, so that many share one sync.
#[derive(Default)]
struct Writes<'a> {
    pending: VecDeque<(Pending<'a, ()>, usize)>,
    bytes: usize,
}

impl<'a> Writes<'a> {
    fn push(&mut self, write: Pending<'a, ()>, bytes: usize) -> Result<(), StoreError> {
        self.pending.push_back((write, bytes + 256));
        self.bytes += bytes + 256;
        self.settle(16 << 20)
    }

    fn settle(&mut self, leaving_bytes: usize) -> Result<(), StoreError> {
        while self.bytes > leaving_bytes
            && let Some((write, bytes)) = self.pending.pop_front()
        {
            self.bytes -= bytes;
            Handle::current().block_on(write)?;
        }
        Ok(())
    }
}
