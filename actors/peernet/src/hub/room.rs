//! The room through which a hub reaches a peer that is connected to another node.
//!
//! There is one for each peer's key. The node that holds the peer's session sits in it as an *attendant*. A
//! caller joins for the length of one call, with the call in its hello. It is sent the peer's result inside a
//! 1-tuple, or a binary that says why there is none. Nothing is stored.

use std::collections::HashMap;

use bytes::Bytes;
use waypost_runtime::{MemberId, Message, Room, RoomContext, RoomId, RoomKind};

use crate::envelope::WINDOW;
use crate::{PublicKey, Term};

/// The rooms that [`PeerNet::enable_hub`](crate::PeerNet::enable_hub) needs. Register them on every node of a
/// cluster, whether or not it serves PeerNet.
pub fn hub_rooms() -> Vec<RoomKind> {
    vec![RoomKind::new(KIND, |_| Switchboard::default())]
}

pub(super) fn room_of(peer: &PublicKey) -> RoomId {
    RoomId::new(KIND, &peer.to_string())
}

pub(super) type CallId = [u8; 16];

/// An attendant's hello and ticket: the format's version, then the role.
pub(super) const ATTENDANT: &[u8] = &[1, 0];
/// Starts a caller's hello, before the call's id and term, and its ticket, before the id.
pub(super) const CALLER: &[u8] = &[1, 1];

#[derive(Default)]
struct Switchboard {
    /// A peer may be connected to several nodes. The last to arrive takes its calls.
    attendants: Vec<MemberId>,
    calls: HashMap<CallId, Call>,
    /// Kept within [`WINDOW`], so that callers cannot overflow the attendant's outbox.
    weight: usize,
}

struct Call {
    caller: MemberId,
    /// Unknown after a failover.
    attendant: Option<MemberId>,
    weight: usize,
}

impl Room for Switchboard {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        if hello == ATTENDANT {
            self.attendants.push(member);
            return cx.admit(member, hello);
        }
        let Some(id) = call_id(&hello) else { return };
        cx.admit(member, [CALLER, &id].concat());
        let weight = hello.len().max(WINDOW / 1024);
        match self.attendants.last().copied() {
            None => refuse(cx, member, "not_connected"),
            Some(_) if self.weight + weight > WINDOW => refuse(cx, member, "busy"),
            Some(attendant) => {
                self.weight += weight;
                self.calls.insert(id, Call { caller: member, attendant: Some(attendant), weight });
                cx.send(attendant, Message::Binary(hello.slice(CALLER.len()..)));
            }
        }
    }

    fn handle_rejoin(&mut self, _: &mut RoomContext, member: MemberId, ticket: Bytes) {
        match call_id(&ticket) {
            Some(id) => drop(self.calls.insert(id, Call { caller: member, attendant: None, weight: 0 })),
            None => self.attendants.push(member),
        }
    }

    /// An attendant's answer: the call's id, then the result.
    fn handle_message(&mut self, cx: &mut RoomContext, _: MemberId, message: Message) {
        let bytes = message.as_bytes();
        let Some(call) = bytes.first_chunk().and_then(|id: &CallId| self.calls.remove(id)) else {
            return cx.dropped("late_reply");
        };
        self.weight -= call.weight;
        cx.send(call.caller, Message::Binary(bytes.slice(size_of::<CallId>()..)));
    }

    fn handle_leave(&mut self, cx: &mut RoomContext, member: MemberId) {
        self.attendants.retain(|&attendant| attendant != member);
        for (_, call) in
            self.calls.extract_if(|_, call| call.caller == member || call.attendant == Some(member))
        {
            self.weight -= call.weight;
            if call.caller != member {
                refuse(cx, call.caller, "disconnected");
            }
        }
    }
}

fn refuse(cx: &mut RoomContext, caller: MemberId, reason: &str) {
    cx.send(caller, Term::from(reason).to_bytes());
}

fn call_id(hello: &[u8]) -> Option<CallId> {
    hello.strip_prefix(CALLER)?.first_chunk().copied()
}

const KIND: &str = "peernet.hub";

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use tokio::time::timeout;
    use waypost_runtime::Runtime;
    use waypost_runtime::store::MemoryStore;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_target_on_another_node_has_1024_calls_in_flight_at_most() {
        let runtime =
            Runtime::builder().workers(0).rooms(hub_rooms()).start(Arc::new(MemoryStore::default())).unwrap();
        let room = room_of(&[0; 32].into());
        let _attendant = runtime.join(&room, ATTENDANT).unwrap();
        let call = |id: u128| runtime.join(&room, [CALLER, &id.to_be_bytes()].concat()).unwrap();
        let callers: Vec<_> = (0..=1024).map(call).collect();
        assert_eq!(callers[1024].recv().await, Ok(Term::from("busy").to_bytes().into()));
        assert!(timeout(Duration::from_secs(1), callers[1023].recv()).await.is_err());
    }
}
