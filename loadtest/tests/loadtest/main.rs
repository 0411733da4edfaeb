//! The load tester against real nodes, some of them behind a proxy that is faulty on purpose.

mod checks;
mod program;
mod proxy;
mod reports;
mod scenarios;
mod servers;
mod support;
