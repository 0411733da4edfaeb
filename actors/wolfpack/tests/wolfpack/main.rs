//! The device and its formats, without a network.

mod convergence;
mod device;
mod formats;
mod support;
mod vectors;
