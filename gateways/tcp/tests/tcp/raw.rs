//! A dialer that shares no code with the node, and sends whatever bytes a test likes.

use ring::{aead, digest, hmac};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::TcpStream;
use waypost_peernet::{PeerNet, PublicKey, Stream, Term};
use x25519_dalek::{X25519_BASEPOINT_BYTES, x25519};

use crate::support::{atom, listen, soon};

pub(crate) struct Raw {
    pub(crate) stream: Box<dyn Stream>,
    sending: Key,
    receiving: Key,
    /// M3, held back so that it leaves in one write with the first frame.
    unsent: Vec<u8>,
}

impl Raw {
    const SECRET: [u8; 32] = [42; 32];

    pub(crate) fn key() -> PublicKey {
        x25519(Self::SECRET, X25519_BASEPOINT_BYTES).into()
    }

    /// A trusted session over TCP.
    pub(crate) async fn connect(node: &PeerNet) -> Self {
        node.trust_until_restart(Self::key()).unwrap();
        Self::handshake(TcpStream::connect(listen(node)).await.unwrap()).await
    }

    /// A trusted session in memory, for tests that pause the clock.
    pub(crate) async fn attach(node: &PeerNet) -> Self {
        node.trust_until_restart(Self::key()).unwrap();
        let mut raw = Self::handshake(pipe_to(node)).await;
        raw.assert_answers_ping().await;
        raw
    }

    pub(crate) async fn handshake(mut stream: impl Stream) -> Self {
        let name = *b"Noise_XX_25519_ChaChaPoly_SHA256";
        let ephemeral = [43; 32];
        let m1 = x25519(ephemeral, X25519_BASEPOINT_BYTES);
        stream.write_all(&framed(&Term::binary(m1).to_bytes())).await.unwrap();
        let m2 = read_frame(&mut stream).await.unwrap().split_off(6);
        let (theirs, sealed_key, proof) = (m2[..32].try_into().unwrap(), &m2[32..80], &m2[80..]);

        let hash = hashed(&hashed(&name, &m1), &m2[..32]);
        let (chain, mut key) = derive(&name, &x25519(ephemeral, theirs));
        let node_key = key.open(&hash, sealed_key).try_into().unwrap();
        let (chain, mut key) = derive(&chain.bytes, &x25519(ephemeral, node_key));
        let hash = hashed(&hash, sealed_key);
        key.open(&hash, proof);
        let hash = hashed(&hash, proof);
        let mut m3 = key.seal(&hash, Self::key().as_bytes());
        let (chain, mut key) = derive(&chain.bytes, &x25519(Self::SECRET, theirs));
        m3.extend(key.seal(&hashed(&hash, &m3), &[]));
        let (sending, receiving) = derive(&chain.bytes, &[]);
        Self { stream: Box::new(stream), sending, receiving, unsent: framed(&Term::binary(m3).to_bytes()) }
    }

    pub(crate) fn seal(&mut self, plaintext: &[u8]) -> Vec<u8> {
        framed(&self.sending.seal(&[], plaintext))
    }

    /// A failed write is left for the next read to report.
    pub(crate) async fn write(&mut self, bytes: &[u8]) {
        let bytes = [&std::mem::take(&mut self.unsent), bytes].concat();
        let _ = self.stream.write_all(&bytes).await;
    }

    pub(crate) async fn send(&mut self, envelope: &Term) {
        let frame = self.seal(&envelope.to_bytes());
        self.write(&frame).await;
    }

    /// The next envelope, or `None` if the node hangs up.
    pub(crate) async fn receive(&mut self) -> Option<Term> {
        let frame = read_frame(&mut self.stream).await?;
        Some(Term::from_bytes(self.receiving.open(&[], &frame)).unwrap())
    }

    pub(crate) async fn assert_answers_ping(&mut self) {
        self.send(&Term::tuple([atom("ping"), "n".into()])).await;
        assert_eq!(self.receive().await, Some(Term::tuple([atom("pong"), "n".into()])));
    }
}

pub(crate) fn call(id: u32, handle: &str, args: Term) -> Term {
    Term::tuple([atom("call"), id.into(), atom(handle), args])
}

pub(crate) fn pipe_to(node: &PeerNet) -> DuplexStream {
    let (ours, theirs) = tokio::io::duplex(64 * 1024);
    node.accept("pipe", || Ok(theirs));
    ours
}

pub(crate) fn framed(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

pub(crate) async fn read_frame(stream: &mut impl Stream) -> Option<Vec<u8>> {
    let mut body = vec![0; soon(stream.read_u32()).await.ok()? as usize];
    soon(stream.read_exact(&mut body)).await.ok()?;
    Some(body)
}

struct Key {
    bytes: Vec<u8>,
    uses: u128,
}

impl Key {
    fn seal(&mut self, aad: &[u8], plaintext: &[u8]) -> Vec<u8> {
        let ((key, nonce), mut buffer) = (self.next(), plaintext.to_vec());
        key.seal_in_place_append_tag(nonce, aead::Aad::from(aad), &mut buffer).unwrap();
        buffer
    }

    fn open(&mut self, aad: &[u8], sealed: &[u8]) -> Vec<u8> {
        let (key, nonce) = self.next();
        key.open_in_place(nonce, aead::Aad::from(aad), &mut sealed.to_vec()).unwrap().to_vec()
    }

    fn next(&mut self) -> (aead::LessSafeKey, aead::Nonce) {
        let nonce = aead::Nonce::try_assume_unique_for_key(&(self.uses << 32).to_le_bytes()[..12]).unwrap();
        self.uses += 1;
        (aead::LessSafeKey::new(aead::UnboundKey::new(&aead::CHACHA20_POLY1305, &self.bytes).unwrap()), nonce)
    }
}

fn hashed(hash: &[u8], data: &[u8]) -> Vec<u8> {
    digest::digest(&digest::SHA256, &[hash, data].concat()).as_ref().to_vec()
}

fn derive(chain: &[u8], input: &[u8]) -> (Key, Key) {
    let mac =
        |key: &[u8], data: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), data).as_ref().to_vec();
    let seed = mac(chain, input);
    let first = mac(&seed, &[1]);
    let second = mac(&seed, &[&first[..], &[2]].concat());
    (Key { bytes: first, uses: 0 }, Key { bytes: second, uses: 0 })
}
