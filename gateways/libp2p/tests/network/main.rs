//! Wolfpack devices on real sockets.

mod discovery;
mod independent;
mod pairing;
mod strangers;
mod support;
mod sync;
