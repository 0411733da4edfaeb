//! What a test counts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A message to nine receivers is sent once, and delivered or lost nine times.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counts {
            pub(crate) fn add(&mut self, other: &Self) {
                $(self.$name = self.$name.saturating_add(other.$name);)*
            }
        }
    };
}

counts! {
    /// Messages, calls, replays, files or reconnections begun.
    sent,
    /// Intact arrivals, each the first of that message at that receiver.
    delivered,
    /// The size of what was delivered.
    bytes,
    /// Intact ops within replays.
    replayed,
    /// Deliveries that did not happen in time although both ends stayed connected, and ops missing from a log.
    lost,
    /// Arrivals of a message that the receiver had sent or already had.
    repeated,
    /// Deliveries that came after a later message from the same sender.
    reordered,
    /// Arrivals that were not what was sent, or not for that receiver.
    altered,
    /// Errors that the server answered with.
    refused,
    /// Messages that were due, and could not be sent in time.
    unsent,
    /// Connections that ended unasked.
    disconnects,
    /// Attempts to join again that failed.
    failed_joins,
    /// Deliveries that were under way when either end lost its connection.
    interrupted,
    /// Messages that were due while their room had nobody to send or nobody to receive.
    skipped,
    /// Admissions, the first of each client included.
    joins,
}

impl Counts {
    /// The counts that fail a run, with their names.
    pub fn faults(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [
            ("lost", self.lost),
            ("repeated", self.repeated),
            ("reordered", self.reordered),
            ("altered", self.altered),
            ("refused", self.refused),
            ("unsent", self.unsent),
        ]
        .into_iter()
    }

    /// The faults, the disconnects and the failed joins together.
    pub fn errors(&self) -> u64 {
        self.faults()
            .map(|(_, count)| count)
            .chain([self.disconnects, self.failed_joins])
            .fold(0, u64::saturating_add)
    }
}

/// Counts a reason for an error, in a table of bounded size.
pub(crate) fn note_reason(reasons: &mut BTreeMap<String, u64>, reason: &str, count: u64) {
    let reason =
        if reasons.len() < MAX_REASONS || reasons.contains_key(reason) { reason } else { "other reasons" };
    let total = reasons.entry(reason.into()).or_default();
    *total = total.saturating_add(count);
}

const MAX_REASONS: usize = 16;
