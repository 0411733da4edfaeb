//! A Wolfpack device on libp2p.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use waypost_runtime::store::{KeyValueStore, Kv};
use waypost_runtime::{Child, Metrics, Restart, Runtime, Supervisor, files, text};
use waypost_wolfpack::limits::{JOIN_TIMEOUT, MAX_MESSAGE_BYTES, REQUEST_TIMEOUT};
use waypost_wolfpack::{Device, DeviceOptions, Error as DeviceError, PeerId, Transport, wire};

use crate::{Cut, Endpoint, Error, Incoming, NetworkOptions, Service, address};

/// A Wolfpack device with its libp2p endpoint. Dropping it stops answering peers.
pub struct WolfpackNode {
    device: Device,
    endpoint: Endpoint,
    _dispatch: JoinSet<()>,
}

impl Service {
    /// Wolfpack's sync protocol.
    pub const WOLFPACK: Self = Self {
        protocol: wire::PROTOCOL,
        identify_version: wire::IDENTIFY_VERSION,
        max_message_bytes: MAX_MESSAGE_BYTES,
        timeout: REQUEST_TIMEOUT,
        longest_request: JOIN_TIMEOUT,
    };
}

impl WolfpackNode {
    /// Starts the device that lives in `store`. Its keys are `device.key` and `peer.key` in `key_dir`, which
    /// are made on first use.
    ///
    /// A listen address with port 0 gets the port it had last time, if that is free, so that paired devices
    /// find this one again. A configured peer with an id may send tabs.
    pub async fn start(
        runtime: &Runtime,
        store: Arc<dyn KeyValueStore>,
        key_dir: &Path,
        mut options: DeviceOptions,
        mut network: NetworkOptions,
    ) -> Result<Self, Error> {
        network.check()?;
        let device_key = Self::load_secret(&key_dir.join("device.key"))?;
        let peer_key = Self::load_secret(&key_dir.join("peer.key"))?;
        for listen in network.listen.iter_mut().filter(|listen| address::port_of(listen) == Some(0)) {
            *listen = with_last_port(&Kv::new(store.clone(), "libp2p"), listen).await?;
        }
        options.tab_senders.extend(network.peers.iter().filter_map(address::peer_of).map(device_side));

        let (endpoint, incoming) = Endpoint::bind(peer_key, &Service::WOLFPACK, &network).await?;
        let transport = Libp2pTransport {
            endpoint: endpoint.clone(),
            network,
            supervisor: runtime.supervisor("wolfpack"),
            tasks: Handle::current(),
            dialers: Mutex::default(),
        };
        let device = Device::open(
            runtime,
            Kv::new(store, "wolfpack"),
            device_key.into(),
            options,
            Arc::new(transport),
        )
        .await?;
        let mut tasks = JoinSet::new();
        tasks.spawn(dispatch(incoming, device.clone(), runtime.metrics().clone()));
        Ok(Self { device, endpoint, _dispatch: tasks })
    }

    /// Reads a file of 64 hex digits, as the keys and Wolfpack's API token are, or makes it with mode 600 if
    /// it is missing. A damaged file is an error, and is never replaced.
    pub fn load_secret(path: &Path) -> Result<[u8; 32], Error> {
        let failed = |cause: &dyn std::fmt::Display| Error::Start(format!("{}: {cause}", path.display()));
        let mut key: [u8; 32] = rand::random();
        match text::read(path, 1024) {
            Ok(digits) => {
                hex::decode_to_slice(digits.trim(), &mut key).map_err(|_| failed(&"not 64 hex digits"))?
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                files::write_secret(path, hex::encode(key).as_bytes()).map_err(|cause| failed(&cause))?;
            }
            Err(error) => return Err(Error::Start(error.to_string())),
        }
        Ok(key)
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The endpoint, which knows the addresses to give to a device that joins.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }
}

/// Each request is a task, and the endpoint's stream limits bound their number.
async fn dispatch(mut incoming: mpsc::Receiver<Incoming>, device: Device, metrics: Metrics) {
    let mut requests = JoinSet::new();
    while let Some(event) = incoming.recv().await {
        while requests.try_join_next().is_some() {}
        match event {
            Incoming::Connected(peer) => device.handle_connected(&device_side(peer)),
            Incoming::Disconnected(peer) => device.handle_disconnected(&device_side(peer)),
            Incoming::Dropped(reason) => metrics.dropped("wolfpack", reason),
            Incoming::Request { peer, mut message, mut reply } => {
                let (device, peer) = (device.clone(), device_side(peer));
                requests.spawn(async move {
                    let bytes = std::mem::take(&mut message.bytes);
                    let response = match message.cut {
                        Some(cut) => Some(device.handle_cut_request(&peer, &bytes, &cut_error(cut))),
                        None => tokio::select! {
                            response = device.handle_request(&peer, bytes) => response,
                            () = reply.closed() => None,
                        },
                    };
                    // Only now does the message give back its share of memory.
                    drop(message);
                    response.map(|response| reply.send(response));
                });
            }
        }
    }
}

struct Libp2pTransport {
    endpoint: Endpoint,
    network: NetworkOptions,
    supervisor: Supervisor,
    tasks: Handle,
    dialers: Mutex<HashMap<Multiaddr, Dialer>>,
}

/// Keeps one address connected until it is dropped.
struct Dialer(Child<()>);

impl Drop for Dialer {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Transport for Libp2pTransport {
    fn connect<'a>(&'a self, text: &'a str) -> BoxFuture<'a, Result<PeerId, DeviceError>> {
        Box::pin(async move {
            let parsed = text.parse().or_else(|_| text.parse().map(address::by_discovery)).ok();
            let Some(address) =
                parsed.filter(|at| address::is_dialable(at) && address::peer_of(at).is_some())
            else {
                return Err(DeviceError::Invalid(
                    "the address must look like /ip4/IP/tcp/PORT/p2p/PEER_ID".into(),
                ));
            };
            if address::needs_discovery(&address) && !self.network.discovers() {
                return Err(DeviceError::Invalid(
                    "a peer id without an address needs mDNS or Kademlia".into(),
                ));
            }
            self.endpoint.connect(&address).await.map(device_side).map_err(device_error)
        })
    }

    fn request<'a>(
        &'a self,
        peer: &'a PeerId,
        message: Vec<u8>,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<Vec<u8>, DeviceError>> {
        Box::pin(async move {
            let peer =
                peer.as_str().parse().map_err(|_| DeviceError::Invalid("not a libp2p peer id".into()))?;
            self.endpoint.request(peer, message, timeout).await.map_err(device_error)
        })
    }

    fn disconnect(&self, peer: &PeerId) {
        if let Ok(peer) = peer.as_str().parse() {
            let endpoint = self.endpoint.clone();
            self.tasks.spawn(async move { endpoint.disconnect(peer).await });
        }
    }

    fn keep_connected(&self, peers: Vec<(PeerId, Option<String>)>) {
        let mut wanted = self.network.peers.clone();
        for (peer, address) in peers {
            wanted.extend(address.and_then(|address| address.parse().ok()));
            // The stored address may be out of date.
            wanted.extend(
                peer.as_str().parse().ok().filter(|_| self.network.discovers()).map(address::by_discovery),
            );
        }
        let mut dialers = self.dialers.lock();
        dialers.retain(|address, _| wanted.contains(address));
        for address in wanted {
            dialers.entry(address).or_insert_with_key(|address| {
                let target = (self.endpoint.clone(), address.clone());
                Dialer(self.supervisor.spawn_task("dialer", Restart::OnFailure, move || {
                    let (endpoint, address) = target.clone();
                    async move {
                        endpoint.keep_connected(&address).await;
                        Ok::<_, Infallible>(())
                    }
                }))
            });
        }
    }
}

fn device_side(peer: libp2p::PeerId) -> PeerId {
    PeerId::new(peer.to_base58())
}

fn device_error(error: Error) -> DeviceError {
    match error {
        Error::TooLarge(_) => cut_error(Cut::TooLarge),
        other => DeviceError::Unreachable(other.to_string()),
    }
}

fn cut_error(cut: Cut) -> DeviceError {
    match cut {
        Cut::TooLarge => DeviceError::TooLarge { what: "the message", limit: MAX_MESSAGE_BYTES },
        Cut::Busy => DeviceError::Exhausted("memory for large messages; try again"),
    }
}

async fn with_last_port(kv: &Kv, listen: &Multiaddr) -> Result<Multiaddr, Error> {
    let failed = |cause: &dyn std::fmt::Display| Error::Start(format!("cannot listen on {listen}: {cause}"));
    let key = format!("port/1{listen}");
    let last = kv.get(&key).map_err(|cause| failed(&cause))?;
    if let Some(port) = last.and_then(|port| port.first_chunk().copied()).map(u16::from_be_bytes) {
        match address::with_free_port(&address::with_port(listen, port)) {
            Ok(address) => return Ok(address),
            Err(_) => {
                tracing::warn!(%listen, port, "the last port is taken; paired devices need the new address")
            }
        }
    }
    let address = address::with_free_port(listen).map_err(|cause| failed(&cause))?;
    let port = address::port_of(&address).unwrap_or_default();
    kv.put(key, port.to_be_bytes()).await.map_err(|cause| failed(&cause))?;
    Ok(address)
}
