//! A device at a LocalBolt rendezvous.

use std::net::Ipv6Addr;

use waypost_runtime::{Bytes, Message, json};

use super::{Dialect, Inbox};
use crate::engine::stamp;
use crate::{Letter, Place};

pub(super) struct Rendezvous {
    place: Place,
    code: String,
}

impl Rendezvous {
    pub(super) fn new(place: &Place) -> Self {
        Self { place: place.clone(), code: code(place, place.peer) }
    }
}

impl Dialect for Rendezvous {
    fn header(&self) -> Option<(&'static str, String)> {
        Some(network(&self.place))
    }

    fn greeting(&self) -> Message {
        let code = &self.code;
        format!(
            r#"{{"type":"register","peer_code":"{code}","device_name":"Load test","device_type":"desktop"}}"#
        )
        .into()
    }

    fn compose(&self, letter: &Letter) -> (Message, Bytes) {
        let (from, to) = (&self.code, code(&self.place, letter.to.unwrap_or_default()));
        let head = format!(r#"{{"type":"signal","to":"{to}","payload":"#);
        let before = format!(r#"{head}{{"type":"offer","from":"{from}","to":"{to}","data":{{"sdp":""#);
        let sent = letter.text(&before, r#""}}}"#);
        let expected = format!(r#"{{"type":"signal","from":"{from}","payload":{}"#, &sent[head.len()..]);
        (sent.into(), expected.into())
    }

    fn read(&mut self, message: &[u8], inbox: &mut Inbox<'_>) {
        let members =
            str::from_utf8(message).ok().and_then(|text| json::members(text, ["type", "message"]).ok());
        match members.map(|members| members.map(|raw| raw.and_then(json::string))) {
            Some([Some(kind), _]) if kind == "peers" => inbox.welcome(),
            Some([Some(kind), reason]) if kind == "error" => inbox.refuse(&reason.unwrap_or_default()),
            // Where rooms could not be kept apart, strangers come and go too.
            Some([Some(kind), _]) if kind != "signal" && stamp(message).is_none() => {}
            _ => inbox.deliver(message),
        }
    }
}

/// Unique across rooms too, since a server that ignores [`network`] puts everybody in one.
pub(super) fn code(place: &Place, peer: usize) -> String {
    format!("{:013X}{peer:03X}", place.salt >> 12)
}

/// A rendezvous picks the room by address, so each room claims one from the range kept for documentation.
pub(super) fn network(place: &Place) -> (&'static str, String) {
    ("X-Forwarded-For", Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(place.salt) << 32 | 1).to_string())
}
