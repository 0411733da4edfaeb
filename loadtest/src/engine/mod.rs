//! What runs on a generator thread, whatever the protocol.
//!
//! A room's clients all live on one thread, so they share a [`Ledger`](ledger::Ledger) without locks. A
//! *lane* is one workload's rooms on one thread, with a pacer that says when to send. A scenario sees
//! only its client's [`Seat`].

mod alarm;
mod lane;
mod ledger;
mod letter;
mod pacer;
mod seat;
mod tally;
mod thread;

pub(crate) use self::lane::Setup;
pub(crate) use self::ledger::matches;
pub(crate) use self::letter::stamp;
pub use self::letter::{Letter, Place};
pub(crate) use self::seat::Seat;
pub(crate) use self::tally::Tally;
pub(crate) use self::thread::{Generator, Order};
