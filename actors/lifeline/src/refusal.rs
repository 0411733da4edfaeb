//! Why something was turned away. One vocabulary serves the wire, the command line and the metrics.

use std::fmt;

/// A refused input. Whatever returned it has changed no state.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
pub struct Refusal {
    reason: Reason,
    detail: String,
    temporary: bool,
}

impl Refusal {
    pub(crate) fn new(reason: Reason, detail: impl Into<String>) -> Self {
        use Reason::*;
        let temporary = matches!(
            reason,
            UnknownSender | SenderKeyMismatch | ClockSkew | UnknownGroup | NotMember | Quota | Unavailable
        );
        Self { reason, detail: detail.into(), temporary }
    }

    pub(crate) fn temporary(self) -> Self {
        Self { temporary: true, ..self }
    }

    /// The check that failed.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// A sentence for a person.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// Whether the same input may be accepted later: once a contact, a sender key or space has arrived.
    pub fn is_temporary(&self) -> bool {
        self.temporary
    }
}

macro_rules! reasons {
    ($($(#[$doc:meta])+ $variant:ident = $name:literal,)+) => {
        /// The check that an input failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])+ $variant,)+
        }

        impl Reason {
            /// The name used on the wire, in error messages and as a metric label.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            pub(crate) fn from_name(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)+
                    _ => Self::Other,
                }
            }
        }
    };
}

reasons! {
    /// Not JSON, or a field has the wrong type or value.
    BadFormat = "bad-format",
    /// A binary field is not canonical, padded base64.
    BadBase64 = "bad-base64",
    /// A key, nonce or signature has the wrong length.
    BadLength = "bad-length",
    /// The message is past its `exp`, or has none and is over seven days old.
    Expired = "expired",
    /// The strict v1.0 check is on and `ts` is over ten minutes from the clock.
    ClockSkew = "clock-skew",
    /// `msgId` is not the hash of the ciphertext.
    MsgIdMismatch = "msgid-mismatch",
    /// The message is addressed to another key.
    WrongRecipient = "wrong-recipient",
    /// The sender is not a contact and trust on first use is off.
    UnknownSender = "unknown-sender",
    /// A key differs from the one pinned or required for this sender.
    SenderKeyMismatch = "sender-key-mismatch",
    /// The signature does not verify.
    BadSignature = "bad-signature",
    /// The message has been opened before.
    Replay = "replay",
    /// The ciphertext does not open with this key or password.
    DecryptFailed = "decrypt-failed",
    /// The decrypted or reassembled bytes are not a JSON object, or a payload to send is invalid.
    BadPayload = "bad-payload",
    /// A group message or sender key is not at the version expected.
    VersionMismatch = "version-mismatch",
    /// This endpoint has not joined the group.
    UnknownGroup = "unknown-group",
    /// The sender or signer is not in the group.
    NotMember = "not-member",
    /// No single contact or group has that name.
    NotFound = "not-found",
    /// Chunks are missing.
    Incomplete = "incomplete",
    /// A size or count is over its limit.
    TooLarge = "too-large",
    /// The hop budget is spent.
    HopLimit = "hop-limit",
    /// The object is of a `kind` that is not handled here.
    UnknownKind = "unknown-kind",
    /// There is no room to keep it.
    Quota = "quota",
    /// A proof of the recipient key, or a link token, is missing or wrong.
    Unauthorized = "unauthorized",
    /// The relay could not reach its store.
    Unavailable = "unavailable",
    /// A relay gave a reason that this version does not know.
    Other = "other",
}

impl Reason {
    pub(crate) fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal::new(self, detail)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Returns the refusal `$reason`, with a formatted detail, unless `$holds`.
macro_rules! require {
    ($holds:expr, $reason:ident, $($detail:tt)+) => {
        if !$holds {
            return Err($crate::Reason::$reason.because(format!($($detail)+)).into());
        }
    };
}
pub(crate) use require;
