//! One workload's rooms on one thread.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use waypost_web::Dialer;

use super::Tally;
use super::ledger::Ledger;
use crate::{Options, Workload};

/// What a thread needs to know of a workload.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) workload: Workload,
    pub(crate) options: Options,
    pub(crate) dialer: Dialer,
    /// Sets this workload's rooms apart from those of any other run.
    pub(crate) salt: u64,
    pub(crate) tally: Arc<Mutex<Tally>>,
    /// Which of the workload's rooms are this lane's.
    pub(crate) rooms: Vec<usize>,
}

pub(super) struct Lane {
    pub(super) setup: Setup,
    pub(super) rooms: Vec<Room>,
    /// Messages under way.
    pub(super) open: Cell<usize>,
    pub(super) is_closing: Cell<bool>,
}

pub(super) struct Room {
    pub(super) ledger: RefCell<Ledger>,
    /// How many messages to keep under way; 0 unless saturating.
    pub(super) window: Cell<usize>,
}

impl Lane {
    pub(super) fn new(setup: Setup) -> Self {
        let Workload { scenario, peers, .. } = &setup.workload;
        let ledger = || Ledger::new(scenario.audience(), *peers, setup.workload.senders());
        let rooms =
            setup.rooms.iter().map(|_| Room { ledger: ledger().into(), window: Cell::new(0) }).collect();
        Self { setup, rooms, open: Cell::new(0), is_closing: Cell::new(false) }
    }

    /// Every change to a ledger goes through here, which keeps a saturated room's window full.
    pub(super) fn update<T>(&self, room: usize, change: impl FnOnce(&mut Ledger, &mut Tally) -> T) -> T {
        let room = &self.rooms[room];
        let mut ledger = room.ledger.borrow_mut();
        let before = ledger.open();
        let outcome = change(&mut ledger, &mut self.setup.tally.lock());
        if ledger.open() < room.window.get() {
            let now = Instant::now();
            while ledger.open() < room.window.get() && ledger.issue(now, now) {}
        }
        self.open.set(self.open.get() + ledger.open() - before);
        outcome
    }

    pub(super) fn expire(&self, now: Instant) {
        if let Some(cutoff) = now.checked_sub(self.timeout()) {
            (0..self.rooms.len())
                .for_each(|room| self.update(room, |ledger, tally| ledger.expire(cutoff, tally)));
        }
    }

    pub(super) fn timeout(&self) -> Duration {
        self.setup.options.timeout
    }

    /// This lane's share of the workload.
    pub(super) fn share(&self) -> f64 {
        self.rooms.len() as f64 / self.setup.workload.rooms as f64
    }
}
