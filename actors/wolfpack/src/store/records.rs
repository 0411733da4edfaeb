//! The stored format. One version, kept with the identity, covers all of it.
//!
//! | Key | Value |
//! |---|---|
//! | `d` | [`Identity`] |
//! | `r` run | nothing: the runs whose nonces are used |
//! | `h` | [`HeadRecord`] |
//! | `p` device | [`PairingRecord`] |
//! | `e` device, counter / 16 | [`Bucket`] |
//! | `b` id, number | a piece of a large event |
//! | `i` id | the event's counter |
//! | `s` table, key | [`CellRecord`] |

use std::collections::BTreeMap;
use std::time::SystemTime;

use prost::Message;
use sha2::{Digest, Sha256};
use uuid::Uuid;
use waypost_runtime::store::{Batch, Kv};

use super::Head;
use crate::crypto::PublicKey;
use crate::envelope::{Stamp, new_id};
use crate::state::cells::Slot;
use crate::{Error, VectorClock};

#[derive(Message)]
pub(crate) struct Identity {
    #[prost(uint32, tag = 1)]
    format: u32,
    #[prost(string, tag = 2)]
    pub(crate) device_id: String,
    #[prost(string, tag = 3)]
    public_key: String,
}

#[derive(Message)]
struct HeadRecord {
    #[prost(btree_map = "string, uint64", tag = 1)]
    merged: BTreeMap<String, u64>,
    #[prost(btree_map = "string, uint64", tag = 2)]
    frontier: BTreeMap<String, u64>,
    #[prost(btree_map = "string, uint64", tag = 3)]
    highest: BTreeMap<String, u64>,
    #[prost(uint64, tag = 4)]
    events: u64,
}

#[derive(Message)]
pub(super) struct PairingRecord {
    #[prost(string, tag = 1)]
    pub(super) device_id: String,
    #[prost(string, tag = 2)]
    pub(super) device_name: String,
    #[prost(string, tag = 3)]
    pub(super) public_key: String,
    #[prost(string, optional, tag = 4)]
    pub(super) peer: Option<String>,
    #[prost(string, optional, tag = 5)]
    pub(super) address: Option<String>,
}

/// Neighbouring events of one device, by counter and id. They share a key because sled's cost is per key.
#[derive(Message)]
pub(super) struct Bucket {
    #[prost(message, repeated, tag = 1)]
    pub(super) events: Vec<EventRecord>,
}

#[derive(Message)]
pub(super) struct EventRecord {
    #[prost(uint64, tag = 1)]
    pub(super) counter: u64,
    #[prost(bytes = "vec", tag = 2)]
    pub(super) id: Vec<u8>,
    /// Empty if the envelope is kept in pieces.
    #[prost(bytes = "vec", tag = 3)]
    pub(super) json: Vec<u8>,
}

#[derive(Message)]
pub(super) struct CellRecord {
    #[prost(string, tag = 1)]
    pub(super) key: String,
    #[prost(bytes = "vec", tag = 2)]
    pub(super) stamp: Vec<u8>,
    #[prost(string, optional, tag = 3)]
    pub(super) value: Option<String>,
    /// The value is large, and has to be read from the event that the stamp names.
    #[prost(bool, tag = 4)]
    pub(super) value_in_event: bool,
}

impl Identity {
    /// Loads or creates the identity, and reserves a run of nonces that this store has never used.
    ///
    /// The id lives with the events, so a store that starts empty never reuses an earlier one's counters.
    pub(crate) async fn begin_run(
        kv: &Kv,
        key: PublicKey,
        now: SystemTime,
    ) -> Result<(Self, [u8; 3]), Error> {
        let fresh =
            || Self { format: FORMAT, device_id: new_id(now).to_string(), public_key: key.to_string() };
        let identity = read(kv, b"d")?.unwrap_or_else(fresh);
        if identity.format != FORMAT {
            let found = identity.format;
            return Err(Error::Storage(format!(
                "the Wolfpack store has format {found}; this build reads {FORMAT}"
            )));
        }
        if identity.public_key != key.to_string() {
            return Err(Error::storage("the Wolfpack store belongs to another device key; restore that key"));
        }
        for _ in 0..100 {
            let run: [u8; 3] = rand::random();
            let run_key = [b"r", &run[..]].concat();
            if kv.get(&run_key).map_err(Error::storage)?.is_none() {
                let mut batch = Batch::default();
                batch.put(b"d", identity.encode_to_vec());
                batch.put(run_key, []);
                kv.write(batch).await.map_err(Error::storage)?;
                return Ok((identity, run));
            }
        }
        Err(Error::Exhausted("this store's nonces"))
    }
}

pub(super) fn read<T: Message + Default>(kv: &Kv, key: &[u8]) -> Result<Option<T>, Error> {
    kv.get(key).map_err(Error::storage)?.map(T::decode).transpose().map_err(Error::storage)
}

/// The values of the keys that start with `prefix`, from the key `from` on.
pub(super) fn scan<T: Message + Default>(
    kv: &Kv,
    prefix: &[u8],
    from: &[u8],
) -> impl Iterator<Item = Result<T, Error>> + use<T> {
    kv.scan_from(prefix, from).map(|pair| T::decode(pair.map_err(Error::storage)?.1).map_err(Error::storage))
}

pub(super) fn load_head(kv: &Kv) -> Result<Head, Error> {
    let HeadRecord { merged, frontier, highest, events } = read(kv, b"h")?.unwrap_or_default();
    let [merged, frontier, highest] = [merged, frontier, highest].map(|counters| {
        let mut clock = VectorClock::default();
        counters.iter().for_each(|(device, counter)| clock.raise(device, *counter));
        clock
    });
    Ok(Head { merged, frontier, highest, events, partners: Default::default() })
}

pub(super) fn put_head(batch: &mut Batch, head: &Head) {
    let [merged, frontier, highest] = [&head.merged, &head.frontier, &head.highest]
        .map(|clock| clock.iter().map(|(device, counter)| (device.to_owned(), counter)).collect());
    batch.put(b"h", HeadRecord { merged, frontier, highest, events: head.events }.encode_to_vec());
}

pub(super) fn pairing_key(device: &str) -> Vec<u8> {
    [b"p", device.as_bytes()].concat()
}

pub(super) fn device_prefix(device: &str) -> Vec<u8> {
    [b"e", &(device.len() as u16).to_be_bytes()[..], device.as_bytes()].concat()
}

pub(super) fn bucket_key(device: &str, counter: u64) -> Vec<u8> {
    [&device_prefix(device), &(counter / 16).to_be_bytes()[..]].concat()
}

pub(super) fn pieces_prefix(id: Uuid) -> Vec<u8> {
    [b"b", &id.as_bytes()[..]].concat()
}

pub(super) fn id_key(id: Uuid) -> Vec<u8> {
    [b"i", &id.as_bytes()[..]].concat()
}

/// Peers choose these keys, so a long one is replaced by its hash.
pub(super) fn cell_key((table, key): &Slot) -> Vec<u8> {
    if key.len() <= 256 {
        return [&[b's', *table as u8, 0], key.as_bytes()].concat();
    }
    [&[b's', *table as u8, 1], &Sha256::digest(key)[..]].concat()
}

pub(super) fn encode_stamp(stamp: &Stamp) -> Vec<u8> {
    let (sum, nanos) = (stamp.clock_sum.to_be_bytes(), stamp.unix_nanos.to_be_bytes());
    [&sum[..], &nanos, stamp.id.as_bytes(), stamp.device.as_bytes()].concat()
}

pub(super) fn decode_stamp(bytes: &[u8]) -> Result<Stamp, Error> {
    let [sum, nanos, id, ..] = *bytes.as_chunks::<16>().0 else {
        return Err(Error::storage("a cell's stamp is damaged"));
    };
    Ok(Stamp {
        clock_sum: u128::from_be_bytes(sum),
        unix_nanos: i128::from_be_bytes(nanos),
        id: Uuid::from_bytes(id),
        device: str::from_utf8(&bytes[48..]).map_err(Error::storage)?.to_owned(),
    })
}

const FORMAT: u32 = 1;
/// sled rewrites a value's neighbours with it, so none is much larger than this.
pub(super) const PIECE_BYTES: usize = 16 << 10;
