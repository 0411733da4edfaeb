//! X25519 identities, and the files and announcements that carry them.

use std::io::{self, Read};
use std::{fmt, fs::File, path::Path, str::FromStr, sync::Arc};

use ring::digest;
use serde::{Deserialize, Serialize};
use waypost_runtime::files;
use zeroize::Zeroizing;

use crate::{CloseReason, Error, Term, x25519};

/// A peer's permanent address. Written as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// The raw key.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The 16 hex digits by which an Elixir node names this key in its logs.
    pub fn fingerprint(&self) -> String {
        hex::encode(&digest::digest(&digest::SHA256, &self.0).as_ref()[..8])
    }

    pub(crate) fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }
}

impl From<[u8; 32]> for PublicKey {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text.trim(), &mut bytes)
            .map_err(|_| Error::Invalid("a PeerNet key is 64 hex digits".into()))?;
        Ok(Self(bytes))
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
        hex::encode(key.0)
    }
}

/// The 32-byte binary that Elixir code uses for a key.
impl From<PublicKey> for Term {
    fn from(key: PublicKey) -> Self {
        Self::binary(key.0)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from(*self))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}

/// A key pair. The private key is wiped when the last clone is dropped.
#[derive(Clone)]
pub struct Identity {
    /// On the heap, so that moves leave no copies.
    secret: Arc<Zeroizing<[u8; 32]>>,
    public: PublicKey,
}

impl Identity {
    /// A new random identity.
    pub fn generate() -> Self {
        let mut secret = Zeroizing::new([0; 32]);
        // Straight from the system: a buffering generator would keep the bytes.
        ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut *secret)
            .expect("the operating system provides randomness");
        Self::from_private_key(&secret)
    }

    /// The identity with this X25519 private key.
    pub fn from_private_key(secret: &[u8; 32]) -> Self {
        Self { public: x25519::public_key(secret), secret: Arc::new(Zeroizing::new(*secret)) }
    }

    /// Reads an `identity.keys` file, whether this library or the Elixir one wrote it.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(256));
        let read = File::open(path).and_then(|file| file.take(128).read_to_end(&mut bytes));
        read.map_err(|error| at(path, error))?;
        Self::from_key_file(&bytes).map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))
    }

    /// Reads the file, first creating it if there is none. A damaged file is an error, never replaced.
    pub fn load_or_create(path: &Path) -> Result<Self, Error> {
        match Self::load(path) {
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
            loaded => return loaded,
        }
        // Two processes that start together must end up with one identity.
        let directory = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let lock = files::create_private_dir(directory).and_then(|()| File::open(directory));
        let _lock = lock.and_then(|lock| lock.lock().map(|()| lock)).map_err(|error| at(directory, error))?;
        if !path.exists() {
            Self::generate().save(path)?;
        }
        Self::load(path)
    }

    /// Replaces the file atomically, with mode 600.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        files::write_secret(path, &self.to_key_file()).map_err(|error| at(path, error))
    }

    /// Reads the contents of an Elixir node's `identity.keys`.
    pub fn from_key_file(bytes: &[u8]) -> Result<Self, Error> {
        let invalid = |why: &str| Error::Invalid(format!("not a PeerNet identity file: {why}"));
        let fields = match bytes.strip_prefix(b"PNID") {
            Some([KEY_FILE_VERSION, fields @ ..]) => fields,
            Some([version, ..]) => return Err(invalid(&format!("its version is {version}, not 2"))),
            _ => return Err(invalid("it does not start with PNID")),
        };
        let Some(([32, public @ .., 32], secret)) = fields.split_last_chunk().filter(|_| fields.len() == 66)
        else {
            return Err(invalid("it is not 71 bytes holding two 32-byte keys"));
        };
        let identity = Self::from_private_key(secret);
        if identity.public.0 != *public {
            return Err(invalid("its public key does not belong to its private key"));
        }
        Ok(identity)
    }

    /// The contents of an `identity.keys`. They include the private key, unencrypted.
    pub fn to_key_file(&self) -> Zeroizing<Vec<u8>> {
        let parts: [&[u8]; 5] = [b"PNID", &[KEY_FILE_VERSION, 32], &self.public.0, &[32], &self.secret[..]];
        Zeroizing::new(parts.concat())
    }

    /// The key that peers trust and call.
    pub fn public_key(&self) -> PublicKey {
        self.public
    }

    pub(crate) fn agree(&self, peer: &PublicKey) -> Result<Zeroizing<[u8; 32]>, CloseReason> {
        x25519::agree(&self.secret, peer).ok_or(CloseReason::BadHandshake)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("public", &self.public).finish_non_exhaustive()
    }
}

/// A discovery datagram. It is unsigned, so it is only a hint of where to dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announce {
    /// Who the sender claims to be.
    pub key: PublicKey,
    /// The TCP port on which it listens.
    pub port: u16,
}

impl Announce {
    /// Reads a datagram, which must be exactly one announcement.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let (port, key) = datagram.strip_prefix(ANNOUNCE_PREFIX)?.split_first_chunk()?;
        Some(Self { key: PublicKey::from_slice(key)?, port: u16::from_be_bytes(*port) })
    }

    /// The 39-byte datagram.
    pub fn to_bytes(&self) -> Vec<u8> {
        [ANNOUNCE_PREFIX, &self.port.to_be_bytes(), &self.key.0].concat()
    }
}

fn at(path: &Path, error: io::Error) -> Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display())).into()
}

const KEY_FILE_VERSION: u8 = 2;
const ANNOUNCE_PREFIX: &[u8] = b"PNET\x01";
