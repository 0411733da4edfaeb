//! Peer-to-peer data channels, as protocols see them. Gateways supply the WebRTC stack.

use std::io;
use std::sync::Arc;

use futures::future::BoxFuture;

use crate::{Close, Message};

/// Sets up connections that each carry one ordered, reliable channel.
///
/// The caller takes the session descriptions (SDP) to the other side. Ours list all our candidates.
pub trait Negotiate: Send + Sync + 'static {
    /// Starts a connection and returns its offer.
    fn offer(&self, spec: ChannelSpec) -> BoxFuture<'_, io::Result<(String, Arc<dyn DataChannel>)>>;

    /// Takes up the other side's offer and returns the answer.
    fn answer<'a>(
        &'a self,
        spec: ChannelSpec,
        offer: &'a str,
    ) -> BoxFuture<'a, io::Result<(String, Arc<dyn DataChannel>)>>;
}

/// The channel that a protocol asks for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ChannelSpec {
    /// The channel's label. Channels with another one are ignored.
    pub label: &'static str,
    /// The channel's subprotocol.
    pub protocol: &'static str,
    /// Offers host candidates only, and ignores the other side's relay candidates.
    pub is_local_only: bool,
}

impl ChannelSpec {
    /// A channel over any path.
    pub const fn new(label: &'static str, protocol: &'static str) -> Self {
        Self { label, protocol, is_local_only: false }
    }

    /// Sets [`is_local_only`](Self::is_local_only).
    pub const fn local_only(self) -> Self {
        Self { is_local_only: true, ..self }
    }
}

/// One channel. Its futures can be cancelled without loss, and dropping it closes it.
pub trait DataChannel: Send + Sync + 'static {
    /// Takes the answer to our offer. A bad one ends the channel, and a second one is ignored.
    fn handle_answer(&self, answer: &str);

    /// Takes a `candidate:` line of the other side. One that cannot be used is ignored.
    fn handle_candidate(&self, candidate: &str);

    /// Waits until the channel is open, and returns the largest message that can be sent.
    fn opened(&self) -> BoxFuture<'_, Result<usize, Close>>;

    /// Queues a message. It fails if the channel has ended, if the message is too large, or, with
    /// [`WouldBlock`](io::ErrorKind::WouldBlock), if the queue is at its limit.
    fn send(&self, message: Message) -> io::Result<()>;

    /// Waits until little is queued or the channel has ended. Bulk senders await it between messages.
    fn writable(&self) -> BoxFuture<'_, ()>;

    /// Waits until the other side has acknowledged all that was queued.
    fn drained(&self) -> BoxFuture<'_, Result<(), Close>>;

    /// The next message, or how the channel ended. While nobody calls it, the other side is slowed.
    fn recv(&self) -> BoxFuture<'_, Result<Message, Close>>;

    /// Stops receiving, gives what is queued a few seconds to leave, and says goodbye.
    fn close(&self) -> BoxFuture<'_, ()>;
}
