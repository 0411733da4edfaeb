//! A node with its own runtime and sled store.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tempfile::TempDir;
use waypost_libp2p::{NetworkOptions, WolfpackNode};
use waypost_runtime::Runtime;
use waypost_runtime::store::{SledStore, StoreSettings};
use waypost_wolfpack::{
    Device, DeviceInfo, DeviceOptions, Envelope, Event, JoinOutcome, PrefValue, State, VectorClock,
};

pub(crate) struct Node {
    node: WolfpackNode,
    runtime: Runtime,
    store: Arc<SledStore>,
    options: DeviceOptions,
    network: NetworkOptions,
    dir: TempDir,
}

impl Node {
    pub(crate) async fn start() -> Self {
        Self::with(|_, _| {}).await
    }

    /// Periodic repair is off unless `adjust` turns it on, so it cannot hide a missing push.
    pub(crate) async fn with(adjust: impl FnOnce(&mut DeviceOptions, &mut NetworkOptions)) -> Self {
        let (mut options, mut network) = (DeviceOptions::default(), NetworkOptions::default());
        options.repair_interval = Duration::from_secs(3600);
        // On a loopback address of its own, no other test takes the node's port during a restart.
        let host = format!("/ip4/127.{}.{}.2", rand::random::<u8>(), rand::random::<u8>());
        network.listen =
            ["tcp/0", "udp/0/quic-v1"].map(|rest| format!("{host}/{rest}").parse().unwrap()).into();
        adjust(&mut options, &mut network);
        let dir = TempDir::new().unwrap();
        Self::open(SledStore::open(dir.path(), &StoreSettings::default()).unwrap(), dir, options, network)
            .await
    }

    async fn open(
        store: Arc<SledStore>,
        dir: TempDir,
        options: DeviceOptions,
        network: NetworkOptions,
    ) -> Self {
        let runtime = Runtime::builder().workers(1).start(store.clone()).unwrap();
        let keys = dir.path().join("wolfpack");
        let node = WolfpackNode::start(&runtime, store.clone(), &keys, options.clone(), network.clone())
            .await
            .unwrap();
        Self { node, runtime, store, options, network, dir }
    }

    pub(crate) async fn restart(self) -> Self {
        let address = self.tcp();
        let parts = Vec::from_iter(address.split('/'));
        let socket = (parts[2], parts[4].parse::<u16>().unwrap());
        drop(self.node);
        self.runtime.shutdown().await;
        eventually("the port is free", async || std::net::TcpListener::bind(socket).is_ok()).await;
        Self::open(self.store, self.dir, self.options, self.network).await
    }

    pub(crate) fn endpoint(&self) -> &waypost_libp2p::Endpoint {
        self.node.endpoint()
    }

    pub(crate) fn tcp(&self) -> String {
        self.address("/tcp/")
    }

    pub(crate) fn quic(&self) -> String {
        self.address("/quic-v1/")
    }

    fn address(&self, part: &str) -> String {
        self.endpoint()
            .addresses()
            .iter()
            .map(ToString::to_string)
            .find(|address| address.contains(part))
            .unwrap()
    }

    pub(crate) fn drops(&self, reason: &str) -> u64 {
        self.runtime.metrics().counter("drops", "", &[("protocol", "wolfpack"), ("reason", reason)]).get()
    }
}

impl Deref for Node {
    type Target = Device;

    fn deref(&self) -> &Device {
        self.node.device()
    }
}

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds().await {
        assert!(Instant::now() < deadline, "never saw that {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(crate) async fn until_pending(node: &Node) -> DeviceInfo {
    eventually("a joiner waits", async || node.pairing().pending().await.unwrap().is_some()).await;
    node.pairing().pending().await.unwrap().unwrap()
}

pub(crate) async fn accept_next(node: &Node) {
    let fingerprint = until_pending(node).await.public_key.fingerprint();
    node.pairing().accept(Some(fingerprint)).await.unwrap();
}

pub(crate) async fn pair(initiator: &Node, joiner: &Node, address: &str) {
    let code = initiator.pairing().initiate().await.unwrap();
    let (outcome, ()) = tokio::join!(joiner.join(address, &code), accept_next(initiator));
    assert_eq!(outcome, Ok(JoinOutcome::Accepted(initiator.info().clone())));
}

/// Waits until every node holds `events` events, and returns the state, which must be the same on all.
pub(crate) async fn converge(nodes: &[&Node], events: u64) -> State {
    eventually("all hold every event", async || nodes.iter().all(|node| node.progress().events == events))
        .await;
    let state = nodes[0].state().await.unwrap();
    for node in nodes {
        assert!(node.state().await.unwrap() == state && node.progress() == nodes[0].progress());
    }
    state
}

pub(crate) fn pref(key: &str, value: &str) -> Event {
    Event::PrefSet { key: key.into(), value: PrefValue::Text(value.into()) }
}

pub(crate) fn authored(device: &str, counter: u64, event: &Event) -> Envelope {
    let mut clock = VectorClock::default();
    clock.raise(device, counter);
    Envelope::new(device, clock, SystemTime::now(), event).unwrap()
}
