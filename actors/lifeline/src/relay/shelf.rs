//! The index of one mailbox: what it holds, where that lies in the log, and what it is done with.
//!
//! Messages themselves stay on disk. An [`Item`] is all that one costs in memory.

use std::collections::{HashMap, HashSet, VecDeque};

use waypost_runtime::Mark;

use super::admit::Terms;
use crate::{HoldKey, RelaySettings, SignKey};

const DAY_MS: u64 = 24 * 60 * 60 * 1000;
pub(super) const DIRECT_HOLD_MS: u64 = 30 * DAY_MS;
pub(super) const GROUP_HOLD_MS: u64 = 7 * DAY_MS;
/// How long a key is remembered after its message has gone, so that no link hands it back.
pub(super) const SPENT_MS: u64 = DIRECT_HOLD_MS;
/// Spent keys remembered for each message that the mailbox may hold.
const SPENT_PER_MESSAGE: usize = 10;

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub(crate) key: HoldKey,
    pub(crate) terms: Terms,
    /// When holding ends, whatever `exp` says.
    pub(crate) limit: u64,
    pub(crate) size: u32,
    /// A group message's sender and version.
    pub(crate) order: Option<Box<(SignKey, u64)>>,
    pub(crate) mark: Mark,
}

impl Item {
    fn until(&self) -> u64 {
        self.terms.valid_until().map_or(self.limit, |valid| valid.min(self.limit))
    }
}

/// What a verified message is to a mailbox.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    New,
    /// Already held, and these are the best terms of the two copies.
    Better(Terms),
    Duplicate,
}

pub(crate) struct Shelf {
    /// In log order, which is the order of arrival.
    items: VecDeque<Item>,
    /// The first bytes of each item's key. Scanning them is fast at a mailbox's size, and takes a
    /// tenth of a hash table's memory.
    tags: VecDeque<u32>,
    bytes: u64,
    /// No item ends before this.
    next_expiry: u64,
    /// Keys with the time at which each was spent, oldest first.
    spent: VecDeque<(HoldKey, u64)>,
    spent_keys: HashSet<HoldKey>,
    max_messages: usize,
    max_bytes: u64,
}

impl Shelf {
    pub(crate) fn new(settings: &RelaySettings) -> Self {
        let (items, tags, spent, spent_keys) = Default::default();
        let (max_messages, max_bytes) = (settings.mailbox_messages as usize, settings.mailbox_size.0);
        Self { items, tags, bytes: 0, next_expiry: u64::MAX, spent, spent_keys, max_messages, max_bytes }
    }

    pub(crate) fn place(&self, key: &HoldKey, terms: Terms) -> Placement {
        match self.get(key).map(|held| (held.terms, held.terms.best(terms))) {
            Some((held, best)) if best != held => Placement::Better(best),
            None if !self.spent_keys.contains(key) => Placement::New,
            _ => Placement::Duplicate,
        }
    }

    pub(super) fn has_room(&self, size: u32) -> bool {
        self.items.len() < self.max_messages && self.bytes + u64::from(size) <= self.max_bytes
    }

    pub(super) fn get(&self, key: &HoldKey) -> Option<&Item> {
        self.items.get(self.index(key)?)
    }

    pub(super) fn items(&self) -> &VecDeque<Item> {
        &self.items
    }

    pub(super) fn spent(&self) -> &VecDeque<(HoldKey, u64)> {
        &self.spent
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Holds an item that lies behind all others in the log, and whose key is not held.
    pub(crate) fn insert(&mut self, item: Item) {
        if self.items.len() == self.items.capacity() {
            // Doubling would leave up to half of a relay's memory unused.
            self.items.reserve_exact(self.items.len() / 16 + 1);
        }
        self.bytes += u64::from(item.size);
        self.next_expiry = self.next_expiry.min(item.until());
        self.tags.push_back(tag(&item.key));
        self.items.push_back(item);
    }

    pub(super) fn clear(&mut self) {
        (self.items, self.tags, self.bytes, self.spent, self.spent_keys) = Default::default();
    }

    pub(super) fn improve(&mut self, key: &HoldKey, terms: Terms) {
        if let Some(index) = self.index(key) {
            self.items[index].terms = terms;
        }
    }

    /// Drops a message for good. Returns whether an older key had to be forgotten early to remember it.
    pub(super) fn spend(&mut self, key: HoldKey, at: u64) -> bool {
        self.remove(&key);
        if self.spent_keys.insert(key) {
            self.spent.push_back((key, at));
        }
        while self.spent.front().is_some_and(|(_, spent_at)| spent_at + SPENT_MS < at) {
            self.forget_oldest();
        }
        let is_full = self.spent.len() > self.max_messages.saturating_mul(SPENT_PER_MESSAGE);
        if is_full {
            self.forget_oldest();
        }
        is_full
    }

    /// The keys whose time is up, each with whether its holding period has run out.
    ///
    /// A message that merely passed its `exp` must leave no trace, since anyone can shorten `exp`.
    pub(super) fn overdue(&mut self, now: u64) -> Vec<(HoldKey, bool)> {
        if now <= self.next_expiry {
            return Vec::new();
        }
        self.next_expiry =
            self.items.iter().map(Item::until).filter(|until| *until >= now).min().unwrap_or(u64::MAX);
        let is_spent = |item: &Item| item.terms.valid_until().is_none_or(|valid| valid >= item.limit);
        self.items.iter().filter(|item| item.until() < now).map(|item| (item.key, is_spent(item))).collect()
    }

    pub(super) fn remove(&mut self, key: &HoldKey) {
        let Some(index) = self.index(key) else { return };
        self.tags.remove(index);
        self.bytes -= self.items.remove(index).map_or(0, |item| item.size.into());
    }

    fn index(&self, key: &HoldKey) -> Option<usize> {
        let (wanted, (front, back)) = (tag(key), self.tags.as_slices());
        // `contains` is vectorised, and most keys looked up are new.
        if !front.contains(&wanted) && !back.contains(&wanted) {
            return None;
        }
        self.tags.iter().zip(&self.items).position(|(tag, item)| *tag == wanted && item.key == *key)
    }

    fn forget_oldest(&mut self) {
        if let Some((key, _)) = self.spent.pop_front() {
            self.spent_keys.remove(&key);
        }
    }
}

fn tag(HoldKey([a, b, c, d, ..]): &HoldKey) -> u32 {
    u32::from_le_bytes([*a, *b, *c, *d])
}

/// Puts each sender's messages in version order, within the places that they already have.
pub(super) fn order_by_version(items: &mut [Item]) {
    let mut places: HashMap<SignKey, Vec<usize>> = HashMap::new();
    for (index, item) in items.iter().enumerate() {
        item.order.iter().for_each(|order| places.entry(order.0).or_default().push(index));
    }
    for places in places.into_values() {
        let mut own: Vec<Item> = places.iter().map(|index| items[*index].clone()).collect();
        own.sort_by_key(|item| item.order.as_ref().map(|order| order.1));
        places.into_iter().zip(own).for_each(|(index, item)| items[index] = item);
    }
}
