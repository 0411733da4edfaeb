//! The data directory: its format, its lock, and the syncing that sled leaves undone.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::files;
use crate::store::StoreError;

const FORMAT: u32 = 1;

/// A data directory that this process alone has open.
pub(super) struct Directory {
    path: PathBuf,
    /// Holds the lock, and the number of commits that were acknowledged. sled answers damage by
    /// quietly going back to an earlier state, which only a count kept outside it can reveal.
    witness: File,
}

impl Directory {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let unusable =
            |error: io::Error| StoreError::Failed(format!("cannot use {}: {error}", path.display()));
        files::create_private_dir(path).map_err(unusable)?;
        let witness =
            File::options().read(true).write(true).create(true).truncate(false).open(path.join("commits"));
        let witness = witness.map_err(unusable)?;
        witness.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked(path.to_owned()),
            TryLockError::Error(error) => unusable(error),
        })?;

        let marker = path.join("format");
        match fs::read_to_string(&marker).map(|text| text.trim().parse::<u32>()) {
            Ok(Ok(FORMAT)) => {}
            Ok(Ok(format)) if format > FORMAT => {
                let what = format!("the data directory {} (format {format}, not {FORMAT})", path.display());
                return Err(StoreError::NewerFormat(what));
            }
            Ok(_) => return Err(StoreError::Damaged(format!("{} names no known format", marker.display()))),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                files::write_secret(&marker, format!("{FORMAT}\n").as_bytes()).map_err(unusable)?;
            }
            Err(error) => return Err(unusable(error)),
        }
        let directory = Self { path: path.to_owned(), witness };
        files::create_private_dir(&directory.sled()).map_err(unusable)?;
        Ok(directory)
    }

    pub(super) fn sled(&self) -> PathBuf {
        self.path.join("store")
    }

    pub(super) fn check_commits(&self, found: u64) -> Result<(), StoreError> {
        let mut bytes = [0; 8];
        let acknowledged =
            self.witness.read_exact_at(&mut bytes, 0).map_or(0, |()| u64::from_be_bytes(bytes));
        if found >= acknowledged {
            return Ok(());
        }
        Err(StoreError::Damaged(format!(
            "{} holds {found} of {acknowledged} commits; restore a backup, or delete {} to accept the loss",
            self.sled().display(),
            self.path.join("commits").display(),
        )))
    }

    /// Not synced: a count that lags after a power cut is still a true lower bound.
    pub(super) fn note_commits(&self, commits: u64) -> io::Result<()> {
        self.witness.write_all_at(&commits.to_be_bytes(), 0)
    }

    pub(super) fn free_bytes(&self) -> u64 {
        rustix::fs::fstatvfs(&self.witness)
            .map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

/// Makes what sled has flushed durable. On Linux its flush ends in `sync_file_range`, which leaves
/// file metadata and the disk's cache alone, and it never syncs the files of large values.
pub(super) struct Syncer {
    log: File,
    blobs: PathBuf,
    synced_blobs: HashSet<OsString>,
    settled_at: Option<SystemTime>,
}

impl Syncer {
    /// Also syncs whatever a killed process left in the page cache, before anybody is shown it.
    pub(super) fn new(directory: &Directory) -> io::Result<Self> {
        let sled = directory.sled();
        let log = File::open(sled.join("db"))?;
        let mut syncer =
            Self { log, blobs: sled.join("blobs"), synced_blobs: HashSet::new(), settled_at: None };
        syncer.sync()?;
        for path in [&sled, &directory.path] {
            File::open(path)?.sync_all()?;
        }
        Ok(syncer)
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        self.sync_blobs()?;
        self.log.sync_data()
    }

    fn sync_blobs(&mut self) -> io::Result<()> {
        let modified = fs::metadata(&self.blobs)?.modified()?;
        if self.settled_at == Some(modified) {
            return Ok(());
        }
        // Timestamps are coarse: only an old one proves that nothing has changed since the listing.
        self.settled_at =
            modified.elapsed().is_ok_and(|age| age > Duration::from_secs(2)).then_some(modified);

        let names = fs::read_dir(&self.blobs)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<HashSet<_>>>()?;
        let mut any_new = false;
        for name in names.difference(&self.synced_blobs) {
            any_new = true;
            match File::open(self.blobs.join(name)) {
                Ok(blob) => blob.sync_data()?,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        if any_new {
            File::open(&self.blobs)?.sync_all()?;
        }
        self.synced_blobs = names;
        Ok(())
    }
}
