//! Taking events in, and keeping the stored state in step with them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use prost::Message;
use serde_json::json;
use uuid::Uuid;

use super::Transaction;
use super::records::{self, CellRecord, PIECE_BYTES};
use crate::envelope::{Stamp, new_id};
use crate::state::cells::{self, Cell, Slot, Table};
use crate::wire::SentTab;
use crate::{Envelope, Error, Event, State};

impl Transaction {
    /// Takes in events from anywhere, and returns how many were new.
    pub(crate) fn ingest(&mut self, envelopes: &[Envelope]) -> Result<usize, Error> {
        let new = self.append(envelopes)?;
        let mut latest = BTreeMap::new();
        for envelope in &new {
            cells::keep_latest(&mut latest, envelope, &self.observer);
        }
        self.put_cells(latest)?;
        Ok(new.len())
    }

    /// Makes `events` this device's next ones.
    pub(crate) fn emit(&mut self, events: &[Event], now: SystemTime) -> Result<Vec<Uuid>, Error> {
        let mut clock = self.head.merged.clone();
        let wrap = |event: &Event| {
            event.check()?;
            clock.increment(&self.observer)?;
            Envelope::new(&self.observer, clock.clone(), now, event)
        };
        let envelopes = events.iter().map(wrap).collect::<Result<Vec<_>, _>>()?;
        self.ingest(&envelopes)?;
        Ok(envelopes.iter().map(Envelope::id).collect())
    }

    /// Lists a tab that came without an event. Its stamp is the lowest, so any receipt clears it.
    pub(crate) fn deliver_tab(&mut self, tab: &SentTab, now: SystemTime) -> Result<(), Error> {
        let value = json!(tab).to_string();
        if value.len() > PIECE_BYTES {
            return Err(Error::TooLarge { what: "the tab", limit: PIECE_BYTES });
        }
        if self.state(&[Table::Tab])?.pending_tabs.len() >= MAX_PENDING_TABS {
            return Err(Error::Exhausted("the list of pending tabs"));
        }
        let cell = Cell { stamp: Stamp::default(), value: Some(value) };
        self.put_cells(BTreeMap::from([((Table::Tab, new_id(now).to_string()), cell)]))
    }

    /// The state, of which only `tables` are filled.
    pub(crate) fn state(&self, tables: &[Table]) -> Result<State, Error> {
        let mut state = State::default();
        for &table in tables {
            let prefix = [b's', table as u8];
            for stored in records::scan::<CellRecord>(&self.kv, &prefix, &prefix) {
                let record = stored?;
                let slot = (table, record.key.clone());
                let cell = self.read_cell(&slot, record)?;
                let get =
                    |other: &Slot| if *other == slot { Ok(Some(cell.clone())) } else { self.cell(other) };
                state.extend(cells::row(&slot, get)?);
            }
        }
        Ok(state)
    }

    fn put_cells(&mut self, candidates: BTreeMap<Slot, Cell>) -> Result<(), Error> {
        let (mut winners, mut rows) = (BTreeMap::new(), BTreeSet::new());
        for (slot, cell) in candidates {
            let key = records::cell_key(&slot);
            let old: Option<CellRecord> = records::read(&self.kv, &key)?;
            if old
                .as_ref()
                .map(|old| records::decode_stamp(&old.stamp))
                .transpose()?
                .is_some_and(|old| old > cell.stamp)
            {
                continue;
            }
            let value_in_event = cell.value.as_ref().is_some_and(|value| value.len() > PIECE_BYTES);
            let value = if value_in_event { None } else { cell.value.clone() };
            let record = CellRecord {
                key: slot.1.clone(),
                stamp: records::encode_stamp(&cell.stamp),
                value,
                value_in_event,
            };
            self.batch.put(key, record.encode_to_vec());
            if self.changes.is_some() {
                let old = old.map(|old| self.read_cell(&slot, old)).transpose()?;
                rows.extend(cells::rows_touched(&slot, old.as_ref(), &cell)?);
                winners.insert(slot, cell);
            }
        }
        for row in rows {
            let before = cells::row(&row, |slot| self.cell(slot))?;
            let after = cells::row(&row, |slot| {
                winners.get(slot).map_or_else(|| self.cell(slot), |cell| Ok(Some(cell.clone())))
            })?;
            if let Some(changes) = self.changes.as_mut().filter(|_| before != after) {
                changes.extend(after);
            }
        }
        Ok(())
    }

    fn cell(&self, slot: &Slot) -> Result<Option<Cell>, Error> {
        records::read(&self.kv, &records::cell_key(slot))?
            .map(|record| self.read_cell(slot, record))
            .transpose()
    }

    fn read_cell(&self, slot: &Slot, record: CellRecord) -> Result<Cell, Error> {
        let stamp = records::decode_stamp(&record.stamp)?;
        if !record.value_in_event {
            return Ok(Cell { stamp, value: record.value });
        }
        let mut written = BTreeMap::new();
        cells::keep_latest(&mut written, &self.event(&stamp)?, &self.observer);
        written.remove(slot).ok_or_else(|| Error::storage("the state refers to the wrong event"))
    }
}

/// Applies to `SendTab` only: events are never refused for what they do to the state.
const MAX_PENDING_TABS: usize = 1000;
