//! What two peers tell each other through the rendezvous.

use serde_json::Value;

use super::crypto::PublicKey;
use super::error::excerpt;

/// A step towards a session, or the rendezvous's word that there will be none.
pub(super) enum Signal {
    Accepted,
    Declined(String),
    Offer(Description),
    Answer(Description),
    Candidate(String),
    NotFound,
    Left,
}

/// An offer or answer. The key is `None` if it is missing or malformed.
pub(super) struct Description {
    pub(super) sdp: String,
    pub(super) key: Option<PublicKey>,
}

impl Signal {
    pub(super) fn parse(kind: &str, data: &Value) -> Option<Self> {
        let description = || Description {
            sdp: data[kind]["sdp"]
                .as_str()
                .filter(|sdp| sdp.len() <= MAX_TEXT_BYTES)
                .unwrap_or_default()
                .into(),
            key: data["publicKey"].as_str().and_then(PublicKey::parse),
        };
        Some(match kind {
            "connection_accepted" => Self::Accepted,
            "connection_declined" => Self::Declined(excerpt(data["reason"].as_str().unwrap_or("no reason"))),
            "offer" => Self::Offer(description()),
            "answer" => Self::Answer(description()),
            "ice-candidate" => Self::Candidate(
                data["candidate"].as_str().filter(|line| line.len() <= MAX_TEXT_BYTES)?.into(),
            ),
            _ => return None,
        })
    }
}

const MAX_TEXT_BYTES: usize = 64 * 1024;
