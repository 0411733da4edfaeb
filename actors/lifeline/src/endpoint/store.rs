//! The endpoint's records, and the transaction that makes a refusal leave no trace.
//!
//! A key is a table's letter and an identifier. A value is a format version byte and JSON.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use waypost_runtime::store::{Batch, Kv, StoreError};

use crate::{Error, json};

const FORMAT: u8 = 1;

#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Table {
    Profile = b'p',
    Contacts = b'c',
    Groups = b'g',
    /// Message id and sender, for every direct message opened lately.
    Seen = b's',
    /// The same records by the time at which they may go.
    SeenByAge = b'a',
    /// Per sender, the highest `ts` whose record has gone.
    Floors = b'f',
    Inbox = b'i',
    Outbox = b'o',
}

impl Table {
    fn key(self, id: &[u8]) -> Vec<u8> {
        [&[self as u8], id].concat()
    }
}

/// Preferences, and the counts that keep the tables bounded without scanning them.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Profile {
    pub(super) name: String,
    pub(super) contacts_only: bool,
    pub(super) contacts: u64,
    pub(super) groups: u64,
    pub(super) seen: u64,
    pub(super) inbox_next: u64,
    pub(super) outbox_next: u64,
    pub(super) outbox_len: u64,
}

type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Changes on top of the store. Reads see them; the store does not until [`Txn::commit`].
pub(super) struct Txn {
    kv: Kv,
    kept: Changes,
    trial: Changes,
}

impl Txn {
    pub(super) fn new(kv: Kv) -> Self {
        Self { kv, kept: Changes::new(), trial: Changes::new() }
    }

    /// Keeps the changes since the last call if `outcome` is a success, and undoes them if not.
    pub(super) fn settle<T>(&mut self, outcome: Result<T, Error>) -> Result<T, Error> {
        let trial = std::mem::take(&mut self.trial);
        if outcome.is_ok() {
            self.kept.extend(trial);
        }
        outcome
    }

    /// Undoes everything since the last commit.
    pub(super) fn abandon(&mut self) {
        self.kept.clear();
    }

    pub(super) async fn commit(&mut self) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        for (key, value) in std::mem::take(&mut self.kept) {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        if batch.is_empty() { Ok(()) } else { self.kv.write(batch).await }
    }

    pub(super) fn get<T: DeserializeOwned>(
        &self,
        table: Table,
        id: impl AsRef<[u8]>,
    ) -> Result<Option<T>, StoreError> {
        let key = table.key(id.as_ref());
        match self.trial.get(&key).or_else(|| self.kept.get(&key)) {
            Some(changed) => changed.as_deref().map(decode).transpose(),
            None => self.kv.get(key)?.as_deref().map(decode).transpose(),
        }
    }

    pub(super) fn put(&mut self, table: Table, id: impl AsRef<[u8]>, value: &impl Serialize) {
        self.trial
            .insert(table.key(id.as_ref()), Some([&[FORMAT], json::to_text(value).as_bytes()].concat()));
    }

    pub(super) fn delete(&mut self, table: Table, id: impl AsRef<[u8]>) {
        self.trial.insert(table.key(id.as_ref()), None);
    }

    pub(super) fn profile(&self) -> Result<Profile, StoreError> {
        Ok(self.get(Table::Profile, [])?.unwrap_or_default())
    }

    pub(super) fn edit_profile<T>(&mut self, edit: impl FnOnce(&mut Profile) -> T) -> Result<T, StoreError> {
        let mut profile = self.profile()?;
        let result = edit(&mut profile);
        self.put(Table::Profile, [], &profile);
        Ok(result)
    }

    /// Whether some identifier starts with `prefix`, committed or about to be.
    pub(super) fn has_prefix(&self, table: Table, prefix: &[u8]) -> Result<bool, StoreError> {
        let prefix = table.key(prefix);
        let pending =
            self.kept.range(prefix.clone()..).next().is_some_and(|(key, _)| key.starts_with(&prefix));
        Ok(pending || self.kv.scan(prefix).next().transpose()?.is_some())
    }

    /// The committed records of a table with their identifiers, in order, starting at `from`.
    pub(super) fn committed<T: DeserializeOwned>(
        &self,
        table: Table,
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T), StoreError>> + use<T> {
        let pairs = self.kv.scan_from(table.key(&[]), table.key(from));
        pairs.map(|pair| pair.and_then(|(key, value)| Ok((key[1..].to_vec(), decode(&value)?))))
    }

    pub(super) fn all<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<T>, StoreError> {
        self.committed(table, &[]).map(|pair| Ok(pair?.1)).collect()
    }
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T, StoreError> {
    let Some(json) = value.strip_prefix(&[FORMAT]) else {
        return Err(StoreError::NewerFormat("the Lifeline endpoint's store".into()));
    };
    // The parser's own message could quote a key.
    serde_json::from_slice(json).map_err(|_| StoreError::Damaged("a Lifeline endpoint record".into()))
}
