//! Who a client is, and what it is to send.

use std::io::Write;
use std::sync::LazyLock;

/// A client's place in a test.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// The room's name, of letters, digits and hyphens. No other run uses it.
    pub room: String,
    /// The client's number in the room, from 0.
    pub peer: usize,
    /// Random, and the same for the whole room.
    pub(crate) salt: u64,
    /// The client's number in its workload.
    pub(crate) index: usize,
}

/// A message that is due.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Letter {
    /// Counts the room's messages, from 0.
    pub number: u64,
    /// The one client that it is for, unless it is a broadcast.
    pub(crate) to: Option<usize>,
    pub(crate) salt: u64,
    pub(crate) size: usize,
}

impl Letter {
    /// `before`, a body and `after`, together of the workload's size.
    ///
    /// The body is the letter's number after a `~`, by which it is recognised, then random letters and digits.
    /// `before` must hold no `~`.
    pub fn text(&self, before: &str, after: &str) -> String {
        let mut text = Vec::with_capacity(self.size.max(before.len() + STAMP_BYTES + after.len()));
        text.extend_from_slice(before.as_bytes());
        write!(text, "~{:012x}", self.number).expect("a Vec takes any write");
        let end = self.size.saturating_sub(after.len());
        let mut random = fastrand::Rng::with_seed(self.salt ^ self.number);
        while text.len() < end {
            let filler = &FILLER[random.usize(..FILLER.len() / 2)..];
            text.extend_from_slice(&filler[..filler.len().min(end - text.len())]);
        }
        text.extend_from_slice(after.as_bytes());
        String::from_utf8(text).expect("ASCII between two strings")
    }
}

/// The number in a message that [`Letter::text`] made.
pub(crate) fn stamp(message: &[u8]) -> Option<u64> {
    let digits = message[memchr::memchr(b'~', message)?..].get(1..STAMP_BYTES)?;
    digits.iter().try_fold(0, |number, &digit| Some(number << 4 | u64::from(char::from(digit).to_digit(16)?)))
}

static FILLER: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..8192).map(|_| fastrand::alphanumeric() as u8).collect());

const STAMP_BYTES: usize = 13;
