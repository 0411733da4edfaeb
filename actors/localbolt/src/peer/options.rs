//! What can be chosen about a peer.

use std::time::Duration;

use super::DeviceType;

/// The settings of a [`Peer`](super::Peer).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerOptions {
    /// The name that others see, of at most 256 bytes.
    pub device_name: String,
    /// The kind of device that others see.
    pub device_type: DeviceType,
    /// The dialect to open with. With `None`, the default, we reply in the other side's.
    pub dialect: Option<Dialect>,
    /// The largest file that is taken; 10 GiB.
    pub max_file_size: u64,
    /// Bytes of a file in each message that we send; 16,384. It shrinks to what the channel takes.
    pub chunk_size: usize,
    /// Requests and sessions that others started, at once; 16. Further ones are told `busy`.
    pub max_incoming_sessions: usize,
    /// Lets the other side do without the envelope, `transferId` and `fileHash`. File names then
    /// travel unsealed, controls can be forged and transfers replayed.
    pub unsafe_allow_legacy: bool,
    /// How long a request, an offer or an answer may take; 30 s.
    pub signal_timeout: Duration,
    /// How long to wait for the other side to show its dialect before we use the web's; 1 s.
    pub dialect_wait: Duration,
    /// How long the other side's HELLO may take; 5 s.
    pub hello_timeout: Duration,
    /// How long an incoming file that is not paused may go without a chunk; 60 s.
    pub stall_timeout: Duration,
}

impl Default for PeerOptions {
    fn default() -> Self {
        Self {
            device_name: "Waypost".into(),
            device_type: DeviceType::Desktop,
            dialect: None,
            max_file_size: DEFAULT_MAX_FILE_SIZE,
            chunk_size: 16_384,
            max_incoming_sessions: 16,
            unsafe_allow_legacy: false,
            signal_timeout: Duration::from_secs(30),
            dialect_wait: Duration::from_secs(1),
            hello_timeout: Duration::from_secs(5),
            stall_timeout: Duration::from_secs(60),
        }
    }
}

impl PeerOptions {
    /// Enough for the largest file in a phone's chunks, the smallest of the profile.
    pub(super) fn max_total_chunks(&self) -> u64 {
        self.max_file_size.max(DEFAULT_MAX_FILE_SIZE).div_ceil(8192)
    }
}

/// The two ways in which Bolt is spoken on a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// That of the LocalBolt web app: `profile-envelope` frames, and a transfer is its chunks.
    Web,
    /// That of Bolt Core: `bolt-envelope` frames, with an offer, an accept and a finish.
    Core,
}

pub(super) const DEFAULT_MAX_FILE_SIZE: u64 = 10 << 30;
pub(super) const DEFAULT_MAX_TOTAL_CHUNKS: u64 = 655_360;
