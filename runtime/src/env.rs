//! The time and randomness that machines are handed.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// A machine's only source of time and randomness.
///
/// Monotonic time is Tokio's, so a test can pause and advance it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Env {
    origin: Option<(Instant, u64)>,
}

impl Env {
    /// An environment whose wall clock starts at `unix_millis` and moves with Tokio's clock.
    pub fn simulated(unix_millis: u64) -> Self {
        Self { origin: Some((Self::default().now(), unix_millis)) }
    }

    /// Monotonic time, for deadlines.
    pub fn now(&self) -> Instant {
        tokio::time::Instant::now().into_std()
    }

    /// Wall-clock time in milliseconds since 1970.
    pub fn unix_millis(&self) -> u64 {
        match self.origin {
            Some((start, unix_millis)) => unix_millis + millis(self.now().saturating_duration_since(start)),
            None => SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, millis),
        }
    }

    /// Cryptographically strong random bytes.
    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        rand::fill(&mut bytes[..]);
        bytes
    }
}

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
