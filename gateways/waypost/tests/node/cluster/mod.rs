//! Clusters of real nodes on real NATS servers.

mod faults;
mod proxy;
mod setup;
mod storage;
#[cfg(feature = "otlp")]
mod traces;
mod traffic;

use waypost_testkit::{Nats, NodeProcess};

use crate::WAYPOST;

pub(crate) async fn start() -> (Nats, Vec<NodeProcess>) {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let nodes: Vec<_> = (0..3).map(|_| nats.node(WAYPOST, &[])).collect();
    nats.wait_for_balance(WAYPOST, nodes.len()).await;
    (nats, nodes)
}
