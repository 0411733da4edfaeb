//! Events with their origin, and the total order over them.

use std::cmp::Ordering;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use uuid::Uuid;

use crate::limits::MAX_EVENT_BYTES;
use crate::{Error, Event, VectorClock};

/// An event with its id, time, author and clock.
///
/// It keeps the JSON it was read from and serializes to exactly that, so unknown types and fields survive
/// forwarding.
#[derive(Clone, Debug)]
pub struct Envelope {
    stamp: Stamp,
    clock: VectorClock,
    event: Option<Event>,
    json: Box<RawValue>,
}

/// A place in the total order. The fields compare from first to last.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp {
    pub(crate) clock_sum: u128,
    pub(crate) unix_nanos: i128,
    pub(crate) device: String,
    pub(crate) id: Uuid,
}

#[derive(Serialize, Deserialize)]
#[serde(expecting = "an envelope with id, timestamp, device, clock and event")]
struct Fields<E> {
    id: Uuid,
    timestamp: String,
    device: String,
    clock: VectorClock,
    event: E,
}

impl Envelope {
    /// Wraps `event` under a new UUID v7. `clock` must already count it.
    pub fn new(device: &str, clock: VectorClock, now: SystemTime, event: &Event) -> Result<Self, Error> {
        let now = now.max(UNIX_EPOCH);
        let timestamp = humantime::format_rfc3339_millis(now).to_string();
        let fields = Fields { id: new_id(now), timestamp, device: device.to_owned(), clock, event };
        Self::from_raw(&serde_json::value::to_raw_value(&fields).map_err(Error::plaintext)?)
    }

    /// Reads a JSON array of envelopes, or a single envelope.
    pub fn parse_all(json: &[u8]) -> Result<Vec<Self>, Error> {
        if !json.trim_ascii_start().starts_with(b"[") {
            return Ok(vec![Self::from_raw(serde_json::from_slice(json).map_err(Error::plaintext)?)?]);
        }
        let items: Vec<&RawValue> = serde_json::from_slice(json).map_err(Error::plaintext)?;
        let parse = |(index, item)| {
            Self::from_raw(item).map_err(|error| match error {
                Error::Plaintext(cause) => Error::Plaintext(format!("envelope {}: {cause}", index + 1)),
                other => other,
            })
        };
        items.into_iter().enumerate().map(parse).collect()
    }

    fn from_raw(json: &RawValue) -> Result<Self, Error> {
        if json.get().len() > MAX_EVENT_BYTES {
            return Err(Error::TooLarge { what: "an event", limit: MAX_EVENT_BYTES });
        }
        // serde would also fill a struct from an array, which no other implementation reads.
        if !json.get().starts_with('{') {
            return Err(Error::plaintext("an envelope must be an object"));
        }
        let Fields::<&RawValue> { id, timestamp, device, clock, event } =
            serde_json::from_str(json.get()).map_err(Error::plaintext)?;
        let instant = OffsetDateTime::parse(&timestamp, &Rfc3339)
            .map_err(|_| Error::plaintext("the timestamp is not RFC 3339"))?;
        if clock.get(&device) == 0 {
            return Err(Error::plaintext("the clock does not count the envelope's own device"));
        }
        let stamp = Stamp { clock_sum: clock.sum(), unix_nanos: instant.unix_timestamp_nanos(), device, id };
        Ok(Self { stamp, clock, event: serde_json::from_str(event.get()).ok(), json: json.to_owned() })
    }

    /// The id by which duplicates are recognised.
    pub fn id(&self) -> Uuid {
        self.stamp.id
    }

    /// The id of the device that made the event.
    pub fn device(&self) -> &str {
        &self.stamp.device
    }

    /// That device's clock when it made the event.
    pub fn clock(&self) -> &VectorClock {
        &self.clock
    }

    /// The event's number among those of its device, from 1.
    pub fn counter(&self) -> u64 {
        self.clock.get(self.device())
    }

    /// The event, or `None` if its type is unknown or its data do not fit the type.
    pub fn event(&self) -> Option<&Event> {
        self.event.as_ref()
    }

    /// The envelope as it was written.
    pub fn json(&self) -> &str {
        self.json.get()
    }

    /// The order in which events take effect: by clock sum, instant, device and id. Causes come first.
    pub fn total_cmp(&self, other: &Self) -> Ordering {
        self.stamp.cmp(&other.stamp)
    }

    pub(crate) fn stamp(&self) -> &Stamp {
        &self.stamp
    }
}

impl Serialize for Envelope {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(serializer)
    }
}

pub(crate) fn new_id(now: SystemTime) -> Uuid {
    let millis = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    uuid::Builder::from_unix_timestamp_millis(millis, &rand::random()).into_uuid()
}
