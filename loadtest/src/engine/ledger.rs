//! One room's account of who is owed which message. It touches no socket and no clock.
//!
//! Only messages under way are kept, so its memory does not grow with the length of a run.

use std::collections::VecDeque;
use std::ops::Range;
use std::task::Waker;
use std::time::Instant;

use serde_json::Value;
use waypost_runtime::Bytes;

use super::Tally;
use crate::workload::Audience;

pub(super) struct Ledger {
    audience: Audience,
    senders: usize,
    members: Vec<Member>,
    /// The number of `pending[0]`.
    first: u64,
    pending: VecDeque<Pending>,
    /// How many of `pending` somebody still waits for.
    open: usize,
    /// Messages below this may have been written off, so a surprise arrival is no repeat.
    forgiven: u64,
    /// For each receiver and sender, one more than the highest number received.
    highest: Vec<u64>,
    turn: usize,
    /// Messages that somebody has received.
    seen: u64,
    /// The most of those that the server has been found not to have kept.
    forgotten: u64,
}

#[derive(Default)]
struct Member {
    presence: Presence,
    /// The numbers issued while it was last present. Others may reach it too, and prove nothing.
    owed: Range<u64>,
    /// Open messages from it, and deliveries due to it.
    involved: usize,
    outbox: VecDeque<u64>,
    waker: Option<Waker>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Presence {
    #[default]
    Absent,
    Present,
    /// It takes part in nothing new, and goes once it is involved in nothing.
    Leaving,
}

struct Pending {
    from: usize,
    to: Option<usize>,
    due: Instant,
    issued: Instant,
    /// A bit for each member that waits for it.
    waiting: Vec<u64>,
    waiters: usize,
    expected: Bytes,
    is_sent: bool,
    is_seen: bool,
}

pub(super) enum Next {
    Send { number: u64, to: Option<usize> },
    Wait,
    Leave,
}

impl Ledger {
    pub(super) fn new(audience: Audience, peers: usize, senders: usize) -> Self {
        Self {
            audience,
            senders,
            members: (0..peers).map(|_| Member::default()).collect(),
            first: 0,
            pending: VecDeque::new(),
            open: 0,
            forgiven: 0,
            highest: vec![0; if audience == Audience::Sender { 0 } else { peers * senders }],
            turn: 0,
            seen: 0,
            forgotten: 0,
        }
    }

    pub(super) fn open(&self) -> usize {
        self.open
    }

    pub(super) fn seen(&self) -> u64 {
        self.seen
    }

    /// Every joiner notices the same hole, which is counted once.
    pub(super) fn forget(&mut self, missing: u64, tally: &mut Tally) {
        if missing > self.forgotten {
            tally.counts.lost += missing - std::mem::replace(&mut self.forgotten, missing);
            tally.note("a log no longer holds all the ops that were delivered");
        }
    }

    pub(super) fn join(&mut self, peer: usize) {
        self.members[peer].owed = self.end()..u64::MAX;
        self.members[peer].presence = Presence::Present;
    }

    pub(super) fn ask_to_leave(&mut self, peer: usize) {
        let end = self.end();
        let member = &mut self.members[peer];
        if member.presence == Presence::Present {
            (member.presence, member.owed.end) = (Presence::Leaving, end);
            member.wake();
        }
    }

    /// Without its connection, no protocol here promises a member's messages, in either direction.
    pub(super) fn depart(&mut self, peer: usize, tally: &mut Tally) {
        self.members[peer].presence = Presence::Absent;
        for index in 0..self.pending.len() {
            if self.pending[index].from == peer {
                tally.counts.interrupted += self.write_off(index);
            } else if self.strike(index, peer) {
                // A mailbox hands it over when the member is back, and that is its first arrival.
                self.forgive(index);
                tally.counts.interrupted += 1;
            }
        }
        self.members[peer].outbox.clear();
        self.trim();
    }

    /// Puts a message in the next sender's outbox. False if there is nobody to send or receive it.
    pub(super) fn issue(&mut self, due: Instant, now: Instant) -> bool {
        let (peers, turn) = (self.members.len(), self.turn);
        self.turn = turn.wrapping_add(1);
        let is_present = |peer: &usize| self.members[*peer].presence == Presence::Present;
        let Some(from) = (0..self.senders).map(|step| (turn + step) % self.senders).find(is_present) else {
            return false;
        };
        let to = match self.audience {
            Audience::Others => None,
            Audience::Sender => Some(from),
            Audience::OneOther => {
                let mut others =
                    (0..peers).map(|step| (from + 1 + (turn / self.senders + step) % (peers - 1)) % peers);
                let Some(to) = others.find(is_present) else { return false };
                Some(to)
            }
        };
        let (mut waiting, mut waiters) = (vec![0; peers.div_ceil(64)], 0);
        for peer in to.map_or(0..peers, |to| to..to + 1) {
            let member = &mut self.members[peer];
            if member.presence == Presence::Present && (peer != from || to.is_some()) {
                waiting[peer / 64] |= 1 << (peer % 64);
                (waiters, member.involved) = (waiters + 1, member.involved + 1);
            }
        }
        if waiters == 0 {
            return false;
        }
        let (number, expected) = (self.end(), Bytes::new());
        let (is_sent, is_seen) = (false, false);
        self.pending.push_back(Pending {
            from,
            to,
            due,
            issued: now,
            waiting,
            waiters,
            expected,
            is_sent,
            is_seen,
        });
        self.open += 1;
        let sender = &mut self.members[from];
        sender.involved += 1;
        sender.outbox.push_back(number);
        sender.wake();
        true
    }

    /// After [`Next::Wait`], `waker` is woken when there is more.
    pub(super) fn next(&mut self, peer: usize, waker: &Waker, tally: &mut Tally) -> Next {
        while let Some(number) = self.members[peer].outbox.pop_front() {
            if let Some(pending) = self.get(number).filter(|pending| pending.waiters > 0) {
                pending.is_sent = true;
                tally.counts.sent += 1;
                return Next::Send { number, to: pending.to };
            }
        }
        let member = &mut self.members[peer];
        if member.presence == Presence::Leaving && member.involved == 0 {
            return Next::Leave;
        }
        if !member.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            member.waker = Some(waker.clone());
        }
        Next::Wait
    }

    /// Says what the receivers must get.
    pub(super) fn expect(&mut self, number: u64, expected: Bytes) {
        if let Some(pending) = self.get(number) {
            pending.expected = expected;
        }
    }

    pub(super) fn receive(
        &mut self,
        peer: usize,
        number: u64,
        content: &[u8],
        now: Instant,
        tally: &mut Tally,
    ) {
        let is_accountable = number >= self.forgiven && self.members[peer].owed.contains(&number);
        let was_issued = number < self.end();
        let Some(pending) = self.get(number).filter(|pending| pending.waiters > 0) else {
            tally.counts.altered += u64::from(!was_issued);
            tally.counts.repeated += u64::from(was_issued && is_accountable);
            return;
        };
        let is_intact = pending.to.is_none_or(|to| to == peer) && matches(&pending.expected, content);
        let (from, due, is_first) =
            (pending.from, pending.due, !std::mem::replace(&mut pending.is_seen, true));
        self.seen += u64::from(is_first);
        let was_awaited = self.strike((number - self.first) as usize, peer);
        self.trim();
        if !is_intact {
            tally.counts.altered += 1;
        } else if !was_awaited {
            tally.counts.repeated += u64::from(is_accountable);
        } else {
            tally.counts.delivered += 1;
            tally.counts.bytes += content.len() as u64;
            tally.latency.record(now.saturating_duration_since(due));
            if let Some(highest) = self.highest.get_mut(peer * self.senders + from) {
                tally.counts.reordered += u64::from(number < *highest);
                *highest = (number + 1).max(*highest);
            }
        }
    }

    /// Closes a message whose failure has been counted some other way.
    pub(super) fn cancel(&mut self, number: u64) {
        if self.get(number).is_some() {
            self.write_off((number - self.first) as usize);
            self.trim();
        }
    }

    /// Gives up on what was issued before `cutoff`.
    pub(super) fn expire(&mut self, cutoff: Instant, tally: &mut Tally) {
        while let Some(pending) = self.pending.front().filter(|pending| pending.issued < cutoff) {
            if pending.is_sent {
                tally.counts.lost += self.write_off(0);
            } else {
                let first = self.first;
                let outbox = &mut self.members[pending.from].outbox;
                while outbox.pop_front_if(|number| *number <= first).is_some() {}
                self.write_off(0);
                tally.counts.unsent += 1;
            }
            self.trim();
        }
    }

    /// Returns how many were waiting.
    fn write_off(&mut self, index: usize) -> u64 {
        if self.pending[index].waiters == 0 {
            return 0;
        }
        self.forgive(index);
        (0..self.members.len()).filter(|&peer| self.strike(index, peer)).count() as u64
    }

    fn forgive(&mut self, index: usize) {
        self.forgiven = self.forgiven.max(self.first + index as u64 + 1);
    }

    /// Returns whether `peer` was waiting for it.
    fn strike(&mut self, index: usize, peer: usize) -> bool {
        let (pending, bit) = (&mut self.pending[index], 1 << (peer % 64));
        let Some(word) = pending.waiting.get_mut(peer / 64).filter(|word| **word & bit != 0) else {
            return false;
        };
        *word &= !bit;
        pending.waiters -= 1;
        self.members[peer].release();
        if pending.waiters == 0 {
            (pending.expected, pending.waiting) = Default::default();
            self.members[pending.from].release();
            self.open -= 1;
        }
        true
    }

    fn trim(&mut self) {
        while self.pending.pop_front_if(|pending| pending.waiters == 0).is_some() {
            self.first += 1;
        }
    }

    fn get(&mut self, number: u64) -> Option<&mut Pending> {
        self.pending.get_mut(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    fn end(&self) -> u64 {
        self.first + self.pending.len() as u64
    }
}

impl Member {
    fn release(&mut self) {
        self.involved -= 1;
        if self.involved == 0 && self.presence == Presence::Leaving {
            self.wake();
        }
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// A server may write JSON anew, so different bytes get a second look.
pub(crate) fn matches(expected: &[u8], actual: &[u8]) -> bool {
    let parse = |bytes| serde_json::from_slice::<Value>(bytes).ok();
    expected == actual
        || match (parse(expected), parse(actual)) {
            (Some(Value::Object(expected)), Some(actual)) => {
                expected.iter().all(|(name, value)| actual.get(name) == Some(value))
            }
            _ => false,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_waited_for_its_receiver_is_no_repeat_but_a_second_copy_is() {
        for (has_arrived, repeats) in [(false, 0), (true, 1)] {
            let (mut ledger, mut tally, now) =
                (Ledger::new(Audience::OneOther, 2, 1), Tally::default(), Instant::now());
            (0..2).for_each(|peer| ledger.join(peer));
            assert!(ledger.issue(now, now));
            if has_arrived {
                ledger.receive(1, 0, b"", now, &mut tally);
            }
            ledger.depart(1, &mut tally);
            ledger.receive(1, 0, b"", now, &mut tally);
            assert_eq!(tally.counts.repeated, repeats);
        }
    }
}
