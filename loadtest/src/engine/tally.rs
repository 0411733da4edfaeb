//! What a lane has counted since it was last asked.

use std::collections::BTreeMap;

use waypost_runtime::text::printable;

use crate::report::{Counts, Latency, note_reason};

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) counts: Counts,
    pub(crate) latency: Latency,
    /// From dialing to being admitted.
    pub(crate) joining: Latency,
    /// How late the pacer was.
    pub(crate) lag: Latency,
    pub(crate) reasons: BTreeMap<String, u64>,
    /// Clients that are in their rooms now. Unlike the rest, it is never reset.
    pub(crate) connected: usize,
    /// Why a client's first attempt to join failed.
    pub(crate) refusal: Option<String>,
}

impl Tally {
    pub(crate) fn take(&mut self) -> Self {
        std::mem::replace(self, Self { connected: self.connected, ..Self::default() })
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.counts.add(&other.counts);
        self.latency.add(&other.latency);
        self.joining.add(&other.joining);
        self.lag.add(&other.lag);
        self.connected += other.connected;
        other.reasons.iter().for_each(|(reason, &count)| note_reason(&mut self.reasons, reason, count));
    }

    /// A server chooses much of the text.
    pub(crate) fn note(&mut self, reason: &str) {
        note_reason(&mut self.reasons, &printable(&reason[..reason.floor_char_boundary(200)]), 1);
    }
}
