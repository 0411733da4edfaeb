//! Lifeline Mesh: signed, end-to-end encrypted messages that wait out a broken network.
//!
//! - [`Identity`] seals and opens [`Message`]s and remembers nothing.
//! - [`Endpoint`] adds what must be remembered: contacts, the replay guard, groups, an inbox and an outbox.
//! - [`Relay`] holds messages for absent recipients and exchanges them with other relays.
//! - [`Client`] talks to a relay, and a [`Courier`] feeds an endpoint from it.
//! - [`Message::to_chunks`], [`Reassembler`] and [`pasted`] serve QR codes, SMS, radio and the clipboard.
//!
//! ```
//! use std::sync::Arc;
//!
//! use waypost_lifeline::{Client, DEFAULT_TTL, Event, Identity, Payload, Relay, RelaySettings};
//! use waypost_runtime::Runtime;
//! use waypost_runtime::store::MemoryStore;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let settings = RelaySettings::default();
//! let runtime = Runtime::builder().rooms(Relay::rooms(&settings)).start(Arc::new(MemoryStore::default()))?;
//! let relay = Relay::start(&runtime, settings)?;
//! // A relay dials itself in-process; `waypost_web::Dialer` dials one over the network.
//! let mut client = Client::connect(&relay, "ws://localhost/mesh").await?;
//!
//! let (alice, bob, now) = (Identity::generate(), Identity::generate(), runtime.env().unix_millis());
//! client.send(&alice.seal(&bob.box_key(), &Payload::text("The bridge is open")?, now, DEFAULT_TTL)?).await?;
//!
//! client.collect(&bob).await?;
//! let Event::Message(message) = client.next().await? else { panic!("the mailbox holds a message") };
//! assert_eq!(bob.open(&message, now)?.content(), "The bridge is open");
//! client.ack(bob.box_key(), &[message.hold_key()]).await?;
//! runtime.shutdown().await;
//! # Ok(()) }
//! ```

mod backup;
mod chunk;
mod client;
#[cfg(test)]
mod conformance;
mod courier;
mod crypto;
mod direct;
mod endpoint;
mod error;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod group;
mod identity;
mod ids;
mod json;
mod message;
pub mod pasted;
mod payload;
mod refusal;
mod relay;

pub use crate::backup::Kdf;
pub use crate::chunk::{ChunkSize, Reassembler};
pub use crate::client::{Client, Event, Receipt};
pub use crate::courier::Courier;
pub use crate::direct::DEFAULT_TTL;
pub use crate::endpoint::{Contact, Endpoint, EndpointOptions, GroupInfo, GroupUpdate, Queued, Received};
pub use crate::error::Error;
pub use crate::identity::{Card, Identity};
pub use crate::ids::{BoxKey, Fingerprint, GroupId, HoldKey, MessageId, SignKey};
pub use crate::message::{Address, MAX_MESSAGE_BYTES, Message};
pub use crate::payload::{Location, Payload, Report, Resource, Urgency};
pub use crate::refusal::{Reason, Refusal};
pub use crate::relay::{Relay, RelaySettings};

/// The name of the supervision tree, and the `protocol` label of the metrics.
const PROTOCOL: &str = "lifeline";
