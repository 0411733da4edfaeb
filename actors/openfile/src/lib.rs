//! The OpenFile transport protocol for Waypost.
//!
//! [`server`] is the relay, which logs and forwards a session's ops, and the signaling server
//! through which the peers of a mesh find each other. Ops are opaque to both.

mod hlc;
pub mod server;

const PROTOCOL: &str = "openfile";
