//! Sealed events and their two file layouts.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit};
use chacha20poly1305::XChaCha20Poly1305;

use super::{Cipher, Nonce, PublicKey, SharedSecret};
use crate::{Envelope, Error};

/// Envelopes encrypted for one recipient.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealed {
    sender: PublicKey,
    nonce: Nonce,
    /// The ciphertext, then the tag.
    body: Vec<u8>,
}

/// How an event file is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// As the specification has it.
    Spec,
    /// As the original daemon has it: `WOLF` in front, and the nonce's length before the nonce.
    Reference,
}

impl Sealed {
    pub(crate) const VERSION: u8 = 2;

    /// Encrypts `plaintext`, a JSON array of envelopes. Never use a nonce twice with one secret.
    pub fn seal(secret: &SharedSecret, sender: PublicKey, nonce: Nonce, plaintext: &[u8]) -> Self {
        let key = secret.as_bytes();
        let body = match &nonce {
            Nonce::AesGcm(nonce) => Aes256Gcm::new(key.into()).encrypt(nonce.into(), plaintext),
            Nonce::XChaCha(nonce) => XChaCha20Poly1305::new(key.into()).encrypt(nonce.into(), plaintext),
        };
        Self { sender, nonce, body: body.expect("the ciphers refuse only 64 GiB or more") }
    }

    /// Checks the tag and returns the plaintext.
    pub fn decrypt(&self, secret: &SharedSecret) -> Result<Vec<u8>, Error> {
        let (key, body) = (secret.as_bytes(), self.body.as_slice());
        let plaintext = match &self.nonce {
            Nonce::AesGcm(nonce) => Aes256Gcm::new(key.into()).decrypt(nonce.into(), body),
            Nonce::XChaCha(nonce) => XChaCha20Poly1305::new(key.into()).decrypt(nonce.into(), body),
        };
        plaintext.map_err(|_| Error::Authentication)
    }

    /// Checks the tag and returns the envelopes.
    pub fn open(&self, secret: &SharedSecret) -> Result<Vec<Envelope>, Error> {
        Envelope::parse_all(&self.decrypt(secret)?)
    }

    /// The key that the sender claims. It is proven once the events open under the secret shared with it.
    pub fn sender(&self) -> PublicKey {
        self.sender
    }

    /// The nonce that came with the ciphertext.
    pub fn nonce(&self) -> Nonce {
        self.nonce
    }

    /// Reads an event file in either layout.
    pub fn from_file(file: &[u8]) -> Result<Self, Error> {
        let after_magic = file.strip_prefix(MAGIC);
        let mut rest = after_magic.unwrap_or(file);
        let mut take = |len| rest.split_off(..len).ok_or_else(|| Error::malformed("the file is cut short"));
        let version = take(1)?[0];
        if version != Self::VERSION {
            return Err(Error::Version(version));
        }
        let cipher = Cipher::try_from(take(1)?[0])?;
        let sender = take(32)?;
        let nonce_len = if after_magic.is_some() { take(1)?[0].into() } else { cipher.nonce_len() };
        let nonce = take(nonce_len)?;
        Self::from_parts(cipher, sender, nonce, rest.to_vec())
    }

    /// Writes an event file.
    pub fn to_file(&self, layout: Layout) -> Vec<u8> {
        let nonce = self.nonce.as_bytes();
        let (magic, nonce_len): (&[u8], &[u8]) = match layout {
            Layout::Spec => (&[], &[]),
            Layout::Reference => (MAGIC, &[nonce.len() as u8]),
        };
        [magic, &[Self::VERSION, self.nonce.cipher() as u8], &self.sender.0, nonce_len, nonce, &self.body]
            .concat()
    }

    pub(crate) fn from_parts(
        cipher: Cipher,
        sender: &[u8],
        nonce: &[u8],
        body: Vec<u8>,
    ) -> Result<Self, Error> {
        let sender =
            sender.try_into().map_err(|_| Error::malformed("the public key is not 32 bytes long"))?;
        let nonce = Nonce::from_bytes(cipher, nonce)?;
        if body.len() < TAG_LEN {
            return Err(Error::malformed("the ciphertext is shorter than a tag"));
        }
        Ok(Self { sender: PublicKey(sender), nonce, body })
    }

    pub(crate) fn body(&self) -> &[u8] {
        &self.body
    }

    pub(crate) fn ciphertext_and_tag(&self) -> (&[u8], &[u8]) {
        self.body.split_at(self.body.len() - TAG_LEN)
    }
}

const MAGIC: &[u8] = b"WOLF";
const TAG_LEN: usize = 16;
