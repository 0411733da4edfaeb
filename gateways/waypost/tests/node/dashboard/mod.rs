//! The dashboard and the admin API behind it.

mod api;
mod interop;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use waypost::runtime::Restart;
use waypost::{Node, NodeBuilder};
use waypost_testkit::{Nats, eventually};

/// A node inside the test's process, whose actors the test can make fail.
pub(crate) fn embedded(nats: &Nats) -> NodeBuilder {
    alone(nats.data_dir()).configure(|config| {
        config.cluster.nats = nats.urls().split(',').map(|url| url.parse().unwrap()).collect();
    })
}

fn alone(data_dir: impl Into<std::path::PathBuf>) -> NodeBuilder {
    let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
    Node::builder().data_dir(data_dir).listen(any_port).admin_listen(any_port)
}

/// Gives the node a `flaky` actor that has been restarted once.
pub(crate) async fn cause_a_restart(node: &Node) {
    let has_failed = AtomicBool::new(false);
    let supervisor = node.runtime().supervisor("test");
    supervisor.spawn_task("flaky", Restart::OnFailure, move || {
        let has_failed = has_failed.swap(true, Ordering::Relaxed);
        async move { if has_failed { std::future::pending().await } else { Err("on purpose") } }
    });
    eventually("a restart", async || {
        node.runtime().render_metrics().contains("restarts_total").then_some(())
    })
    .await;
}
