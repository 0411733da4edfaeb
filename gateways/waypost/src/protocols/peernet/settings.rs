//! The `[peernet]` section.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waypost_peernet::{Error, Options, PublicKey};
use waypost_tcp::Discovery;

use crate::Config;

/// The `[peernet]` settings. The timeouts and limits are those of [`Options`].
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Runs PeerNet even though `listen`, `peers` and `discovery`, which each turn it on, are unset.
    pub enabled: bool,
    /// Where to accept connections.
    pub listen: Option<SocketAddr>,
    /// Keys to trust besides the stored ones.
    pub trust: Vec<PublicKey>,
    /// Peers to trust and stay connected to.
    pub peers: Vec<PeerNetPeer>,
    /// Exposes the `hub` handle.
    pub hub: bool,
    /// The keys that may use the hub; every trusted key if absent.
    pub hub_callers: Option<Vec<PublicKey>>,
    /// Announces this node over UDP, and dials the trusted peers that announce themselves.
    pub discovery: bool,
    /// Where to hear announcements.
    pub discovery_listen: SocketAddr,
    /// Where to send them.
    pub announce_to: Vec<SocketAddr>,
    /// The time between them.
    #[serde(with = "humantime_serde")]
    pub announce_interval: Duration,
    /// For a whole handshake.
    #[serde(with = "humantime_serde")]
    pub handshake_timeout: Duration,
    /// How long a call waits.
    #[serde(with = "humantime_serde")]
    pub call_timeout: Duration,
    /// How long a handler may run.
    #[serde(with = "humantime_serde")]
    pub handler_timeout: Duration,
    /// Between a pong and the next ping.
    #[serde(with = "humantime_serde")]
    pub ping_interval: Duration,
    /// How long a ping may go unanswered.
    #[serde(with = "humantime_serde")]
    pub pong_timeout: Duration,
    /// The least wait before dialing again.
    #[serde(with = "humantime_serde")]
    pub redial_min: Duration,
    /// The most that the wait grows to.
    #[serde(with = "humantime_serde")]
    pub redial_max: Duration,
    /// Handlers that one peer may have running.
    pub max_calls_per_peer: usize,
    /// Unfinished incoming handshakes.
    pub max_handshakes: usize,
}

impl Settings {
    /// The timeouts and limits among these settings.
    pub fn options(&self) -> Options {
        let mut options = Options::default();
        options.handshake_timeout = self.handshake_timeout;
        options.call_timeout = self.call_timeout;
        options.handler_timeout = self.handler_timeout;
        options.ping_interval = self.ping_interval;
        options.pong_timeout = self.pong_timeout;
        options.redial_min = self.redial_min;
        options.redial_max = self.redial_max;
        options.max_calls_per_peer = self.max_calls_per_peer;
        options.max_handshakes = self.max_handshakes;
        options
    }

    /// The keys that these settings trust.
    pub fn trusted_keys(&self) -> impl Iterator<Item = PublicKey> {
        self.trust.iter().copied().chain(self.peers.iter().map(|peer| peer.key))
    }

    pub(super) fn is_on(&self) -> bool {
        self.enabled || self.listen.is_some() || !self.peers.is_empty() || self.discovery
    }

    /// Names the setting that cannot work.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.options().check().map_err(|error| format!("peernet.{error}"))?;
        if !(Duration::from_millis(10)..=Duration::from_secs(120)).contains(&self.announce_interval) {
            return Err("peernet.announce_interval must be from 10ms to 2m".into());
        }
        if self.hub && !self.is_on() {
            return Err("peernet.hub needs peernet.listen (--peernet-listen) or peernet.peers".into());
        }
        Ok(())
    }
}

impl Default for Settings {
    fn default() -> Self {
        let (options, discovery) = (Options::default(), Discovery::default());
        Self {
            enabled: false,
            listen: None,
            trust: Vec::new(),
            peers: Vec::new(),
            hub: false,
            hub_callers: None,
            discovery: false,
            discovery_listen: discovery.listen,
            announce_to: discovery.announce_to,
            announce_interval: discovery.interval,
            handshake_timeout: options.handshake_timeout,
            call_timeout: options.call_timeout,
            handler_timeout: options.handler_timeout,
            ping_interval: options.ping_interval,
            pong_timeout: options.pong_timeout,
            redial_min: options.redial_min,
            redial_max: options.redial_max,
            max_calls_per_peer: options.max_calls_per_peer,
            max_handshakes: options.max_handshakes,
        }
    }
}

impl Config {
    /// The file in the data directory that holds the PeerNet identity.
    pub fn peernet_identity_path(&self) -> PathBuf {
        self.data_dir().join("peernet/identity.keys")
    }
}

/// A PeerNet key and where to dial it, written `KEY@HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub struct PeerNetPeer {
    /// The peer's key.
    pub key: PublicKey,
    /// `host:port`.
    pub address: String,
}

impl FromStr for PeerNetPeer {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let has_port = |address: &str| {
            address
                .rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        match text.trim().split_once('@') {
            Some((key, address)) if has_port(address) => {
                Ok(Self { key: key.parse()?, address: address.into() })
            }
            _ => Err(Error::Invalid("a peer is written KEY@HOST:PORT".into())),
        }
    }
}

impl fmt::Display for PeerNetPeer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.key, self.address)
    }
}

impl TryFrom<String> for PeerNetPeer {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<PeerNetPeer> for String {
    fn from(peer: PeerNetPeer) -> Self {
        peer.to_string()
    }
}
