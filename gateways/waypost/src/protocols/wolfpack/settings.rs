//! The `[wolfpack]` settings, and where the device's files are.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waypost_libp2p::{Multiaddr, NetworkOptions};
use waypost_wolfpack::DeviceOptions;
use waypost_wolfpack::crypto::NoncePolicy;

use crate::Config;

/// The `[wolfpack]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Runs the device, with its HTTP API on this loopback address.
    pub api: Option<SocketAddr>,
    /// The name that other devices show.
    pub name: String,
    /// Where libp2p listens. The default is loopback.
    pub listen: Vec<Multiaddr>,
    /// Peers to stay connected to.
    pub peers: Vec<Multiaddr>,
    /// Finds devices on the local network, by multicast.
    pub mdns: bool,
    /// Finds devices through a Kademlia DHT.
    pub kademlia: bool,
    /// The DHT's first contacts.
    pub bootstrap: Vec<Multiaddr>,
    /// How often frontiers are compared with each connected device.
    #[serde(with = "humantime_serde")]
    pub repair_interval: Duration,
    /// How the cipher and nonces of outgoing events are chosen.
    pub nonces: NoncePolicy,
}

impl Default for Settings {
    fn default() -> Self {
        let DeviceOptions { name, nonces, repair_interval, .. } = DeviceOptions::default();
        let NetworkOptions { listen, peers, mdns, kademlia, bootstrap, .. } = NetworkOptions::default();
        Self { api: None, name, listen, peers, mdns, kademlia, bootstrap, repair_interval, nonces }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), String> {
        if let Some(api) = self.api.filter(|api| !api.ip().to_canonical().is_loopback()) {
            return Err(format!(
                "wolfpack.api ({api}) must be on loopback; other machines use wolfpack.listen"
            ));
        }
        self.device().check().map_err(|error| format!("wolfpack: {error}"))?;
        self.network().check().map_err(|error| format!("wolfpack: {error}"))
    }

    pub(super) fn device(&self) -> DeviceOptions {
        let mut device = DeviceOptions::default();
        (device.name, device.nonces, device.repair_interval) =
            (self.name.clone(), self.nonces, self.repair_interval);
        device
    }

    pub(super) fn network(&self) -> NetworkOptions {
        let mut network = NetworkOptions::default();
        (network.listen, network.peers) = (self.listen.clone(), self.peers.clone());
        (network.mdns, network.kademlia, network.bootstrap) =
            (self.mdns, self.kademlia, self.bootstrap.clone());
        network
    }
}

impl Config {
    /// The file with the Wolfpack API's token: in `data_dir` if that is set, and else where other Wolfpack
    /// software looks, beside the default data directory.
    pub fn wolfpack_token_file(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(|| self.data_dir().with_file_name("")).join("wolfpack/api.token")
    }

    /// The file in which a running node keeps the address of its Wolfpack API.
    pub fn wolfpack_address_file(&self) -> PathBuf {
        self.data_dir().join("wolfpack/api.address")
    }
}
