//! The NaCl constructions that Lifeline is built from, stricter than TweetNaCl about weak keys.

use std::fmt;

use crypto_secretbox::aead::{Aead, KeyInit};
use crypto_secretbox::{XSalsa20Poly1305, consts::U10};
use ed25519_dalek::{Signature, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha512};
use x25519_dalek::{PublicKey, StaticSecret};
use zeroize::Zeroizing;

use crate::{BoxKey, Reason, Refusal, SignKey, ids};

pub(crate) type Nonce = [u8; 24];

/// A symmetric key, wiped when dropped and never printed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(pub(crate) Zeroizing<[u8; 32]>);

impl Secret {
    pub(crate) fn new(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    pub(crate) fn random() -> Self {
        Self::new(rand::random())
    }

    /// NaCl's `crypto_box_beforenm`. A small-order key, whose result anyone can predict, gives `None`.
    pub(crate) fn shared(ours: &StaticSecret, theirs: &BoxKey) -> Option<Self> {
        let point = ours.diffie_hellman(&PublicKey::from(theirs.0));
        let key = || salsa20::hsalsa::<U10>(point.as_bytes().into(), &Default::default());
        point.was_contributory().then(|| Self::new(key().into()))
    }

    /// NaCl's `crypto_secretbox`: the tag, then the ciphertext.
    pub(crate) fn seal(&self, nonce: &Nonce, plaintext: &[u8]) -> Vec<u8> {
        self.cipher().encrypt(nonce.into(), plaintext).expect("only associated data makes a secretbox fail")
    }

    pub(crate) fn open(&self, nonce: &Nonce, ciphertext: &[u8]) -> Result<Vec<u8>, Refusal> {
        let failed = |_| Reason::DecryptFailed.because("the ciphertext does not open with this key");
        self.cipher().decrypt(nonce.into(), ciphertext).map_err(failed)
    }

    fn cipher(&self) -> XSalsa20Poly1305 {
        XSalsa20Poly1305::new((&*self.0).into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(ids::encode(&self.0[..])))
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::new(String::deserialize(deserializer)?);
        let bytes = ids::decode("a key", &text).and_then(|bytes| ids::sized("a key", &Zeroizing::new(bytes)));
        bytes.map(Self::new).map_err(serde::de::Error::custom)
    }
}

/// The first `N` bytes of the SHA-512 of `parts` joined.
pub(crate) fn hash<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let digest = parts.iter().fold(Sha512::new(), |hasher, part| hasher.chain_update(part)).finalize();
    std::array::from_fn(|i| digest[i])
}

pub(crate) fn box_key(secret: &StaticSecret) -> BoxKey {
    BoxKey(PublicKey::from(secret).to_bytes())
}

/// Strict Ed25519: refuses small-order keys and non-canonical signatures, which TweetNaCl lets through.
pub(crate) fn verify(signer: &SignKey, signed: &[u8], signature: &[u8; 64]) -> Result<(), Refusal> {
    #[cfg(target_arch = "x86_64")]
    if is_plainly_valid(signer, signed, signature) {
        return Ok(());
    }
    VerifyingKey::from_bytes(&signer.0)
        .and_then(|key| key.verify_strict(signed, &Signature::from_bytes(signature)))
        .map_err(|_| {
            Reason::BadSignature.because("the signature does not match the content and the sender's key")
        })
}

/// Verifying is the largest part of a relay's work, and graviola's assembly does it faster. It does
/// not look for points of small order, so those are left to ed25519-dalek, like all that it refuses.
#[cfg(target_arch = "x86_64")]
fn is_plainly_valid(signer: &SignKey, signed: &[u8], signature: &[u8; 64]) -> bool {
    use std::sync::LazyLock;

    use graviola::signing::eddsa::Ed25519VerifyingKey;

    static SMALL_ORDER: LazyLock<[[u8; 32]; 8]> =
        LazyLock::new(|| curve25519_dalek::constants::EIGHT_TORSION.map(|point| point.compress().0));
    // The last byte holds the sign.
    let may_be_small = |point: &[u8]| SMALL_ORDER.iter().any(|small| small[..31] == point[..31]);
    graviola::util::is_cpu_supported()
        && !may_be_small(&signer.0)
        && !may_be_small(signature)
        && Ed25519VerifyingKey::from_bytes(&signer.0).is_ok_and(|key| key.verify(signature, signed).is_ok())
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use ed25519_dalek::{Signer, SigningKey};

    use super::*;

    #[test]
    fn the_quick_check_takes_only_what_the_strict_one_does() {
        let key = SigningKey::from_bytes(&[7; 32]);
        let (signer, signature) = (SignKey(key.verifying_key().to_bytes()), key.sign(b"text").to_bytes());
        assert_eq!(is_plainly_valid(&signer, b"text", &signature), graviola::util::is_cpu_supported());
        for index in 0..64 {
            let mut changed = signature;
            changed[index] ^= 0x10;
            assert!(verify(&signer, b"text", &changed).is_err());
        }

        // With the neutral point as the key, this signature fits every text. So do its other spellings.
        let neutral: [u8; 32] = std::array::from_fn(|index| u8::from(index == 0));
        let universal = [neutral, [0; 32]].concat().try_into().unwrap();
        let (mut negated, mut unreduced) = (neutral, [0xff; 32]);
        (negated[31], unreduced[0], unreduced[31]) = (0x80, 0xee, 0x7f);
        let basepoint = curve25519_dalek::constants::ED25519_BASEPOINT_COMPRESSED.0;
        let disguised = [basepoint, neutral].concat().try_into().unwrap();
        for key in [neutral, negated, unreduced] {
            assert!(
                [universal, disguised].iter().all(|forged| verify(&SignKey(key), b"text", forged).is_err())
            );
        }
    }
}
