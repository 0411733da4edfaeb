//! Room logs in JetStream: one subject per room, `wp.log.<stream>.<shard>.<digest>`.
//!
//! A record's position is its stream sequence. A large record is stored in chunks on subjects of
//! their own, and then one fenced message names them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use sha2::{Digest, Sha256};

use super::api::{Api, ApiError};
use super::streams::{Info, LOGS};
use crate::log::Record;
use crate::store::{LogId, LogStore, Pending, StoreError, Stored};
use crate::{Backoff, Env};

pub(super) struct Nats {
    pub(super) api: Api,
    /// By stream. The last of a stream's room is kept for fences, without which no room could be
    /// read, expired or deleted.
    pub(super) is_nearly_full: [AtomicBool; LOGS.len()],
    /// Each stream's identity when the node started.
    pub(super) identities: Vec<String>,
}

/// What is stored on a room's subject. The tags are a released format.
#[derive(prost::Message)]
struct Wrapper {
    #[prost(uint32, tag = "1")]
    version: u32,
    /// Lets a read tell whether it has missed a message.
    #[prost(uint64, tag = "2")]
    prev: u64,
    #[prost(bytes = "bytes", tag = "3")]
    record: Bytes,
    #[prost(message, optional, tag = "4")]
    chunks: Option<Chunks>,
}

#[derive(prost::Message)]
struct Chunks {
    /// The time of writing in hex, a hyphen, and random hex.
    #[prost(string, tag = "1")]
    id: String,
    #[prost(uint64, tag = "2")]
    length: u64,
    #[prost(bytes = "vec", tag = "3")]
    sha256: Vec<u8>,
}

impl Wrapper {
    fn parse(bytes: Bytes) -> Result<Self, StoreError> {
        match Self::decode(bytes) {
            Ok(wrapper) if wrapper.version == VERSION => Ok(wrapper),
            Ok(wrapper) if wrapper.version > VERSION => Err(StoreError::NewerFormat("a room's log".into())),
            _ => Err(StoreError::Damaged("a message in a room's log is unreadable".into())),
        }
    }
}

struct Place {
    index: usize,
    stream: &'static str,
    /// `<stream>.<shard>.<digest>`
    path: String,
}

impl Place {
    fn of(log: LogId) -> Self {
        let (index, shard) = (usize::from(log.shard()) % LOGS.len(), log.shard());
        Self { index, stream: LOGS[index], path: format!("{index}.{shard}.{}", hex::encode(log.to_bytes())) }
    }

    fn records(&self) -> String {
        format!("wp.log.{}", self.path)
    }

    fn chunk(&self, prev: u64, id: &str, index: impl std::fmt::Display) -> String {
        format!("wp.chunk.{}.{prev}.{id}.{index}", self.path)
    }
}

impl LogStore for Nats {
    fn last(&self, log: LogId) -> Pending<'_, Option<Stored>> {
        Box::pin(async move {
            let place = Place::of(log);
            let subject = place.records();
            let Some((position, bytes)) = persist(|| self.api.last(place.stream, &subject)).await? else {
                return Ok(None);
            };
            Ok(Some((position, self.unwrap(&place, position, Wrapper::parse(bytes)?).await?)))
        })
    }

    // The same bytes are resent while the outcome is unknown. If the first try did commit, the next
    // is fenced by it, and the room reloads, which is always safe.
    fn append(&self, log: LogId, prev: u64, record: Bytes) -> Pending<'_, u64> {
        Box::pin(async move {
            let place = Place::of(log);
            if self.is_nearly_full[place.index].load(Ordering::Relaxed)
                && !Record::parse(record.clone())?.entries.is_empty()
            {
                return Err(StoreError::Full(format!("the stream {} is at its limit", place.stream)));
            }
            let mut wrapper = Wrapper { version: VERSION, prev, record, chunks: None };
            if wrapper.record.len() > CHUNK_BYTES {
                let record = std::mem::take(&mut wrapper.record);
                let id = format!(
                    "{:x}-{}",
                    Env::default().unix_millis(),
                    hex::encode(Env::default().random::<8>())
                );
                for (index, chunk) in record.chunks(CHUNK_BYTES).enumerate() {
                    persist(|| self.api.store(place.chunk(prev, &id, index), None, record.slice_ref(chunk)))
                        .await?;
                }
                wrapper.chunks = Some(Chunks {
                    id,
                    length: record.len() as u64,
                    sha256: Sha256::digest(&record).to_vec(),
                });
            }
            let payload = Bytes::from(wrapper.encode_to_vec());
            persist(|| self.api.store(place.records(), Some(prev), payload.clone())).await
        })
    }

    fn read(&self, log: LogId, after: u64, through: u64, max_bytes: usize) -> Pending<'_, Vec<Stored>> {
        Box::pin(async move {
            let place = Place::of(log);
            let (mut page, mut bytes, mut prev) = (Vec::new(), 0, after);
            let batch = if max_bytes > 1 {
                self.api.batch(place.stream, &place.records(), after, max_bytes).await
            } else {
                Vec::new()
            };
            for (position, message) in batch {
                let wrapper = Wrapper::parse(message)?;
                if wrapper.prev != prev || position > through || bytes >= max_bytes {
                    break;
                }
                let record = self.unwrap(&place, position, wrapper).await?;
                (prev, bytes) = (position, bytes + record.len());
                page.push((position, record));
            }
            // A replica may lag and a reply may be lost, so only the leader can say that nothing is there.
            if page.is_empty() && after < through {
                let subject = place.records();
                let next =
                    self.confirm(&place, through, || self.api.next(place.stream, &subject, after)).await?;
                if let Some((position, message)) = next.filter(|(position, _)| *position <= through) {
                    page.push((position, self.unwrap(&place, position, Wrapper::parse(message)?).await?));
                }
            }
            Ok(page)
        })
    }

    // Chunks are stored after their record's predecessor and before the record, so one bound suits both.
    fn purge(&self, log: LogId, through: u64) -> Pending<'_, ()> {
        Box::pin(async move {
            let (place, bound) = (Place::of(log), Some(through.saturating_add(1)));
            for filter in [place.records(), format!("wp.chunk.{}.>", place.path)].iter() {
                persist(|| self.api.purge(place.stream, filter, bound)).await?;
            }
            Ok(())
        })
    }

    fn list(&self, shard: u8) -> Pending<'_, Vec<LogId>> {
        Box::pin(async move {
            let subjects = self.subjects_of_shard("log", shard).await?;
            Ok(subjects.iter().filter_map(|subject| parse_digest(subject.split('.').nth(4)?)).collect())
        })
    }
}

impl Nats {
    /// Purges chunks that no record will ever name, because another record took their place.
    pub(super) async fn sweep_chunks(&self, shard: u8) -> Result<(), StoreError> {
        let mut subjects = self.subjects_of_shard("chunk", shard).await?;
        subjects.retain(|subject| subject.ends_with(".0"));
        for subject in subjects {
            let [_, _, _, _, digest, prev, id, _] = subject.split('.').collect::<Vec<_>>()[..] else {
                continue;
            };
            let Some((place, prev)) = parse_digest(digest).map(Place::of).zip(prev.parse().ok()) else {
                continue;
            };
            let is_orphan = match self.api.next(place.stream, &place.records(), prev).await? {
                Some((_, message)) => Wrapper::parse(message)?.chunks.is_none_or(|chunks| chunks.id != id),
                None => {
                    let written_at =
                        id.split('-').next().and_then(|time| u64::from_str_radix(time, 16).ok()).unwrap_or(0);
                    let is_old = Env::default().unix_millis().saturating_sub(written_at) > ORPHAN_MILLIS;
                    is_old && self.api.last(place.stream, &place.records()).await?.is_none()
                }
            };
            if is_orphan {
                self.api.purge(place.stream, &place.chunk(prev, id, "*"), None).await?;
            }
        }
        Ok(())
    }

    async fn subjects_of_shard(&self, family: &str, shard: u8) -> Result<Vec<String>, StoreError> {
        let index = usize::from(shard) % LOGS.len();
        let filter = format!("wp.{family}.{index}.{shard}.>");
        persist(|| self.api.subjects(LOGS[index], &filter)).await
    }

    async fn unwrap(&self, place: &Place, position: u64, wrapper: Wrapper) -> Result<Bytes, StoreError> {
        let Some(Chunks { id, length, sha256 }) = wrapper.chunks else { return Ok(wrapper.record) };
        let damaged =
            || StoreError::Damaged(format!("record {position} of {} has lost a chunk", place.stream));
        let mut record = Vec::new();
        for index in 0..length.div_ceil(CHUNK_BYTES as u64) {
            let subject = place.chunk(wrapper.prev, &id, index);
            let (_, chunk) = self
                .confirm(place, position, || self.api.last(place.stream, &subject))
                .await?
                .ok_or_else(damaged)?;
            record.extend_from_slice(&chunk);
        }
        if Sha256::digest(&record)[..] == sha256 { Ok(record.into()) } else { Err(damaged()) }
    }

    /// Believes that a message is absent only once the leader has reached `sequence`: a leader that
    /// has been cut off goes on answering from its old state for some seconds.
    async fn confirm<F: Future<Output = Result<Option<Stored>, ApiError>>>(
        &self,
        place: &Place,
        sequence: u64,
        get: impl Fn() -> F,
    ) -> Result<Option<Stored>, StoreError> {
        for _ in 0..STALE_LEADER_CHECKS {
            if let Some(found) = persist(&get).await? {
                return Ok(Some(found));
            }
            if persist(|| Info::read(&self.api, place.stream)).await?.state.last_seq >= sequence {
                break;
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        persist(&get).await
    }
}

/// Repeats a request until NATS gives a definite answer. Callers stop it by dropping it.
async fn persist<T, F: Future<Output = Result<T, ApiError>>>(
    request: impl Fn() -> F,
) -> Result<T, StoreError> {
    let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(500));
    loop {
        match request().await.map_err(StoreError::from) {
            Err(StoreError::Failed(_)) => backoff.wait().await,
            outcome => return outcome,
        }
    }
}

fn parse_digest(text: &str) -> Option<LogId> {
    hex::FromHex::from_hex(text).ok().map(LogId::from_bytes)
}

const VERSION: u32 = 1;
/// Half of NATS's `max_payload`, which also has to hold headers, and base64 in a leader's answer.
const CHUNK_BYTES: usize = 512 * 1024;
const ORPHAN_MILLIS: u64 = 3_600_000;
const STALE_LEADER_CHECKS: usize = 60;
