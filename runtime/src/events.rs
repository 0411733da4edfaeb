//! What happens on a node, for programs that embed it.

use std::net::SocketAddr;

use futures::{Stream, stream};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::{DroppedClient, RoomId, Runtime};

/// Something that happened on this node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum NodeEvent {
    /// A client has finished its handshake.
    #[non_exhaustive]
    Connected {
        /// What [`Runtime::disconnect`] takes.
        id: u64,
        /// The protocol of the route that it asked for.
        protocol: &'static str,
        /// The client's address.
        address: SocketAddr,
    },
    /// A connection has ended, for whatever reason.
    #[non_exhaustive]
    Disconnected {
        /// The id that it connected with.
        id: u64,
    },
    /// The node has refused or closed a client.
    Dropped(DroppedClient),
    /// A room has become active on this node.
    RoomOpened(RoomId),
    /// An unused room has left this node's memory.
    RoomClosed(RoomId),
    /// A supervisor is restarting one of its children.
    #[non_exhaustive]
    Restarted {
        /// Whose supervision tree it is.
        protocol: &'static str,
        /// The kind of child.
        role: &'static str,
    },
    /// The subscriber fell more than 1,024 events behind, and this many are gone.
    Missed(u64),
}

impl Runtime {
    /// The events from now on. A slow subscriber misses some rather than slowing the node.
    pub fn events(&self) -> impl Stream<Item = NodeEvent> + Send + Unpin + use<> {
        Box::pin(stream::unfold(self.metrics().events.0.subscribe(), async |mut events| {
            match events.recv().await {
                Ok(event) => Some((event, events)),
                Err(RecvError::Lagged(count)) => Some((NodeEvent::Missed(count), events)),
                Err(RecvError::Closed) => None,
            }
        }))
    }
}

#[derive(Clone)]
pub(crate) struct Events(broadcast::Sender<NodeEvent>);

impl Events {
    pub(crate) fn emit(&self, event: NodeEvent) {
        let _ = self.0.send(event);
    }
}

impl Default for Events {
    fn default() -> Self {
        Self(broadcast::Sender::new(1024))
    }
}
