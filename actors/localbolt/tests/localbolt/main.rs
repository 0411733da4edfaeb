//! The protocol on a real runtime, with a paused clock.

mod rendezvous;
