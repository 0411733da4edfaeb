//! What a transport tells its caller.

use std::sync::Weak;

use serde::{Deserialize, Serialize};

use super::machine::Shared;
use super::{Discrepancy, Error, Op, OpSetSummary, Rejection, canonicalize};

/// Something that happened. Names and keys are as other peers stated them.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The state has changed.
    State(State),
    /// A peer has sent an op.
    Op(Op),
    /// An op from the relay's log, in log order. Live ops may come in between.
    Replayed(Op),
    /// A snapshot that was fetched to catch up.
    Snapshot(Snapshot),
    /// A catch-up has ended.
    CaughtUp(Result<(), Error>),
    /// A peer has come, or was there when we did.
    PeerJoined(PeerInfo),
    /// The peer with this key has gone, or we have lost it.
    PeerLeft(String),
    /// A peer asks for our state.
    SnapshotRequested(SnapshotRequest),
    /// A peer has applied all ops up to a clock value.
    #[non_exhaustive]
    Watermark {
        /// Its key.
        peer: String,
        /// The value.
        hlc: u64,
    },
    /// A peer has described the ops that it has applied.
    #[non_exhaustive]
    Summary {
        /// Its key.
        peer: String,
        /// What it said.
        summary: OpSetSummary,
        /// Where that differs from our own set.
        discrepancies: Vec<Discrepancy>,
    },
    /// A peer has rejected one of our ops.
    Rejected(Rejection),
}

/// The state of a transport.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It has not been asked to connect.
    Idle,
    /// It is joining for the first time.
    Connecting,
    /// Ops flow.
    Connected,
    /// It has lost the session and is trying again. Ops are queued.
    Reconnecting,
    /// It has ended for good. After a disconnect the reason is [`Error::Closed`].
    Closed(Error),
}

/// Another member of the session.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerInfo {
    /// The key that it claims.
    pub public_key: String,
    /// The server's name for its connection.
    #[serde(default)]
    pub transport_id: String,
    /// When it joined, in Unix milliseconds by the server's clock.
    #[serde(default)]
    pub joined_at: u64,
}

/// What a welcome says about the session.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionInfo {
    /// Its metadata as JSON, if somebody has seeded it.
    pub meta: Option<String>,
    /// The number of ops in the relay's log; 0 in a mesh.
    pub log_size: u64,
    /// The welcome's watermark, which any member can inflate.
    pub watermark: u64,
}

/// A peer's state, and the ops that it has applied since.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub(super) state: String,
    pub(super) tail: Vec<Op>,
}

impl Snapshot {
    /// `state` is any JSON, and is made canonical.
    pub fn new(state: &str, tail: Vec<Op>) -> Result<Self, Error> {
        Ok(Self { state: canonicalize(state)?, tail })
    }

    /// The state, as JSON.
    pub fn state(&self) -> &str {
        &self.state
    }

    /// The ops to apply on top of it.
    pub fn tail(&self) -> &[Op] {
        &self.tail
    }
}

/// A peer's request for a snapshot. Dropping it refuses, so that the peer can try elsewhere.
#[derive(Debug)]
pub struct SnapshotRequest {
    pub(super) from: String,
    pub(super) id: String,
    pub(super) at_hlc: Option<u64>,
    /// Set as the event is handed out, so that one dropped under the lock does not take the lock.
    pub(super) transport: Weak<Shared>,
}

impl SnapshotRequest {
    /// The key of the peer that asks.
    pub fn peer(&self) -> &str {
        &self.from
    }

    /// The clock value that the snapshot should not be later than; `None` means the present.
    pub fn at_hlc(&self) -> Option<u64> {
        self.at_hlc
    }

    /// Sends the snapshot, or `load-shedding` if it is over the message limit.
    pub fn respond(mut self, snapshot: &Snapshot) {
        self.answer(Ok(snapshot));
    }

    fn answer(&mut self, answer: Result<&Snapshot, &str>) {
        if let Some(shared) = std::mem::take(&mut self.transport).upgrade() {
            shared.update(|machine| machine.answer_snapshot(&self.from, &self.id, answer));
        }
    }
}

impl Drop for SnapshotRequest {
    fn drop(&mut self) {
        self.answer(Err("refused"));
    }
}
