//! A device's settings.

use std::time::Duration;

use crate::crypto::NoncePolicy;
use crate::limits::MAX_NAME_BYTES;
use crate::{Error, PeerId};

/// A device's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceOptions {
    /// What other devices show for this one. Anybody who connects can read it.
    pub name: String,
    /// How the cipher and nonces of outgoing events are chosen.
    pub nonces: NoncePolicy,
    /// How often to compare frontiers with each connected device. The default is 30 seconds.
    pub repair_interval: Duration,
    /// Peers whose `SendTab` is taken, besides those that paired over the network.
    pub tab_senders: Vec<PeerId>,
}

impl Default for DeviceOptions {
    fn default() -> Self {
        Self {
            name: "Waypost".into(),
            nonces: NoncePolicy::default(),
            repair_interval: Duration::from_secs(30),
            tab_senders: Vec::new(),
        }
    }
}

impl DeviceOptions {
    /// Finds settings that cannot work.
    pub fn check(&self) -> Result<(), Error> {
        if self.name.is_empty() || self.name.len() > MAX_NAME_BYTES {
            return Err(Error::Invalid(format!("the device name must be 1 to {MAX_NAME_BYTES} bytes long")));
        }
        if !(Duration::from_millis(100)..=Duration::from_secs(86_400)).contains(&self.repair_interval) {
            return Err(Error::Invalid("the repair interval must be from 100ms to 24h".into()));
        }
        Ok(())
    }
}
