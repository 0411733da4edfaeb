//! Cutting a message into `dmesh-chunk`s that fit a small transport, and putting them together again.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::time::Duration;

use crate::json::Fields;
use crate::message::check_size;
use crate::refusal::require;
use crate::{MAX_MESSAGE_BYTES, Message, MessageId, Reason, Refusal, ids};

pub(crate) const CHUNK_KIND: &str = "dmesh-chunk";

const MAX_CHUNKS: usize = 32_768;
/// A chunk's JSON without its data and the digits of `seq` and `total`.
const FRAME_BYTES: usize = 109;
const MAX_SETS: usize = 64;
/// What keeping one chunk costs beyond its data, so that empty chunks are not free.
const SLOT_BYTES: usize = 64;
/// Room for the largest message in the most chunks.
const MAX_PENDING_BYTES: usize = MAX_MESSAGE_BYTES + MAX_CHUNKS * SLOT_BYTES;
pub(crate) const SET_LIFETIME: Duration = Duration::from_secs(10 * 60);

/// The most bytes of JSON that one chunk may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkSize(pub usize);

impl ChunkSize {
    /// A QR code with medium error correction.
    pub const QR: Self = Self(2048);
    /// Eight concatenated SMS segments.
    pub const SMS: Self = Self(1200);
    /// A LoRa packet.
    pub const LORA: Self = Self(200);
    /// A Bluetooth LE attribute.
    pub const BLE: Self = Self(512);
}

impl Message {
    /// Cuts the message into chunks, each a line of JSON no longer than `size`.
    pub fn to_chunks(&self, ChunkSize(limit): ChunkSize) -> Result<Vec<String>, Refusal> {
        let (bytes, id) = (self.as_json().as_bytes(), self.id());
        // Longer counters leave less room for data, which may in turn need longer counters.
        for digits in 1..=5 {
            let slice = limit.saturating_sub(FRAME_BYTES + 2 * digits as usize) / 4 * 3;
            require!(slice > 0, TooLarge, "{limit} bytes leave a chunk no room for data");
            let total = bytes.len().div_ceil(slice);
            if total < 10_usize.pow(digits) && total <= MAX_CHUNKS {
                let frame = |(seq, data)| {
                    let data = ids::encode(data);
                    format!(
                        r#"{{"v":1,"kind":"{CHUNK_KIND}","msgId":"{id}","seq":{seq},"total":{total},"data":"{data}"}}"#
                    )
                };
                return Ok(bytes.chunks(slice).enumerate().map(frame).collect());
            }
        }
        Err(Reason::TooLarge
            .because(format!("the message needs more than {MAX_CHUNKS} chunks of {limit} bytes")))
    }
}

/// Collects the chunks that arrive over one link, in any order and with repeats.
///
/// It keeps at most 64 unfinished messages and 3.25 MiB, and forgets a message ten minutes after
/// its last new chunk. The first copy of a chunk wins, and a bad chunk never disturbs the good ones.
#[derive(Debug, Default)]
pub struct Reassembler {
    sets: BTreeMap<SetKey, Set>,
    /// Late repeats of these open sets that will never finish, which must not crowd out others.
    finished: VecDeque<SetKey>,
}

type SetKey = (MessageId, usize);

#[derive(Debug, Default)]
struct Set {
    slots: BTreeMap<usize, Vec<u8>>,
    bytes: usize,
    touched: u64,
}

impl Reassembler {
    /// Takes one chunk, and returns the message if it was the last one missing.
    pub fn push(&mut self, chunk: &str, now_ms: u64) -> Result<Option<Message>, Refusal> {
        self.push_fields(&Fields::parse(chunk)?, now_ms)
    }

    /// An `incomplete` refusal that lists the missing chunks, if a message is unfinished.
    pub fn incomplete(&self) -> Option<Refusal> {
        let unfinished = self.sets.iter().filter(|(key, _)| !self.finished.contains(key));
        let describe = |(&(id, total), set): (&SetKey, &Set)| {
            let (have, missing) =
                (set.slots.len(), ranges((0..total).filter(|seq| !set.slots.contains_key(seq))));
            format!("message {id} has {have} of {total} chunks; missing seq {missing}")
        };
        let lines: Vec<_> = unfinished.map(describe).collect();
        (!lines.is_empty()).then(|| Reason::Incomplete.because(lines.join("; ")))
    }

    /// Forgets the messages that have waited too long, and says how many they were.
    pub fn expire(&mut self, now_ms: u64) -> usize {
        let before = self.sets.len();
        self.sets.retain(|_, set| Duration::from_millis(now_ms.saturating_sub(set.touched)) < SET_LIFETIME);
        before - self.sets.len()
    }

    pub(crate) fn is_waiting(&self) -> bool {
        !self.sets.is_empty()
    }

    pub(crate) fn push_fields(&mut self, fields: &Fields<'_>, now: u64) -> Result<Option<Message>, Refusal> {
        let (key, seq, data) = parse(fields)?;
        self.expire(now);
        let known = self.sets.get(&key);
        if known.is_some_and(|set| set.slots.contains_key(&seq)) {
            return Ok(None);
        }
        check_size(known.map_or(0, |set| set.bytes) + data.len())?;
        if !self.has_room(&key, data.len()) {
            self.sets.retain(|other, _| *other == key || !self.finished.contains(other));
            require!(
                self.has_room(&key, data.len()),
                Quota,
                "too many unfinished chunked messages on this link"
            );
        }

        let set = self.sets.entry(key).or_default();
        set.bytes += data.len();
        set.touched = now;
        set.slots.insert(seq, data);
        if set.slots.len() < key.1 {
            return Ok(None);
        }
        // A whole set that fails goes too, so that it can be sent again.
        let bytes: Vec<u8> = std::mem::take(&mut set.slots).into_values().flatten().collect();
        self.sets.remove(&key);
        let message = join(&bytes, key.0)?;
        self.finished.truncate(MAX_SETS - 1);
        self.finished.push_front(key);
        Ok(Some(message))
    }

    fn has_room(&self, key: &SetKey, bytes: usize) -> bool {
        let pending: usize = self.sets.values().map(|set| set.bytes + set.slots.len() * SLOT_BYTES).sum();
        pending + bytes + SLOT_BYTES <= MAX_PENDING_BYTES
            && (self.sets.len() < MAX_SETS || self.sets.contains_key(key))
    }
}

fn parse(fields: &Fields<'_>) -> Result<(SetKey, usize, Vec<u8>), Refusal> {
    fields.require_v1()?;
    require!(fields.kind() == CHUNK_KIND, BadFormat, "not a chunk: kind must be {CHUNK_KIND}");
    let (seq, total) = (fields.integer("seq")?, fields.integer("total")?);
    require!(seq < total, BadFormat, "a chunk's seq ({seq}) must be below its total ({total})");
    require!(total <= MAX_CHUNKS as u64, TooLarge, "{total} chunks; the limit is {MAX_CHUNKS}");
    Ok(((MessageId(fields.array("msgId")?), total as usize), seq as usize, fields.bytes("data")?))
}

fn join(bytes: &[u8], id: MessageId) -> Result<Message, Refusal> {
    let text = str::from_utf8(bytes).ok().filter(|text| Fields::parse(text).is_ok());
    let message =
        Message::parse(text.ok_or_else(|| Reason::BadPayload.because("the chunks do not join into JSON"))?)?;
    require!(message.id() == id, MsgIdMismatch, "the chunks' msgId is not that of the message they hold");
    Ok(message)
}

/// Writes ascending numbers as `1, 2, 5-9`.
fn ranges(numbers: impl Iterator<Item = usize>) -> String {
    let numbers: Vec<_> = numbers.collect();
    let mut text = String::new();
    for run in numbers.chunk_by(|a, b| a + 1 == *b) {
        let _ = match run {
            [first, _, _, .., last] => write!(text, "{first}-{last}, "),
            few => few.iter().try_for_each(|number| write!(text, "{number}, ")),
        };
    }
    text.trim_end_matches(", ").to_owned()
}
