//! State as cells in which the latest write wins.
//!
//! Applying events in their total order gives the same result as keeping, for every slot, only the write
//! that is latest in that order. So an event that arrives late touches at most three cells, and nothing is
//! replayed. A removal is a write too, and stays, so that an older write cannot bring the row back.
//!
//! Two kinds of event depend on what came before them. Each has a slot of its own, which counts only if it
//! is later than the row it refers to: a container's updated field, and the choice of default search engine.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{Change, Container, SearchEngine};
use crate::envelope::Stamp;
use crate::{Envelope, Error, Event};

/// The values are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    Extension = 1,
    Package = 2,
    Container = 3,
    ContainerName = 4,
    ContainerColor = 5,
    ContainerIcon = 6,
    Handler = 7,
    SearchEngine = 8,
    DefaultEngine = 9,
    Pref = 10,
    Tab = 11,
}

impl Table {
    /// The tables that have a cell for every row of the state.
    pub(crate) const ROWS: [Self; 7] = [
        Self::Extension,
        Self::Package,
        Self::Container,
        Self::Handler,
        Self::SearchEngine,
        Self::Pref,
        Self::Tab,
    ];
}

/// A table and a key in it.
pub(crate) type Slot = (Table, String);

#[derive(Clone, Debug)]
pub(crate) struct Cell {
    pub(crate) stamp: Stamp,
    /// JSON, or `None` for a removal.
    pub(crate) value: Option<String>,
}

impl Cell {
    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<Option<T>, Error> {
        self.value.as_deref().map(serde_json::from_str).transpose().map_err(Error::storage)
    }
}

/// Puts the writes of `envelope` into `cells`, except where a later one is there.
pub(crate) fn keep_latest(cells: &mut BTreeMap<Slot, Cell>, envelope: &Envelope, observer: &str) {
    for (slot, value) in writes(envelope, observer) {
        if cells.get(&slot).is_none_or(|cell| cell.stamp < *envelope.stamp()) {
            cells.insert(slot, Cell { stamp: envelope.stamp().clone(), value });
        }
    }
}

fn writes(envelope: &Envelope, observer: &str) -> Vec<(Slot, Option<String>)> {
    let Some(event) = envelope.event() else { return Vec::new() };
    let remove = |table, key: &str| ((table, key.to_owned()), None);
    match event {
        Event::ExtensionAdded { id, name, url } => {
            vec![set(Table::Extension, id, json!({"name": name, "url": url}))]
        }
        Event::ExtensionRemoved { id } => vec![remove(Table::Extension, id)],
        Event::ExtensionInstalled { id, name, version, source, xpi_data } => vec![
            set(Table::Extension, id, json!({"name": name})),
            set(Table::Package, id, json!({"version": version, "source": source, "xpi_data": xpi_data})),
        ],
        Event::ExtensionUninstalled { id } => vec![remove(Table::Extension, id), remove(Table::Package, id)],
        Event::ContainerAdded { id, name, color, icon } => {
            vec![set(Table::Container, id, json!({"name": name, "color": color, "icon": icon}))]
        }
        Event::ContainerRemoved { id } => vec![remove(Table::Container, id)],
        Event::ContainerUpdated { id, name, color, icon } => {
            (CONTAINER_FIELDS.into_iter().zip([name, color, icon]))
                .filter_map(|(table, value)| Some(set(table, id, value.as_ref()?)))
                .collect()
        }
        Event::HandlerSet { protocol, handler } => vec![set(Table::Handler, protocol, handler)],
        Event::HandlerRemoved { protocol } => vec![remove(Table::Handler, protocol)],
        Event::SearchEngineAdded { id, name, url } => {
            vec![set(Table::SearchEngine, id, json!({"name": name, "url": url, "is_default": false}))]
        }
        Event::SearchEngineRemoved { id } => vec![remove(Table::SearchEngine, id)],
        Event::SearchEngineDefault { id } => vec![set(Table::DefaultEngine, "", id)],
        Event::PrefSet { key, value } => vec![set(Table::Pref, key, value)],
        Event::PrefRemoved { key } => vec![remove(Table::Pref, key)],
        Event::TabSent { to_device, url, title } if to_device == observer => {
            let tab = json!({"url": url, "title": title, "from_device": envelope.device()});
            vec![set(Table::Tab, &envelope.id().to_string(), tab)]
        }
        Event::TabSent { .. } => Vec::new(),
        Event::TabReceived { event_id } => vec![remove(Table::Tab, &event_id.to_string())],
    }
}

fn set(table: Table, key: &str, value: impl Serialize) -> (Slot, Option<String>) {
    ((table, key.to_owned()), Some(serde_json::to_string(&value).expect("values have only string keys")))
}

/// The rows that may differ once `slot` goes from `old` to `new`.
pub(crate) fn rows_touched(slot: &Slot, old: Option<&Cell>, new: &Cell) -> Result<Vec<Slot>, Error> {
    match slot {
        (Table::DefaultEngine, _) => (old.into_iter().chain([new]))
            .map(|cell| Ok((Table::SearchEngine, cell.read()?.unwrap_or_default())))
            .collect(),
        (table, id) if CONTAINER_FIELDS.contains(table) => Ok(vec![(Table::Container, id.clone())]),
        _ => Ok(vec![slot.clone()]),
    }
}

/// The row of the state at `slot`, or `None` if the slot only modifies other rows.
pub(crate) fn row(
    slot: &Slot,
    get: impl Fn(&Slot) -> Result<Option<Cell>, Error>,
) -> Result<Option<Change>, Error> {
    let cell = get(slot)?.unwrap_or(Cell { stamp: Stamp::default(), value: None });
    let later = |table, key: &str| match get(&(table, key.to_owned()))? {
        Some(modifier) if modifier.stamp > cell.stamp => modifier.read::<String>(),
        _ => Ok(None),
    };
    let key = slot.1.clone();
    Ok(Some(match slot.0 {
        Table::Extension => Change::Extension(key, cell.read()?),
        Table::Package => Change::Package(key, cell.read()?),
        Table::Handler => Change::Handler(key, cell.read()?),
        Table::Pref => Change::Pref(key, cell.read()?),
        Table::Tab => Change::Tab(key, cell.read()?),
        Table::Container => {
            let mut container = cell.read()?;
            if let Some(Container { name, color, icon }) = &mut container {
                for (table, field) in CONTAINER_FIELDS.into_iter().zip([name, color, icon]) {
                    if let Some(update) = later(table, &key)? {
                        *field = update;
                    }
                }
            }
            Change::Container(key, container)
        }
        Table::SearchEngine => {
            let is_default = later(Table::DefaultEngine, "")?.as_ref() == Some(&key);
            Change::SearchEngine(key, cell.read()?.map(|engine| SearchEngine { is_default, ..engine }))
        }
        Table::ContainerName | Table::ContainerColor | Table::ContainerIcon | Table::DefaultEngine => {
            return Ok(None);
        }
    }))
}

const CONTAINER_FIELDS: [Table; 3] = [Table::ContainerName, Table::ContainerColor, Table::ContainerIcon];
