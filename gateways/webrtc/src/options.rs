//! What can be chosen about connections.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

/// The settings of a [`WebRtc`](crate::WebRtc).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WebRtcOptions {
    /// The local addresses to offer. Empty, the default, means those of every interface.
    pub addresses: Vec<IpAddr>,
    /// STUN servers, as `host`, `host:port` or a `stun:` URL. There are none by default.
    pub stun_servers: Vec<String>,
    /// Time from the offer until the channel is open; 30 s.
    pub connect_timeout: Duration,
    /// How long the other side may stay silent, even to connectivity checks; 15 s.
    pub silence_timeout: Duration,
}

impl WebRtcOptions {
    /// Settings with which no packet leaves this machine.
    pub fn loopback() -> Self {
        Self { addresses: vec![Ipv4Addr::LOCALHOST.into()], ..Self::default() }
    }
}

impl Default for WebRtcOptions {
    fn default() -> Self {
        Self {
            addresses: Vec::new(),
            stun_servers: Vec::new(),
            connect_timeout: Duration::from_secs(30),
            silence_timeout: Duration::from_secs(15),
        }
    }
}
