//! Relay and rendezvous nodes for peer-to-peer protocols, to embed in a Tokio or actix program.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), waypost::NodeError> {
//! # let dir = tempfile::tempdir().unwrap();
//! let node = waypost::Node::builder().data_dir(dir.path()).listen(([127, 0, 0, 1], 0)).start().await?;
//! println!("clients connect to {}", node.url().unwrap_or_default());
//! node.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! The library installs no logger and no signal handler. Each protocol is a Cargo feature.

mod assembly;
mod backup;
pub mod config;
mod error;
mod node;
mod protocols;

#[cfg(feature = "localbolt")]
pub use waypost_localbolt as localbolt;
#[cfg(feature = "openfile")]
pub use waypost_openfile as openfile;
pub use waypost_runtime as runtime;
pub use waypost_web as web;
#[cfg(feature = "webrtc")]
pub use waypost_webrtc as webrtc;

pub use self::backup::Backup;
pub use self::config::Config;
pub use self::error::NodeError;
pub use self::node::{Node, NodeBuilder};
#[allow(unused_imports, unreachable_pub, reason = "empty when no protocol is compiled in")]
pub use self::protocols::exports::*;
