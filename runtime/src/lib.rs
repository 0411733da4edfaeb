//! The Waypost runtime: supervised rooms with durable logs, on one node or many.
//!
//! A protocol supplies two synchronous machines. A [`Gate`] runs for each connection and picks a
//! room; a [`Room`] runs for each key and has members. The runtime supplies mailboxes with
//! back-pressure, supervision, timers, the log, and placement on a cluster. It knows no protocol.
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use waypost_runtime::store::MemoryStore;
//! use waypost_runtime::{Bytes, MemberId, Message, Room, RoomContext, RoomId, RoomKind, Runtime};
//!
//! struct Chat;
//!
//! impl Room for Chat {
//!     fn handle_message(&mut self, cx: &mut RoomContext, _: MemberId, message: Message) {
//!         // The others see it once it is stored.
//!         let _ = cx.publish(message, Bytes::new());
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let chat = RoomKind::new("chat", |_key| Chat).durable(Duration::from_secs(3600));
//! let runtime = Runtime::builder().room(chat).start(Arc::new(MemoryStore::default()))?;
//!
//! let lobby = RoomId::new("chat", "lobby");
//! let (reader, writer) = (runtime.join(&lobby, "").unwrap(), runtime.join(&lobby, "").unwrap());
//! writer.send("hello").await;
//! assert_eq!(reader.recv().await, Ok("hello".into()));
//! runtime.shutdown().await;
//! # Ok(()) }
//! ```

mod backoff;
pub mod backup;
mod channel;
pub mod cluster;
mod env;
mod events;
pub mod files;
mod ids;
mod inspect;
pub mod json;
mod log;
mod message;
mod metrics;
mod room;
mod runtime;
mod session;
mod settings;
pub mod store;
mod supervision;
pub mod text;
mod trace;
mod wire;
mod workers;

pub use bytes::Bytes;

pub use self::backoff::Backoff;
pub use self::channel::{ChannelSpec, DataChannel, Negotiate};
pub use self::env::Env;
pub use self::events::NodeEvent;
pub use self::ids::{MemberId, NodeId, RoomId};
pub use self::inspect::{ConnectionReport, RoomReport};
pub use self::log::{Entry, Mark};
pub use self::message::{Close, Message};
pub use self::metrics::{Counter, DroppedClient, Gauge, Metrics, Timer};
pub use self::room::{LogFull, Presence, Replay, Room, RoomContext, RoomError, RoomKind, RoomUnavailable};
pub use self::runtime::{Runtime, RuntimeBuilder};
pub use self::session::{Endpoint, Gate, GateContext, LocalClient, Outlet, Peer, Permit, Session};
pub use self::settings::{RuntimeSettings, Secret};
pub use self::supervision::{Child, Restart, RoleReport, Supervisor};
pub use self::wire::{Dial, WireReceiver, WireSender};
