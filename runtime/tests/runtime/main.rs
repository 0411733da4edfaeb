//! The runtime through its public API, on a paused clock.

mod logs;
mod rooms;
mod sled;
mod supervision;
mod support;
