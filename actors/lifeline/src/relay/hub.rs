//! The room that tells every link, on any node, of messages newly held.
//!
//! It keeps no log. What a failover loses, the links make up for by offering everything again.

use std::collections::BTreeSet;

use bytes::Bytes;
use waypost_runtime::{MemberId, Message, Room, RoomContext, RoomId};

use super::records::{Op, Record};

pub(super) const KIND: &str = "lifeline.links";

pub(super) fn room() -> RoomId {
    RoomId::new(KIND, "all")
}

#[derive(Default)]
pub(super) struct Hub(BTreeSet<MemberId>);

impl Room for Hub {
    fn handle_join(&mut self, cx: &mut RoomContext, link: MemberId, ticket: Bytes) {
        cx.admit(link, ticket.clone());
        self.handle_rejoin(cx, link, ticket);
    }

    fn handle_rejoin(&mut self, cx: &mut RoomContext, link: MemberId, _: Bytes) {
        cx.notify(link, Record::new(Op::Resync));
        self.0.insert(link);
    }

    fn handle_request(&mut self, cx: &mut RoomContext, offers: Bytes) -> Bytes {
        self.0.iter().for_each(|link| cx.notify(*link, offers.clone()));
        Bytes::new()
    }

    fn handle_leave(&mut self, _: &mut RoomContext, link: MemberId) {
        self.0.remove(&link);
    }

    fn handle_message(&mut self, cx: &mut RoomContext, _: MemberId, _: Message) {
        cx.dropped("unexpected-message");
    }
}
