//! What a device needs from the network.

use std::fmt;
use std::time::Duration;

use futures::future::BoxFuture;

use crate::Error;

/// The far end of a connection, as the transport has authenticated it. It says nothing about which device
/// that is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PeerId(String);

/// Carries a device's requests. The other direction is [`Device`](crate::Device)'s `handle_*` methods.
pub trait Transport: Send + Sync + 'static {
    /// Connects to `address`, which must let the transport authenticate whoever answers.
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<PeerId, Error>>;

    /// Sends one request to a connected peer and returns the response, which is empty if the peer closed
    /// the stream without one.
    fn request<'a>(
        &'a self,
        peer: &'a PeerId,
        message: Vec<u8>,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<Vec<u8>, Error>>;

    /// Closes every connection to `peer`.
    fn disconnect(&self, peer: &PeerId);

    /// Replaces the list of peers to stay connected to. One without an address has to be discovered.
    fn keep_connected(&self, peers: Vec<(PeerId, Option<String>)>);
}

impl PeerId {
    /// Wraps the transport's name for a peer.
    pub fn new(name: impl Into<String>) -> Self {
        Self(name.into())
    }

    /// The transport's name for the peer.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}
