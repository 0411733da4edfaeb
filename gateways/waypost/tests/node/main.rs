//! Tests of the `waypost` binary, as real processes with real sockets.

#[cfg(feature = "lifeline")]
mod lifeline;
#[cfg(feature = "peernet")]
mod peernet;
#[cfg(feature = "webrtc")]
mod webrtc;
#[cfg(feature = "wolfpack")]
mod wolfpack;

#[allow(dead_code)]
const WAYPOST: &str = env!("CARGO_BIN_EXE_waypost");
