//! Load for the protocols that Waypost serves, with every delivery checked and timed.
//!
//! A [`Workload`] says who connects and what they send. A [`Swarm`] is those clients, connected, and
//! each [`Phase`] that it runs gives a [`Report`]. A [`Dialect`] adds a WebSocket protocol of your own.
//!
//! ```
//! use std::time::Duration;
//!
//! use waypost_loadtest::{Options, Pace, Phase, Scenario, Swarm, Workload};
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let dir = tempfile::tempdir()?;
//! let node = waypost::Node::builder().data_dir(dir.path()).listen(([127, 0, 0, 1], 0)).start().await?;
//! let mut workload = Workload::new(Scenario::OpenFileOps);
//! workload.urls.extend(node.url().map(String::from));
//! (workload.rooms, workload.peers, workload.pace) = (2, 3, Pace::Rate(100.0));
//!
//! let mut swarm = Swarm::connect(vec![workload], &Options::default(), |_| {}).await?;
//! let report = swarm.run(&Phase::new(Duration::from_millis(200)), |_| {}).await?;
//! assert_eq!((report.counts().delivered, report.counts().lost), (40, 0));
//! swarm.close().await;
//! # node.shutdown().await;
//! # Ok(()) }
//! ```

mod engine;
mod limits;
pub mod report;
mod scenarios;
mod swarm;
mod workload;

pub use self::engine::{Letter, Place};
pub use self::report::Report;
#[cfg(feature = "peernet")]
pub use self::scenarios::peernet_keys;
pub use self::scenarios::{Dialect, Inbox};
pub use self::swarm::{Options, Phase, Progress, Swarm};
pub use self::workload::{Custom, Pace, Scenario, Spread, Workload};

/// Why a test could not start or go on, as a sentence for the user.
#[derive(Clone, Debug)]
pub struct Error(String);

impl std::fmt::Display for Error {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
