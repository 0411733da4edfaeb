//! The peers of one network.

use std::collections::BTreeMap;

use prost::Message as _;
use waypost_runtime::{Bytes, Close, Env, MemberId, Message, Presence, Room, RoomContext};

use super::wire;
use crate::PeerCode;

pub(super) const KIND: &str = "localbolt.network";

/// A hello, and with its `rank` filled in, a ticket.
#[derive(Clone, prost::Message)]
pub(super) struct Ticket {
    #[prost(string, tag = "1")]
    pub(super) code: String,
    /// The peer's JSON.
    #[prost(bytes = "bytes", tag = "2")]
    pub(super) peer: Bytes,
    /// Of two holders of a code, the one with the higher rank came later.
    #[prost(uint64, tag = "3")]
    pub(super) rank: u64,
}

/// What a gate asks of the room. Its own answers pass through too, to keep their place in the order.
pub(super) enum Errand {
    Deliver(PeerCode),
    Reply,
    ReplyAndClose,
}

impl Errand {
    const HEADER_BYTES: usize = PeerCode::MAX_LENGTH;

    /// A fixed-width header and then the text to send, which the room passes on without a copy.
    pub(super) fn with(self, text: &str) -> String {
        let header = match &self {
            Self::Deliver(code) => code.as_str(),
            Self::Reply => "<",
            Self::ReplyAndClose => "!",
        };
        [header, &"                "[header.len()..], text].concat()
    }

    fn parse(bytes: &Bytes) -> Option<(Self, Message)> {
        let errand = match str::from_utf8(bytes.get(..Self::HEADER_BYTES)?).ok()?.trim_end() {
            "<" => Self::Reply,
            "!" => Self::ReplyAndClose,
            code => Self::Deliver(code.parse().ok()?),
        };
        Some((errand, Message::Text(bytes.slice(Self::HEADER_BYTES..).try_into().ok()?)))
    }
}

pub(super) const OVER_RATE: Close = Close::new(Close::POLICY, "rate_limited");

pub(super) struct NetworkRoom {
    max_peers: usize,
    peers: BTreeMap<PeerCode, Peer>,
    codes: BTreeMap<MemberId, PeerCode>,
}

struct Peer {
    member: MemberId,
    json: Bytes,
    rank: u64,
}

impl NetworkRoom {
    pub(super) fn new(max_peers: usize) -> Self {
        Self { max_peers, peers: BTreeMap::new(), codes: BTreeMap::new() }
    }

    fn seat(&mut self, cx: &mut RoomContext, code: PeerCode, peer: Peer) {
        self.codes.insert(peer.member, code);
        if let Some(replaced) = self.peers.insert(code, peer) {
            self.codes.remove(&replaced.member);
            supersede(cx, replaced.member);
        }
    }

    fn deliver(&self, cx: &mut RoomContext, to: PeerCode, message: Message) -> Result<(), String> {
        let peer = self
            .peers
            .get(&to)
            .ok_or_else(|| wire::not_found(to))
            .inspect_err(|_| cx.dropped("no_such_peer"))?;
        cx.send(peer.member, message);
        Ok(())
    }
}

impl Room for NetworkRoom {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        let Some((code, mut ticket)) = read_ticket(hello) else { return };
        let holder = self.peers.get(&code);
        if holder.is_none() && self.peers.len() >= self.max_peers {
            cx.send(member, wire::error(&format!("room full (at most {} peers)", self.max_peers)));
            return cx.close(member, Close::new(Close::TRY_LATER, "room_full"));
        }
        ticket.rank = cx.unix_millis().max(holder.map_or(0, |holder| holder.rank + 1));
        let others = self.peers.iter().filter(|(other, _)| **other != code);
        cx.send(member, wire::peers(others.filter_map(|(_, peer)| str::from_utf8(&peer.json).ok())));
        let encoded = ticket.encode_to_vec();
        self.seat(cx, code, Peer { member, json: ticket.peer, rank: ticket.rank });
        cx.admit(member, encoded);
    }

    fn handle_rejoin(&mut self, cx: &mut RoomContext, member: MemberId, ticket: Bytes) {
        let Some((code, Ticket { peer: json, rank, .. })) = read_ticket(ticket) else { return };
        match self.peers.get(&code) {
            Some(holder) if holder.rank > rank => supersede(cx, member),
            _ => self.seat(cx, code, Peer { member, json, rank }),
        }
    }

    fn handle_message(&mut self, cx: &mut RoomContext, member: MemberId, message: Message) {
        match Errand::parse(message.as_bytes()) {
            Some((Errand::Deliver(to), signal)) => {
                if let Err(error) = self.deliver(cx, to, signal) {
                    cx.send(member, error);
                }
            }
            Some((Errand::Reply, reply)) => cx.send(member, reply),
            Some((Errand::ReplyAndClose, reply)) => {
                cx.send(member, reply);
                cx.close(member, OVER_RATE);
                self.handle_leave(cx, member);
            }
            None => {}
        }
    }

    fn handle_leave(&mut self, _: &mut RoomContext, member: MemberId) {
        if let Some(code) = self.codes.remove(&member) {
            self.peers.remove(&code);
        }
    }

    /// Delivers a `manual_signal`. The answer is the error for its sender, or empty.
    fn handle_request(&mut self, cx: &mut RoomContext, request: Bytes) -> Bytes {
        let Some((Errand::Deliver(to), signal)) = Errand::parse(&request) else { return Bytes::new() };
        self.deliver(cx, to, signal).err().unwrap_or_default().into()
    }

    fn announce(&self, _: &Env, presence: Presence, ticket: &Bytes) -> Option<Message> {
        let (code, ticket) = read_ticket(ticket.clone())?;
        Some(match presence {
            Presence::Joined => wire::peer_joined(str::from_utf8(&ticket.peer).ok()?).into(),
            Presence::Left => wire::peer_left(code).into(),
        })
    }
}

/// The socket stays open: the app redials within a second, so two tabs would evict each other for ever.
fn supersede(cx: &mut RoomContext, member: MemberId) {
    cx.notify(member, Bytes::new());
    cx.dismiss(member);
}

fn read_ticket(bytes: Bytes) -> Option<(PeerCode, Ticket)> {
    let ticket = Ticket::decode(bytes).ok()?;
    Some((ticket.code.parse().ok()?, ticket))
}
