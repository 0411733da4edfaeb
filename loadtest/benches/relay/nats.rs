//! The NATS client protocol over WebSocket, with a subject for each room.

use waypost_loadtest::{Dialect, Inbox, Letter, Place};
use waypost_runtime::{Bytes, Message};

pub(crate) struct Nats {
    /// Short, as it is repeated in every delivery.
    subject: String,
    /// The protocol is a stream, which frames may cut anywhere.
    unread: Vec<u8>,
}

impl Nats {
    pub(crate) fn new(prefix: &str, place: &Place) -> Self {
        Self {
            subject: [prefix, place.room.rsplit('-').next().unwrap_or_default()].concat(),
            unread: Vec::new(),
        }
    }
}

impl Dialect for Nats {
    fn greeting(&self) -> Message {
        let options = r#"{"verbose":false,"pedantic":false,"echo":false,"protocol":1}"#;
        format!("CONNECT {options}\r\nSUB {} 1\r\nPING\r\n", self.subject).into_bytes().into()
    }

    fn compose(&self, letter: &Letter) -> (Message, Bytes) {
        let payload = letter.text("", "");
        (
            format!("PUB {} {}\r\n{payload}\r\n", self.subject, payload.len()).into_bytes().into(),
            payload.into(),
        )
    }

    /// As NATS's own clients do.
    fn pack(&self, batch: &mut Vec<Message>) {
        let commands: Vec<_> = batch.iter().map(|message| &message.as_bytes()[..]).collect();
        *batch = vec![commands.concat().into()];
    }

    fn read(&mut self, message: &[u8], inbox: &mut Inbox<'_>) {
        if self.unread.is_empty() {
            self.unread = consume(message, inbox).to_vec();
        } else {
            self.unread.extend_from_slice(message);
            self.unread = consume(&self.unread, inbox).to_vec();
        }
    }
}

/// Returns what is left of an unfinished command.
fn consume<'a>(mut input: &'a [u8], inbox: &mut Inbox<'_>) -> &'a [u8] {
    while let Some(end) = memchr::memchr(b'\n', input) {
        let (line, mut rest) = (input[..end].trim_ascii_end(), &input[end + 1..]);
        match line {
            [b'M', b'S', b'G', ..] => {
                let digits = line.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
                let length = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).unwrap_or(0);
                let Some(after) = rest.get(length + 2..) else { break };
                inbox.deliver(&rest[..length]);
                rest = after;
            }
            b"PONG" => inbox.welcome(),
            b"PING" => inbox.reply(b"PONG\r\n".to_vec().into()),
            [b'-', ..] => inbox.refuse(&String::from_utf8_lossy(line)),
            _ => {}
        }
        input = rest;
    }
    input
}
