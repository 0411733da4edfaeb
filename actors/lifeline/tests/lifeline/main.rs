//! The crate through its public API, on sled. The binary's tests add sockets, processes and JavaScript.

mod endpoint;
mod formats;
mod groups;
mod links;
mod relay;
mod support;
