//! Timeouts and limits.

use std::time::Duration;

use crate::Error;

/// A node's timeouts and limits. Start from [`Options::default`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// For a whole handshake, and a dialer's first pong. 10 s.
    pub handshake_timeout: Duration,
    /// How long a call, send or ping waits. 5 s.
    pub call_timeout: Duration,
    /// How long a handler may run before it is cancelled. 60 s.
    pub handler_timeout: Duration,
    /// Between a pong and the next ping. 30 s.
    pub ping_interval: Duration,
    /// How long a ping may go unanswered before the session is closed. 60 s.
    pub pong_timeout: Duration,
    /// The least wait before dialing a peer again. 2.5 s: faster closes make an Elixir node drop every session.
    pub redial_min: Duration,
    /// The most that the wait grows to. 30 s.
    pub redial_max: Duration,
    /// Handlers that one peer may have running. 1,024.
    pub max_calls_per_peer: usize,
    /// Unfinished incoming handshakes. One more evicts the oldest. 16,384.
    pub max_handshakes: usize,
}

impl Options {
    /// Fails, naming the setting, if one is out of range.
    pub fn check(&self) -> Result<(), Error> {
        let invalid = |name, rule| Err(Error::Invalid(format!("{name} must be {rule}")));
        for (name, value) in [
            ("handshake_timeout", self.handshake_timeout),
            ("call_timeout", self.call_timeout),
            ("handler_timeout", self.handler_timeout),
            ("ping_interval", self.ping_interval),
            ("pong_timeout", self.pong_timeout),
            ("redial_min", self.redial_min),
            ("redial_max", self.redial_max),
        ] {
            if value.is_zero() || value > Duration::from_secs(86_400) {
                return invalid(name, "more than zero and at most a day");
            }
        }
        for (name, value) in
            [("max_calls_per_peer", self.max_calls_per_peer), ("max_handshakes", self.max_handshakes)]
        {
            if !(1..=1_000_000).contains(&value) {
                return invalid(name, "between 1 and 1000000");
            }
        }
        if self.redial_max < self.redial_min {
            return invalid("redial_max", "at least redial_min");
        }
        Ok(())
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            handshake_timeout: Duration::from_secs(10),
            call_timeout: Duration::from_secs(5),
            handler_timeout: Duration::from_secs(60),
            ping_interval: Duration::from_secs(30),
            pong_timeout: Duration::from_secs(60),
            redial_min: Duration::from_millis(2500),
            redial_max: Duration::from_secs(30),
            max_calls_per_peer: 1024,
            max_handshakes: 16_384,
        }
    }
}
