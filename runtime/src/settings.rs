//! Limits that hold for every protocol.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize, Serializer};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// The `[limits]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RuntimeSettings {
    /// Connections at once, handshakes included. Further ones are refused.
    pub max_connections: usize,
    /// What may wait for one reader. Past it the reader is closed.
    pub outbox_size: ByteSize,
    /// What one sender may have on its way to the log. Past it the sender is not read.
    pub sender_credit: ByteSize,
    /// How often each stored log is checked for expiry.
    #[serde(with = "humantime_serde")]
    pub sweep_interval: Duration,
}

impl Default for RuntimeSettings {
    fn default() -> Self {
        Self {
            max_connections: 100_000,
            outbox_size: ByteSize::mib(8),
            sender_credit: ByteSize::kib(256),
            sweep_interval: Duration::from_secs(600),
        }
    }
}

/// A setting that is never printed or logged.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    /// The value itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares in a time that tells nothing about the secret.
    pub fn matches(&self, candidate: &str) -> bool {
        Sha256::digest(&self.0)[..].ct_eq(&Sha256::digest(candidate)[..]).into()
    }
}

impl<T: Into<String>> From<T> for Secret {
    fn from(value: T) -> Self {
        Self(value.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(REDACTED)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(REDACTED)
    }
}

const REDACTED: &str = "<redacted>";
