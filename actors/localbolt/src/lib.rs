//! The LocalBolt protocol for Waypost.
//!
//! [`rendezvous`] is the server through which devices on one network find each other and exchange
//! WebRTC signals. `peer`, behind the Cargo feature of that name, is such a device: it sends and
//! receives files.

mod code;
#[cfg(feature = "peer")]
pub mod peer;
pub mod rendezvous;

pub use self::code::{InvalidPeerCode, PeerCode};

const PROTOCOL: &str = "localbolt";
