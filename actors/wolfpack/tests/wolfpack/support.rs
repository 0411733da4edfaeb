//! A device on sled with no peers.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use serde_json::json;
use tempfile::TempDir;
use waypost_runtime::store::{Batch, KeyValueStore, Kv, MemoryStore, SledStore, StoreError, StoreSettings};
use waypost_runtime::{Bytes, Runtime};
use waypost_wolfpack::crypto::SecretKey;
use waypost_wolfpack::{
    Device, DeviceInfo, DeviceOptions, Envelope, Error, Event, JoinRequest, PeerId, Transport, VectorClock,
};

pub(crate) struct Fixture {
    device: Device,
    runtime: Runtime,
    key: SecretKey,
    pub(crate) store: Arc<Watched>,
}

/// Passes everything on to sled, counts the keys it touches, and can refuse writes.
pub(crate) struct Watched {
    sled: Arc<SledStore>,
    pub(crate) keys_touched: AtomicUsize,
    pub(crate) full: AtomicBool,
    _dir: TempDir,
}

impl Fixture {
    pub(crate) async fn start() -> Self {
        Self::with_key(SecretKey::generate()).await
    }

    pub(crate) async fn with_key(key: SecretKey) -> Self {
        let (dir, mut settings) = (TempDir::new().unwrap(), StoreSettings::default());
        settings.unsafe_skip_fsync = true;
        let sled = SledStore::open(dir.path(), &settings).unwrap();
        let store = Watched { sled, keys_touched: 0.into(), full: false.into(), _dir: dir };
        Self::open(Arc::new(store), key).await.unwrap()
    }

    pub(crate) async fn open(store: Arc<Watched>, key: SecretKey) -> Result<Self, Error> {
        let runtime = Runtime::builder().workers(0).start(Arc::new(MemoryStore::default())).unwrap();
        let kv = Kv::new(store.clone(), "wolfpack");
        let device =
            Device::open(&runtime, kv, key.clone(), DeviceOptions::default(), Arc::new(Offline)).await?;
        Ok(Self { device, runtime, key, store })
    }

    pub(crate) async fn restart(self) -> Self {
        drop(self.device);
        Self::open(self.store, self.key).await.unwrap()
    }

    pub(crate) fn drops(&self, reason: &str) -> u64 {
        self.runtime.metrics().counter("drops", "", &[("protocol", "wolfpack"), ("reason", reason)]).get()
    }
}

impl Deref for Fixture {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl KeyValueStore for Watched {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.keys_touched.fetch_add(1, Relaxed);
        self.sled.get(key)
    }

    fn scan(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let pairs = self.sled.scan(prefix, from, limit)?;
        self.keys_touched.fetch_add(pairs.len(), Relaxed);
        Ok(pairs)
    }

    fn write(&self, batch: Batch) -> BoxFuture<'static, Result<(), StoreError>> {
        if self.full.load(Relaxed) {
            return Box::pin(async { Err(StoreError::Full("the test says so".into())) });
        }
        let mut copy = Batch::default();
        for (key, value) in batch.into_changes() {
            self.keys_touched.fetch_add(1, Relaxed);
            match value {
                Some(value) => copy.put(key, value),
                None => copy.delete(key),
            }
        }
        self.sled.write(copy)
    }
}

struct Offline;

impl Transport for Offline {
    fn connect<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Result<PeerId, Error>> {
        Box::pin(async { Err(Error::Unreachable("offline".into())) })
    }

    fn request<'a>(
        &'a self,
        _: &'a PeerId,
        _: Vec<u8>,
        _: Duration,
    ) -> BoxFuture<'a, Result<Vec<u8>, Error>> {
        Box::pin(async { Err(Error::Unreachable("offline".into())) })
    }

    fn disconnect(&self, _: &PeerId) {}

    fn keep_connected(&self, _: Vec<(PeerId, Option<String>)>) {}
}

pub(crate) fn join_request(code: String, id: &str, key: &SecretKey) -> JoinRequest {
    JoinRequest {
        code,
        device: DeviceInfo { device_id: id.into(), device_name: id.into(), public_key: key.public() },
    }
}

pub(crate) async fn pair_with(device: &Device, id: &str, key: &SecretKey) {
    let flow = device.pairing();
    let request = join_request(flow.initiate().await.unwrap(), id, key);
    let (joined, accepted) =
        tokio::join!(biased; flow.request(request), flow.accept(Some(key.public().fingerprint())));
    joined.and(accepted).unwrap();
}

pub(crate) fn pref(key: &str, value: i64) -> Event {
    serde_json::from_value(json!({"type": "PrefSet", "data": {"key": key, "value": value}})).unwrap()
}

pub(crate) fn authored(device: &str, counter: u64, event: &Event) -> Envelope {
    let clock: VectorClock = serde_json::from_value(json!({device: counter})).unwrap();
    Envelope::new(device, clock, SystemTime::now(), event).unwrap()
}
