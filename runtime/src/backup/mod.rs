//! Backups, in a format that owes nothing to any store's files.

mod format;
mod restore;

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tokio::runtime::Handle;

pub use self::format::verify;
use self::format::{Item, Named, Writer};
pub use self::restore::restore;
use crate::log::{Live, Rebase};
use crate::store::{KeyValueStore, LogId, LogStore, StoreError};

/// Writes a backup of stores that may be in use. It blocks, so call it in `spawn_blocking`.
///
/// Each log is saved as it stood at some moment during the call, and so are all values together.
/// `files` are paths below `data_dir`; those that exist are saved too.
pub fn write(
    logs: &Arc<dyn LogStore>,
    values: &dyn KeyValueStore,
    data_dir: &Path,
    files: &[&str],
    output: impl Write,
) -> Result<(), StoreError> {
    let (mut writer, tokio) = (Writer::new(output)?, Handle::current());
    for file in files {
        match std::fs::read(data_dir.join(file)) {
            Ok(contents) => writer.write(Item::File(Named::new(file.as_bytes(), Some(&contents))))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(StoreError::Failed(format!("cannot read {file}: {error}"))),
        }
    }
    values.export(&mut |key, value| Ok(writer.write(Item::Value(Named::new(key, value)))?))?;
    for shard in 0..=u8::MAX {
        for log in tokio.block_on(logs.list(shard))? {
            write_log(&tokio, logs, log, &mut writer)?;
        }
    }
    Ok(writer.finish()?)
}

/// What a backup held.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct RestoreReport {
    /// Rooms with a log.
    pub rooms: u64,
    /// Entries in those logs.
    pub entries: u64,
    /// Key files.
    pub files: u64,
}

fn write_log(
    tokio: &Handle,
    logs: &Arc<dyn LogStore>,
    log: LogId,
    writer: &mut Writer<impl Write>,
) -> Result<(), StoreError> {
    let mut found = tokio.block_on(Live::find(logs, log))?;
    while let Some(live) = found {
        writer.write(Item::Log(Bytes::copy_from_slice(&log.to_bytes())))?;
        let (mut reader, mut rebase, mut prev) = (live.reader(), Rebase::onto(0), 0);
        let error = loop {
            match tokio.block_on(reader.next_page()) {
                Ok(Some(page)) => {
                    for (_, record) in page {
                        writer.write(Item::Record(rebase.apply(record, prev, 0).to_bytes()))?;
                        prev += 1;
                    }
                }
                Ok(None) => return Ok(()),
                Err(error) => break error,
            }
        };
        // A room that is deleted or trimmed meanwhile takes records from under the reader.
        found = tokio.block_on(Live::find(logs, log))?;
        if found.as_ref().is_some_and(|now| now.start() == live.start()) {
            return Err(error);
        }
        writer.write(Item::Discard(true))?;
    }
    Ok(())
}
