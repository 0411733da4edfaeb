//! The short code by which a peer is addressed.

use std::fmt;
use std::str::FromStr;

/// One to 16 ASCII letters or digits; case matters. It routes signals and proves nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerCode([u8; Self::MAX_LENGTH]);

impl PeerCode {
    pub(crate) const MAX_LENGTH: usize = 16;

    /// The code, without hyphens.
    pub fn as_str(&self) -> &str {
        let length = self.0.iter().position(|&byte| byte == 0).unwrap_or(Self::MAX_LENGTH);
        str::from_utf8(&self.0[..length]).expect("checked to be ASCII when parsed")
    }
}

/// Hyphens are dropped, as people write long codes in groups.
impl FromStr for PeerCode {
    type Err = InvalidPeerCode;

    fn from_str(text: &str) -> Result<Self, InvalidPeerCode> {
        let mut code = [0; Self::MAX_LENGTH];
        for (index, byte) in text.bytes().filter(|&byte| byte != b'-').enumerate() {
            *code.get_mut(index).filter(|_| byte.is_ascii_alphanumeric()).ok_or(InvalidPeerCode)? = byte;
        }
        if code[0] == 0 { Err(InvalidPeerCode) } else { Ok(Self(code)) }
    }
}

impl fmt::Display for PeerCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

impl fmt::Debug for PeerCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), formatter)
    }
}

/// The text is not a [`PeerCode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a peer code is 1 to 16 ASCII letters or digits")]
#[non_exhaustive]
pub struct InvalidPeerCode;
