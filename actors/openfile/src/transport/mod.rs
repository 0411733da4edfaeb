//! A peer's side of a session: the [`Transport`] interface, over a relay, a mesh or no socket at all.
//!
//! ```
//! use std::sync::Arc;
//!
//! use waypost_openfile::server::{self, RelaySettings};
//! use waypost_openfile::transport::{Event, InProcessTransport, Op, Transport, TransportOptions};
//! use waypost_runtime::{Runtime, store::MemoryStore};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let runtime = Runtime::builder().rooms(server::rooms(&RelaySettings::default()));
//! let runtime = runtime.start(Arc::new(MemoryStore::default()))?;
//! let [alice, bob] =
//!     ["alice", "bob"].map(|key| InProcessTransport::new(&runtime, TransportOptions::new("game-1", key)));
//! alice.connect().await?;
//! bob.connect().await?;
//!
//! alice.send(Op::new(r#"{ "san": "e4", "hlc": 1 }"#)?)?;
//! while let Some(event) = bob.next_event().await {
//!     if let Event::Op(op) = event {
//!         assert_eq!(op.as_str(), r#"{"hlc":1,"san":"e4"}"#);
//!         break;
//!     }
//! }
//! # Ok(()) }
//! ```

mod canonical;
mod catch_up;
mod client;
mod error;
mod event;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod local;
mod machine;
mod mesh;
mod op;
mod options;
mod outbox;
mod star;
mod summary;
mod wire;

use futures::future::BoxFuture;

pub use self::canonical::canonicalize;
pub use self::client::{Client, InProcessTransport, MeshTransport, WebSocketTransport, topology};
pub use self::error::Error;
pub use self::event::{Event, PeerInfo, SessionInfo, Snapshot, SnapshotRequest, State};
pub use self::op::{Op, OpId, Rejection, RejectionReason};
pub use self::options::{CatchUp, SyncMode, TransportOptions, session_in_url};
pub use self::summary::{AuthorSummary, Discrepancy, OpSetSummary};

/// What an op layer needs of the network, whatever the topology.
///
/// Ops arrive at least once and in their sender's order, so the op layer must discard repeats. Keep
/// calling [`next_event`](Self::next_event): while events pile up, nothing is read from the network,
/// answers and confirmations included.
pub trait Transport: Send + Sync {
    /// Joins the session. If this first attempt fails, the transport is closed.
    fn connect(&self) -> BoxFuture<'_, Result<SessionInfo, Error>>;

    /// Leaves for good, and waits until the others have been told. Ops not yet
    /// [flushed](Self::flush) may be lost.
    fn disconnect(&self) -> BoxFuture<'_, ()>;

    /// The state of the connection.
    fn state(&self) -> State;

    /// The next event, or `None` once the transport is closed and all have been taken.
    fn next_event(&self) -> BoxFuture<'_, Option<Event>>;

    /// Queues an op for every other peer, unless the [`SyncMode`] keeps ops local. It stays queued,
    /// across reconnections, until it is confirmed.
    fn send(&self, op: Op) -> Result<(), Error>;

    /// Waits until the queue has room for an op, or the transport is closed.
    fn writable(&self) -> BoxFuture<'_, ()>;

    /// Waits until every op sent so far is in the relay's log, or has reached each peer that is
    /// still in the mesh.
    fn flush(&self) -> BoxFuture<'_, Result<(), Error>>;

    /// The other peers, the longest known first.
    fn peers(&self) -> Vec<PeerInfo>;

    /// Asks a peer for a snapshot, once. A relay picks the peer itself, whichever is named.
    fn request_snapshot<'a>(
        &'a self,
        from: &'a str,
        at_hlc: Option<u64>,
    ) -> BoxFuture<'a, Result<Snapshot, Error>>;

    /// Catches up as after a reconnection. The results come as events.
    fn catch_up(&self);

    /// Tells the others how far we have applied ops, now and with every round of gossip.
    fn send_watermark(&self, hlc: u64);

    /// The lowest watermark of all present peers and ours, once each has stated one.
    fn min_watermark(&self) -> Option<u64>;

    /// Adds an op, ours or another's, to the set that summaries describe. Repeats change nothing.
    fn record_applied(&self, id: &OpId) -> Result<(), Error>;

    /// Sends our op-set summary now, ahead of the next round of gossip.
    fn send_summary(&self);

    /// Tells a peer that we rejected its op. An invalid signature is never reported.
    fn send_rejection(&self, to: &str, rejection: &Rejection);
}
