//! Our identities, and the keys that we pinned for other devices on first use.
//!
//! | Key | Value, after a version byte |
//! |---|---|
//! | `identity/CODE` | The secret key |
//! | `name/NAME` | The code that this name stands for |
//! | `pin/CODE` | The public key, then when it was last seen in big-endian Unix milliseconds |

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use waypost_runtime::store::{Batch, Kv, MemoryStore, SledStore, StoreSettings};
use waypost_runtime::{Bytes, Env};

use super::crypto::{KeyPair, PublicKey};
use super::{Error, ErrorCode};
use crate::PeerCode;

/// A code and the key that goes with it. Others pin the key under the code, so they change together.
#[derive(Clone)]
pub struct Identity {
    code: PeerCode,
    keys: KeyPair,
}

impl Identity {
    /// A new key under a new code of six characters.
    pub fn generate() -> Self {
        let pick = |_| char::from(CODE_ALPHABET[rand::random_range(..CODE_ALPHABET.len())]);
        Self::with_code((0..6).map(pick).collect::<String>().parse().expect("six letters or digits"))
    }

    /// A new key under this code.
    pub fn with_code(code: PeerCode) -> Self {
        Self { code, keys: KeyPair::generate() }
    }

    /// The code.
    pub fn code(&self) -> PeerCode {
        self.code
    }

    /// The key that others pin.
    pub fn public_key(&self) -> PublicKey {
        self.keys.public
    }
}

/// What the pins say about a device. Bolt never proves that a device holds its key, so neither
/// value authenticates it; only the [`Sas`](super::Sas) speaks for a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trust {
    /// Its code was new to us, and its key is now pinned.
    FirstContact,
    /// It showed the key that is pinned for its code.
    SeenBefore,
}

/// Where identities and pins are kept. Clones share it.
#[derive(Clone)]
pub struct Keyring(Arc<Mutex<Place>>);

enum Place {
    Open(Kv),
    Directory(PathBuf, StoreSettings),
}

impl Keyring {
    /// A keyring in a store that is already open, such as a node's.
    pub fn new(kv: Kv) -> Self {
        Self(Arc::new(Mutex::new(Place::Open(kv))))
    }

    /// A keyring that ends with the process.
    pub fn in_memory() -> Self {
        Self::new(Kv::new(Arc::new(MemoryStore::default()), NAMESPACE))
    }

    /// A sled store of its own that is opened for each use, so that several processes can share it.
    pub fn in_directory(directory: impl Into<PathBuf>, settings: StoreSettings) -> Self {
        Self(Arc::new(Mutex::new(Place::Directory(directory.into(), settings))))
    }

    /// The identity with this code, created on first use.
    pub async fn identity(&self, code: PeerCode) -> Result<Identity, Error> {
        let place = self.0.lock().await;
        load_or_create(&place.open().await?, code, Batch::default()).await
    }

    /// The identity kept under a name of the caller's, created with a random code on first use.
    pub async fn named_identity(&self, name: &str) -> Result<Identity, Error> {
        let (place, key, mut batch) = (self.0.lock().await, format!("name/{name}"), Batch::default());
        let kv = place.open().await?;
        let code = match read(&kv, &key)? {
            Some(code) => String::from_utf8_lossy(&code).parse().map_err(|_| unreadable(&key))?,
            None => Identity::generate().code,
        };
        batch.put(key, record(&[code.as_str().as_bytes()]));
        load_or_create(&kv, code, batch).await
    }

    /// Drops the pin of a code, so that its next key is a first contact. Returns whether it had one.
    pub async fn forget(&self, code: PeerCode) -> Result<bool, Error> {
        let (place, key) = (self.0.lock().await, format!("{PINS}{code}"));
        let kv = place.open().await?;
        let was_pinned = kv.get(&key)?.is_some();
        kv.delete(key).await?;
        Ok(was_pinned)
    }

    pub(super) async fn check_pin(&self, code: PeerCode, shown: PublicKey) -> Result<Trust, Error> {
        let (place, key, mut batch) = (self.0.lock().await, format!("{PINS}{code}"), Batch::default());
        let kv = place.open().await?;
        let trust = match read(&kv, &key)? {
            Some(pin) if pin.starts_with(&shown.0) => Trust::SeenBefore,
            Some(_) => {
                let detail = format!("{code} showed another identity key than the one pinned for that code");
                return Err(ErrorCode::KeyMismatch.because(detail));
            }
            None => {
                // A browser has a new code in every tab, so pins pile up.
                let pins = kv.scan(PINS).collect::<Result<Vec<_>, _>>()?;
                let oldest = pins.iter().min_by_key(|(_, pin)| pin.last_chunk::<8>());
                oldest.filter(|_| pins.len() >= MAX_PINS).into_iter().for_each(|(key, _)| batch.delete(key));
                Trust::FirstContact
            }
        };
        batch.put(key, record(&[&shown.0, &Env::default().unix_millis().to_be_bytes()]));
        kv.write(batch).await?;
        Ok(trust)
    }
}

impl Place {
    async fn open(&self) -> Result<Kv, Error> {
        Ok(match self {
            Self::Open(kv) => kv.clone(),
            Self::Directory(directory, settings) => {
                Kv::new(SledStore::open_when_free(directory, settings, LOCK_PATIENCE).await?, NAMESPACE)
            }
        })
    }
}

async fn load_or_create(kv: &Kv, code: PeerCode, mut batch: Batch) -> Result<Identity, Error> {
    let key = format!("identity/{code}");
    if let Some(secret) = read(kv, &key)? {
        let secret = secret[..].try_into().map_err(|_| unreadable(&key))?;
        return Ok(Identity { code, keys: KeyPair::from_secret(secret) });
    }
    let identity = Identity::with_code(code);
    batch.put(key, record(&[identity.keys.secret.as_bytes()]));
    kv.write(batch).await?;
    Ok(identity)
}

fn record(parts: &[&[u8]]) -> Vec<u8> {
    [vec![VERSION], parts.concat()].concat()
}

fn read(kv: &Kv, key: &str) -> Result<Option<Bytes>, Error> {
    match kv.get(key)? {
        Some(value) if value.first() != Some(&VERSION) => Err(unreadable(key)),
        value => Ok(value.map(|value| value.slice(1..))),
    }
}

fn unreadable(key: &str) -> Error {
    Error::Keyring(format!("`{key}` is damaged, or from a later version of Waypost"))
}

const VERSION: u8 = 1;
const NAMESPACE: &str = "bolt";
const PINS: &str = "pin/";
const MAX_PINS: usize = 10_000;
/// The web app's, which leaves out characters that look alike.
const CODE_ALPHABET: &[u8] = b"ABCDEFGHJKMNPQRSTUVWXYZ23456789";
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
