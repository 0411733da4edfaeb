//! The libp2p gateway: TCP with Noise and Yamux, QUIC, identify, mDNS and Kademlia.
//!
//! [`WolfpackNode`] is a Wolfpack device on that network. [`Endpoint`] is the peer underneath it, which
//! carries requests and responses without reading them.
//!
//! ```no_run
//! use waypost_libp2p::{NetworkOptions, WolfpackNode};
//! use waypost_wolfpack::{DeviceOptions, Event, PrefValue};
//!
//! # async fn example(runtime: &waypost_runtime::Runtime) -> Result<(), Box<dyn std::error::Error>> {
//! # let store = std::sync::Arc::new(waypost_runtime::store::MemoryStore::default());
//! let keys = std::path::Path::new("data/wolfpack");
//! let node = WolfpackNode::start(runtime, store, keys, DeviceOptions::default(), NetworkOptions::default()).await?;
//! let mut changes = node.device().subscribe().await?;
//! node.device().emit([Event::PrefSet { key: "browser.startup.page".into(), value: PrefValue::Int(3) }]).await?;
//! println!("{:?}", changes.next().await?);
//! # Ok(())
//! # }
//! ```

mod address;
mod codec;
mod driver;
mod endpoint;
mod muxer;
mod options;
mod swarm;
mod wolfpack;

pub use codec::{Cut, Message};
pub use endpoint::{Endpoint, Incoming, Service};
pub use libp2p::{Multiaddr, PeerId};
pub use options::NetworkOptions;
pub use wolfpack::WolfpackNode;

/// Why the gateway could not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings cannot work.
    #[error("{0}")]
    Invalid(String),
    /// A socket or key file could not be set up.
    #[error("{0}")]
    Start(String),
    /// No connection came about.
    #[error("cannot connect: {0}")]
    Dial(String),
    /// A request got no response.
    #[error("{0}")]
    Request(String),
    /// A response was longer than this many bytes.
    #[error("the response is longer than {0} bytes")]
    TooLarge(usize),
    /// The endpoint's task has ended.
    #[error("the libp2p endpoint has stopped")]
    Stopped,
    /// The device could not start.
    #[error(transparent)]
    Device(#[from] waypost_wolfpack::Error),
}
