//! A session's members, by the public keys that they claim. The newest claim to a key wins.

use std::collections::BTreeMap;
use std::ops::Bound;

use prost::Message as _;
use waypost_runtime::{Bytes, Close, Env, MemberId, Message, Presence, RoomContext, json};

use super::wire;

/// A hello that has passed the checks which need no session.
#[derive(prost::Message)]
pub(super) struct Hello {
    #[prost(string, tag = "1")]
    pub(super) key: String,
    #[prost(string, tag = "2")]
    pub(super) request: String,
    #[prost(bytes = "bytes", tag = "3")]
    pub(super) secret: Bytes,
    #[prost(string, optional, tag = "4")]
    pub(super) seed: Option<String>,
}

#[derive(prost::Message)]
pub(super) struct Ticket {
    #[prost(string, tag = "1")]
    pub(super) key: String,
    #[prost(uint64, tag = "2")]
    pub(super) joined_at: u64,
    #[prost(string, tag = "3")]
    pub(super) transport_id: String,
    /// The digest of the secret that the member presented.
    #[prost(bytes = "vec", tag = "4")]
    pub(super) secret: Vec<u8>,
}

pub(super) struct Members {
    max: usize,
    tickets: BTreeMap<MemberId, Ticket>,
    by_key: BTreeMap<Box<str>, MemberId>,
}

impl Members {
    pub(super) fn new(max: usize) -> Self {
        Self { max, tickets: BTreeMap::new(), by_key: BTreeMap::new() }
    }

    /// Closes the joiner if the session is full.
    pub(super) fn has_room(&self, cx: &mut RoomContext, joiner: MemberId, key: &str) -> bool {
        let has_room = self.tickets.len() < self.max || self.by_key.contains_key(key);
        if !has_room {
            cx.close(joiner, Close::new(Close::TRY_LATER, "session_full"));
        }
        has_room
    }

    /// Sends the welcome that `welcome` makes of the list of other peers, and admits the joiner.
    /// Returns the member that it displaced.
    pub(super) fn admit(
        &mut self,
        cx: &mut RoomContext,
        member: MemberId,
        hello: &Hello,
        welcome: impl FnOnce(&Env, &str) -> String,
    ) -> Option<MemberId> {
        // Later than the holder's even if clocks disagree, as this decides between them after a failover.
        let joined_at =
            cx.unix_millis().max(self.holder(&hello.key).map_or(0, |holder| holder.joined_at + 1));
        let others: Vec<_> =
            self.tickets.values().filter(|ticket| ticket.key != hello.key).map(wire::peer).collect();
        cx.send(member, welcome(cx, &others.join(",")));
        let ticket = Ticket {
            key: hello.key.clone(),
            joined_at,
            transport_id: member.to_string(),
            secret: hello.secret.to_vec(),
        };
        let encoded = ticket.encode_to_vec();
        let displaced = self.seat(cx, member, ticket);
        cx.admit(member, encoded);
        displaced
    }

    /// Returns the member that it displaced.
    pub(super) fn readmit(
        &mut self,
        cx: &mut RoomContext,
        member: MemberId,
        ticket: Ticket,
    ) -> Option<MemberId> {
        if self.holder(&ticket.key).is_some_and(|holder| holder.joined_at > ticket.joined_at) {
            cx.close(member, DISPLACED);
            return None;
        }
        self.seat(cx, member, ticket)
    }

    pub(super) fn remove(&mut self, member: MemberId) {
        if let Some(ticket) = self.tickets.remove(&member) {
            self.by_key.remove(&*ticket.key);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (MemberId, &Ticket)> {
        self.tickets.iter().map(|(member, ticket)| (*member, ticket))
    }

    /// The member whose key is this JSON string.
    pub(super) fn find(&self, key: Option<&str>) -> Option<MemberId> {
        self.by_key.get(&*json::string(key?)?).copied()
    }

    /// The first member after `previous`, going round, that is not `except`.
    pub(super) fn next_after(&self, previous: MemberId, except: MemberId) -> Option<MemberId> {
        let round = self
            .tickets
            .range((Bound::Excluded(previous), Bound::Unbounded))
            .chain(self.tickets.range(..=previous));
        round.map(|(member, _)| *member).find(|member| *member != except)
    }

    fn holder(&self, key: &str) -> Option<&Ticket> {
        self.tickets.get(self.by_key.get(key)?)
    }

    fn seat(&mut self, cx: &mut RoomContext, member: MemberId, ticket: Ticket) -> Option<MemberId> {
        let displaced = self.by_key.insert(ticket.key.as_str().into(), member);
        self.tickets.insert(member, ticket);
        if let Some(displaced) = displaced {
            self.tickets.remove(&displaced);
            cx.close(displaced, DISPLACED);
        }
        displaced
    }
}

pub(super) fn announce(env: &Env, presence: Presence, ticket: &[u8]) -> Option<Message> {
    Some(wire::presence(env, presence, &Ticket::decode(ticket).ok()?).into())
}

const DISPLACED: Close = Close::new(4001, "displaced");
