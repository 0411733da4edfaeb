//! The quotas outside a mailbox: on one connection, and on the relay as a whole.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::ops::{Add, Sub};
use std::time::{Duration, Instant};

use crate::{Address, RelaySettings};

const LINK_WINDOW: Duration = Duration::from_secs(60 * 60);

/// A number of messages and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Amount {
    pub(super) messages: u64,
    pub(super) bytes: u64,
}

impl Amount {
    pub(super) fn one(size: u32) -> Self {
        Self { messages: 1, bytes: size.into() }
    }

    pub(super) fn fits(self, messages: u64, bytes: u64) -> bool {
        self.messages <= messages && self.bytes <= bytes
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { messages: self.messages + other.messages, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            messages: self.messages.saturating_sub(other.messages),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// What one connection has left here in the current hour.
#[derive(Default)]
pub(super) struct LinkUsage {
    used: Amount,
    since: Option<Instant>,
}

impl LinkUsage {
    pub(super) fn at(&mut self, now: Instant) -> &mut Amount {
        if self.since.is_none_or(|since| now.duration_since(since) >= LINK_WINDOW) {
            *self = Self { used: Amount::default(), since: Some(now) };
        }
        &mut self.used
    }
}

/// What the whole relay holds, from what each mailbox last told this node.
///
/// On one node that is exact once the first sweep is through. In a cluster, what other nodes
/// stored shows here at the mailbox's next answer or the next sweep.
#[derive(Default)]
pub(super) struct Ledger {
    /// Keyed by a hash of the address, to stay small with a million mailboxes.
    mailboxes: HashMap<u64, Report>,
    held: Amount,
    /// Messages on their way to a mailbox.
    reserved: Amount,
    round: u32,
}

#[derive(Default)]
struct Report {
    /// Where the mailbox's log ended. Answers are read out of order, and the latest must win.
    log_end: u64,
    bytes: u64,
    messages: u32,
    round: u32,
}

impl Report {
    fn amount(&self) -> Amount {
        Amount { messages: self.messages.into(), bytes: self.bytes }
    }
}

impl Ledger {
    pub(super) fn held(&self) -> Amount {
        self.held
    }

    pub(super) fn reserve(&mut self, amount: Amount, settings: &RelaySettings) -> bool {
        let fits = (self.held + self.reserved + amount).fits(settings.total_messages, settings.total_size.0);
        if fits {
            self.reserved = self.reserved + amount;
        }
        fits
    }

    pub(super) fn release(&mut self, amount: Amount) {
        self.reserved = self.reserved - amount;
    }

    pub(super) fn record(&mut self, address: &Address, log_end: u64, amount: Amount) {
        // A mailbox that never held anything costs no entry, however many are asked about.
        if log_end == 0 {
            return;
        }
        let known = self.mailboxes.entry(self.mailboxes.hasher().hash_one(address)).or_default();
        known.round = self.round;
        if log_end >= known.log_end {
            self.held = self.held + amount - known.amount();
            *known =
                Report { log_end, bytes: amount.bytes, messages: amount.messages as u32, round: self.round };
        }
    }

    pub(super) fn start_sweep(&mut self) {
        self.round = self.round.wrapping_add(1);
    }

    /// Forgets the mailboxes that are empty, or that the sweep did not find.
    pub(super) fn finish_sweep(&mut self) {
        self.mailboxes.retain(|_, report| report.messages > 0 && report.round == self.round);
        self.held = self.mailboxes.values().map(Report::amount).fold(Amount::default(), Add::add);
    }
}
