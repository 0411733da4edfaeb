//! A log's records as sled's values: large ones in pieces, and older small ones in bundles.
//!
//! sled keeps about 75 bytes in memory for every key, cached or not. Bundles keep a log of small
//! records from costing a quarter of its size in memory.

use bytes::Bytes;

use super::Evictor;
use super::keys::{self, BUNDLE, PIECE_BYTES};
use crate::store::{LogId, StoreError, Stored};

/// Keys as sled has them; `None` removes one.
pub(super) type KeyChanges = Vec<(Vec<u8>, Option<Vec<u8>>)>;

pub(super) fn read(
    db: &sled::Db,
    log: LogId,
    first: u64,
    last: u64,
    max_bytes: usize,
) -> Result<Vec<Stored>, StoreError> {
    let (mut records, mut bytes, mut evictor) = (Vec::<(u64, Vec<u8>)>::new(), 0, Evictor::default());
    // A bundle has the key of its last record, which may lie past `last`.
    'keys: for pair in db.range(keys::records(log, first, u64::MAX)) {
        let (key, data) = pair?;
        evictor.note_read(db, &key, data.len())?;
        let starts = match (keys::parse_piece(&key)?, records.last_mut()) {
            ((_, position, 0), _) => vec![(position, &data[..])],
            ((_, position, BUNDLE), _) => unbundle(position, &data)?,
            ((_, position, piece), Some((current, record)))
                if position == *current && record.len() == piece as usize * PIECE_BYTES =>
            {
                record.extend_from_slice(&data);
                bytes += data.len();
                continue;
            }
            ((_, position, _), _) => {
                return Err(StoreError::Damaged(format!("record {position} lacks a piece")));
            }
        };
        for (position, start) in starts {
            if position > last || bytes >= max_bytes.max(1) {
                break 'keys;
            }
            // Records that were bundled during this scan come twice.
            if position >= records.last().map_or(first, |(latest, _)| latest + 1) {
                records.push((position, start.to_vec()));
                bytes += start.len();
            }
        }
    }
    Ok(records.into_iter().map(|(position, record)| (position, record.into())).collect())
}

/// Now and then, the changes that bundle the small records before one that is being appended.
pub(super) fn bundle(
    db: &sled::Db,
    log: LogId,
    position: u64,
    record: &Bytes,
) -> Result<KeyChanges, StoreError> {
    let mut changes = Vec::new();
    if position <= STRIDE || position % STRIDE != 1 || record.len() > SMALL_BYTES {
        return Ok(changes);
    }
    let (mut runs, mut bytes) = (Vec::<Vec<(u64, sled::IVec)>>::new(), 0);
    for pair in db.range(keys::records(log, position - STRIDE, position - 1)) {
        let (key, data) = pair?;
        let (_, position, 0) = keys::parse_piece(&key)? else { continue };
        bytes += 2 + data.len();
        match runs.last_mut() {
            _ if data.len() > SMALL_BYTES => {}
            Some(run) if bytes <= PIECE_BYTES && run[run.len() - 1].0 + 1 == position => {
                run.push((position, data))
            }
            _ => {
                bytes = 2 + data.len();
                runs.push(vec![(position, data)]);
            }
        }
    }
    for run in runs.iter().filter(|run| run.len() > 1) {
        let mut bundle = Vec::new();
        for (position, data) in run {
            changes.push((keys::piece(log, *position, 0).to_vec(), None));
            bundle.extend((data.len() as u16).to_be_bytes().iter().chain(&data[..]));
        }
        changes.push((keys::piece(log, run[run.len() - 1].0, BUNDLE).to_vec(), Some(bundle)));
    }
    Ok(changes)
}

/// Removes a few whole records or bundles, so that a long purge does not hold up appends.
pub(super) fn purge(db: &sled::Db, log: LogId, through: u64) -> Result<KeyChanges, StoreError> {
    let mut removals = Vec::new();
    for key in db.range(keys::records(log, 0, through)).keys() {
        let key = key?;
        if removals.len() >= 512 && matches!(keys::parse_piece(&key)?.2, 0 | BUNDLE) {
            break;
        }
        removals.push((key.to_vec(), None));
    }
    Ok(removals)
}

fn unbundle(last: u64, mut bundle: &[u8]) -> Result<Vec<(u64, &[u8])>, StoreError> {
    let damaged = || StoreError::Damaged(format!("the bundle that ends at record {last} is malformed"));
    let mut records = Vec::new();
    while !bundle.is_empty() {
        let (&length, rest) = bundle.split_first_chunk().ok_or_else(damaged)?;
        let (record, rest) = rest.split_at_checked(u16::from_be_bytes(length).into()).ok_or_else(damaged)?;
        records.push(record);
        bundle = rest;
    }
    let before = last.checked_sub(records.len() as u64).ok_or_else(damaged)?;
    Ok((before..last).map(|position| position + 1).zip(records).collect())
}

/// A bundle that parses, behind the position that it ends at, has every byte in one record of a run.
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub fn check_bundle(input: &[u8]) {
    let Some((&last, bundle)) = input.split_first_chunk() else { return };
    let Ok(records) = unbundle(u64::from_be_bytes(last), bundle) else { return };
    assert_eq!(records.iter().map(|(_, record)| 2 + record.len()).sum::<usize>(), bundle.len());
    assert!(
        records
            .iter()
            .rev()
            .zip(0..)
            .all(|((position, _), back)| *position == u64::from_be_bytes(last) - back)
    );
}

const STRIDE: u64 = 32;
const SMALL_BYTES: usize = 800;
