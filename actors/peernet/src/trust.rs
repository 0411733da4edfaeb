//! The trust list as it is stored, and as an Elixir node stores it.

use std::io;

use prost::Message;
use serde::{Deserialize, Serialize};
use waypost_runtime::store::Kv;

use crate::{Error, PublicKey, Term};

/// An entry of the trust list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrustedPeer {
    /// The peer's key.
    pub key: PublicKey,
    /// A name for people to read.
    pub label: Option<String>,
    /// Whether the entry outlasts a restart.
    pub stored: bool,
    /// Whether a session with the peer is open.
    pub connected: bool,
}

/// Reads the keys and labels in an Elixir node's `trust.bin`.
pub fn parse_trust_file(bytes: &[u8]) -> Result<Vec<(PublicKey, Option<String>)>, Error> {
    #[derive(Deserialize)]
    struct Entry {
        pubkey: [u8; 32],
        label: Option<String>,
    }
    let entries: Vec<Entry> = Term::from_bytes(bytes.to_vec())
        .and_then(|term| term.deserialize())
        .map_err(|error| Error::Invalid(format!("not a PeerNet trust file: {error}")))?;
    Ok(entries.into_iter().map(|entry| (entry.pubkey.into(), entry.label)).collect())
}

pub(crate) struct TrustStore(pub(crate) Kv);

impl TrustStore {
    pub(crate) fn load(&self) -> impl Iterator<Item = Result<(PublicKey, Option<String>), Error>> {
        self.0.scan([]).map(|pair| {
            let (key, value) = pair.map_err(io::Error::other)?;
            let record = Record::decode(value).ok().filter(|record| record.version == VERSION);
            let entry = PublicKey::from_slice(&key).zip(record.map(|record| record.label));
            entry.ok_or_else(|| Error::Invalid("the trust list is damaged or from a newer Waypost".into()))
        })
    }

    pub(crate) async fn put(&self, key: PublicKey, label: Option<String>) -> io::Result<()> {
        let record = Record { version: VERSION, label };
        self.0.put(key.as_bytes(), record.encode_to_vec()).await.map_err(io::Error::other)
    }

    pub(crate) async fn delete(&self, key: PublicKey) -> io::Result<()> {
        self.0.delete(key.as_bytes()).await.map_err(io::Error::other)
    }
}

#[derive(Message)]
struct Record {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(string, optional, tag = "2")]
    label: Option<String>,
}

const VERSION: u32 = 1;
