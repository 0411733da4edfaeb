//! Settings of the public listener.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize};

/// The `[web]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WebSettings {
    /// Time from accepting a socket to the end of its TLS and HTTP handshakes.
    #[serde(with = "humantime_serde")]
    pub handshake_timeout: Duration,
    /// A connection that has been silent this long is pinged.
    #[serde(with = "humantime_serde")]
    pub ping_interval: Duration,
    /// Connections from one IPv4 address or IPv6 /64; unlimited if absent.
    pub max_connections_per_address: Option<NonZeroUsize>,
    /// Addresses or CIDR ranges whose forwarding headers are believed, besides loopback.
    pub trusted_proxies: Vec<Network>,
    /// A header in which trusted proxies put the client's address, read before `X-Forwarded-For`.
    pub client_address_header: Option<String>,
    /// The origins whose pages may connect, such as `https://app.example`; any if empty.
    pub allowed_origins: Vec<String>,
}

impl Default for WebSettings {
    fn default() -> Self {
        Self {
            handshake_timeout: Duration::from_secs(10),
            ping_interval: Duration::from_secs(20),
            max_connections_per_address: None,
            trusted_proxies: Vec::new(),
            client_address_header: None,
            allowed_origins: Vec::new(),
        }
    }
}

/// An IP address or a CIDR range. Build one with `parse`.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Network(IpNet);

impl Network {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl std::str::FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let single = || text.trim().parse::<IpAddr>().map(|address| address.to_canonical().into());
        let network = text.trim().parse().or_else(|_| single());
        network.map(Self).map_err(|_| format!("{text:?} is not an address or a range like \"10.0.0.0/8\""))
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
