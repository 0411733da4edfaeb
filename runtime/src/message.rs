//! What travels between a peer and a room.

use std::borrow::Cow;

use bytes::Bytes;
use bytestring::ByteString;

/// One message. Clones share the bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// UTF-8 text.
    Text(ByteString),
    /// Anything else.
    Binary(Bytes),
}

impl Message {
    /// The text, unless the message is binary.
    #[inline]
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Binary(_) => None,
        }
    }

    /// The payload.
    #[inline]
    pub fn as_bytes(&self) -> &Bytes {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary(bytes) => bytes,
        }
    }

    pub(crate) fn from_parts(bytes: Bytes, is_text: bool) -> Self {
        let text = is_text.then(|| ByteString::try_from(bytes.clone()).ok()).flatten();
        text.map_or(Self::Binary(bytes), Self::Text)
    }

    /// What the message counts for in a queue: empty ones take memory too.
    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.as_bytes().len() + OVERHEAD
    }
}

impl From<String> for Message {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<&str> for Message {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<Vec<u8>> for Message {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Binary(bytes.into())
    }
}

/// Why a connection ends. Codes are WebSocket's, whatever carries the connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Close {
    code: u16,
    reason: Cow<'static, str>,
}

impl Close {
    /// The connection has done its job.
    pub const NORMAL: u16 = 1000;
    /// Never sent: the connection ended without a close.
    pub const DROPPED: u16 = 1006;
    /// The peer broke a rule of its protocol.
    pub const POLICY: u16 = 1008;
    /// A message was over the size limit.
    pub const TOO_BIG: u16 = 1009;
    /// The fault is the server's.
    pub const INTERNAL: u16 = 1011;
    /// The peer should reconnect at once.
    pub const RESTART: u16 = 1012;
    /// The peer should reconnect after a while.
    pub const TRY_LATER: u16 = 1013;

    /// `reason` is sent to the peer and labels the drop counter, so it is a fixed `snake_case` word.
    pub const fn new(code: u16, reason: &'static str) -> Self {
        Self { code, reason: Cow::Borrowed(reason) }
    }

    /// A close that somebody else chose.
    pub fn received(code: u16, reason: String) -> Self {
        Self { code, reason: Cow::Owned(reason) }
    }

    /// The close code.
    pub fn code(&self) -> u16 {
        self.code
    }

    /// The reason.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

pub(crate) const OVERHEAD: usize = 64;
