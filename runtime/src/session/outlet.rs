//! A way for a task to write to a connection.

use std::sync::Arc;

use super::{GateContext, Port};
use crate::{Close, Message};

/// The sending half of one connection, for work that its [`Gate`](crate::Gate) hands to a task.
///
/// It keeps the connection's place among the node's connections, so end the task with the gate.
#[derive(Clone)]
pub struct Outlet(Arc<Port>);

impl Outlet {
    /// Sends once the peer has read most of its outbox. Returns false if the connection has ended.
    pub async fn send(&self, message: impl Into<Message>) -> bool {
        let message = message.into();
        self.0.has_room_for_outlet().await && self.0.push([message]) > 0
    }

    /// Ends the connection once what was sent has been written.
    pub fn close(&self, close: Close) {
        self.0.close(close);
    }
}

impl GateContext {
    /// A handle through which a task can write to the peer at the pace it reads.
    pub fn outlet(&self) -> Outlet {
        Outlet(self.port.clone())
    }
}
