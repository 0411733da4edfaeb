//! Wolfpack devices on real sockets.

mod discovery;
mod interop;
mod limits;
mod pairing;
mod strangers;
mod support;
mod sync;
