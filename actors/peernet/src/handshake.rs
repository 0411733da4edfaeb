//! PeerNet's Noise XX, a type for each state. Keys for a session come only from a passed trust check.
//!
//! Standard Noise also hashes the empty prologue and M1's empty payload into the transcript; PeerNet does
//! neither. snow can be tricked into that but never wipes its keys, so the pattern is spelled out here.

use ring::{digest, hkdf};
use zeroize::Zeroizing;

use crate::cipher::{Cipher, Secret, TAG_LEN};
use crate::frame::Channel;
use crate::{CloseReason, Identity, PublicKey};

/// The dialer, after M1.
pub(crate) struct AwaitingM2 {
    transcript: Transcript,
    ephemeral: Identity,
}

/// The acceptor, before any message.
pub(crate) struct AwaitingM1;

/// The acceptor, after M2.
pub(crate) struct AwaitingM3 {
    transcript: Transcript,
    cipher: Cipher,
    ephemeral: Identity,
}

/// Either side, with a peer that proved a trusted key.
pub(crate) struct Established {
    pub(crate) peer: PublicKey,
    pub(crate) channel: Channel,
    #[cfg(test)]
    hash: [u8; 32],
}

impl AwaitingM2 {
    /// Returns M1.
    pub(crate) fn start(ephemeral: Identity) -> (Self, Vec<u8>) {
        let m1 = ephemeral.public_key().as_bytes().to_vec();
        let mut transcript = Transcript::new();
        transcript.mix_hash(&m1);
        (Self { transcript, ephemeral }, m1)
    }

    /// Returns M3, which reveals our key, only if `admit` accepts the peer's.
    pub(crate) fn handle_m2(
        self,
        m2: &[u8],
        identity: &Identity,
        admit: impl FnOnce(&PublicKey) -> Result<(), CloseReason>,
    ) -> Result<(Established, Vec<u8>), CloseReason> {
        let Self { mut transcript, ephemeral } = self;
        let (peer_ephemeral, proof) = m2.split_first_chunk().ok_or(CloseReason::BadHandshake)?;
        transcript.mix_hash(peer_ephemeral);
        let peer_ephemeral = PublicKey::from(*peer_ephemeral);
        let cipher = transcript.mix_key(&ephemeral, &peer_ephemeral)?;
        let (peer, cipher) = transcript.read_proof(cipher, &ephemeral, proof)?;
        admit(&peer)?;

        let mut m3 = Vec::new();
        transcript.write_proof(cipher, identity, &peer_ephemeral, &mut m3)?;
        let (sending, receiving) = transcript.split();
        Ok((transcript.establish(peer, sending, receiving), m3))
    }
}

impl AwaitingM1 {
    /// Returns M2. The ephemeral key is made only for a well-formed M1.
    pub(crate) fn handle_m1(
        self,
        m1: &[u8],
        identity: &Identity,
        ephemeral: impl FnOnce() -> Identity,
    ) -> Result<(AwaitingM3, Vec<u8>), CloseReason> {
        let peer_ephemeral = PublicKey::from_slice(m1).ok_or(CloseReason::BadHandshake)?;
        let ephemeral = ephemeral();
        let mut m2 = ephemeral.public_key().as_bytes().to_vec();
        let mut transcript = Transcript::new();
        transcript.mix_hash(m1);
        transcript.mix_hash(&m2);
        let cipher = transcript.mix_key(&ephemeral, &peer_ephemeral)?;
        let cipher = transcript.write_proof(cipher, identity, &peer_ephemeral, &mut m2)?;
        Ok((AwaitingM3 { transcript, cipher, ephemeral }, m2))
    }
}

impl AwaitingM3 {
    pub(crate) fn handle_m3(
        self,
        m3: &[u8],
        admit: impl FnOnce(&PublicKey) -> Result<(), CloseReason>,
    ) -> Result<Established, CloseReason> {
        let Self { mut transcript, cipher, ephemeral } = self;
        let (peer, _) = transcript.read_proof(cipher, &ephemeral, m3)?;
        admit(&peer)?;
        let (receiving, sending) = transcript.split();
        Ok(transcript.establish(peer, sending, receiving))
    }
}

/// Noise's `h` and `ck`.
struct Transcript {
    hash: [u8; 32],
    chaining_key: Secret,
}

impl Transcript {
    fn new() -> Self {
        Self { hash: *PROTOCOL, chaining_key: Box::new((*PROTOCOL).into()) }
    }

    /// The second half of M2 and all of M3: our key, then an empty payload that only its owner can seal.
    fn write_proof(
        &mut self,
        mut cipher: Cipher,
        identity: &Identity,
        peer_ephemeral: &PublicKey,
        out: &mut Vec<u8>,
    ) -> Result<Cipher, CloseReason> {
        self.encrypt(&mut cipher, identity.public_key().as_bytes(), out)?;
        let mut cipher = self.mix_key(identity, peer_ephemeral)?;
        self.encrypt(&mut cipher, &[], out)?;
        Ok(cipher)
    }

    fn read_proof(
        &mut self,
        mut cipher: Cipher,
        ephemeral: &Identity,
        proof: &[u8],
    ) -> Result<(PublicKey, Cipher), CloseReason> {
        let mut proof: [u8; 32 + 2 * TAG_LEN] = proof.try_into().map_err(|_| CloseReason::BadHandshake)?;
        let (key, payload) = proof.split_at_mut(32 + TAG_LEN);
        let peer = PublicKey::from_slice(self.decrypt(&mut cipher, key)?).ok_or(CloseReason::BadHandshake)?;
        let mut cipher = self.mix_key(ephemeral, &peer)?;
        self.decrypt(&mut cipher, payload)?;
        Ok((peer, cipher))
    }

    fn encrypt(&mut self, cipher: &mut Cipher, plain: &[u8], out: &mut Vec<u8>) -> Result<(), CloseReason> {
        let start = out.len();
        out.extend_from_slice(plain);
        cipher.seal(&self.hash, out, start)?;
        self.mix_hash(&out[start..]);
        Ok(())
    }

    fn decrypt<'a>(
        &mut self,
        cipher: &mut Cipher,
        sealed: &'a mut [u8],
    ) -> Result<&'a mut [u8], CloseReason> {
        let before = self.hash;
        self.mix_hash(sealed);
        cipher.open(&before, sealed)
    }

    fn mix_hash(&mut self, data: &[u8]) {
        let mut context = digest::Context::new(&digest::SHA256);
        context.update(&self.hash);
        context.update(data);
        self.hash.copy_from_slice(context.finish().as_ref());
    }

    fn mix_key(&mut self, ours: &Identity, theirs: &PublicKey) -> Result<Cipher, CloseReason> {
        let (chaining_key, key) = self.derive(&*ours.agree(theirs)?);
        self.chaining_key = chaining_key;
        Ok(Cipher::new(key))
    }

    /// The dialer's sending cipher, then the acceptor's.
    fn split(&self) -> (Cipher, Cipher) {
        let (first, second) = self.derive(&[]);
        (Cipher::new(first), Cipher::new(second))
    }

    fn establish(self, peer: PublicKey, sending: Cipher, receiving: Cipher) -> Established {
        Established {
            peer,
            channel: Channel::new(sending, receiving),
            #[cfg(test)]
            hash: self.hash,
        }
    }

    fn derive(&self, input: &[u8]) -> (Secret, Secret) {
        let mut output = Zeroizing::new([0; 64]);
        hkdf::Salt::new(hkdf::HKDF_SHA256, &self.chaining_key[..])
            .extract(input)
            .expand(&[], TwoKeys)
            .and_then(|keys| keys.fill(&mut *output))
            .expect("HKDF can give 64 bytes");
        let (mut first, mut second) = (Secret::default(), Secret::default());
        first.copy_from_slice(&output[..32]);
        second.copy_from_slice(&output[32..]);
        (first, second)
    }
}

struct TwoKeys;

impl hkdf::KeyType for TwoKeys {
    fn len(&self) -> usize {
        64
    }
}

const PROTOCOL: &[u8; 32] = b"Noise_XX_25519_ChaChaPoly_SHA256";

#[cfg(test)]
mod tests;
