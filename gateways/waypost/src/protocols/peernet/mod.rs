//! PeerNet in a node.

mod api;
mod settings;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::OnceCell;
use waypost_peernet::{Access, Error, Identity, PeerNet};
use waypost_runtime::store::KeyValueStore;
use waypost_runtime::{RoomKind, Runtime};
use waypost_tcp::{Discovery, Tcp};

pub use self::settings::Settings;
use crate::assembly::{Assembly, service_error};
use crate::{Config, Node, NodeError};

/// What this protocol adds to the crate's root.
pub(crate) mod exports {
    pub use waypost_peernet as peernet;
    pub use waypost_tcp as tcp;

    pub use super::settings::PeerNetPeer;
}

impl Node {
    /// The PeerNet node, to expose handles on and call peers with, if the settings turn it on.
    pub fn peernet(&self) -> Option<&PeerNet> {
        self.services.get()
    }

    /// The address of the PeerNet listener, if the node has one.
    pub fn peernet_address(&self) -> Option<SocketAddr> {
        self.services.get().map(|Listening(address)| *address)
    }
}

struct Listening(SocketAddr);

/// Always, because a cluster may place a hub's room on a node that serves no PeerNet.
pub(super) fn rooms(_config: &Config) -> Vec<RoomKind> {
    waypost_peernet::hub_rooms()
}

pub(super) async fn start(node: &mut Assembly<'_>) -> Result<(), NodeError> {
    let settings = &node.config.peernet;
    let service = Arc::new(Service {
        config: node.config.clone(),
        runtime: node.runtime.clone(),
        store: node.values.clone(),
        started: OnceCell::new(),
    });
    let (for_api, to_stop) = (service.clone(), service.clone());
    node.extend_api(move |routes| api::configure(routes, for_api.clone()));
    node.on_shutdown(|| async move {
        if let Some(peernet) = to_stop.started.get() {
            peernet.shutdown().await;
        }
    });
    if settings.is_on() {
        let peernet = service.get().await.map_err(service_error)?;
        serve(node, peernet, settings).map_err(service_error)?;
        node.keep(peernet.clone());
    }
    Ok(())
}

fn serve(node: &mut Assembly<'_>, peernet: &PeerNet, settings: &Settings) -> Result<(), Error> {
    node.announce(format!("PeerNet key {}", peernet.public_key()));
    peernet.expose("echo", Access::trusted(), |_, args| async { args })?;
    if settings.hub {
        peernet.enable_hub(settings.hub_callers.clone().map_or_else(Access::trusted, Access::only))?;
        node.announce("PeerNet hub is on: this node sees the calls that it relays");
    }
    let mut port = None;
    if let Some(address) = settings.listen {
        let bound =
            waypost_tcp::listen(peernet, address).map_err(|error| unbound("listen", address, &error))?;
        node.announce(format!("PeerNet on {bound}"));
        node.keep(Listening(bound));
        port = Some(bound.port());
    }
    if settings.discovery {
        let mut discovery = Discovery::default();
        discovery.listen = settings.discovery_listen;
        discovery.announce_to = settings.announce_to.clone();
        discovery.interval = settings.announce_interval;
        let bound = discovery.start(peernet, port);
        let bound = bound.map_err(|error| unbound("discovery_listen", settings.discovery_listen, &error))?;
        node.announce(format!("PeerNet discovery on {bound}"));
    }
    if peernet.trusted().is_empty() {
        node.announce("PeerNet trusts nobody yet: run `waypost peernet trust add KEY`");
    }
    settings.peers.iter().try_for_each(|peer| peernet.peer_discovered(peer.key, &peer.address))
}

fn unbound(setting: &str, address: SocketAddr, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot listen on {address}: {error}; change peernet.{setting}"))
}

/// Started on first use, so that commands work through a node that serves no PeerNet, while such a node
/// otherwise creates no identity.
struct Service {
    config: Config,
    runtime: Runtime,
    store: Arc<dyn KeyValueStore>,
    started: OnceCell<PeerNet>,
}

impl Service {
    async fn get(&self) -> Result<&PeerNet, Error> {
        let start = async || {
            let identity = Identity::load_or_create(&self.config.peernet_identity_path())?;
            let builder = PeerNet::builder(identity, Tcp).options(self.config.peernet.options());
            let peernet = builder.store(self.store.clone()).start(&self.runtime)?;
            self.config.peernet.trusted_keys().try_for_each(|key| peernet.trust_until_restart(key))?;
            Ok(peernet)
        };
        self.started.get_or_try_init(start).await
    }
}
