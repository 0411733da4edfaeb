//! The LocalBolt protocol for Waypost.
//!
//! [`rendezvous`] is the server through which devices on one network find each other and exchange
//! WebRTC signals.

mod code;
pub mod rendezvous;

pub use self::code::{InvalidPeerCode, PeerCode};

const PROTOCOL: &str = "localbolt";
