//! Ordered keys and values that belong to one node: identities, trust lists, contacts.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;

use super::StoreError;

/// An ordered map with atomic, durable batches.
pub trait KeyValueStore: Send + Sync + 'static {
    /// The value of a key.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// Up to `limit` pairs whose keys start with `prefix` and are at least `from`, in key order.
    fn scan(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Bytes, Bytes)>, StoreError>;

    /// Queues the batch behind earlier ones at once; the future ends when it is durable.
    fn write(&self, batch: Batch) -> BoxFuture<'static, Result<(), StoreError>>;

    /// Gives `visit` changes that, applied in order to an empty store, make a copy of this one. It may block.
    ///
    /// The default is a plain scan, which can split a batch that is written meanwhile.
    fn export(&self, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        scan_all(self, visit)
    }
}

/// Takes a key and its value, or `None` for its removal.
pub type Visitor<'a> = dyn FnMut(&[u8], Option<&[u8]>) -> Result<(), StoreError> + 'a;

pub(super) fn scan_all(
    store: &(impl KeyValueStore + ?Sized),
    visit: &mut Visitor<'_>,
) -> Result<(), StoreError> {
    let mut from = Vec::new();
    loop {
        let page = store.scan(&[], &from, 16)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        from = [last, &[0][..]].concat();
        page.iter().try_for_each(|(key, value)| visit(key, Some(value)))?;
    }
}

/// One namespace of a [`KeyValueStore`].
///
/// Reads are synchronous and mostly cached. They are sure to see a batch once its write has ended.
#[derive(Clone)]
pub struct Kv {
    store: Arc<dyn KeyValueStore>,
    namespace: Bytes,
}

impl Kv {
    /// The namespace `name` of `store`.
    pub fn new(store: Arc<dyn KeyValueStore>, name: &str) -> Self {
        Self { store, namespace: [name.as_bytes(), &[0]].concat().into() }
    }

    /// The value of a key.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, StoreError> {
        self.store.get(&self.qualify(key.as_ref()))
    }

    /// The pairs whose keys start with `prefix`, in key order, fetched a page at a time.
    pub fn scan(
        &self,
        prefix: impl AsRef<[u8]>,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes), StoreError>> + Send + 'static {
        self.scan_from(&prefix, &prefix)
    }

    /// Like [`scan`](Self::scan), starting at the first key that is at least `from`.
    pub fn scan_from(
        &self,
        prefix: impl AsRef<[u8]>,
        from: impl AsRef<[u8]>,
    ) -> Box<dyn Iterator<Item = Result<(Bytes, Bytes), StoreError>> + Send> {
        let (store, skip, prefix) = (self.store.clone(), self.namespace.len(), self.qualify(prefix.as_ref()));
        let mut next = Some(self.qualify(from.as_ref()));
        // Pages start small, as many scans want only their first pair.
        let mut limit = 2;
        let pages = std::iter::from_fn(move || {
            limit = (limit * 2).min(128);
            Some(match store.scan(&prefix, &next.take()?, limit) {
                Ok(page) => {
                    next = page.get(limit - 1).map(|(key, _)| [key, &[0][..]].concat());
                    page.into_iter().map(|(key, value)| Ok((key.slice(skip..), value))).collect()
                }
                Err(error) => vec![Err(error)],
            })
        });
        Box::new(pages.flatten())
    }

    /// Applies all of `batch` or none. It is queued at once, and the future ends when it is synced.
    ///
    /// The queue is bounded only by its callers, so await each write, or a fixed number of them.
    pub fn write(&self, mut batch: Batch) -> BoxFuture<'static, Result<(), StoreError>> {
        for (key, _) in &mut batch.changes {
            *key = self.qualify(key);
        }
        self.store.write(batch)
    }

    /// Writes one value.
    pub fn put(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Vec<u8>>,
    ) -> BoxFuture<'static, Result<(), StoreError>> {
        let mut batch = Batch::default();
        batch.put(key, value);
        self.write(batch)
    }

    /// Removes one key.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> BoxFuture<'static, Result<(), StoreError>> {
        let mut batch = Batch::default();
        batch.delete(key);
        self.write(batch)
    }

    fn qualify(&self, key: &[u8]) -> Vec<u8> {
        [&self.namespace, key].concat()
    }
}

/// Changes that are stored together. Of two changes to one key, the later wins.
#[derive(Default)]
pub struct Batch {
    changes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Batch {
    /// Sets a key.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl Into<Vec<u8>>) {
        self.changes.push((key.as_ref().to_vec(), Some(value.into())));
    }

    /// Removes a key.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.changes.push((key.as_ref().to_vec(), None));
    }

    /// Whether the batch changes nothing.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// The changes in order; `None` removes its key.
    pub fn into_changes(self) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
        self.changes
    }
}
