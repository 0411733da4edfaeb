//! Finds the network room that holds a code.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};

use waypost_runtime::{Bytes, MemberId, Message, Room, RoomContext, RoomId};

use crate::PeerCode;

pub(super) const KIND: &str = "localbolt.directory";

/// Many codes share a room, as a room for each would cost more than its connection.
pub(super) fn room_of(code: PeerCode) -> RoomId {
    let hash = code.as_str().bytes().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    RoomId::new(KIND, &(hash % ROOMS).to_string())
}

/// What a member joins with.
pub(super) fn listing(code: PeerCode, network: &str) -> String {
    format!("{code} {network}")
}

/// The answer to a request, which is a code.
pub(super) enum Lookup<'a> {
    Absent,
    Ambiguous,
    In(&'a str),
}

impl<'a> Lookup<'a> {
    pub(super) fn parse(answer: &'a [u8]) -> Self {
        match str::from_utf8(answer).unwrap_or_default() {
            "" => Self::Absent,
            AMBIGUOUS => Self::Ambiguous,
            network => Self::In(network),
        }
    }
}

#[derive(Default)]
pub(super) struct Directory {
    /// A listing has two holders for a moment while one connection replaces another.
    holders: BTreeMap<Bytes, usize>,
    listings: HashMap<MemberId, Bytes>,
}

impl Room for Directory {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, listing: Bytes) {
        cx.admit(member, listing.clone());
        self.handle_rejoin(cx, member, listing);
    }

    fn handle_rejoin(&mut self, _: &mut RoomContext, member: MemberId, listing: Bytes) {
        *self.holders.entry(listing.clone()).or_default() += 1;
        self.listings.insert(member, listing);
    }

    fn handle_message(&mut self, _: &mut RoomContext, _: MemberId, _: Message) {}

    fn handle_leave(&mut self, _: &mut RoomContext, member: MemberId) {
        if let Some(Entry::Occupied(mut holders)) =
            self.listings.remove(&member).map(|listing| self.holders.entry(listing))
        {
            *holders.get_mut() -= 1;
            if *holders.get() == 0 {
                holders.remove();
            }
        }
    }

    fn handle_request(&mut self, _: &mut RoomContext, code: Bytes) -> Bytes {
        let prefix = Bytes::from([&code[..], b" "].concat());
        let mut found = self
            .holders
            .range(prefix.clone()..)
            .map(|(listing, _)| listing)
            .take_while(|listing| listing.starts_with(&prefix));
        match (found.next(), found.next()) {
            (None, _) => Bytes::new(),
            (Some(listing), None) => listing.slice(prefix.len()..),
            (Some(_), Some(_)) => AMBIGUOUS.into(),
        }
    }
}

const ROOMS: u32 = 64;
const AMBIGUOUS: &str = "*";
