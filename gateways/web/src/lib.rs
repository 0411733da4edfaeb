//! The HTTP and WebSocket gateway of Waypost. It holds no protocol rule.
//!
//! - [`WebServer`] serves [`Routes`] to WebSocket clients, with an actor that owns each socket.
//! - `Mount`, with the feature `mount`, serves them from a host's own actix-web `App`.
//! - [`Dialer`] connects to WebSocket servers.
//! - [`admin`] serves health checks, metrics and the operator's API.

mod access;
pub mod admin;
mod admission;
mod codec;
mod connection;
mod dial;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod handshake;
#[cfg(feature = "mount")]
mod mount;
mod routes;
mod server;
mod settings;
mod stream;
mod tls;

pub use self::access::AccessSettings;
pub use self::dial::Dialer;
#[cfg(feature = "mount")]
pub use self::mount::Mount;
pub use self::routes::Routes;
pub use self::server::{Serving, WebServer};
pub use self::settings::{Network, WebSettings};
pub use self::tls::TlsSettings;
