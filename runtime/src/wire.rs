//! The dialing side of a connection, as protocols see it. Gateways supply the socket.

use std::io;
use std::pin::Pin;

use futures::Sink;
use futures::future::BoxFuture;
use futures::stream::BoxStream;

use crate::{Close, Message};

/// Opens message connections by URL.
pub trait Dial: Send + Sync + 'static {
    /// Connects, within a time limit of the dialer's own.
    fn dial(&self, url: &str) -> BoxFuture<'static, io::Result<(WireSender, WireReceiver)>>;
}

/// The sending half of a connection. `feed` queues, `flush` writes, and `close` says goodbye.
pub type WireSender = Pin<Box<dyn Sink<Message, Error = io::Error> + Send>>;

/// The receiving half of a connection. Its last item says how the connection ended. Keep polling
/// it, as that is what answers the server's pings.
pub type WireReceiver = BoxStream<'static, Result<Message, Close>>;
