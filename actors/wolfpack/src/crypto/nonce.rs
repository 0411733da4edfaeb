//! The choice of cipher and nonce.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Error;

/// The two ciphers. Both are always accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    /// AES-256-GCM.
    AesGcm = 1,
    /// XChaCha20-Poly1305.
    XChaCha = 2,
}

/// A nonce, which also decides the cipher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Nonce {
    /// For AES-256-GCM.
    AesGcm([u8; 12]),
    /// For XChaCha20-Poly1305.
    XChaCha([u8; 24]),
}

/// How a device chooses the cipher and nonce for what it sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NoncePolicy {
    /// XChaCha20-Poly1305, with the specification's padding replaced by bytes that never repeat.
    #[default]
    Unique,
    /// The specification to the letter: AES-GCM on a CPU with AES-NI, and a nonce made of the device id and
    /// its counter alone.
    ///
    /// Everything sealed between two of the device's own events shares one nonce. Whoever gets two such
    /// messages can read them, and can forge more.
    SpecExactUnsafe,
}

impl TryFrom<u8> for Cipher {
    type Error = Error;

    fn try_from(id: u8) -> Result<Self, Error> {
        match id {
            1 => Ok(Self::AesGcm),
            2 => Ok(Self::XChaCha),
            other => Err(Error::Cipher(other)),
        }
    }
}

impl Cipher {
    pub(crate) fn nonce_len(self) -> usize {
        match self {
            Self::AesGcm => 12,
            Self::XChaCha => 24,
        }
    }

    fn for_this_cpu() -> Self {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        if std::arch::is_x86_feature_detected!("aes") {
            return Self::AesGcm;
        }
        Self::XChaCha
    }
}

impl Nonce {
    /// The specification's nonce. It is safe for one message per key, device and counter.
    pub fn derive(cipher: Cipher, device: &str, counter: u64) -> Self {
        match cipher {
            Cipher::AesGcm => Self::AesGcm(hash_then_counter(device, 4, counter)),
            Cipher::XChaCha => Self::XChaCha(hash_then_counter(device, 8, counter)),
        }
    }

    /// The original daemon's nonce, which differs from [`derive`](Self::derive) for XChaCha20.
    pub fn derive_like_reference(cipher: Cipher, device: &str, counter: u64) -> Self {
        match cipher {
            Cipher::AesGcm => Self::derive(cipher, device, counter),
            Cipher::XChaCha => Self::XChaCha(hash_then_counter(device, 16, counter)),
        }
    }

    /// The cipher that takes this nonce.
    pub fn cipher(&self) -> Cipher {
        match self {
            Self::AesGcm(_) => Cipher::AesGcm,
            Self::XChaCha(_) => Cipher::XChaCha,
        }
    }

    /// The 12 or 24 bytes.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::AesGcm(bytes) => bytes,
            Self::XChaCha(bytes) => bytes,
        }
    }

    pub(crate) fn from_bytes(cipher: Cipher, bytes: &[u8]) -> Result<Self, Error> {
        let nonce = match cipher {
            Cipher::AesGcm => bytes.try_into().map(Self::AesGcm),
            Cipher::XChaCha => bytes.try_into().map(Self::XChaCha),
        };
        nonce.map_err(|_| Error::malformed("the nonce's length does not fit the cipher"))
    }
}

/// The nonces of one run of a device.
///
/// The last eight bytes are three that name the run, which the store never hands out twice, and five that
/// count up. Both start at random, so that a store restored from a backup does not retrace its steps.
pub(crate) struct NonceSource {
    policy: NoncePolicy,
    run: [u8; 3],
    offset: u64,
    used: AtomicU64,
}

impl NonceSource {
    pub(crate) fn new(policy: NoncePolicy, run: [u8; 3]) -> Self {
        Self { policy, run, offset: rand::random(), used: AtomicU64::new(0) }
    }

    pub(crate) fn next(&self, device: &str, counter: u64) -> Result<Nonce, Error> {
        if self.policy == NoncePolicy::SpecExactUnsafe {
            return Ok(Nonce::derive(Cipher::for_this_cpu(), device, counter));
        }
        let used = self.used.fetch_add(1, Ordering::Relaxed);
        if used >= NONCES_PER_RUN {
            return Err(Error::Exhausted("this run's nonces; restart the node"));
        }
        let mut bytes: [u8; 24] = hash_then_counter(device, 8, counter);
        bytes[16..19].copy_from_slice(&self.run);
        bytes[19..].copy_from_slice(&self.offset.wrapping_add(used).to_be_bytes()[3..]);
        Ok(Nonce::XChaCha(bytes))
    }
}

fn hash_then_counter<const N: usize>(device: &str, hash_len: usize, counter: u64) -> [u8; N] {
    let mut bytes = [0; N];
    bytes[..hash_len].copy_from_slice(&Sha256::digest(device)[..hash_len]);
    bytes[hash_len..hash_len + 8].copy_from_slice(&counter.to_be_bytes());
    bytes
}

const NONCES_PER_RUN: u64 = 1 << 40;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_stops_before_its_nonces_wrap_around() {
        let source = NonceSource::new(NoncePolicy::Unique, [1, 2, 3]);
        let first = source.next("a", 1).unwrap();
        source.used.store(NONCES_PER_RUN - 1, Ordering::Relaxed);
        assert_ne!(source.next("a", 1).unwrap(), first);
        assert_eq!(source.next("a", 1).unwrap_err().reason(), "exhausted");
    }
}
