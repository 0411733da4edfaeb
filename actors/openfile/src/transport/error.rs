//! What can go wrong with a transport.

use waypost_runtime::text::printable;

/// A failure. Its text is safe to print, whatever a peer sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server, or every peer of the mesh, is out of reach.
    #[error("{0}")]
    Unreachable(String),
    /// We were turned away or expelled, with a reason such as `auth-failed` or `log_full`.
    #[error("the session refused us: {0}")]
    Refused(String),
    /// Another connection has joined with our key.
    #[error("another peer has joined the session with our key")]
    Displaced,
    /// The transport was disconnected.
    #[error("the transport is closed")]
    Closed,
    /// The text is not JSON that can be made canonical, or not of the right kind.
    #[error("{0}")]
    InvalidJson(String),
    /// The op is over this many bytes.
    #[error("the op is over the limit of {0} bytes")]
    TooLarge(usize),
    /// The outbound queue is full, and the op was not taken.
    #[error("the outbound queue is full")]
    QueueFull,
    /// The op set has too many authors or gaps to take this id.
    #[error("the op set has too many authors or gaps")]
    OpSetFull,
    /// No snapshot came, for a reason such as `refused`, `timeout` or `peer-gone`.
    #[error("no snapshot: {0}")]
    NoSnapshot(String),
    /// A replay lacked some of its ops, or stopped coming.
    #[error("the relay's replay was incomplete")]
    IncompleteReplay,
}

/// The start of a stranger's text, made safe to print.
pub(super) fn excerpt(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(256)]).into_owned()
}
