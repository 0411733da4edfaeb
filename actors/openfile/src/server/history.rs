//! What a relay session stores. The tags are a released format: add fields, never renumber one.
//!
//! The log holds the seed, if there is one, as a [`Seed`] without a note, and each op as the line
//! that its sender wrote with an [`OpNote`].

use prost::Message as _;
use subtle::ConstantTimeEq;
use waypost_runtime::{Bytes, Entry, RoomError};

/// All that the log so far amounts to; also the checkpoint.
#[derive(Clone, prost::Message)]
pub(super) struct History {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(message, optional, tag = "2")]
    pub(super) seed: Option<Seed>,
    #[prost(uint64, tag = "3")]
    pub(super) ops: u64,
    /// The highest clock among the ops.
    #[prost(uint64, tag = "4")]
    pub(super) watermark: u64,
}

#[derive(Clone, prost::Message)]
pub(super) struct Seed {
    #[prost(uint32, tag = "1")]
    version: u32,
    /// The seeder's JSON.
    #[prost(string, tag = "2")]
    pub(super) meta: String,
    /// A digest; empty for an open session.
    #[prost(bytes = "vec", tag = "3")]
    secret: Vec<u8>,
}

/// Spares a replay from parsing the line again.
#[derive(Clone, Copy, prost::Message)]
pub(super) struct OpNote {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(uint64, tag = "2")]
    start: u64,
    #[prost(uint64, tag = "3")]
    length: u64,
    #[prost(uint64, optional, tag = "4")]
    pub(super) hlc: Option<u64>,
}

impl History {
    pub(super) fn admits(&self, secret: &[u8]) -> bool {
        self.seed.as_ref().is_none_or(|seed| seed.secret.is_empty() || seed.secret.ct_eq(secret).into())
    }

    pub(super) fn count_op(&mut self, hlc: Option<u64>) {
        self.ops += 1;
        self.watermark = self.watermark.max(hlc.unwrap_or(0));
    }

    pub(super) fn apply(&mut self, entry: &Entry) -> Result<(), RoomError> {
        if entry.note().is_empty() {
            let seed = Seed::decode(&entry.data()[..])?;
            check_version(seed.version)?;
            self.seed = Some(seed);
        } else {
            let note = OpNote::decode(entry.note())?;
            check_version(note.version)?;
            self.count_op(note.hlc);
        }
        Ok(())
    }

    pub(super) fn checkpoint(&self) -> Bytes {
        Self { version: VERSION, ..self.clone() }.encode_to_vec().into()
    }

    pub(super) fn restore(checkpoint: &[u8]) -> Result<Self, RoomError> {
        let history = Self::decode(checkpoint)?;
        check_version(history.version)?;
        Ok(history)
    }
}

impl Seed {
    pub(super) fn new(meta: String, secret: &[u8]) -> Self {
        Self { version: VERSION, meta, secret: secret.to_vec() }
    }
}

impl OpNote {
    /// `op` is a part of `line`.
    pub(super) fn new(line: &str, op: &str, hlc: Option<u64>) -> Self {
        let start = op.as_ptr().addr() - line.as_ptr().addr();
        Self { version: VERSION, start: start as u64, length: op.len() as u64, hlc }
    }

    pub(super) fn op<'a>(&self, line: &'a [u8]) -> Option<&'a str> {
        str::from_utf8(line.get(self.start.try_into().ok()?..)?.get(..self.length.try_into().ok()?)?).ok()
    }
}

fn check_version(version: u32) -> Result<(), RoomError> {
    if version == VERSION {
        Ok(())
    } else {
        Err(format!("OpenFile data of version {version} is unknown; upgrade waypost").into())
    }
}

const VERSION: u32 = 1;
