//! A member of an OpenFile session, on the relay or the signaling server.

use waypost_runtime::{Bytes, Message, json};

use super::{Dialect, Inbox};
use crate::Letter;
use crate::engine::{Seat, stamp};

pub(super) struct Member {
    traffic: Traffic,
    session: String,
    key: String,
    /// Ops that members had received when this one dialed. The log must hold them all.
    seen: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Traffic {
    Ops,
    Watermarks,
    Offers,
}

impl Member {
    pub(super) fn new(seat: &Seat, traffic: Traffic) -> Self {
        let seen = if traffic == Traffic::Ops { seat.seen() } else { 0 };
        Self { traffic, session: seat.place().room.clone(), key: key(seat.place().peer), seen }
    }

    fn read_control(&self, line: &[u8], inbox: &mut Inbox<'_>) {
        let members =
            str::from_utf8(line).ok().and_then(|line| json::members(line, ["type", "error", "logSize"]).ok());
        let Some([Some(kind), error, log_size]) = members else { return inbox.deliver(line) };
        match (kind.trim_matches('"'), error.and_then(json::string)) {
            (_, Some(error)) => inbox.refuse(&error),
            ("welcome", _) => {
                let stored = log_size.and_then(|size| size.parse().ok()).unwrap_or(self.seen);
                if stored < self.seen {
                    inbox.seat.forgotten(self.seen, stored);
                }
                inbox.welcome();
            }
            ("op" | "offer", _) => inbox.deliver(line),
            _ => {}
        }
    }
}

impl Dialect for Member {
    fn path(&self) -> String {
        if self.traffic == Traffic::Offers { "/signal".into() } else { format!("/session/{}", self.session) }
    }

    fn greeting(&self) -> Message {
        let Self { session, key, .. } = self;
        // Only a session with ops is seeded, as that leaves a log behind.
        let seed =
            if self.traffic == Traffic::Ops { r#","seedSessionMeta":{"rootKeys":["peer-0"]}"# } else { "" };
        format!(
            r#"{{"type":"hello","messageId":"hello","protocolVersion":1,"publicKey":"{key}","sessionId":"{session}"{seed}}}"#
        )
        .into()
    }

    fn compose(&self, letter: &Letter) -> (Message, Bytes) {
        let (from, hlc) = (&self.key, letter.number + 1);
        let message = Message::from(match self.traffic {
            Traffic::Ops => op_message(letter, from).0,
            Traffic::Watermarks => letter.text(
                &format!(r#"{{"type":"watermark","fromPeer":"{from}","hlc":{hlc},"messageId":""#),
                r#""}"#,
            ),
            Traffic::Offers => {
                let to = key(letter.to.unwrap_or_default());
                letter.text(
                    &format!(r#"{{"type":"offer","fromPeer":"{from}","toPeer":"{to}","sdp":""#),
                    r#""}"#,
                )
            }
        });
        (message.clone(), message.as_bytes().clone())
    }

    fn read(&mut self, message: &[u8], inbox: &mut Inbox<'_>) {
        for line in lines(message) {
            match stamp(line) {
                Some(number) => inbox.seat.received_as(number, line),
                None => self.read_control(line, inbox),
            }
        }
    }
}

/// An `op` message, and where in it the op starts. The op ends one byte before the message.
pub(super) fn op_message(letter: &Letter, author: &str) -> (String, usize) {
    let hlc = letter.number + 1;
    let before =
        format!(r#"{{"type":"op","messageId":"{hlc}","op":{{"author":"{author}","hlc":{hlc},"value":""#);
    (letter.text(&before, r#""}}"#), before.rfind('{').unwrap_or_default())
}

/// A frame may hold several messages, one a line.
pub(super) fn lines(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memchr_iter(b'\n', frame).chain([frame.len()]);
    ends.scan(0, |start, end| Some(&frame[std::mem::replace(start, end + 1)..end]))
        .filter(|line| !line.is_empty())
}

pub(super) fn key(peer: usize) -> String {
    format!("peer-{peer}")
}
