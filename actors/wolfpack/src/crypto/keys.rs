//! X25519 keys.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use crate::Error;

/// A device's private key. It parses from 64 hex digits.
#[derive(Clone)]
pub struct SecretKey {
    secret: StaticSecret,
    public: PublicKey,
}

/// A device's public key. As text it is 64 hex digits, and parsing refuses keys of low order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(pub(crate) [u8; 32]);

/// The key that two devices share.
#[derive(Clone)]
pub struct SharedSecret(Zeroizing<[u8; 32]>);

impl SecretKey {
    /// Makes a random key.
    pub fn generate() -> Self {
        Self::from(rand::random::<[u8; 32]>())
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// The secret shared with the owner of `other`.
    pub fn agree(&self, other: &PublicKey) -> Result<SharedSecret, Error> {
        let shared = self.secret.diffie_hellman(&other.0.into());
        if !shared.was_contributory() {
            return Err(Error::LowOrderKey);
        }
        Ok(SharedSecret(Zeroizing::new(shared.to_bytes())))
    }
}

impl From<[u8; 32]> for SecretKey {
    fn from(bytes: [u8; 32]) -> Self {
        let secret = StaticSecret::from(bytes);
        let public = PublicKey(x25519_dalek::PublicKey::from(&secret).to_bytes());
        Self { secret, public }
    }
}

impl FromStr for SecretKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        key_bytes(text.trim(), "a private key").map(Self::from)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "SecretKey({})", self.public.fingerprint())
    }
}

impl PublicKey {
    /// What users compare when they pair: the first and last eight hex digits.
    pub fn fingerprint(&self) -> String {
        format!("{}...{}", hex::encode(&self.0[..4]), hex::encode(&self.0[28..]))
    }

    pub(crate) fn check_order(&self) -> Result<(), Error> {
        // Every clamped scalar sends a low-order point to zero, so any private key tells.
        SecretKey::from([1; 32]).agree(self).map(drop)
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let key = Self(key_bytes(text, "a public key")?);
        key.check_order()?;
        Ok(key)
    }
}

impl TryFrom<String> for PublicKey {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.to_string()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl SharedSecret {
    /// The raw X25519 output, which is the cipher's key.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

fn key_bytes(text: &str, what: &str) -> Result<[u8; 32], Error> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(text, &mut bytes)
        .map_err(|_| Error::Invalid(format!("{what} must be 64 hex digits")))?;
    Ok(bytes)
}
