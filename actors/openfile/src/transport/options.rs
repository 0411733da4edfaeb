//! What can be chosen about a transport.

use std::time::Duration;

use waypost_runtime::{Backoff, Secret};

/// Who joins which session, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TransportOptions {
    /// The session.
    pub session_id: String,
    /// Our identity's public key. It is claimed and never proved.
    pub public_key: String,
    /// The secret that the session asks for, or that a session which we seed will ask for.
    pub session_secret: Option<Secret>,
    /// A JSON object that becomes the session's metadata if it has none.
    pub seed_session_meta: Option<String>,
    /// Whether our ops leave this peer.
    pub sync_mode: SyncMode,
    /// How missed ops are fetched.
    pub catch_up: CatchUp,
    /// Ops that are not yet confirmed; 8 MiB.
    pub max_queued_bytes: usize,
    /// The largest message that is sent, which must not exceed the relay's limit; 2 MiB. A mesh
    /// takes 4 MiB at most.
    pub max_message_bytes: usize,
    /// Failed reconnections in a row after which the transport closes; 10.
    pub max_reconnect_attempts: u32,
    /// The wait before the first reconnection, which doubles up to 30 s, with jitter; 1 s.
    pub reconnect_delay: Duration,
    /// How long a welcome, a snapshot or the next op of a replay may take; 10 s.
    pub reply_timeout: Duration,
    /// How often our watermark and op-set summary are repeated; 60 s.
    pub gossip_interval: Duration,
}

impl TransportOptions {
    /// The defaults for this peer of this session.
    pub fn new(session_id: impl Into<String>, public_key: impl Into<String>) -> Self {
        Self {
            session_id: session_id.into(),
            public_key: public_key.into(),
            session_secret: None,
            seed_session_meta: None,
            sync_mode: SyncMode::Collaborative,
            catch_up: CatchUp::SnapshotFirst,
            max_queued_bytes: 8 << 20,
            max_message_bytes: 2 << 20,
            max_reconnect_attempts: 10,
            reconnect_delay: Duration::from_secs(1),
            reply_timeout: Duration::from_secs(10),
            gossip_interval: Duration::from_secs(60),
        }
    }

    pub(super) fn backoff(&self) -> Backoff {
        Backoff::new(self.reconnect_delay, Duration::from_secs(30))
    }
}

/// What becomes of our own ops. Receiving is the same in every mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// They are sent.
    Collaborative,
    /// They stay local, and so do snapshots and summaries, which would give them away.
    FollowLeader,
    /// The same as [`FollowLeader`](Self::FollowLeader); the two differ in the op layer.
    Spectator,
}

/// How a transport fetches the ops that it missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CatchUp {
    /// It asks up to three peers for a snapshot, and then the relay for its log.
    SnapshotFirst,
    /// It asks the relay for its log. A mesh has none, and uses snapshots.
    Replay,
    /// As [`SnapshotFirst`](Self::SnapshotFirst), but only when the caller asks.
    Manual,
}

/// The id in a URL of the form `ws://host/session/ID`.
pub fn session_in_url(url: &str) -> Option<String> {
    let (_, id) = url.split(['?', '#']).next()?.split_once("://")?.1.split_once("/session/")?;
    Some(percent_encoding::percent_decode_str(id).decode_utf8().ok()?.into_owned())
        .filter(|id| !id.is_empty())
}
