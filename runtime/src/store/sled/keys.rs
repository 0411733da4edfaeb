//! How logs and values share sled's one tree.
//!
//! | Key | Value |
//! |---|---|
//! | `k`, key | the value |
//! | `l`, log id, position (u64), piece (u32) | a piece of a record |
//! | `l`, log id, position (u64), [`BUNDLE`] | consecutive records up to that one, each behind its length (u16) |
//! | `m` | commits so far and bytes in use (two u64) |
//!
//! Integers are big-endian, so that keys sort by them.

use std::ops::RangeInclusive;

use crate::store::{LogId, StoreError};

pub(super) const TOTALS: &[u8] = b"m";

/// sled rewrites a node of up to 17 values whole, and moves it to a file of its own past 128 KiB.
/// Pieces of this size keep log nodes under that.
pub(super) const PIECE_BYTES: usize = 7000;

pub(super) const BUNDLE: u32 = u32::MAX;

pub(super) type PieceKey = [u8; 29];

pub(super) fn value(key: &[u8]) -> Vec<u8> {
    [b"k", key].concat()
}

pub(super) fn is_value(key: &[u8]) -> bool {
    key.starts_with(b"k")
}

pub(super) fn piece(log: LogId, position: u64, piece: u32) -> PieceKey {
    let mut key = [b'l'; 29];
    key[1..17].copy_from_slice(&log.to_bytes());
    key[17..25].copy_from_slice(&position.to_be_bytes());
    key[25..].copy_from_slice(&piece.to_be_bytes());
    key
}

pub(super) fn records(log: LogId, first: u64, last: u64) -> RangeInclusive<PieceKey> {
    piece(log, first, 0)..=piece(log, last, u32::MAX)
}

pub(super) fn parse_piece(key: &[u8]) -> Result<(LogId, u64, u32), StoreError> {
    let parse = || {
        let (log, rest) = key.strip_prefix(b"l")?.split_first_chunk()?;
        let (position, piece) = rest.split_first_chunk()?;
        Some((
            LogId::from_bytes(*log),
            u64::from_be_bytes(*position),
            u32::from_be_bytes(piece.try_into().ok()?),
        ))
    };
    parse().ok_or_else(|| StoreError::Damaged("a log key is malformed".into()))
}
