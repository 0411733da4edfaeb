//! The stored form of a room's log: a chain of records, each a batch of entries.
//!
//! The tags are a released format. Add fields; never renumber or reuse one.

use bytes::Bytes;
use prost::Message as _;

use crate::message::OVERHEAD;
use crate::store::StoreError;
use crate::{MemberId, Message, NodeId};

pub(crate) const VERSION: u32 = 1;

/// Every record says all that is needed to find the rest, so opening a log reads only the last.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Record {
    #[prost(uint32, tag = "1")]
    pub(crate) version: u32,
    #[prost(string, tag = "2")]
    pub(crate) room: String,
    /// The epoch at which the writer got the room's shard; 0 on a single node.
    #[prost(uint64, tag = "3")]
    pub(crate) epoch: u64,
    /// The position of the record before this one.
    #[prost(uint64, tag = "4")]
    pub(crate) prev: u64,
    /// The log starts after this position. A record whose `base` is its `prev` buries all before it.
    #[prost(uint64, tag = "5")]
    pub(crate) base: u64,
    /// The `prev` of the latest record that holds a checkpoint.
    #[prost(uint64, optional, tag = "6")]
    pub(crate) checkpoint_after: Option<u64>,
    /// The place of this record's first entry.
    #[prost(message, required, tag = "7")]
    pub(crate) first: Mark,
    /// Entries before this place have been trimmed.
    #[prost(message, required, tag = "8")]
    pub(crate) kept: Mark,
    /// When the room was last known to be in use, in Unix milliseconds.
    #[prost(uint64, tag = "9")]
    pub(crate) used_at: u64,
    #[prost(message, repeated, tag = "10")]
    pub(crate) entries: Vec<StoredEntry>,
    /// The room's state after this record's entries.
    #[prost(bytes = "bytes", optional, tag = "11")]
    pub(crate) checkpoint: Option<Bytes>,
}

impl Record {
    pub(crate) fn parse(bytes: Bytes) -> Result<Self, StoreError> {
        let record =
            Self::decode(bytes).map_err(|error| StoreError::Damaged(format!("a log record: {error}")))?;
        match record.version {
            VERSION => Ok(record),
            0 => Err(StoreError::Damaged("a log record has no version".into())),
            newer => Err(StoreError::NewerFormat(format!("a log record (version {newer})"))),
        }
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// The place after this record's last entry.
    pub(crate) fn end(&self) -> Mark {
        self.entries.iter().fold(self.first, Mark::past)
    }

    /// The empty record that follows this one, which is stored at `position`.
    pub(crate) fn successor(&self, position: u64) -> Self {
        Self {
            room: self.room.clone(),
            prev: position,
            first: self.end(),
            entries: Vec::new(),
            checkpoint: None,
            ..*self
        }
    }

    /// Makes this empty record the start of a new log.
    pub(crate) fn bury_predecessors(&mut self) {
        (self.base, self.checkpoint_after) = (self.prev, None);
        (self.first, self.kept) = Default::default();
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.entries.into_iter().scan(self.first, |next, stored| {
            let mark = std::mem::replace(next, next.past(&stored));
            Some(Entry { mark, stored })
        })
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct StoredEntry {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) data: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) note: Bytes,
    /// Absent unless the entry was published; then whether it is text.
    #[prost(bool, optional, tag = "3")]
    pub(crate) published_text: Option<bool>,
    /// The node and seat of the member whose input caused the entry; seat 0 is nobody.
    #[prost(fixed64, tag = "4")]
    pub(crate) node: u64,
    #[prost(uint64, tag = "5")]
    pub(crate) seat: u64,
    /// That node's number for the input, if it was a message, which must then not be sent again.
    #[prost(uint64, tag = "6")]
    pub(crate) counter: u64,
}

impl StoredEntry {
    pub(crate) fn author(&self) -> Option<MemberId> {
        (self.seat != 0).then_some(MemberId { node: NodeId(self.node), seat: self.seat })
    }

    pub(crate) fn weight(&self) -> u64 {
        (self.data.len() + self.note.len() + OVERHEAD) as u64
    }
}

/// The place of an entry in its room's log. The default is the start of the log.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct Mark {
    #[prost(uint64, tag = "1")]
    pub(crate) seq: u64,
    /// The weight of all earlier entries, so that a quota needs no scan.
    #[prost(uint64, tag = "2")]
    pub(crate) offset: u64,
}

impl Mark {
    /// How many entries came before.
    pub fn seq(self) -> u64 {
        self.seq
    }

    /// What all earlier entries weigh, as [`RoomKind::max_log_bytes`](crate::RoomKind::max_log_bytes) counts.
    pub fn offset(self) -> u64 {
        self.offset
    }

    pub(crate) fn past(self, entry: &StoredEntry) -> Self {
        Self { seq: self.seq.saturating_add(1), offset: self.offset.saturating_add(entry.weight()) }
    }
}

/// Something that a room appended to its log.
#[derive(Clone, Debug)]
pub struct Entry {
    mark: Mark,
    pub(crate) stored: StoredEntry,
}

impl Entry {
    /// Where the entry is.
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// What was appended or published.
    pub fn data(&self) -> &Bytes {
        &self.stored.data
    }

    /// The note that the room stored with it.
    pub fn note(&self) -> &[u8] {
        &self.stored.note
    }

    /// The message, if the entry was [published](crate::RoomContext::publish).
    pub fn message(&self) -> Option<Message> {
        self.stored.published_text.map(|is_text| Message::from_parts(self.stored.data.clone(), is_text))
    }
}
