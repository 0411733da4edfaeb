//! Validation of bytes from a peer, in one pass and within a fixed memory budget.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;

use super::read::{Reader, Step, Token};
use super::{Term, TermError, TermError::Malformed, VERSION, tag};
use crate::frame::MAX_FRAME;

/// Returns the bytes of the one valid term at the start of `bytes`.
pub(super) fn decode(bytes: Bytes) -> Result<Bytes, TermError> {
    let (mut body, budget) = match *bytes {
        [VERSION, tag::COMPRESSED, a, b, c, d, ref deflated @ ..] => {
            let size = u32::from_be_bytes([a, b, c, d]) as usize;
            let budget = MAX_FRAME.checked_sub(size).ok_or(TermError::TooLarge)?;
            (inflate(deflated, size)?, budget)
        }
        [VERSION, ..] => (bytes.slice(1..), MAX_FRAME),
        _ => return Err(Malformed("no version byte")),
    };
    let mut reader = Reader::new(&body);
    Checker::new(budget).check(&mut reader, 0, false)?;
    let length = body.len() - reader.remaining();
    body.truncate(length);
    Ok(body)
}

pub(super) fn fits_at_depth(term: &[u8], depth: usize) -> bool {
    Checker::new(MAX_FRAME).check(&mut Reader::new(term), depth, false).is_ok()
}

pub(super) fn distinct_keys<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Result<(), TermError> {
    let mut checker = Checker::new(MAX_FRAME);
    distinct(keys.map(|key| checker.check(&mut Reader::new(key), 0, true)).collect::<Result<_, _>>()?)
}

struct Checker {
    /// Keyed at random, so a peer cannot make two different map keys look alike.
    hasher: RandomState,
    /// Bytes that may still be allocated.
    budget: usize,
}

impl Checker {
    fn new(budget: usize) -> Self {
        Self { hasher: RandomState::new(), budget }
    }

    /// Checks one term. Within a map key it also returns a hash that every spelling of the term shares.
    fn check(&mut self, reader: &mut Reader<'_>, depth: usize, in_key: bool) -> Result<u64, TermError> {
        if depth > Term::MAX_DEPTH {
            return Err(TermError::TooDeep);
        }
        Ok(match reader.token()? {
            Token::Tuple(arity) => {
                let mut hash = 0;
                for _ in 0..arity {
                    let item = self.check(reader, depth + 1, in_key)?;
                    hash = self.mix(in_key, b',', (hash, item));
                }
                self.mix(in_key, b'}', hash)
            }
            Token::List(mut list) => {
                let mut hash = 0;
                loop {
                    let step = reader.step(&mut list)?;
                    if matches!(step, Step::End) {
                        break self.mix(in_key, b']', hash);
                    }
                    let item = self.check(reader, depth + 1, in_key)?;
                    if matches!(step, Step::Tail) {
                        break self.mix(in_key, b'|', (hash, item));
                    }
                    hash = self.mix(in_key, b',', (hash, item));
                }
            }
            Token::Map(size) => self.check_map(reader, size, depth + 1, in_key)?,
            Token::Atom(name) => self.mix(in_key, b'a', name),
            Token::Integer(value) => self.mix(in_key, b'i', value),
            Token::Big { negative, digits } => self.mix(in_key, b'I', (negative, digits)),
            Token::Float(value) => self.mix(in_key, b'f', value.to_bits()),
            Token::Binary(bytes) => self.mix(in_key, b'b', bytes),
            Token::Bits { whole, last, bits } => self.mix(in_key, b'B', (whole, last, bits)),
            Token::Opaque { head, atoms, body } => self.mix(in_key, b'o', (head, atoms, body)),
        })
    }

    fn check_map(
        &mut self,
        reader: &mut Reader<'_>,
        size: usize,
        depth: usize,
        in_key: bool,
    ) -> Result<u64, TermError> {
        let cost = size.saturating_mul(size_of::<u64>());
        self.budget = self.budget.checked_sub(cost).ok_or(TermError::TooLarge)?;
        let mut keys = Vec::with_capacity(size);
        // A sum, because the order of the pairs does not matter.
        let mut sum = 0u64;
        for _ in 0..size {
            let key = self.check(reader, depth, true)?;
            let value = self.check(reader, depth, in_key)?;
            sum = sum.wrapping_add(self.mix(in_key, b'>', (key, value)));
            keys.push(key);
        }
        distinct(keys)?;
        self.budget += cost;
        Ok(self.mix(in_key, b'#', sum))
    }

    fn mix(&self, in_key: bool, kind: u8, value: impl std::hash::Hash) -> u64 {
        if in_key { self.hasher.hash_one((kind, value)) } else { 0 }
    }
}

fn distinct(mut hashes: Vec<u64>) -> Result<(), TermError> {
    hashes.sort_unstable();
    if hashes.is_sorted_by(|a, b| a < b) { Ok(()) } else { Err(Malformed("a map key is repeated")) }
}

fn inflate(deflated: &[u8], size: usize) -> Result<Bytes, TermError> {
    let mut out = vec![0; size];
    match miniz_oxide::inflate::decompress_slice_iter_to_slice(&mut out, [deflated].into_iter(), true, false)
    {
        Ok(length) if length == size => Ok(out.into()),
        _ => Err(Malformed("bad compressed data")),
    }
}
