//! The OpenFile transport protocol for Waypost.
//!
//! [`server`] is the relay, which logs and forwards a session's ops, and the signaling server
//! through which the peers of a mesh find each other. Ops are opaque to both. `transport`, behind the
//! Cargo feature of that name, is the peer's side.

mod hlc;
pub mod server;
#[cfg(feature = "transport")]
pub mod transport;

const PROTOCOL: &str = "openfile";
