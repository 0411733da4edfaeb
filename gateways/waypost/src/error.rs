//! Why a node did not start.

use waypost_runtime::store::StoreError;

use crate::config::ConfigError;

/// Why a node did not start. Each message is one line that says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// A setting is wrong.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The data directory cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The cluster cannot be joined.
    #[cfg(feature = "cluster")]
    #[error(transparent)]
    Cluster(#[from] waypost_runtime::cluster::ClusterError),
    /// A listener, a file or a thread could not be had.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// A protocol could not start.
    #[error(transparent)]
    Service(Box<dyn std::error::Error + Send + Sync>),
}
