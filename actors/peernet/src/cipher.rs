//! ChaCha20-Poly1305 under a counter, for the handshake and for each direction of a session.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use crate::CloseReason;

pub(crate) const TAG_LEN: usize = 16;

/// On the heap, so that moves leave no copies, and wiped on drop.
pub(crate) type Secret = Box<Zeroizing<[u8; 32]>>;

pub(crate) struct Cipher {
    /// ring's key type cannot be wiped, so one is made for each frame, which costs a copy.
    key: Secret,
    counter: u64,
}

impl Cipher {
    pub(crate) fn new(key: Secret) -> Self {
        Self { key, counter: 0 }
    }

    /// Encrypts `buffer[start..]` in place and appends the tag.
    pub(crate) fn seal(&mut self, aad: &[u8], buffer: &mut Vec<u8>, start: usize) -> Result<(), CloseReason> {
        let (key, nonce) = self.next()?;
        let tag = key
            .seal_in_place_separate_tag(nonce, Aad::from(aad), &mut buffer[start..])
            .map_err(|_| CloseReason::Oversized)?;
        buffer.extend_from_slice(tag.as_ref());
        Ok(())
    }

    /// Decrypts in place and returns the part that is plaintext.
    pub(crate) fn open<'a>(&mut self, aad: &[u8], sealed: &'a mut [u8]) -> Result<&'a mut [u8], CloseReason> {
        let (key, nonce) = self.next()?;
        key.open_in_place(nonce, Aad::from(aad), sealed).map_err(|_| CloseReason::BadTag)
    }

    /// Never uses 2^64 - 1, which Noise reserves.
    fn next(&mut self) -> Result<(LessSafeKey, Nonce), CloseReason> {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.counter.to_le_bytes());
        self.counter = self.counter.checked_add(1).ok_or(CloseReason::CounterExhausted)?;
        let key = UnboundKey::new(&CHACHA20_POLY1305, &self.key[..]).expect("the key is 32 bytes");
        Ok((LessSafeKey::new(key), Nonce::assume_unique_for_key(nonce)))
    }

    #[cfg(test)]
    pub(crate) fn key(&self) -> &[u8] {
        &self.key[..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_stop_before_wrapping() {
        let near_the_end = || Cipher { key: Box::new([7; 32].into()), counter: u64::MAX - 1 };
        let (mut sender, mut receiver) = (near_the_end(), near_the_end());
        let mut frame = b"last".to_vec();
        sender.seal(&[], &mut frame, 0).unwrap();
        assert_eq!(receiver.open(&[], &mut frame.clone()).unwrap(), b"last");
        for _ in 0..2 {
            assert_eq!(sender.seal(&[], &mut Vec::new(), 0), Err(CloseReason::CounterExhausted));
            assert_eq!(receiver.open(&[], &mut frame.clone()), Err(CloseReason::CounterExhausted));
        }
    }
}
