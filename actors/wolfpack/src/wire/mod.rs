//! The messages of `/wolfpack/sync/1.0.0`, in both dialects.
//!
//! A stream carries one request and one response. Each is one JSON value, ended by closing the stream's
//! write half.

mod dialect;
mod encrypted;

use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::dialect::Dialect;
use self::dialect::Tagged;
pub use self::encrypted::EncryptedEvent;
pub(crate) use self::encrypted::Hint;
use crate::{Error, JoinOutcome, JoinRequest, VectorClock};

/// The libp2p protocol id.
pub const PROTOCOL: &str = "/wolfpack/sync/1.0.0";
/// The protocol version that libp2p's identify announces.
pub const IDENTIFY_VERSION: &str = "/wolfpack/id/1.0.0";

/// What one device asks of another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Asks who the device is and what it holds.
    GetClock,
    /// Asks for a page of the events above a clock.
    GetEvents(VectorClock),
    /// Hands over events.
    PushEvents(Vec<EncryptedEvent>),
    /// Hands over a tab without an event.
    SendTab(SentTab),
    /// Asks to join the open pairing session.
    JoinPairing(JoinRequest),
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// Answers `GetClock`.
    Clock(ClockReply),
    /// Answers `GetEvents`. An empty list means that nothing is left.
    Events(Vec<EncryptedEvent>),
    /// Answers `PushEvents` with the length of its list, once the events are on disk.
    Ack(u64),
    /// Answers `SendTab`.
    TabReceived,
    /// Answers `JoinPairing`.
    PairingResult(JoinOutcome),
    /// Refuses a request, with the reason.
    Error(String),
}

/// The fields of [`Request::SendTab`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SentTab {
    /// The page's address.
    pub url: String,
    /// The page's title.
    pub title: Option<String>,
    /// The id that the sender claims.
    pub from_device: String,
}

/// The fields of [`Response::Clock`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockReply {
    /// The frontier: for each device, the highest `n` such that events 1 to `n` are all held.
    pub clock: VectorClock,
    /// The id that the answering device claims.
    pub device_id: String,
    /// Its name.
    pub device_name: String,
}

impl Request {
    /// The request as it is sent.
    pub fn encode(&self, dialect: Dialect) -> Vec<u8> {
        match self {
            Self::GetClock => dialect.bare("GetClock"),
            Self::GetEvents(clock) => dialect.tagged("GetEvents", &json!({ "clock": clock })),
            Self::PushEvents(events) => encrypted::encode(dialect, "PushEvents", events),
            Self::SendTab(tab) => dialect.tagged("SendTab", tab),
            Self::JoinPairing(join) => dialect.tagged("JoinPairing", join),
        }
    }

    /// Reads a request. The dialect is `None` when the message is of neither.
    pub fn decode(message: &[u8]) -> (Option<Dialect>, Result<Self, Error>) {
        match Tagged::read(message) {
            Ok(tagged) => (Some(tagged.dialect), Self::from_tagged(&tagged)),
            Err(error) => (None, Err(error)),
        }
    }

    fn from_tagged(tagged: &Tagged) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Since {
            clock: VectorClock,
        }
        match tagged.kind.as_str() {
            "GetClock" => tagged.no_fields().map(|()| Self::GetClock),
            "GetEvents" => tagged.fields().map(|Since { clock }| Self::GetEvents(clock)),
            "PushEvents" => encrypted::decode(tagged).map(Self::PushEvents),
            "SendTab" => tagged.fields().map(Self::SendTab),
            "JoinPairing" => tagged.fields().map(Self::JoinPairing),
            _ => Err(Error::malformed("unknown request type")),
        }
    }
}

impl Response {
    /// The response as it is sent.
    pub fn encode(&self, dialect: Dialect) -> Vec<u8> {
        match self {
            Self::Clock(reply) => dialect.tagged("Clock", reply),
            Self::Events(events) => encrypted::encode(dialect, "Events", events),
            Self::Ack(count) => dialect.tagged("Ack", &json!({ "count": count })),
            Self::TabReceived => dialect.bare("TabReceived"),
            Self::PairingResult(outcome) => dialect.tagged("PairingResult", outcome),
            Self::Error(message) => dialect.tagged("Error", &json!({ "message": message })),
        }
    }

    /// Reads a response in either dialect.
    pub fn decode(message: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Ack {
            count: u64,
        }
        #[derive(Deserialize)]
        struct Refusal {
            message: String,
        }
        let tagged = Tagged::read(message)?;
        match tagged.kind.as_str() {
            "Clock" => tagged.fields().map(Self::Clock),
            "Events" => encrypted::decode(&tagged).map(Self::Events),
            "Ack" => tagged.fields().map(|Ack { count }| Self::Ack(count)),
            "TabReceived" => tagged.no_fields().map(|()| Self::TabReceived),
            "PairingResult" => tagged.fields().map(Self::PairingResult),
            "Error" => tagged.fields().map(|Refusal { message }| Self::Error(message)),
            _ => Err(Error::malformed("unknown response type")),
        }
    }
}
