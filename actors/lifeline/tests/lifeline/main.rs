//! The crate through its public API, on sled. The binary's tests add sockets, processes and JavaScript.

mod endpoint;
mod formats;
mod groups;
mod limits;
mod links;
mod relay;
mod stored;
mod support;
