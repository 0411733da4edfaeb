//! Tests of the `waypost` binary, as real processes with real sockets.

#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod backup;
#[cfg(all(feature = "cluster", feature = "localbolt", feature = "openfile"))]
mod cluster;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod config;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod conformance;
#[cfg(all(feature = "cluster", feature = "localbolt", feature = "openfile"))]
mod dashboard;
#[cfg(all(feature = "cluster", feature = "lifeline", feature = "localbolt", feature = "openfile"))]
mod deploy;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod durability;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod embedding;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod formats;
#[cfg(all(feature = "webrtc", feature = "lifeline", feature = "peernet", feature = "wolfpack"))]
mod kills;
#[cfg(feature = "lifeline")]
mod lifeline;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod limits;
#[cfg(feature = "peernet")]
mod peernet;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod serve;
#[cfg(all(feature = "localbolt", feature = "openfile"))]
mod support;
#[cfg(feature = "webrtc")]
mod webrtc;
#[cfg(feature = "wolfpack")]
mod wolfpack;

const WAYPOST: &str = env!("CARGO_BIN_EXE_waypost");
