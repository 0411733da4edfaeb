//! The actor of a file that is going out.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest, Sha256};
use tokio::sync::OwnedSemaphorePermit;
use waypost_runtime::text::printable;

use super::{Shared, Transfer};
use crate::peer::link::{Direction, Link};
use crate::peer::wire::{self, FileHash, Manifest, TransferId};
use crate::peer::{Dialect, Error, blocking};

/// A regular file that could be read when this was made.
#[derive(Clone, Debug)]
pub struct OutgoingFile {
    path: PathBuf,
    size: u64,
}

impl OutgoingFile {
    /// Checks the file. The other side will be told its base name.
    pub fn new(path: impl Into<PathBuf>) -> Result<Self, Error> {
        let path = path.into();
        // Looked at before it is opened, as opening a pipe would block.
        let metadata = path.metadata().map_err(|error| unsendable(&path, error))?;
        if !metadata.is_file() {
            let what = if metadata.is_dir() {
                "it is a directory; pack it first"
            } else {
                "it is not a regular file"
            };
            return Err(unsendable(&path, what));
        }
        File::open(&path).map_err(|error| unsendable(&path, error))?;
        Ok(Self { path, size: metadata.len() })
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Fails if `dialect` cannot carry it.
    pub fn check(&self, dialect: Dialect) -> Result<(), Error> {
        if self.size == 0 && dialect == Dialect::Web {
            return Err(unsendable(
                &self.path,
                "it is empty, and the web dialect cannot carry an empty file",
            ));
        }
        Ok(())
    }
}

pub(in crate::peer) fn send(
    link: &Arc<Link>,
    file: OutgoingFile,
    turn: OwnedSemaphorePermit,
) -> Result<Transfer, Error> {
    let agreed = &link.codec.agreed;
    file.check(agreed.dialect)?;
    let OutgoingFile { path, size } = file;
    let wanted = (link.options.chunk_size as u64).max(size.div_ceil(agreed.max_total_chunks.max(1)));
    let chunk_size = wanted.min(wire::max_chunk_size(link.max_frame_bytes) as u64).max(1);
    let total_chunks = size.div_ceil(chunk_size);
    if size > agreed.max_file_size || total_chunks > agreed.max_total_chunks {
        let (bytes, chunks) = (agreed.max_file_size, agreed.max_total_chunks);
        return Err(unsendable(
            &path,
            format!("the other side takes {bytes} bytes and {chunks} chunks at most"),
        ));
    }
    let (id, name) =
        (TransferId(rand::random()), path.file_name().unwrap_or_default().to_string_lossy().into_owned());
    link.ledger.lock().remember(id, Direction::Outgoing)?;
    let shared = Shared::new(Some(id), Direction::Outgoing, printable(&name).into_owned(), size);
    link.ledger.lock().outgoing = Some(shared.clone());

    let manifest =
        Manifest { id: Some(id), name, size, total_chunks, chunk_size: Some(chunk_size), hash: None };
    let transfer = Transfer { link: link.clone(), shared };
    transfer.spawn(|transfer| async move {
        let outcome = tokio::select! {
            // A receipt counts even if the session ended right after it.
            biased;
            error = transfer.shared.stopped() => Err(error),
            read = run(&transfer, &path, manifest, chunk_size as usize) => read.map_err(|error| {
                transfer.cancel();
                unsendable(&path, error)
            }),
            error = transfer.link.interruption() => Err(error),
        };
        let outcome = outcome.map(|()| path);
        // `Session::finish` reads the outcome as soon as it has the turn.
        transfer.shared.conclude(outcome.clone());
        drop(turn);
        outcome
    });
    Ok(transfer)
}

/// It fails only on reading the file. If the channel fails it waits, as the session knows why.
async fn run(transfer: &Transfer, path: &Path, mut manifest: Manifest, chunk_size: usize) -> io::Result<()> {
    let Transfer { link, shared } = transfer;
    let path = path.to_owned();
    let source = Source { file: Arc::new(blocking(|| File::open(path)).await?), size: manifest.size };
    if link.codec.agreed.has_hash {
        manifest.hash = Some(source.hash().await?);
    }
    if link.is_core() {
        link.send(wire::offer(&manifest));
        shared.once(|state| state.is_accepted.then_some(())).await;
    }
    let (mut index, block_size) = (0, BLOCK_BYTES.next_multiple_of(chunk_size));
    for offset in (0..source.size).step_by(block_size) {
        for bytes in source.read(offset, block_size).await?.chunks(chunk_size) {
            link.channel.writable().await;
            shared.once(|state| (!state.progress.is_paused).then_some(())).await;
            if !link.send_frame(link.codec.seal(link.codec.chunk(&manifest, index, bytes))) {
                return std::future::pending().await;
            }
            shared.advance(bytes.len());
            index += 1;
        }
    }
    if link.is_core() {
        link.send(wire::finish(&manifest));
    }
    if link.codec.agreed.has_receipts {
        shared.once(|state| state.has_receipt.then_some(())).await;
    } else if link.channel.drained().await.is_ok() {
        let hashing = Duration::from_millis(manifest.size / HASHED_PER_MILLISECOND);
        link.ledger.lock().linger = (SHORTEST_LINGER + hashing).min(LONGEST_LINGER);
    } else {
        return std::future::pending().await;
    }
    Ok(())
}

struct Source {
    file: Arc<File>,
    size: u64,
}

impl Source {
    async fn read(&self, offset: u64, most: usize) -> io::Result<Vec<u8>> {
        let (file, length) = (self.file.clone(), (self.size - offset).min(most as u64));
        let mut block = vec![0; length as usize];
        blocking(move || match file.read_exact_at(&mut block, offset) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(io::Error::other("it has shrunk")),
            read => read.map(|()| block),
        })
        .await
    }

    async fn hash(&self) -> io::Result<FileHash> {
        let mut hasher = Sha256::new();
        for offset in (0..self.size).step_by(BLOCK_BYTES) {
            hasher.update(self.read(offset, BLOCK_BYTES).await?);
        }
        Ok(hasher.finalize().into())
    }
}

fn unsendable(path: &Path, cause: impl Display) -> Error {
    Error::Unsendable(printable(&path.to_string_lossy()).into_owned(), cause.to_string())
}

const BLOCK_BYTES: usize = 256 << 10;
/// A browser hashes a file only once it has all of it, so its objection can be a while in coming.
const SHORTEST_LINGER: Duration = Duration::from_secs(2);
const LONGEST_LINGER: Duration = Duration::from_secs(30);
const HASHED_PER_MILLISECOND: u64 = 50_000;
