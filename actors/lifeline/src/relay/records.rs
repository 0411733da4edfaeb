//! What a mailbox writes to its log, and what it is asked and answers, possibly across nodes.
//!
//! The tags are a released format. Add fields; never renumber or reuse one.

use bytes::Bytes;
use prost::Message as _;
use waypost_runtime::Mark;

use super::admit::Terms;
use super::shelf::Item;
use crate::{Address, BoxKey, GroupId, HoldKey, SignKey};

const VERSION: u32 = 1;

/// One shape serves log notes, checkpoints, requests, answers and notices. [`Op`] says which fields count.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Record {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(enumeration = "Op", tag = "2")]
    op: i32,
    #[prost(message, repeated, tag = "3")]
    held: Vec<StoredItem>,
    /// Hold keys, end to end.
    #[prost(bytes = "vec", tag = "4")]
    keys: Vec<u8>,
    /// When each of `keys` was spent.
    #[prost(uint64, repeated, tag = "5")]
    pub(super) times: Vec<u64>,
    #[prost(bytes = "bytes", tag = "6")]
    pub(super) body: Bytes,
    /// A place in the log.
    #[prost(uint64, tag = "7")]
    pub(super) seq: u64,
    /// In every answer: the messages and bytes held, as of `log_end`.
    #[prost(uint64, tag = "8")]
    pub(super) messages: u64,
    #[prost(uint64, tag = "9")]
    pub(super) bytes: u64,
    /// A box key or a group id.
    #[prost(bytes = "vec", tag = "10")]
    address: Vec<u8>,
    #[prost(uint64, tag = "11")]
    pub(super) log_end: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub(super) enum Op {
    /// Answer: the request could not be read or logged.
    Failed = 0,
    /// Request: hold this item and `body`. Log note: the entry's data is the item's body.
    Hold = 1,
    /// Request: as `Hold`, but a quota outside the mailbox allows only a duplicate. Answer and log note: new terms.
    Improve = 2,
    /// Request and log note: drop `keys` and remember them. A `seq` is the offset that the log was trimmed to.
    Spend = 3,
    /// Log note: drop `keys` and forget them.
    Expire = 4,
    /// Request: a page of the items from `seq` on. The answer's `seq` is where the next page starts.
    List = 5,
    /// Request: the items with these `keys`.
    Find = 6,
    /// Request: the keys of those items that would be new or better here.
    Compare = 7,
    /// Request: free the log. The answer has the items that should be moved.
    Tidy = 8,
    /// Request: write this item's `body` again, so that the log before it can go.
    Move = 9,
    /// Checkpoint: every item, the spent `keys` with their `times`, and `seq` as for `Spend`.
    State = 10,
    /// Answer: done.
    Done = 11,
    /// Answer: nothing new.
    Duplicate = 12,
    /// Answer: the mailbox is full.
    Full = 13,
    /// Notice: `address` has news. An item and its `body` may be attached; the items before it lie below `seq`.
    Arrived = 14,
    /// Notice: offer everything held.
    Resync = 15,
    /// Request and notice: `body` is JSON of offers for all links but the one numbered `seq`.
    Offer = 16,
}

#[derive(Clone, PartialEq, prost::Message)]
struct StoredItem {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(uint64, optional, tag = "2")]
    valid_until: Option<u64>,
    #[prost(bool, tag = "3")]
    states_exp: bool,
    #[prost(uint32, tag = "4")]
    hops: u32,
    #[prost(uint32, tag = "5")]
    max_hops: u32,
    #[prost(uint64, tag = "6")]
    limit: u64,
    #[prost(uint32, tag = "7")]
    size: u32,
    #[prost(bytes = "vec", tag = "8")]
    sender: Vec<u8>,
    #[prost(uint64, tag = "9")]
    sender_version: u64,
    #[prost(message, required, tag = "10")]
    mark: Mark,
}

impl Record {
    pub(super) fn new(op: Op) -> Self {
        Self { version: VERSION, op: op.into(), ..Self::default() }
    }

    /// `None` for damage, or a format that a later release wrote.
    pub(super) fn parse(bytes: impl bytes::Buf) -> Option<Self> {
        Self::decode(bytes).ok().filter(|record| record.version == VERSION)
    }

    pub(super) fn with_items<'a>(self, items: impl IntoIterator<Item = &'a Item>) -> Self {
        let store = |item: &Item| StoredItem {
            key: item.key.0.to_vec(),
            valid_until: item.terms.valid_until(),
            states_exp: item.terms.states_exp,
            hops: item.terms.hops.into(),
            max_hops: item.terms.max_hops.into(),
            limit: item.limit,
            size: item.size,
            sender: item.order.as_ref().map_or_else(Vec::new, |order| order.0.0.to_vec()),
            sender_version: item.order.as_ref().map_or(0, |order| order.1),
            mark: item.mark,
        };
        Self { held: items.into_iter().map(store).collect(), ..self }
    }

    pub(super) fn with_keys(self, keys: impl IntoIterator<Item = HoldKey>) -> Self {
        Self { keys: keys.into_iter().flat_map(|key| key.0).collect(), ..self }
    }

    /// Sets `keys` and `times`.
    pub(super) fn with_spent(self, spent: impl Iterator<Item = (HoldKey, u64)>) -> Self {
        let (keys, times): (Vec<_>, _) = spent.unzip();
        Self { times, ..self.with_keys(keys) }
    }

    pub(super) fn with_body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub(super) fn with_seq(self, seq: u64) -> Self {
        Self { seq, ..self }
    }

    pub(super) fn with_totals(self, messages: usize, bytes: u64, log_end: Mark) -> Self {
        Self { messages: messages as u64, bytes, log_end: log_end.seq(), ..self }
    }

    pub(super) fn with_address(self, address: &Address) -> Self {
        let address = match address {
            Address::Person(key) => key.0.to_vec(),
            Address::Group(id) => id.0.to_vec(),
        };
        Self { address, ..self }
    }

    pub(super) fn items(&self) -> impl Iterator<Item = Item> {
        self.held.iter().filter_map(|stored| {
            let StoredItem { valid_until, states_exp, limit, size, mark, .. } = *stored;
            let terms = Terms::new(valid_until, states_exp, stored.hops as u8, stored.max_hops as u8);
            let order =
                stored.sender[..].try_into().ok().map(|key| Box::new((SignKey(key), stored.sender_version)));
            Some(Item { key: HoldKey(stored.key[..].try_into().ok()?), terms, limit, size, order, mark })
        })
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = HoldKey> {
        self.keys.as_chunks().0.iter().map(|key| HoldKey(*key))
    }

    pub(super) fn address(&self) -> Option<Address> {
        let person = self.address[..].try_into().map(|key| Address::Person(BoxKey(key)));
        person.or_else(|_| self.address[..].try_into().map(|id| Address::Group(GroupId(id)))).ok()
    }
}

impl From<Record> for Bytes {
    fn from(record: Record) -> Self {
        record.encode_to_vec().into()
    }
}
