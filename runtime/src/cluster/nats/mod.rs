//! The cluster's engine: NATS JetStream.

mod api;
mod connect;
mod engine;
mod logs;
mod settings;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use prost::Message as _;
use serde::Serialize;
use serde::de::IgnoredAny;
use tokio::time::Instant;

use self::api::{Api, ApiError, LONG_PATIENCE};
use self::logs::Nats;
pub use self::settings::{ClusterSettings, NatsUrl};
use self::streams::Info;
pub use self::streams::StreamReport;
use super::NodeReport;
use super::engine::Engine;
use super::liveness::Beat;
use super::view::View;
use crate::store::{LogStore, StoreError};
use crate::{Env, NodeId, Runtime, RuntimeBuilder};

/// A connection to a cluster's engine, for an operator's tools. It does not make this process a node.
pub struct Cluster(Arc<Nats>);

/// Why a cluster cannot be used. Each message says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClusterError {
    /// NATS cannot be reached, or does not answer.
    #[error("{0}")]
    Unreachable(String),
    /// A server or a stream is set up in a way that could lose data.
    #[error("{0}")]
    Unsafe(String),
    /// A stream does not exist. A node never creates one, as that would hide its loss.
    #[error(
        "the NATS stream {0} does not exist; for a new cluster run `waypost cluster init`, otherwise restore it from a backup"
    )]
    MissingStream(String),
    /// What is stored cannot be read or written.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file or a thread could not be had.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// A cluster at one moment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// How often the view has changed.
    pub epoch: u64,
    /// The nodes in the view.
    pub nodes: Vec<NodeReport>,
    /// The version of the NATS server that answered.
    pub nats_version: String,
    /// The streams.
    pub streams: Vec<StreamReport>,
}

impl Cluster {
    /// Creates the streams, or brings existing ones to safe settings and `max_size`. It keeps all data.
    pub async fn init(settings: &ClusterSettings) -> Result<Self, ClusterError> {
        let api = open_api(settings).await?;
        let mut existing = Vec::new();
        for name in streams::names() {
            existing.push(match read_stream(&api, name).await {
                Err(ClusterError::MissingStream(_)) => None,
                found => Some(found?),
            });
        }
        if existing.iter().flatten().any(|info| !info.is_unused())
            && let Some((name, _)) = streams::names().zip(&existing).find(|(_, info)| info.is_none())
        {
            return Err(ClusterError::Unsafe(format!(
                "the stream {name} is missing from a cluster that has been used; restore it, or delete the other streams to start afresh"
            )));
        }
        let present = existing[0]
            .as_ref()
            .map(|info| info.report().max_bytes.saturating_mul(streams::LOGS.len() as u64));
        let max_size = settings.max_size.or(present.map(ByteSize)).unwrap_or(ByteSize::gib(4));
        let fresh = hex::encode(Env::default().random::<8>());
        for (name, info) in streams::names().zip(&existing) {
            let (verb, identity) =
                info.as_ref().map_or(("CREATE", &*fresh), |info| ("UPDATE", info.identity()));
            let (verb, config) =
                (format!("STREAM.{verb}.{name}"), streams::config(name, max_size.0, identity));
            // Servers that have only just met report too few peers for a while.
            let is_early =
                |error: &ApiError| error.code() == Some(10005) && !error.to_string().contains("insufficient");
            let created =
                patiently(|| api.call::<IgnoredAny>(&verb, config.clone(), LONG_PATIENCE), is_early).await;
            created.map_err(|error| {
                ClusterError::Unsafe(format!(
                    "cannot set up the stream {name}: {error}; Waypost needs three clustered JetStream servers, each with {max_size} free (--max-size)"
                ))
            })?;
        }
        Self::open(api).await
    }

    /// Connects, and checks the servers and the streams.
    pub async fn connect(settings: &ClusterSettings) -> Result<Self, ClusterError> {
        Self::open(open_api(settings).await?).await
    }

    /// The nodes, their shards, and the health of the streams.
    pub async fn status(&self) -> Result<ClusterStatus, ClusterError> {
        let api = &self.0.api;
        let view = self
            .0
            .read_view()
            .await?
            .map(|(_, view)| View::parse(view))
            .transpose()?
            .unwrap_or_else(View::empty);
        let (mut nodes, mut streams) = (Vec::new(), Vec::new());
        for node in &view.nodes {
            let beat = api
                .last(streams::BUCKET, &engine::beat_subject(node.id()))
                .await
                .map_err(StoreError::from)?;
            nodes.push(NodeReport::new(
                &view,
                node,
                beat.and_then(|(_, beat)| Beat::decode(beat).ok()).as_ref(),
            ));
        }
        for name in streams::names() {
            streams.push(read_stream(api, name).await?.report());
        }
        Ok(ClusterStatus {
            epoch: view.epoch,
            nodes,
            nats_version: api.client.server_info().version,
            streams,
        })
    }

    /// The rooms' logs. Its calls wait out an outage, however long.
    pub fn logs(&self) -> Arc<dyn LogStore> {
        self.0.clone()
    }

    async fn open(api: Api) -> Result<Self, ClusterError> {
        let mut identities = Vec::new();
        for name in streams::names() {
            let info = read_stream(&api, name).await?;
            info.check(name)?;
            identities.push(info.identity().to_owned());
        }
        Ok(Self(Arc::new(Nats { api, is_nearly_full: Default::default(), identities })))
    }
}

impl RuntimeBuilder {
    /// Starts a node of a cluster, and returns once it is in the view.
    pub async fn start_in_cluster(self, settings: &ClusterSettings) -> Result<Runtime, ClusterError> {
        let (workers, owned) = (self.start_workers()?, settings.clone());
        // The connection's task then lives on the control thread, beside the heartbeats.
        let connected = workers.control.spawn(async move { Cluster::connect(&owned).await }).await;
        let Cluster(engine) = connected.map_err(std::io::Error::other)??;
        if settings.monitors.is_empty() {
            tracing::warn!(
                "cannot check that NATS has `sync_interval: always`; name its monitoring ports in cluster.monitors"
            );
        }
        let id = NodeId(rand::random_range(1..=u64::MAX));
        let runtime = super::start(self, workers, id, settings.name.clone().unwrap_or_default(), engine)?;
        let started = Instant::now();
        while !runtime.core.placement.is_live(id) {
            if started.elapsed() > 2 * STARTUP_PATIENCE {
                runtime.shutdown().await;
                return Err(ClusterError::Unreachable(
                    "cannot join the cluster, as NATS takes no writes; see `waypost cluster status`".into(),
                ));
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(runtime)
    }
}

async fn open_api(settings: &ClusterSettings) -> Result<Api, ClusterError> {
    let client = connect::connect(settings).await?;
    if !client.server_info().jetstream && client.server_info().cluster.is_none() {
        return Err(ClusterError::Unsafe(
            "the NATS server has JetStream turned off; give it a `jetstream` block".into(),
        ));
    }
    Api::new(client).await.map_err(|error| ClusterError::Unreachable(error.to_string()))
}

async fn read_stream(api: &Api, name: &str) -> Result<Info, ClusterError> {
    patiently(|| Info::read(api, name), |_| false).await.map_err(|error| match error.code() {
        Some(ApiError::STREAM_NOT_FOUND) => ClusterError::MissingStream(name.to_owned()),
        _ => ClusterError::Unreachable(format!(
            "cannot read the stream {name}: {error}; at least two of the three NATS servers must be up"
        )),
    })
}

/// Waits out an election, but not an outage.
async fn patiently<T, F: Future<Output = Result<T, ApiError>>>(
    request: impl Fn() -> F,
    is_passing: impl Fn(&ApiError) -> bool,
) -> Result<T, ApiError> {
    const UNAVAILABLE: u32 = 10008;
    let started = Instant::now();
    loop {
        match request().await {
            Err(error)
                if started.elapsed() < STARTUP_PATIENCE
                    && (matches!(error.code(), None | Some(UNAVAILABLE)) || is_passing(&error)) =>
            {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            outcome => return outcome,
        }
    }
}

const STARTUP_PATIENCE: Duration = Duration::from_secs(20);
