//! Clusters of real nodes on real NATS servers.

mod faults;
mod proxy;
mod setup;
mod storage;
mod traffic;

use serde_json::Value;
use waypost_testkit::{Nats, NodeProcess, eventually};

use crate::WAYPOST;
use crate::support::waypost;

pub(crate) async fn start() -> (Nats, Vec<NodeProcess>) {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let nodes: Vec<_> = (0..3).map(|_| nats.node(WAYPOST, &[])).collect();
    wait_for_balance(&nats, nodes.len()).await;
    (nats, nodes)
}

fn status(nats: &Nats) -> Option<Value> {
    serde_json::from_slice(
        &waypost(&["cluster", "status", "--json", "--nats", &nats.urls()]).output().unwrap().stdout,
    )
    .ok()
}

/// Waits until the view has this many nodes, each with a fair share of the shards.
async fn wait_for_balance(nats: &Nats, count: usize) {
    eventually("the shards to be shared out", async || {
        let status = status(nats)?;
        let shares: Vec<_> =
            status["nodes"].as_array()?.iter().filter_map(|node| node["shards"].as_u64()).collect();
        (shares.len() == count && shares.iter().all(|&shards| shards as usize > 128 / count)).then_some(())
    })
    .await;
}
