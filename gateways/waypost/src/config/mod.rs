//! A node's settings. Each section of the TOML file is a field of [`Config`].

mod load;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waypost_runtime::RuntimeSettings;
use waypost_runtime::store::StoreSettings;
use waypost_web::admin::AdminSettings;
use waypost_web::{AccessSettings, TlsSettings, WebSettings};

pub use self::load::ConfigError;
#[cfg(feature = "lifeline")]
pub use crate::protocols::lifeline::Settings as LifelineSettings;
#[cfg(feature = "peernet")]
pub use crate::protocols::peernet::Settings as PeerNetSettings;
#[cfg(feature = "wolfpack")]
pub use crate::protocols::wolfpack::Settings as WolfpackSettings;

/// Every setting of a node. Start from `default()` or [`load`](Self::load), and change fields.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The public WebSocket listener.
    pub listen: SocketAddr,
    /// Where the node keeps its data; see [`data_dir`](Self::data_dir()) for the default.
    pub data_dir: Option<PathBuf>,
    /// Worker threads; one per core if absent.
    pub workers: Option<NonZeroUsize>,
    /// The admin listener.
    pub admin: AdminSettings,
    /// Handshakes, heartbeats and proxies.
    pub web: WebSettings,
    /// TLS on the public listener.
    pub tls: TlsSettings,
    /// Access tokens on the public listener.
    pub access: AccessSettings,
    /// Limits that hold for every protocol.
    pub limits: RuntimeSettings,
    /// The store in the data directory.
    pub store: StoreSettings,
    /// The cluster to join, if any.
    #[cfg(feature = "cluster")]
    pub cluster: waypost_runtime::cluster::ClusterSettings,
    /// How the node stops.
    pub drain: DrainSettings,
    /// The `waypost` program's log.
    pub log: LogSettings,
    /// Traces of sampled messages.
    pub tracing: TracingSettings,
    /// The LocalBolt rendezvous.
    #[cfg(feature = "localbolt")]
    pub localbolt: waypost_localbolt::rendezvous::RendezvousSettings,
    /// The OpenFile relay and signaling server.
    #[cfg(feature = "openfile")]
    pub openfile: waypost_openfile::server::RelaySettings,
    /// The Lifeline Mesh relay.
    #[cfg(feature = "lifeline")]
    pub lifeline: LifelineSettings,
    /// PeerNet.
    #[cfg(feature = "peernet")]
    pub peernet: PeerNetSettings,
    /// The Wolfpack device.
    #[cfg(feature = "wolfpack")]
    pub wolfpack: WolfpackSettings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 3001).into(),
            data_dir: None,
            workers: None,
            admin: Default::default(),
            web: Default::default(),
            tls: Default::default(),
            access: Default::default(),
            limits: Default::default(),
            store: Default::default(),
            #[cfg(feature = "cluster")]
            cluster: Default::default(),
            drain: Default::default(),
            log: Default::default(),
            tracing: Default::default(),
            #[cfg(feature = "localbolt")]
            localbolt: Default::default(),
            #[cfg(feature = "openfile")]
            openfile: Default::default(),
            #[cfg(feature = "lifeline")]
            lifeline: Default::default(),
            #[cfg(feature = "peernet")]
            peernet: Default::default(),
            #[cfg(feature = "wolfpack")]
            wolfpack: Default::default(),
        }
    }
}

impl Config {
    /// The data directory: the setting, or else `waypost` in `$XDG_DATA_HOME` or `~/.local/share`.
    pub fn data_dir(&self) -> PathBuf {
        let data_home =
            || std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let shared = || data_home().or_else(|| Some(std::env::home_dir()?.join(".local/share")));
        self.data_dir
            .clone()
            .or_else(|| Some(shared()?.join("waypost")))
            .unwrap_or_else(|| "waypost-data".into())
    }

    /// Refuses values that are well-formed but cannot work.
    pub fn check(&self) -> Result<(), ConfigError> {
        let second = Duration::from_secs(1);
        let rules = [
            ("workers", self.workers.is_none_or(|workers| workers.get() <= 1024), "must be at most 1024"),
            ("limits.max_connections", self.limits.max_connections > 0, "must be at least 1"),
            ("limits.outbox_size", self.limits.outbox_size.0 >= 1 << 20, "must be at least 1 MiB"),
            ("limits.sender_credit", self.limits.sender_credit.0 >= 1 << 10, "must be at least 1 KiB"),
            ("limits.sweep_interval", self.limits.sweep_interval >= second, "must be at least 1s"),
            ("store.cache_size", self.store.cache_size.0 >= 1 << 20, "must be at least 1 MiB"),
            ("web.handshake_timeout", is_timeout(self.web.handshake_timeout), TIMEOUT_RANGE),
            ("web.ping_interval", is_timeout(self.web.ping_interval), TIMEOUT_RANGE),
            (
                "web.allowed_origins",
                self.web.allowed_origins.iter().all(|origin| origin.contains("://") || origin == "null"),
                "must hold origins like \"https://app.example\"",
            ),
            ("tls.reload_interval", is_timeout(self.tls.reload_interval), TIMEOUT_RANGE),
            (
                "tls.key",
                self.tls.key.is_some() == self.tls.certificate.is_some(),
                "and tls.certificate must be set together",
            ),
            ("tracing.sample_ratio", (0.0..=1.0).contains(&self.tracing.ratio()), "must be from 0 to 1"),
            (
                "tracing.endpoint",
                self.tracing
                    .endpoint
                    .iter()
                    .all(|url| url.starts_with("http://") || url.starts_with("https://")),
                "must be a URL like \"http://localhost:4318\"",
            ),
            (
                "tracing.endpoint",
                cfg!(feature = "otlp") || self.tracing.endpoint.is_none(),
                "needs a build with the `otlp` feature",
            ),
            ("drain.timeout", is_timeout(self.drain.timeout), TIMEOUT_RANGE),
            #[cfg(feature = "localbolt")]
            (
                "localbolt.ipv6_prefix",
                (1..=128).contains(&self.localbolt.ipv6_prefix),
                "must be from 1 to 128",
            ),
            #[cfg(feature = "localbolt")]
            ("localbolt.idle_timeout", is_timeout(self.localbolt.idle_timeout), TIMEOUT_RANGE),
            #[cfg(feature = "localbolt")]
            ("localbolt.register_timeout", is_timeout(self.localbolt.register_timeout), TIMEOUT_RANGE),
            #[cfg(feature = "openfile")]
            ("openfile.idle_timeout", is_timeout(self.openfile.idle_timeout), TIMEOUT_RANGE),
            #[cfg(feature = "openfile")]
            ("openfile.hello_timeout", is_timeout(self.openfile.hello_timeout), TIMEOUT_RANGE),
            #[cfg(feature = "openfile")]
            (
                "openfile.max_message_size",
                (1 << 10..=self.limits.outbox_size.0.min(8 << 20))
                    .contains(&self.openfile.max_message_size.0),
                "must be from 1 KiB to 8 MiB, and no more than limits.outbox_size",
            ),
        ];
        if let Some((key, _, rule)) = rules.into_iter().find(|(_, holds, _)| !holds) {
            return Err(ConfigError::of_key(key, format!("{key} {rule}")));
        }
        #[cfg(feature = "peernet")]
        self.peernet.check().map_err(|problem| ConfigError::of_key("peernet", problem))?;
        #[cfg(feature = "lifeline")]
        self.lifeline.check().map_err(|problem| ConfigError::of_key("lifeline", problem))?;
        #[cfg(feature = "wolfpack")]
        self.wolfpack.check().map_err(|problem| ConfigError::of_key("wolfpack", problem))?;
        self.admin.check().map_err(|error| ConfigError::of_key("admin.listen", error.to_string()))
    }
}

/// The `[drain]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DrainSettings {
    /// How long to go on serving after readiness has failed, for load balancers to notice.
    #[serde(with = "humantime_serde")]
    pub delay: Duration,
    /// How long clients then get to go.
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
}

impl Default for DrainSettings {
    fn default() -> Self {
        Self { delay: Duration::ZERO, timeout: Duration::from_secs(20) }
    }
}

/// The `[tracing]` settings.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TracingSettings {
    /// Where the `waypost` program sends traces, by OTLP over HTTP. It sends none if this is absent.
    pub endpoint: Option<String>,
    /// The share of messages that are traced. If absent, 0.001 with an endpoint and 0 without.
    pub sample_ratio: Option<f64>,
}

impl TracingSettings {
    pub(crate) fn ratio(&self) -> f64 {
        self.sample_ratio.unwrap_or(if self.endpoint.is_some() { 0.001 } else { 0.0 })
    }
}

/// The `[log]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LogSettings {
    /// The least severe of Waypost's events to write. Its dependencies log only warnings and errors.
    pub level: LogLevel,
    /// How lines are written.
    pub format: LogFormat,
}

impl Default for LogSettings {
    fn default() -> Self {
        Self { level: LogLevel::Info, format: LogFormat::Text }
    }
}

/// How much is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogLevel {
    /// Faults of the node.
    Error,
    /// Also faults that it works around.
    Warn,
    /// Also dropped clients and changes in the cluster.
    Info,
    /// Also details for developers.
    Debug,
}

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogFormat {
    /// For people.
    Text,
    /// One JSON object a line.
    Json,
}

fn is_timeout(duration: Duration) -> bool {
    (Duration::from_millis(10)..=Duration::from_secs(365 * 24 * 3600)).contains(&duration)
}

const TIMEOUT_RANGE: &str = "must be from 10ms to a year";
