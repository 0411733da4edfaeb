//! Starting and stopping a node.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use waypost_runtime::store::{KeyValueStore, LogStore, SledStore};
use waypost_runtime::{Endpoint, NodeEvent, RoomKind, Runtime};
use waypost_web::admin::{AdminServer, AdminServing};
use waypost_web::{Routes, Serving, WebServer};

use crate::assembly::{Assembly, Services};
use crate::{Backup, Config, NodeError, protocols};

/// A running node. It runs until [`shutdown`](Self::shutdown), even if dropped.
pub struct Node {
    runtime: Runtime,
    config: Config,
    routes: Routes,
    backup: Backup,
    web: Option<(String, Serving)>,
    admin: Option<(SocketAddr, AdminServing)>,
    pub(crate) services: Services,
}

/// Describes a [`Node`] to start. It opens no listener unless told to.
#[must_use]
pub struct NodeBuilder {
    config: Config,
    has_listener: bool,
    has_admin: bool,
    store: Option<(Arc<dyn LogStore>, Arc<dyn KeyValueStore>)>,
    rooms: Vec<RoomKind>,
    routes: Vec<(String, Endpoint)>,
}

impl NodeBuilder {
    /// Takes every setting from `config`, and opens both of its listeners as `waypost serve` does.
    pub fn config(self, config: Config) -> Self {
        Self { config, has_listener: true, has_admin: true, ..self }
    }

    /// Changes settings, for instance to turn a protocol on or off or to join a cluster.
    pub fn configure(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    /// Where the node keeps its data.
    pub fn data_dir(self, path: impl Into<PathBuf>) -> Self {
        self.configure(|config| config.data_dir = Some(path.into()))
    }

    /// Opens the public WebSocket listener.
    pub fn listen(self, address: impl Into<SocketAddr>) -> Self {
        Self { has_listener: true, ..self }.configure(|config| config.listen = address.into())
    }

    /// Opens the admin listener.
    pub fn admin_listen(self, address: impl Into<SocketAddr>) -> Self {
        Self { has_admin: true, ..self }.configure(|config| config.admin.listen = address.into())
    }

    /// Uses this store instead of sled in the data directory. In a cluster it holds no room's log.
    pub fn store<S: LogStore + KeyValueStore>(self, store: Arc<S>) -> Self {
        Self { store: Some((store.clone(), store)), ..self }
    }

    /// Registers a kind of room of your own.
    pub fn room(mut self, kind: RoomKind) -> Self {
        self.rooms.push(kind);
        self
    }

    /// Serves an endpoint of your own at `path` and below.
    pub fn route(mut self, path: &str, endpoint: Endpoint) -> Self {
        self.routes.push((path.to_owned(), endpoint));
        self
    }

    /// Starts the node, on threads of its own.
    pub async fn start(self) -> Result<Node, NodeError> {
        let Self { config, has_listener, has_admin, store, rooms, routes: own_routes } = self;
        config.check()?;
        let bind_web = || {
            WebServer::bind(config.listen, &config.web)?.with_tls(&config.tls)?.with_access(&config.access)
        };
        let web = has_listener.then(bind_web).transpose()?;
        let mut admin = has_admin.then(|| AdminServer::bind(&config.admin)).transpose()?;
        let has_data_dir = store.is_none();
        let (logs, values) = match store {
            Some(store) => store,
            None => {
                let store =
                    SledStore::open_when_free(&config.data_dir(), &config.store, LOCK_PATIENCE).await?;
                (store.clone() as _, store as _)
            }
        };

        let mut builder =
            Runtime::builder().settings(config.limits.clone()).rooms(protocols::rooms(&config)).rooms(rooms);
        builder = builder.trace_ratio(config.tracing.ratio());
        if let Some(workers) = config.workers {
            builder = builder.workers(workers.get());
        }
        let (mut routes, mut services) = (Routes::default(), Services::default());
        let runtime = match &config {
            #[cfg(feature = "cluster")]
            Config { cluster, listen, .. } if !cluster.nats.is_empty() => {
                let (mut cluster, port) =
                    (cluster.clone(), web.as_ref().map_or(*listen, WebServer::address).port());
                let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
                cluster.name.get_or_insert_with(|| format!("{host}:{port}"));
                let runtime = builder.start_in_cluster(&cluster).await?;
                services.summary.push(format!(
                    "Node {} of a cluster of {}",
                    runtime.node(),
                    runtime.cluster_nodes().len()
                ));
                runtime
            }
            _ => builder.start(logs)?,
        };

        let backup = Backup::new(&config, runtime.logs(), values.clone());
        if let Some(admin) = admin.as_mut().filter(|_| has_data_dir) {
            // A node on a full disk can still serve what it has.
            match backup.clone().into_api() {
                Ok(api) => admin.extend_api(api),
                Err(error) => tracing::warn!(%error, "this node cannot be backed up while it runs"),
            }
        }
        let served = async {
            let (routes, services) = (&mut routes, &mut services);
            protocols::start(&mut Assembly {
                config: &config,
                runtime: &runtime,
                routes,
                admin: admin.as_mut(),
                values,
                services,
            })
            .await?;
            for (path, endpoint) in own_routes {
                routes.add(&path, endpoint);
            }
            let web = web
                .map(|web| Ok::<_, NodeError>((web.url(), web.serve(&runtime, routes.clone())?)))
                .transpose()?;
            let admin = admin
                .map(|admin| Ok::<_, NodeError>((admin.address(), admin.serve(&runtime)?)))
                .transpose()?;
            Ok((web, admin))
        };
        match served.await {
            Ok((web, admin)) => Ok(Node { runtime, config, routes, backup, web, admin, services }),
            Err(error) => {
                services.stop().await;
                runtime.shutdown().await;
                Err(error)
            }
        }
    }
}

impl Node {
    /// Starts describing a node, with the default settings.
    pub fn builder() -> NodeBuilder {
        let (config, rooms, routes) = Default::default();
        NodeBuilder { config, has_listener: false, has_admin: false, store: None, rooms, routes }
    }

    /// The node's rooms, metrics and supervision trees.
    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// The endpoints that the node serves, by path.
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    /// The same routes, to serve from an actix-web `App` with the node's `[web]` and `[access]` settings.
    #[cfg(feature = "mount")]
    pub fn mount(&self) -> std::io::Result<waypost_web::Mount> {
        waypost_web::Mount::new(&self.runtime, self.routes.clone(), &self.config.web, &self.config.access)
    }

    /// Connections, rooms, drops and restarts, from now on.
    pub fn events(&self) -> impl Stream<Item = NodeEvent> + Send + Unpin + use<> {
        self.runtime.events()
    }

    /// Every metric, in the OpenMetrics text format that Prometheus reads.
    pub fn metrics(&self) -> String {
        self.runtime.render_metrics()
    }

    /// A backup of the running node, and in a cluster of every room.
    pub fn backup(&self) -> Backup {
        self.backup.clone()
    }

    /// The `ws://` or `wss://` URL of the public listener, if it has one.
    pub fn url(&self) -> Option<&str> {
        self.web.as_ref().map(|(url, _)| &**url)
    }

    /// The address of the admin listener, if it has one.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin.as_ref().map(|(address, _)| *address)
    }

    /// A line for people about each thing that the node serves.
    pub fn summary(&self) -> &[String] {
        &self.services.summary
    }

    /// Ends once an operator has asked for a drain through the admin listener, which fails readiness.
    /// Answer it with [`shutdown`](Self::shutdown). Without an admin listener it never ends.
    pub async fn drain_requested(&self) {
        match &self.admin {
            Some((_, admin)) => admin.drain_requested().await,
            None => std::future::pending().await,
        }
    }

    /// Fails readiness, lets pending messages commit, closes clients with 1012, and stops.
    pub async fn shutdown(self) {
        let Self { runtime, config, web, admin, services, .. } = self;
        runtime.fail_readiness();
        tokio::time::sleep(config.drain.delay).await;
        drop(web);
        runtime.drain(config.drain.timeout).await;
        services.stop().await;
        if let Some((_, admin)) = admin {
            admin.stop().await;
        }
        runtime.shutdown().await;
    }
}

/// A node that has just been shut down keeps the directory until its last thread has let go.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
