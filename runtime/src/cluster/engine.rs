//! What a cluster needs of the service that it agrees through.

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::BoxStream;

use crate::NodeId;
use crate::store::{LogStore, Pending};

/// Its logs retry until they have an answer. The calls below give up within a second or so.
pub(super) trait Engine: LogStore {
    /// The view and its revision. It may be stale; only a successful swap proves it current.
    fn read_view(&self) -> Pending<'_, Option<(u64, Bytes)>>;

    /// Fails with `Fenced` if the view is no longer at `revision`.
    fn swap_view(&self, revision: u64, view: Bytes) -> Pending<'_, ()>;

    /// Everybody hears a beat once it is committed.
    fn beat(&self, node: NodeId, beat: Bytes) -> Pending<'_, ()>;

    /// Removes what a departed node has stored.
    fn forget(&self, node: NodeId) -> Pending<'_, ()>;

    /// May lose the packet without saying so.
    fn publish(&self, to: NodeId, packet: Bytes) -> BoxFuture<'_, ()>;

    fn subscribe(&self, node: NodeId) -> Pending<'_, BoxStream<'static, Inbound>>;

    /// Tries another server.
    fn reconnect(&self) -> BoxFuture<'_, ()>;

    /// Frees what a shard holds outside its logs.
    fn sweep(&self, shard: u8) -> Pending<'_, ()>;

    /// Watches the engine, and ends with the reason if the node must stop.
    fn watch(&self) -> BoxFuture<'_, String>;
}

pub(super) enum Inbound {
    Packet(Bytes),
    Beat(Bytes),
}
