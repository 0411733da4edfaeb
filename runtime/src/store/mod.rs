//! Storage: a log per room, and keys and values that belong to one node.
//!
//! [`SledStore`] implements both traits. A cluster replaces the [`LogStore`] alone.

mod kv;
mod memory;
mod sled;

use std::path::PathBuf;

use bytes::Bytes;
use futures::future::BoxFuture;

pub use self::kv::{Batch, KeyValueStore, Kv, Visitor};
pub use self::memory::MemoryStore;
#[cfg(feature = "__fuzz")]
pub use self::sled::check_bundle;
pub use self::sled::{SledStore, StoreSettings};
pub use crate::log::{CopyReport, copy_logs};

/// Append-only logs of opaque records.
///
/// Positions rise within a log but need not be dense; 0 stands before the first record. The runtime
/// keeps one append in flight per log, and checks what it reads for holes.
pub trait LogStore: Send + Sync + 'static {
    /// The newest record.
    fn last(&self, log: LogId) -> Pending<'_, Option<Stored>>;

    /// Appends behind the record at `prev` and returns the new position, once it is durable.
    fn append(&self, log: LogId, prev: u64, record: Bytes) -> Pending<'_, u64>;

    /// The records in `after + 1 ..= through`, oldest first: at least one if there is any, and no
    /// more once `max_bytes` is reached.
    fn read(&self, log: LogId, after: u64, through: u64, max_bytes: usize) -> Pending<'_, Vec<Stored>>;

    /// Removes the records up to and including `through`, oldest first. The last few may stay until
    /// later ones go too.
    fn purge(&self, log: LogId, through: u64) -> Pending<'_, ()>;

    /// The logs in one [shard](LogId::shard) that hold any record.
    fn list(&self, shard: u8) -> Pending<'_, Vec<LogId>>;

    /// Why appends would fail now, if they would. It fails readiness.
    fn problem(&self) -> Option<String> {
        None
    }
}

/// A store's answer, still to come.
pub type Pending<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// A record and its position.
pub type Stored = (u64, Bytes);

/// The digest of a room's name, so that no peer's text reaches a key or a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogId([u8; 16]);

impl LogId {
    /// The log with this digest.
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The digest.
    pub fn to_bytes(self) -> [u8; 16] {
        self.0
    }

    /// The first byte of the digest.
    pub fn shard(self) -> u8 {
        self.0[0]
    }
}

/// Why a store could not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process has the data directory open.
    #[error(
        "the data directory {0} is in use by another waypost process; stop it, or pass another --data-dir"
    )]
    Locked(PathBuf),
    /// The data was written by a later release.
    #[error("{0} was written in a newer format; upgrade waypost")]
    NewerFormat(String),
    /// A quota or the disk is full. Nothing was written.
    #[error("the store is full: {0}")]
    Full(String),
    /// Somebody else has appended to the log.
    #[error("the log has another writer")]
    Fenced,
    /// Stored data is missing or unreadable.
    #[error("stored data is damaged: {0}")]
    Damaged(String),
    /// Reading or writing failed.
    #[error("the store failed: {0}")]
    Failed(String),
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
