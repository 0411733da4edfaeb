//! The device and its formats, without a network.

mod conformance;
mod convergence;
mod device;
mod formats;
mod limits;
mod support;
