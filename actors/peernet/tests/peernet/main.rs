//! Terms, conversions and files. Sessions are tested over sockets, in `waypost-tcp`.

mod conversions;
mod files;
mod hostile;
mod terms;
