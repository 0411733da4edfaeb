//! One signaling session: it passes WebRTC set-up between members and stores nothing.

use prost::Message as _;
use waypost_runtime::{Bytes, Env, MemberId, Message, Presence, Room, RoomContext, json};

use super::members::{self, Hello, Members, Ticket};
use super::wire;

pub(super) const KIND: &str = "openfile.signaling";

pub(super) struct Signaling(Members);

impl Signaling {
    pub(super) fn new(max_peers: usize) -> Self {
        Self(Members::new(max_peers))
    }

    /// An error is why the line is dropped.
    fn addressee(&self, sender: MemberId, line: &str) -> Result<MemberId, &'static str> {
        let [kind, from_peer, to_peer] =
            json::members(line, ["type", "fromPeer", "toPeer"]).map_err(|_| "malformed")?;
        if !matches!(kind.and_then(json::string).as_deref(), Some("offer" | "answer" | "ice")) {
            return Err("unknown_type");
        }
        if self.0.find(from_peer) != Some(sender) {
            return Err("spoofed_sender");
        }
        self.0.find(to_peer).ok_or("no_such_peer")
    }
}

impl Room for Signaling {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        if let Ok(hello) = Hello::decode(hello)
            && self.0.has_room(cx, member, &hello.key)
        {
            self.0.admit(cx, member, &hello, wire::signaling_welcome);
        }
    }

    fn handle_rejoin(&mut self, cx: &mut RoomContext, member: MemberId, ticket: Bytes) {
        if let Ok(ticket) = Ticket::decode(ticket) {
            self.0.readmit(cx, member, ticket);
        }
    }

    fn handle_message(&mut self, cx: &mut RoomContext, member: MemberId, message: Message) {
        match self.addressee(member, message.as_text().unwrap_or_default()) {
            Ok(addressee) => cx.send(addressee, message),
            Err(reason) => cx.dropped(reason),
        }
    }

    fn handle_leave(&mut self, _: &mut RoomContext, member: MemberId) {
        self.0.remove(member);
    }

    fn announce(&self, env: &Env, presence: Presence, ticket: &Bytes) -> Option<Message> {
        members::announce(env, presence, ticket)
    }
}
