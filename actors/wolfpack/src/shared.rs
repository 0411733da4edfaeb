//! What a device's actors share.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use waypost_runtime::store::Kv;
use waypost_runtime::{Counter, Env, Metrics, Runtime, Supervisor};

use crate::crypto::{NonceSource, PublicKey, Sealed, SecretKey};
use crate::store::{Identity, Page, Partner, Store};
use crate::wire::EncryptedEvent;
use crate::{DeviceInfo, DeviceOptions, Envelope, Error, Pairing, Transport};

pub(crate) struct Shared {
    pub(crate) info: DeviceInfo,
    pub(crate) options: DeviceOptions,
    pub(crate) store: Store,
    pub(crate) supervisor: Supervisor,
    pub(crate) transport: Arc<dyn Transport>,
    /// Turns for work that takes memory in proportion to a message.
    pub(crate) turns: Semaphore,
    pub(crate) received: Counter,
    key: SecretKey,
    nonces: NonceSource,
    metrics: Metrics,
    env: Env,
    /// Keeps an older list of peers from reaching the transport after a newer one.
    telling_transport: Mutex<()>,
}

impl Shared {
    pub(crate) async fn open(
        runtime: &Runtime,
        kv: Kv,
        key: SecretKey,
        options: DeviceOptions,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, Error> {
        let (supervisor, env) = (runtime.supervisor(PROTOCOL), runtime.env());
        let (identity, run) = Identity::begin_run(&kv, key.public(), wall_clock(env)).await?;
        let info = DeviceInfo {
            device_id: identity.device_id,
            device_name: options.name.clone(),
            public_key: key.public(),
        };
        let metrics = runtime.metrics().clone();
        let shared = Self {
            store: Store::start(&supervisor, kv, &info.device_id, &key)?,
            nonces: NonceSource::new(options.nonces, run),
            turns: Semaphore::new(TURNS),
            received: metrics.counter("wolfpack_events_received", "New events from paired devices", &[]),
            telling_transport: Mutex::default(),
            info,
            options,
            supervisor,
            transport,
            key,
            metrics,
            env,
        };
        shared.keep_partners_connected();
        Ok(shared)
    }

    pub(crate) fn now(&self) -> SystemTime {
        wall_clock(self.env)
    }

    pub(crate) fn dropped(&self, reason: &str) {
        self.metrics.dropped(PROTOCOL, reason);
    }

    pub(crate) fn partner(&self, matches: impl Fn(&Pairing) -> bool) -> Option<Partner> {
        self.store.head.borrow().partners.iter().find(|partner| matches(&partner.pairing)).cloned()
    }

    pub(crate) async fn pair(&self, pairing: Pairing) -> Result<(), Error> {
        self.info.check_partner(&pairing.device)?;
        let partner = Partner::new(pairing, &self.key)?;
        self.store.run(|transaction| transaction.pair(partner)).await?;
        self.keep_partners_connected();
        Ok(())
    }

    pub(crate) fn keep_partners_connected(&self) {
        let _in_order = self.telling_transport.lock();
        let partners = self.store.head.borrow().partners.clone();
        let peers = partners
            .iter()
            .filter_map(|Partner { pairing, .. }| Some((pairing.peer.clone()?, pairing.address.clone())));
        self.transport.keep_connected(peers.collect());
    }

    pub(crate) fn seal(&self, page: &Page, recipient: &Partner) -> Result<EncryptedEvent, Error> {
        (0..page.left_out).for_each(|_| self.dropped("batch_too_large"));
        let counter = self.store.head.borrow().merged.get(&self.info.device_id);
        let nonce = self.nonces.next(&self.info.device_id, counter)?;
        let sealed = Sealed::seal(&recipient.secret, self.info.public_key, nonce, &page.json);
        Ok(EncryptedEvent { sealed, hint: page.last.clone() })
    }

    /// Opens events under the secret shared with their sender, who must be paired.
    pub(crate) fn open_sealed(&self, sealed: &Sealed) -> Result<Vec<Envelope>, Error> {
        let sender: PublicKey = sealed.sender();
        match self.partner(|pairing| pairing.device.public_key == sender) {
            Some(partner) => sealed.open(&partner.secret),
            None => Err(sender.check_order().err().unwrap_or(Error::NotPaired)),
        }
    }
}

/// Runs parsing or cryptography, whose cost a peer chooses, away from the worker threads.
pub(crate) async fn offload<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)
}

fn wall_clock(env: Env) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(env.unix_millis())
}

const PROTOCOL: &str = "wolfpack";
const TURNS: usize = 4;
