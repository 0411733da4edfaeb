//! How to reach NATS.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use async_nats::ServerAddr;
use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Secret;

/// The `[cluster]` settings.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ClusterSettings {
    /// The NATS servers. With none, a node runs alone.
    pub nats: Vec<NatsUrl>,
    /// What operators see this node as; its host name and public port if absent.
    pub name: Option<String>,
    /// The NATS user.
    pub user: Option<String>,
    /// That user's password.
    pub password: Option<Secret>,
    /// A NATS token, instead of a user.
    pub token: Option<Secret>,
    /// A NATS `.creds` file, instead of a user.
    pub credentials: Option<PathBuf>,
    /// The authorities to trust, in PEM. Naming them requires TLS.
    pub tls_authorities: Option<PathBuf>,
    /// A client certificate, in PEM.
    pub tls_certificate: Option<PathBuf>,
    /// Its private key, in PEM.
    pub tls_key: Option<PathBuf>,
    /// The servers' monitoring ports as `host:port`. Only there do they show whether they sync each write.
    pub monitors: Vec<String>,
    /// The room that `cluster init` reserves for logs on each server: 4 GiB at first, then as it was.
    pub max_size: Option<ByteSize>,
}

/// `nats://host:port` or `tls://host:port`, with `user:password@` if need be. Build one with `parse`.
/// It is shown without the password.
#[derive(Clone)]
pub struct NatsUrl(pub(super) ServerAddr);

impl FromStr for NatsUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain =
            |address: &ServerAddr| matches!(address.scheme(), "nats" | "tls") && !text.contains(',');
        let has_host = |address: &ServerAddr| {
            address.clone().into_inner().host_str().is_some_and(|host| !host.is_empty())
        };
        let address = text.trim().parse().ok().filter(is_plain).filter(has_host);
        address.map(Self).ok_or("expected a URL like nats://127.0.0.1:4222")
    }
}

impl fmt::Display for NatsUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, host, port) = (self.0.scheme(), self.0.host(), self.0.port());
        if host.contains(':') {
            write!(formatter, "{scheme}://[{host}]:{port}")
        } else {
            write!(formatter, "{scheme}://{host}:{port}")
        }
    }
}

impl fmt::Debug for NatsUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl Serialize for NatsUrl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for NatsUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
