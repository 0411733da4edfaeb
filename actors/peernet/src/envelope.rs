//! The five messages of a session, and the results that a reply can carry.

use bytes::Bytes;

use crate::term::{VERSION, put_atom, put_tuple_header};
use crate::{CloseReason, Error, Term};

#[derive(Debug, PartialEq)]
pub(crate) enum Envelope {
    Request(Request),
    Reply { id: Term, result: Term },
    Ping(Term),
    Pong(Term),
}

/// A `call`, or a `send` if it has no id.
#[derive(Debug, PartialEq)]
pub(crate) struct Request {
    /// Any term: it is returned as it came.
    pub(crate) id: Option<Term>,
    /// An atom.
    pub(crate) handle: Term,
    pub(crate) args: Term,
}

impl Envelope {
    pub(crate) fn parse(plaintext: Bytes) -> Result<Self, CloseReason> {
        let term = Term::from_bytes(plaintext).map_err(|_| CloseReason::BadTerm)?;
        Self::from_term(&term).ok_or(CloseReason::BadEnvelope)
    }

    fn from_term(term: &Term) -> Option<Self> {
        let request = |id, handle: Term, args| {
            handle.as_atom().is_some().then(|| Self::Request(Request { id, handle, args }))
        };
        if let Some([tag, id, handle, args]) = term.as_tuple() {
            return request(Some(id), handle, args).filter(|_| tag.as_atom().as_deref() == Some("call"));
        }
        if let Some([tag, first, second]) = term.as_tuple() {
            return match &*tag.as_atom()? {
                "reply" => Some(Self::Reply { id: first, result: second }),
                "send" => request(None, first, second),
                _ => None,
            };
        }
        let [tag, nonce] = term.as_tuple()?;
        nonce.as_binary()?;
        match &*tag.as_atom()? {
            "ping" => Some(Self::Ping(nonce)),
            "pong" => Some(Self::Pong(nonce)),
            _ => None,
        }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        self.with_fields(|tag, fields| {
            // With room for the cipher's tag, so that a large frame is not moved to append it.
            out.reserve(encoded_len(tag, fields) + crate::cipher::TAG_LEN);
            out.push(VERSION);
            put_tuple_header(out, 1 + fields.len());
            put_atom(out, tag);
            fields.iter().for_each(|field| out.extend_from_slice(field.encoded()));
        });
    }

    pub(crate) fn encoded_len(&self) -> usize {
        self.with_fields(encoded_len)
    }

    fn with_fields<T>(&self, visit: impl FnOnce(&str, &[&Term]) -> T) -> T {
        match self {
            Self::Request(Request { id: Some(id), handle, args }) => visit("call", &[id, handle, args]),
            Self::Request(Request { id: None, handle, args }) => visit("send", &[handle, args]),
            Self::Reply { id, result } => visit("reply", &[id, result]),
            Self::Ping(nonce) => visit("ping", &[nonce]),
            Self::Pong(nonce) => visit("pong", &[nonce]),
        }
    }
}

fn encoded_len(tag: &str, fields: &[&Term]) -> usize {
    5 + tag.len() + fields.iter().map(|field| field.encoded().len()).sum::<usize>()
}

/// The bytes of calls that one side leaves unanswered, and that the other will queue without pausing.
/// Because the two agree, nodes that flood each other with calls cannot both stop reading.
pub(crate) const WINDOW: usize = 4 << 20;

impl Request {
    /// Its share of [`WINDOW`]. The floor makes that a limit of 1,024 requests too.
    pub(crate) fn weight(&self) -> usize {
        (self.id.as_ref().map_or(0, |id| id.encoded().len()) + self.args.encoded().len()).max(WINDOW / 1024)
    }
}

/// Why a call has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Failure {
    NoSuchHandle,
    Forbidden,
    Panic,
    HandlerTimeout,
    Busy,
    ReplyTooLarge,
}

impl Failure {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::NoSuchHandle => "no_such_handle",
            Self::Forbidden => "forbidden",
            Self::Panic => "handler_panic",
            Self::HandlerTimeout => "handler_timeout",
            Self::Busy => "busy",
            Self::ReplyTooLarge => "reply_too_large",
        }
    }
}

/// The third field of a reply. Reasons of our own are binaries: an unknown atom would cost the connection.
pub(crate) fn wrap_result(outcome: Result<Term, Failure>) -> Term {
    let failure = match outcome {
        Ok(value) => return Term::tagged("ok", value),
        Err(failure) => failure,
    };
    let reason = match failure {
        Failure::NoSuchHandle | Failure::Forbidden => Term::known_atom(failure.label()),
        Failure::Panic | Failure::HandlerTimeout => {
            Term::tagged("handler_crash", Term::tagged("exit", failure.label().into()))
        }
        Failure::Busy | Failure::ReplyTooLarge => failure.label().into(),
    };
    Term::tagged("error", reason)
}

pub(crate) fn unwrap_result(result: Term) -> Result<Term, Error> {
    let reason = match result.as_tuple() {
        Some([tag, value]) if tag.as_atom().as_deref() == Some("ok") => return Ok(value),
        Some([tag, reason]) if tag.as_atom().as_deref() == Some("error") => reason,
        _ => return Err(Error::Remote(result)),
    };
    Err(match (reason.as_atom().as_deref(), reason.as_binary(), reason.as_tuple()) {
        (Some("no_such_handle"), ..) => Error::NoSuchHandle,
        (Some("forbidden"), ..) => Error::Forbidden,
        (_, Some(b"busy"), _) => Error::Busy,
        (.., Some([tag, why])) if tag.as_atom().as_deref() == Some("handler_crash") => {
            Error::HandlerCrash(why)
        }
        _ => Error::Remote(reason.clone()),
    })
}
