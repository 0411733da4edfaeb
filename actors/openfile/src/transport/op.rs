//! Ops, which a transport carries without reading, and what the caller says about them.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Error, canonicalize};

/// A signed op: one JSON object on one line. Clones share the text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Op(Arc<str>);

impl Op {
    /// The canonical form of a JSON object.
    pub fn new(json: &str) -> Result<Self, Error> {
        Self::received(&canonicalize(json)?)
            .ok_or_else(|| Error::InvalidJson("an op must be a JSON object".into()))
    }

    /// The op's text. That of a received op is its sender's own, canonical or not.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `raw` is valid JSON, where a line ending can only be spacing.
    pub(super) fn received(raw: &str) -> Option<Self> {
        raw.starts_with('{').then(|| Self(raw.replace(['\r', '\n'], " ").into()))
    }
}

impl fmt::Display for Op {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// What names an op.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct OpId {
    /// The author's public key.
    pub author: String,
    /// The op's number among its author's.
    pub seq: u64,
}

/// An op that a receiver would not apply.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejection {
    /// The op.
    pub op_id: OpId,
    /// Why.
    pub reason: RejectionReason,
}

impl Rejection {
    /// The rejection of one op.
    pub fn new(op_id: OpId, reason: RejectionReason) -> Self {
        Self { op_id, reason }
    }
}

/// Why an op was rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RejectionReason {
    /// Its signature does not verify. This is never sent, as it would help a forger.
    InvalidSignature,
    /// Its author may not do that in this session.
    UntrustedAuthor,
    /// It is malformed.
    InvalidOp,
    /// It breaks the rules of the game.
    IllegalMove,
    /// It is older than what the session still keeps.
    BelowWatermark,
    /// A reason that this version does not know.
    #[serde(other)]
    Other,
}

impl fmt::Display for RejectionReason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
