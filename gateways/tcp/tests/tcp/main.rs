//! PeerNet nodes against each other, a hand-driven peer and Erlang.

mod bad_input;
mod calls;
mod conformance;
mod discovery;
mod hub;
mod interop;
mod limits;
mod raw;
mod sessions;
mod support;
