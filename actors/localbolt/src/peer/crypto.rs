//! NaCl boxes between two ephemeral keys, and the short authentication string.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use crypto_secretbox::aead::{AeadInPlace, KeyInit};
use crypto_secretbox::{XSalsa20Poly1305, consts::U10};
use sha2::{Digest, Sha256};
use waypost_runtime::Bytes;
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

/// An X25519 public key, shown in base64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PublicKey(pub(super) [u8; 32]);

impl PublicKey {
    pub(super) fn parse(base64: &str) -> Option<Self> {
        decode(base64)?.try_into().ok().map(Self)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&encode(&self.0))
    }
}

/// The six hex digits that both people compare.
///
/// They have 24 bits and no commitment: they expose a mix-up or a careless impostor, but a hostile
/// rendezvous can search for keys that give the same digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sas([u8; 3]);

impl Sas {
    pub(super) fn new(mut identities: [PublicKey; 2], mut ephemerals: [PublicKey; 2]) -> Self {
        identities.sort();
        ephemerals.sort();
        let keys = identities.iter().chain(&ephemerals);
        let digest = keys.fold(Sha256::new(), |hasher, key| hasher.chain_update(key.0)).finalize();
        Self([digest[0], digest[1], digest[2]])
    }
}

impl fmt::Display for Sas {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&hex::encode_upper(self.0))
    }
}

#[derive(Clone)]
pub(super) struct KeyPair {
    pub(super) secret: StaticSecret,
    pub(super) public: PublicKey,
}

impl KeyPair {
    pub(super) fn generate() -> Self {
        Self::from_secret(rand::random())
    }

    pub(super) fn from_secret(secret: [u8; 32]) -> Self {
        let secret = StaticSecret::from(secret);
        Self { public: PublicKey(x25519_dalek::PublicKey::from(&secret).to_bytes()), secret }
    }
}

/// The key of one connection, for both directions. A sealed value is nonce, tag and ciphertext.
pub(super) struct BoxKey {
    cipher: XSalsa20Poly1305,
    pub(super) ours: PublicKey,
    pub(super) theirs: PublicKey,
}

impl BoxKey {
    /// `None` for a small-order key, whose shared secret anyone can predict.
    pub(super) fn agree(ours: &KeyPair, theirs: PublicKey) -> Option<Self> {
        let point = ours.secret.diffie_hellman(&theirs.0.into());
        let key: Zeroizing<[u8; 32]> =
            Zeroizing::new(salsa20::hsalsa::<U10>(point.as_bytes().into(), &Default::default()).into());
        let cipher = XSalsa20Poly1305::new((&*key).into());
        point.was_contributory().then_some(Self { cipher, ours: ours.public, theirs })
    }

    pub(super) fn seal(&self, plaintext: &[u8]) -> Vec<u8> {
        self.seal_with(rand::random(), plaintext)
    }

    pub(super) fn seal_with(&self, nonce: [u8; NONCE_BYTES], plaintext: &[u8]) -> Vec<u8> {
        let mut sealed = [&nonce[..], &[0; OVERHEAD - NONCE_BYTES], plaintext].concat();
        let tag = self.cipher.encrypt_in_place_detached(&nonce.into(), &[], &mut sealed[OVERHEAD..]);
        sealed[NONCE_BYTES..OVERHEAD].copy_from_slice(&tag.expect("only associated data makes a box fail"));
        sealed
    }

    pub(super) fn open(&self, mut sealed: Vec<u8>) -> Option<Bytes> {
        let (head, body) = sealed.split_at_mut_checked(OVERHEAD)?;
        let (nonce, tag) = head.split_at(NONCE_BYTES);
        self.cipher.decrypt_in_place_detached(nonce.into(), &[], body, tag.into()).ok()?;
        Some(Bytes::from(sealed).slice(OVERHEAD..))
    }
}

pub(super) fn encode(bytes: &[u8]) -> String {
    BASE64.encode(bytes)
}

pub(super) fn decode(base64: &str) -> Option<Vec<u8>> {
    BASE64.decode(base64).ok()
}

pub(super) const NONCE_BYTES: usize = 24;
const OVERHEAD: usize = NONCE_BYTES + 16;
