//! PeerNet nodes against each other, a hand-driven peer and Erlang.

mod bad_input;
mod calls;
mod discovery;
mod erlang;
mod hub;
mod raw;
mod sessions;
mod support;
mod vectors;
