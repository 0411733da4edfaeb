//! Public keys and identifiers: fixed-size byte strings that travel as canonical base64.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Reason, Refusal, crypto};

macro_rules! identifier {
    ($(#[$doc:meta])+ $name:ident, $length:literal, $label:literal) => {
        $(#[$doc])+
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub(crate) [u8; $length]);

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Refusal;

            fn from_str(text: &str) -> Result<Self, Refusal> {
                sized($label, &decode($label, text)?).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Cow::<str>::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

identifier! {
    /// An Ed25519 public key: who signed.
    SignKey, 32, "a signing key"
}
identifier! {
    /// An X25519 public key: whom a message is for, and the address of a mailbox.
    BoxKey, 32, "a box key"
}
identifier! {
    /// The first 16 bytes of the SHA-512 of a [`SignKey`].
    Fingerprint, 16, "a fingerprint"
}
identifier! {
    /// The first 32 bytes of the SHA-512 of a ciphertext.
    MessageId, 32, "a message id"
}
identifier! {
    /// The random name of a group, and the address of its mailbox.
    GroupId, 16, "a group id"
}
identifier! {
    /// What relays know a message by. Unlike a [`MessageId`] it covers the sender, so a copy that
    /// someone else signed again cannot displace the original.
    HoldKey, 16, "a hold key"
}

impl SignKey {
    /// The fingerprint of this key.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint(crypto::hash(&[&self.0]))
    }
}

impl Fingerprint {
    /// The `dddd-dddd` number that the Lifeline app shows for a pair of people.
    ///
    /// It has under 27 bits and leaves out the box key: compare whole cards to verify a contact.
    pub fn safety_number(&self, other: &Self) -> String {
        let number = u32::from_be_bytes(std::array::from_fn(|i| self.0[i] ^ other.0[i])) % 100_000_000;
        format!("{:04}-{:04}", number / 10_000, number % 10_000)
    }
}

impl MessageId {
    pub(crate) fn of(ciphertext: &[u8]) -> Self {
        Self(crypto::hash(&[ciphertext]))
    }
}

pub(crate) fn encode(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(crate) fn decode(label: &str, text: &str) -> Result<Vec<u8>, Refusal> {
    STANDARD
        .decode(text)
        .map_err(|_| Reason::BadBase64.because(format!("{label} is not padded, standard base64")))
}

pub(crate) fn sized<const N: usize>(label: &str, bytes: &[u8]) -> Result<[u8; N], Refusal> {
    let wrong = |_| Reason::BadLength.because(format!("{label} has {} bytes, not {N}", bytes.len()));
    bytes.try_into().map_err(wrong)
}
