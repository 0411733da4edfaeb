//! What a node counts.

use std::fmt::Display;

use waypost_runtime::{Counter, Gauge};

use crate::{CloseReason, PROTOCOL};

pub(crate) struct Metrics {
    registry: waypost_runtime::Metrics,
    requests: Counter,
    pub(crate) sessions: Gauge,
}

impl Metrics {
    pub(crate) fn new(registry: waypost_runtime::Metrics) -> Self {
        Self {
            requests: registry.counter("peernet_requests", "PeerNet calls and sends started", &[]),
            sessions: registry.gauge("peernet_sessions", "Open PeerNet sessions", &[]),
            registry,
        }
    }

    pub(crate) fn request(&self) {
        self.requests.add(1);
    }

    pub(crate) fn dropped(&self, reason: &str) {
        self.registry.dropped(PROTOCOL, reason);
    }

    pub(crate) fn closed(&self, reason: CloseReason, who: impl Display) {
        let labels = [("reason", reason.label())];
        self.registry.counter("peernet_closes", "PeerNet connections that ended", &labels).add(1);
        if !matches!(reason, CloseReason::PeerClosed | CloseReason::Local | CloseReason::Replaced) {
            self.registry.dropped_client(PROTOCOL, reason.label(), who);
        }
    }
}
