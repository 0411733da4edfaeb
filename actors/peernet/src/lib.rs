//! PeerNet: mutually authenticated sessions and RPC, compatible with the Elixir `peer_net` library.
//!
//! A [`PeerNet`] node trusts some [`PublicKey`]s, exposes named handles to them and calls theirs, with
//! [`Term`]s as arguments and results. This crate opens no socket: `waypost-tcp` listens, dials and discovers,
//! and its documentation opens with a whole example.

mod cipher;
mod connection;
mod envelope;
mod error;
mod frame;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod handles;
mod handshake;
mod hub;
mod keys;
mod liveness;
mod lobby;
mod metrics;
mod node;
mod options;
mod peernet;
mod peers;
mod session;
mod term;
mod trust;
mod x25519;

pub use self::connection::{Dial, Stream};
pub use self::error::{CloseReason, Error};
pub use self::handles::Access;
pub use self::hub::hub_rooms;
pub use self::keys::{Announce, Identity, PublicKey};
pub use self::options::Options;
pub use self::peernet::{PeerNet, PeerNetBuilder};
pub use self::session::Session;
pub use self::term::{Term, TermError, Value};
pub use self::trust::{TrustedPeer, parse_trust_file};

/// The name of the supervision tree, and the `protocol` label in metrics.
pub const PROTOCOL: &str = "peernet";
