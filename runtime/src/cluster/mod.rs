//! Rooms sharded over several nodes, with their logs in NATS JetStream.
//!
//! Safety rests on each room's log alone: an append names the record that it follows, so at most
//! one actor can commit. Heartbeats and clocks decide only how soon a room is served again.

#![cfg_attr(not(feature = "nats"), allow(dead_code, reason = "only NATS and the simulation start a cluster"))]

mod driver;
mod engine;
mod envelope;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod link;
mod liveness;
#[cfg(feature = "nats")]
mod nats;
mod node;
mod report;
#[cfg(test)]
mod simulation;
mod view;

use std::sync::Arc;

use self::engine::Engine;
#[cfg(feature = "nats")]
pub use self::nats::{Cluster, ClusterError, ClusterSettings, ClusterStatus, NatsUrl, StreamReport};
use self::node::{ClusterNode, PROTOCOL};
pub use self::report::NodeReport;
use crate::workers::Workers;
use crate::{NodeId, Restart, Runtime, RuntimeBuilder};

/// Starts a node, which then joins the view by itself.
fn start<E: Engine>(
    builder: RuntimeBuilder,
    workers: Arc<Workers>,
    id: NodeId,
    name: String,
    engine: Arc<E>,
) -> std::io::Result<Runtime> {
    let node = Arc::new(ClusterNode::new(id, name, engine.clone()));
    let runtime = builder.assemble(id, workers.clone(), engine, node.clone(), true)?;
    let core = runtime.core.clone();
    let run = move || driver::run(node.clone(), core.clone());
    runtime.supervisor(PROTOCOL).spawn_task_on(&workers.control, "membership", Restart::Always, run);
    Ok(runtime)
}
