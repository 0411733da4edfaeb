//! The gateway over real sockets, in front of an echo room.

mod admin;
mod admission;
mod autobahn;
mod support;
mod tls;
mod websocket;
