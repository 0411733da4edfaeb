//! The guards of an incoming file: limits, replays and order. It allocates nothing by a stated size.

use std::collections::BTreeMap;

use waypost_runtime::Bytes;

use crate::peer::wire::{self, Chunk, FileHash, Manifest};
use crate::peer::{Error, ErrorCode, PeerOptions};

pub(in crate::peer) struct Assembly {
    file: Manifest,
    checks_hash: bool,
    requires_hash: bool,
    /// The first index that has not been passed on.
    next: u64,
    received_bytes: u64,
    early: BTreeMap<u64, Bytes>,
}

impl Assembly {
    pub(in crate::peer) fn new(
        file: Manifest,
        options: &PeerOptions,
        checks_hash: bool,
    ) -> Result<Self, Error> {
        let (max_size, max_chunks) = (options.max_file_size, options.max_total_chunks());
        if file.size > max_size || file.total_chunks > max_chunks {
            let detail = format!("a file may have {max_size} bytes and {max_chunks} chunks at most");
            return Err(ErrorCode::LimitExceeded.because(detail));
        }
        let is_consistent = match file.chunk_size {
            Some(chunk_size) => chunk_size > 0 && file.total_chunks == file.size.div_ceil(chunk_size),
            None => (1..=file.size).contains(&file.total_chunks),
        };
        if !is_consistent {
            return Err(violation("[REPLAY_OOB] `totalChunks` does not fit the file's size"));
        }
        let is_core = file.chunk_size.is_some();
        let requires_hash = checks_hash && (is_core || !options.unsafe_allow_legacy);
        if is_core && requires_hash && file.hash.is_none() {
            return Err(wire::missing("fileHash"));
        }
        Ok(Self { file, checks_hash, requires_hash, next: 0, received_bytes: 0, early: BTreeMap::new() })
    }

    /// Returns the bytes that can now be written, in order.
    pub(in crate::peer) fn handle_chunk(&mut self, chunk: Chunk) -> Result<Vec<Bytes>, Error> {
        let Chunk { index, total_chunks, bytes, manifest, .. } = chunk;
        let file = &mut self.file;
        let is_same = |stated: &Manifest| stated.name == file.name && stated.size == file.size;
        if total_chunks != file.total_chunks || !manifest.as_ref().is_none_or(is_same) {
            return Err(violation("a file's name, size or count changed half-way"));
        }
        if index >= total_chunks {
            return Err(violation("[REPLAY_OOB] `chunkIndex` is out of range"));
        }
        if index < self.next || self.early.contains_key(&index) {
            if file.chunk_size.is_some() {
                return Err(ErrorCode::ReplayDetected.because("a chunk came twice"));
            }
            tracing::debug!(index, "[REPLAY_DUP] ignored a chunk that came twice");
            return Ok(Vec::new());
        }
        if let Some(stated) = manifest.filter(|_| index == 0) {
            file.hash = stated.hash;
            if self.requires_hash && file.hash.is_none() {
                return Err(wire::missing("fileHash"));
            }
        }
        let length = bytes.len() as u64;
        self.received_bytes = self.received_bytes.saturating_add(length);
        let expected = file.chunk_size.map(|full| full.min(file.size - index * full));
        if length == 0
            || self.received_bytes > file.size
            || expected.is_some_and(|expected| expected != length)
        {
            return Err(violation("a chunk's length does not fit the file's size"));
        }
        self.early.insert(index, bytes);
        let mut ready = Vec::new();
        while let Some(bytes) = self.early.remove(&self.next) {
            self.next += 1;
            ready.push(bytes);
        }
        if self.early.len() > MAX_EARLY_CHUNKS {
            return Err(ErrorCode::LimitExceeded.because("chunks came too far out of order"));
        }
        Ok(ready)
    }

    pub(in crate::peer) fn is_whole(&self) -> bool {
        self.next == self.file.total_chunks
    }

    /// Returns the hash that the file must have.
    pub(in crate::peer) fn finish(self) -> Result<Option<FileHash>, Error> {
        if !self.is_whole() || self.received_bytes != self.file.size {
            return Err(ErrorCode::TransferFailed.because("the file is shorter than its stated size"));
        }
        Ok(self.file.hash.filter(|_| self.checks_hash))
    }
}

fn violation(detail: &str) -> Error {
    ErrorCode::ProtocolViolation.because(detail)
}

/// The channel keeps order, so only a sender that shuffles needs any.
const MAX_EARLY_CHUNKS: usize = 64;
