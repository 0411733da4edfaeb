//! When to ping, and when to give up. No I/O and no clock.

use std::time::Duration;

use tokio::time::Instant;

use crate::{CloseReason, Options};

pub(crate) type Nonce = [u8; 16];

pub(crate) enum Liveness {
    /// A dialer before its first pong. An Elixir node leaves a frame that arrives with M3 unread until more
    /// bytes follow, and refuses a key only by hanging up, so the ping is repeated.
    Opening {
        nonce: Nonce,
        next_ping: Instant,
        give_up: Instant,
    },
    Resting {
        next_ping: Instant,
    },
    Waiting {
        nonce: Nonce,
        give_up: Instant,
    },
}

impl Liveness {
    pub(crate) fn dialed(now: Instant, give_up: Instant, nonce: Nonce) -> Self {
        Self::Opening { nonce, next_ping: now, give_up }
    }

    pub(crate) fn resting(now: Instant, options: &Options) -> Self {
        Self::Resting { next_ping: now + options.ping_interval }
    }

    pub(crate) fn is_opening(&self) -> bool {
        matches!(self, Self::Opening { .. })
    }

    pub(crate) fn deadline(&self) -> Instant {
        match *self {
            Self::Opening { next_ping, give_up, .. } => next_ping.min(give_up),
            Self::Resting { next_ping } => next_ping,
            Self::Waiting { give_up, .. } => give_up,
        }
    }

    /// Call at [`Self::deadline`]. Returns the nonce of the ping to send.
    pub(crate) fn handle_deadline(
        &mut self,
        now: Instant,
        fresh: Nonce,
        options: &Options,
    ) -> Result<Nonce, CloseReason> {
        match self {
            Self::Opening { give_up, .. } if now >= *give_up => Err(CloseReason::HandshakeTimeout),
            Self::Opening { nonce, next_ping, .. } => {
                *next_ping = now + OPENING_INTERVAL;
                Ok(*nonce)
            }
            Self::Resting { .. } => {
                *self = Self::Waiting { nonce: fresh, give_up: now + options.pong_timeout };
                Ok(fresh)
            }
            Self::Waiting { .. } => Err(CloseReason::Unresponsive),
        }
    }

    /// Returns whether this was the pong being waited for.
    pub(crate) fn handle_pong(&mut self, pong: &[u8], now: Instant, options: &Options) -> bool {
        let awaited =
            matches!(self, Self::Opening { nonce, .. } | Self::Waiting { nonce, .. } if nonce == pong);
        if awaited {
            *self = Self::resting(now, options);
        }
        awaited
    }
}

const OPENING_INTERVAL: Duration = Duration::from_millis(150);
