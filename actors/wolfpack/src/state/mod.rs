//! The browser state that a set of events gives.

pub(crate) mod cells;

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use self::cells::Cell;
use crate::{Envelope, ExtensionSource, PrefValue};

/// What one device sees after applying all its events in their total order.
///
/// The text in it comes from other devices. Escape it for wherever it goes, and never use it as a path or a
/// command.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct State {
    /// Extensions by id.
    pub extensions: BTreeMap<String, Extension>,
    /// Extension packages by the extension's id.
    pub extension_xpi: BTreeMap<String, Package>,
    /// Containers by id.
    pub containers: BTreeMap<String, Container>,
    /// Handlers by URL scheme.
    pub handlers: BTreeMap<String, String>,
    /// Search engines by id.
    pub search_engines: BTreeMap<String, SearchEngine>,
    /// Preferences by key.
    pub prefs: BTreeMap<String, PrefValue>,
    /// Tabs sent to this device, by the id of the event that sent them.
    pub pending_tabs: BTreeMap<String, Tab>,
}

/// One entry of [`State`] with its key and new value; `None` means that it is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// In [`State::extensions`].
    Extension(String, Option<Extension>),
    /// In [`State::extension_xpi`].
    Package(String, Option<Package>),
    /// In [`State::containers`].
    Container(String, Option<Container>),
    /// In [`State::handlers`].
    Handler(String, Option<String>),
    /// In [`State::search_engines`].
    SearchEngine(String, Option<SearchEngine>),
    /// In [`State::prefs`].
    Pref(String, Option<PrefValue>),
    /// In [`State::pending_tabs`].
    Tab(String, Option<Tab>),
}

/// A listed extension.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extension {
    /// Its display name.
    pub name: String,
    /// Where to get it.
    pub url: Option<String>,
}

/// An extension's package.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Package {
    /// The extension's version.
    pub version: String,
    /// Where it came from.
    pub source: ExtensionSource,
    /// The package, unchecked until [`xpi::decompress`](crate::xpi::decompress) reads it.
    pub xpi_data: String,
}

/// A container.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Container {
    /// Its display name.
    pub name: String,
    /// The name of its colour.
    pub color: String,
    /// The name of its icon.
    pub icon: String,
}

/// A search engine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SearchEngine {
    /// Its display name.
    pub name: String,
    /// Its URL template.
    pub url: String,
    /// Whether it is the default.
    pub is_default: bool,
}

/// A tab that waits to be opened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tab {
    /// The address as it was sent. Open only what [`Tab::web_url`] returns.
    pub url: String,
    /// The page's title.
    pub title: Option<String>,
    /// The id of the device that sent it.
    pub from_device: String,
}

impl State {
    /// The state that `envelopes`, in any order and with any duplicates, give on the device `observer`.
    pub fn replay(envelopes: &[Envelope], observer: &str) -> Self {
        let mut seen = HashSet::new();
        let mut latest = BTreeMap::<_, Cell>::new();
        for envelope in envelopes.iter().filter(|envelope| seen.insert(envelope.id())) {
            cells::keep_latest(&mut latest, envelope, observer);
        }
        let mut state = Self::default();
        for slot in latest.keys() {
            let row = cells::row(slot, |slot| Ok(latest.get(slot).cloned()));
            state.extend(row.expect("cells made a moment ago are readable"));
        }
        state
    }

    /// Brings a copy of the state up to date with one change.
    pub fn apply(&mut self, change: Change) {
        fn put<T>(map: &mut BTreeMap<String, T>, key: String, value: Option<T>) {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        match change {
            Change::Extension(key, value) => put(&mut self.extensions, key, value),
            Change::Package(key, value) => put(&mut self.extension_xpi, key, value),
            Change::Container(key, value) => put(&mut self.containers, key, value),
            Change::Handler(key, value) => put(&mut self.handlers, key, value),
            Change::SearchEngine(key, value) => put(&mut self.search_engines, key, value),
            Change::Pref(key, value) => put(&mut self.prefs, key, value),
            Change::Tab(key, value) => put(&mut self.pending_tabs, key, value),
        }
    }
}

impl Extend<Change> for State {
    fn extend<I: IntoIterator<Item = Change>>(&mut self, changes: I) {
        changes.into_iter().for_each(|change| self.apply(change));
    }
}

impl Tab {
    /// The address, if it is `http` or `https` and so fit to hand to a browser.
    pub fn web_url(&self) -> Option<&str> {
        crate::event::check_web_url(&self.url).ok().map(|()| self.url.as_str())
    }
}
