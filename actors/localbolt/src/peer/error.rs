//! Why a session or a transfer failed, and the registry of codes that say so on the wire.

use std::fmt;

use waypost_runtime::store::StoreError;
use waypost_runtime::text::printable;

use crate::PeerCode;

/// A failure. Its text is safe to print, whatever the other side sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The rendezvous could not be reached, or refused us.
    #[error("{0}")]
    Rendezvous(String),
    /// No device, or more than one, has this code.
    #[error("PEER_NOT_FOUND: no single device at the rendezvous has the code {0}")]
    PeerNotFound(PeerCode),
    /// The other side said no, with a reason such as `user_declined`, `busy` or `cancelled`.
    #[error("the other side declined ({0})")]
    Declined(String),
    /// We ended the session with this code.
    #[error("{0}: {1}")]
    Local(ErrorCode, String),
    /// The other side ended the session with this code.
    #[error("the other side reported {0}: {1}")]
    Remote(ErrorCode, String),
    /// The other side is gone, or was never reached.
    #[error("CONNECTION_LOST: {0}")]
    ConnectionLost(String),
    /// One of the two sides closed the session.
    #[error("the session was closed")]
    Closed,
    /// We cancelled the transfer.
    #[error("the transfer was cancelled")]
    Cancelled,
    /// The other side cancelled or refused the transfer.
    #[error("the other side cancelled the transfer")]
    CancelledByPeer,
    /// The named file cannot be sent, for the reason given. The session goes on.
    #[error("cannot send {0}: {1}")]
    Unsendable(String, String),
    /// The keyring could not be read or written.
    #[error("the Bolt keyring: {0}")]
    Keyring(String),
}

impl Error {
    /// The registry's code for this failure, if it has one.
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Local(code, _) | Self::Remote(code, _) => Some(*code),
            Self::PeerNotFound(_) => Some(ErrorCode::PeerNotFound),
            Self::ConnectionLost(_) => Some(ErrorCode::ConnectionLost),
            _ => None,
        }
    }

    pub(super) fn lost(cause: impl fmt::Display) -> Self {
        Self::ConnectionLost(excerpt(&cause.to_string()))
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Keyring(error.to_string())
    }
}

macro_rules! registry {
    ($($variant:ident = $name:literal,)*) => {
        /// The error registry of Bolt.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum ErrorCode {
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl ErrorCode {
            /// The code as it is written on the wire.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(super) fn parse(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$variant),)* _ => None }
            }
        }
    };
}

registry! {
    InvalidState = "INVALID_STATE",
    DuplicateHello = "DUPLICATE_HELLO",
    HelloDecryptFail = "HELLO_DECRYPT_FAIL",
    HelloParseError = "HELLO_PARSE_ERROR",
    HelloSchemaError = "HELLO_SCHEMA_ERROR",
    KeyMismatch = "KEY_MISMATCH",
    EnvelopeRequired = "ENVELOPE_REQUIRED",
    EnvelopeUnnegotiated = "ENVELOPE_UNNEGOTIATED",
    EnvelopeInvalid = "ENVELOPE_INVALID",
    EnvelopeDecryptFail = "ENVELOPE_DECRYPT_FAIL",
    InvalidMessage = "INVALID_MESSAGE",
    UnknownMessageType = "UNKNOWN_MESSAGE_TYPE",
    IntegrityFailed = "INTEGRITY_FAILED",
    ProtocolViolation = "PROTOCOL_VIOLATION",
    VersionMismatch = "VERSION_MISMATCH",
    EncryptionFailed = "ENCRYPTION_FAILED",
    ReplayDetected = "REPLAY_DETECTED",
    LimitExceeded = "LIMIT_EXCEEDED",
    TransferFailed = "TRANSFER_FAILED",
    PeerNotFound = "PEER_NOT_FOUND",
    AlreadyConnected = "ALREADY_CONNECTED",
    ConnectionLost = "CONNECTION_LOST",
    RatchetStateError = "RATCHET_STATE_ERROR",
    RatchetChainError = "RATCHET_CHAIN_ERROR",
    RatchetDecryptFail = "RATCHET_DECRYPT_FAIL",
    RatchetDowngradeRejected = "RATCHET_DOWNGRADE_REJECTED",
}

impl ErrorCode {
    /// `detail` is sent to the other side, so it names no local path.
    pub(super) fn because(self, detail: impl Into<String>) -> Error {
        Error::Local(self, detail.into())
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

/// The start of a stranger's text, made safe to print.
pub(super) fn excerpt(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(256)]).into_owned()
}
