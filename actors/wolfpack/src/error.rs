//! Why something was refused or failed.

use std::fmt::Display;

use waypost_runtime::text::steers;

/// Why something was refused or failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A message or file does not have the protocol's shape.
    #[error("malformed: {0}")]
    Malformed(String),
    /// Sealed events have a version other than 2.
    #[error("unsupported version {0}")]
    Version(u8),
    /// Sealed events name a cipher other than 1 or 2.
    #[error("unknown cipher {0}")]
    Cipher(u8),
    /// The tag does not match.
    #[error("authentication failed: the events are damaged or were sealed for another device")]
    Authentication,
    /// The public key would give a secret that everybody knows.
    #[error("low-order public key")]
    LowOrderKey,
    /// The other device is not paired with this one.
    #[error("not paired")]
    NotPaired,
    /// Authentic plaintext, or a user's file, does not hold envelopes.
    #[error("not a list of event envelopes: {0}")]
    Plaintext(String),
    /// A value is well-formed but not allowed.
    #[error("{0}")]
    Invalid(String),
    /// Something is over its size limit.
    #[error("{what} is too large: the limit is {limit} bytes")]
    TooLarge {
        /// What was too large.
        what: &'static str,
        /// The most that is allowed.
        limit: usize,
    },
    /// A counter or table has no room left.
    #[error("no room left in {0}")]
    Exhausted(&'static str),
    /// The store could not be read or written.
    #[error("storage failed: {0}")]
    Storage(String),
    /// The peer could not be reached, or did not answer.
    #[error("no answer from the peer: {0}")]
    Unreachable(String),
    /// The peer answered with an error.
    #[error("the peer refused: {0}")]
    Refused(String),
    /// The device has stopped, or is restarting after a crash.
    #[error("the device is not running")]
    Stopped,
}

impl Error {
    /// A short, stable name for the kind of error. Drops are counted under it.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::Version(_) => "version",
            Self::Cipher(_) => "cipher",
            Self::Authentication => "authentication",
            Self::LowOrderKey | Self::NotPaired => "sender",
            Self::Plaintext(_) => "plaintext",
            Self::Invalid(_) => "invalid",
            Self::TooLarge { .. } => "too_large",
            Self::Exhausted(_) => "exhausted",
            Self::Storage(_) => "storage",
            Self::Unreachable(_) => "unreachable",
            Self::Refused(_) => "refused",
            Self::Stopped => "stopped",
        }
    }

    pub(crate) fn malformed(cause: impl Display) -> Self {
        Self::Malformed(brief(cause))
    }

    pub(crate) fn plaintext(cause: impl Display) -> Self {
        Self::Plaintext(brief(cause))
    }

    pub(crate) fn storage(cause: impl Display) -> Self {
        Self::Storage(brief(cause))
    }
}

/// Parser errors quote their input, which may be megabytes of a stranger's choosing.
pub(crate) fn brief(cause: impl Display) -> String {
    cause.to_string().chars().take(300).map(|c| if steers(c) { ' ' } else { c }).collect()
}
