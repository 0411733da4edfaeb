//! The events themselves, ordered by device and counter.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use prost::Message;
use uuid::Uuid;

use super::Transaction;
use super::records::{self, Bucket, EventRecord, PIECE_BYTES};
use crate::envelope::Stamp;
use crate::limits::{MAX_CLOCK_DEVICES, MAX_EVENT_BYTES};
use crate::wire::Hint;
use crate::{Envelope, Error, VectorClock};

/// Events for one message.
#[derive(Default)]
pub(crate) struct Page {
    /// A JSON array.
    pub(crate) json: Vec<u8>,
    pub(crate) last: Hint,
    /// The highest counter of each device in the page.
    pub(crate) reaches: VectorClock,
    /// Events that share a counter with those in the page, and that no message has room for.
    pub(crate) left_out: usize,
}

impl Transaction {
    /// Stores the envelopes that are new, moves the clocks, and returns those envelopes.
    pub(super) fn append<'a>(&mut self, envelopes: &'a [Envelope]) -> Result<Vec<&'a Envelope>, Error> {
        let (mut seen, mut new) = (HashSet::new(), Vec::new());
        for envelope in envelopes {
            if seen.insert(envelope.id()) && self.counter_of(envelope.id())?.is_none() {
                new.push(envelope);
            }
        }
        if new.is_empty() {
            return Ok(new);
        }
        self.put_events(&new)?;
        self.advance_frontier(&new)?;
        for envelope in &new {
            self.head.merged.merge(envelope.clock());
            self.head.highest.raise(envelope.device(), envelope.counter());
        }
        // One place stays free for this device, whose own events must always fit.
        if self.head.merged.iter().filter(|(device, _)| *device != &*self.observer).count()
            >= MAX_CLOCK_DEVICES
        {
            return Err(Error::Exhausted("the clock for more devices"));
        }
        self.head.events += new.len() as u64;
        records::put_head(&mut self.batch, &self.head);
        Ok(new)
    }

    /// The first events above `clock`, or `None` if there is none. Events that share a counter stay together.
    pub(crate) fn page(&self, clock: &VectorClock) -> Result<Option<Page>, Error> {
        let mut page = Page::default();
        // Where the events of the current counter begin, and how the page stood before them.
        let mut group = (0, Hint::default());
        'devices: for (device, _) in self.head.highest.iter().filter(|(device, top)| *top > clock.get(device))
        {
            for record in self.events_after(device, clock.get(device)) {
                let record = record?;
                let (counter, id) = (record.counter, Uuid::from_slice(&record.id).map_err(Error::storage)?);
                if counter != page.last.counter || device != page.last.device_id {
                    page.reaches.raise(&page.last.device_id, page.last.counter);
                    group = (page.json.len(), page.last.clone());
                }
                let json = self.whole_json(id, record)?;
                let len = page.json.len() + json.len();
                if len > PAGE_BYTES && group.0 > 0 {
                    page.json.truncate(group.0);
                    page.last = group.1;
                    break 'devices;
                }
                if len > MAX_EVENT_BYTES {
                    page.left_out += 1;
                    continue;
                }
                page.json.push(if page.json.is_empty() { b'[' } else { b',' });
                page.json.extend(json);
                page.last = Hint { id: id.to_string(), device_id: device.to_owned(), counter };
            }
        }
        page.reaches.raise(&page.last.device_id, page.last.counter);
        page.json.push(b']');
        Ok((page.last.counter > 0).then_some(page))
    }

    pub(super) fn event(&self, stamp: &Stamp) -> Result<Envelope, Error> {
        let missing = || Error::storage("the state refers to an event that is missing");
        let key = records::bucket_key(&stamp.device, self.counter_of(stamp.id)?.ok_or_else(missing)?);
        let bucket: Bucket = records::read(&self.kv, &key)?.unwrap_or_default();
        let record =
            bucket.events.into_iter().find(|record| record.id == stamp.id.as_bytes()).ok_or_else(missing)?;
        Envelope::parse_all(&self.whole_json(stamp.id, record)?)?.pop().ok_or_else(missing)
    }

    fn counter_of(&self, id: Uuid) -> Result<Option<u64>, Error> {
        records::read(&self.kv, &records::id_key(id))
    }

    fn events_after(&self, device: &str, counter: u64) -> impl Iterator<Item = Result<EventRecord, Error>> {
        let buckets =
            records::scan(&self.kv, &records::device_prefix(device), &records::bucket_key(device, counter));
        buckets.flat_map(move |bucket| match bucket {
            Ok(Bucket { events }) => {
                events.into_iter().filter(|event| event.counter > counter).map(Ok).collect()
            }
            Err(error) => vec![Err(error)],
        })
    }

    fn put_events(&mut self, envelopes: &[&Envelope]) -> Result<(), Error> {
        let mut additions = BTreeMap::<_, Vec<_>>::new();
        for envelope in envelopes {
            let (id, counter, json) = (envelope.id(), envelope.counter(), envelope.json().as_bytes());
            let mut record = EventRecord { counter, id: id.as_bytes().into(), json: Vec::new() };
            if json.len() <= INLINE_BYTES {
                record.json = json.to_vec();
            } else {
                for (number, piece) in (0_u32..).zip(json.chunks(PIECE_BYTES)) {
                    self.batch.put([&records::pieces_prefix(id), &number.to_be_bytes()[..]].concat(), piece);
                }
            }
            self.batch.put(records::id_key(id), counter.encode_to_vec());
            additions.entry(records::bucket_key(envelope.device(), counter)).or_default().push(record);
        }
        for (key, added) in additions {
            let mut bucket: Bucket = records::read(&self.kv, &key)?.unwrap_or_default();
            bucket.events.extend(added);
            bucket.events.sort_by(|a, b| (a.counter, &a.id).cmp(&(b.counter, &b.id)));
            self.batch.put(key, bucket.encode_to_vec());
        }
        Ok(())
    }

    fn whole_json(&self, id: Uuid, EventRecord { mut json, .. }: EventRecord) -> Result<Vec<u8>, Error> {
        if json.is_empty() {
            for piece in self.kv.scan(records::pieces_prefix(id)) {
                json.extend_from_slice(&piece.map_err(Error::storage)?.1);
            }
        }
        Ok(json)
    }

    /// Each counter is passed once in a store's life, so a closed gap costs only what waited behind it.
    fn advance_frontier(&mut self, new: &[&Envelope]) -> Result<(), Error> {
        let arrived: BTreeSet<_> =
            new.iter().map(|envelope| (envelope.device(), envelope.counter())).collect();
        for &(device, counter) in &arrived {
            if counter - 1 != self.head.frontier.get(device) {
                continue;
            }
            let mut reached = counter;
            if counter < self.head.highest.get(device) {
                for waiting in self.events_after(device, counter) {
                    match waiting?.counter {
                        next if next - reached <= 1 => reached = next,
                        _ => break,
                    }
                }
            }
            self.head.frontier.raise(device, reached);
        }
        Ok(())
    }
}

const INLINE_BYTES: usize = 2 << 10;
/// Under a MiB on the wire, even at four characters a byte.
const PAGE_BYTES: usize = 240 << 10;
