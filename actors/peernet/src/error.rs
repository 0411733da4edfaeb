//! What can go wrong, and the one mapping from a closed connection to its metric label.

use crate::{PublicKey, Term, TermError};

/// Why a PeerNet operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key is not in this node's trust list.
    #[error("{0} is not trusted")]
    Untrusted(PublicKey),
    /// There is no session with the peer.
    #[error("the peer is not connected")]
    NotConnected,
    /// The connection ended, or never became a session.
    #[error(transparent)]
    Closed(#[from] CloseReason),
    /// No answer came in time. The peer may still run the call.
    #[error("the peer did not answer in time")]
    Timeout,
    /// The peer exposes no handle of that name.
    #[error("no_such_handle: the peer has no handle of that name")]
    NoSuchHandle,
    /// The handle's access check refused this node's key.
    #[error("forbidden: the handle refuses this key")]
    Forbidden,
    /// The handler panicked, raised, threw or exited, with this reason.
    #[error("handler_crash: {0:?}")]
    HandlerCrash(Term),
    /// The peer has too many calls in flight and did not run this one.
    #[error("busy: the peer has too many calls in flight")]
    Busy,
    /// The peer answered with some other error.
    #[error("the peer answered with an error: {0:?}")]
    Remote(Term),
    /// The message does not fit one frame, and was not sent.
    #[error("the message does not fit PeerNet's 1 MiB frame")]
    TooLarge,
    /// A name or value cannot be a term.
    #[error(transparent)]
    Term(#[from] TermError),
    /// A key, file, label or setting is unusable.
    #[error("{0}")]
    Invalid(String),
    /// Dialing, or reading or writing stored state, failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

macro_rules! close_reasons {
    ($($name:ident, $label:literal, $text:literal;)*) => {
        /// Why a connection ended.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
        #[non_exhaustive]
        pub enum CloseReason {
            $(#[doc = concat!("`", $label, "`: ", $text, ".")] #[error($text)] $name,)*
        }

        impl CloseReason {
            /// The reason's name in metrics.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }
        }
    };
}

close_reasons! {
    PeerClosed, "peer_closed", "the peer closed the connection";
    Local, "local", "this node closed the connection";
    Refused, "refused", "the peer hung up after the handshake, as it does when it does not trust this node's key";
    Replaced, "replaced", "another connection with the same peer took over";
    Revoked, "revoked", "the peer's key was removed from the trust list";
    Untrusted, "untrusted", "the peer's key is not trusted";
    WrongPeer, "wrong_peer", "the peer's key is not the one that was dialed";
    BadHandshake, "bad_handshake", "the peer's handshake is not PeerNet's";
    HandshakeTimeout, "handshake_timeout", "the handshake did not finish in time";
    TooManyHandshakes, "too_many_handshakes", "newer handshakes needed the room";
    BadTag, "bad_tag", "a frame was altered, replayed or out of order";
    Oversized, "oversized", "a frame was over the size limit";
    BadTerm, "bad_term", "a frame held a malformed or excessive term";
    BadEnvelope, "bad_envelope", "a frame held a term that is not a PeerNet message";
    Unresponsive, "unresponsive", "the peer did not answer a ping";
    CounterExhausted, "counter_exhausted", "the frame counter ran out";
    Crashed, "crashed", "the connection's actor stopped unexpectedly";
}
