//! Says when a lane's messages are sent.
//!
//! At a rate, each message's time is a function of its number alone. However late it leaves, its
//! latency counts from that time, so a stall shows in every message that it held up.

use std::time::{Duration, Instant};

use super::Order;
use super::alarm::Alarm;
use super::lane::Lane;
use crate::{Pace, Scenario};

pub(super) struct Pacer<'a> {
    lane: &'a Lane,
    order: &'a Order,
    alarm: Alarm,
    swept: Instant,
    churned: u64,
}

/// The times of a whole workload's messages, in seconds from the start.
struct Schedule {
    rate: f64,
    ramp: f64,
    /// How many go at once.
    volley: u64,
}

impl<'a> Pacer<'a> {
    /// Returns once every message has been delivered or given up on.
    pub(super) async fn run(lane: &'a Lane, order: &'a Order) {
        let mut pacer = Self { lane, order, alarm: Alarm::new(), swept: order.start, churned: 0 };
        match lane.setup.workload.pace {
            Pace::Rate(rate) => pacer.follow(rate * order.phase.scale).await,
            Pace::InFlight(window) => pacer.saturate(window).await,
        }
        while pacer.is_sending() {
            pacer.rest(pacer.end()).await;
        }
        while lane.open.get() > 0 {
            pacer.rest(Instant::now() + POLL).await;
        }
    }

    async fn follow(&mut self, rate: f64) {
        let (lane, phase) = (self.lane, &self.order.phase);
        let workload = &lane.setup.workload;
        let is_storm = matches!(workload.scenario, Scenario::ReconnectStorm);
        let volley = if is_storm { workload.clients() as u64 } else { 1 };
        let schedule = Schedule { rate, ramp: phase.ramp.min(phase.duration).as_secs_f64(), volley };
        let total = schedule.count(phase.duration.as_secs_f64());
        let max_open = (MAX_OPEN_BYTES * lane.share() / (workload.size + 128) as f64).max(4.0) as usize;

        // Message `number` belongs to room `number % rooms`, in whichever lane that is.
        let rounds = (0..).map(|round| round * workload.rooms as u64);
        let turns = rounds
            .flat_map(|base| (0..).zip(&lane.setup.rooms).map(move |(at, &room)| (at, base + room as u64)));
        let (mut now, mut is_held, mut handled) = (Instant::now(), false, 0);
        for (room, number) in turns.take_while(|(_, number)| *number < total) {
            let due = self.order.start + Duration::from_secs_f64(schedule.time(number));
            if due > now || handled % BATCH == 0 {
                is_held &= due <= now;
                now = self.rest(due.max(now + MIN_REST)).await;
            }
            while (due > now || lane.open.get() >= max_open) && !self.is_over(now) {
                is_held |= due <= now;
                now = self.rest(if due > now { due } else { now + POLL }).await;
            }
            if self.is_over(now) {
                break;
            }
            lane.update(room, |ledger, tally| {
                tally.counts.skipped += u64::from(!ledger.issue(due, now));
                // Waiting for the server to make room is not the generator's fault.
                if !is_held {
                    tally.lag.record(now - due);
                }
            });
            handled += 1;
        }
        if !self.order.is_stopped() {
            let own = lane
                .setup
                .rooms
                .iter()
                .map(|&room| total.saturating_sub(room as u64).div_ceil(workload.rooms as u64));
            lane.setup.tally.lock().counts.unsent += own.sum::<u64>() - handled;
        }
    }

    /// A ramp brings the rooms in one by one.
    async fn saturate(&mut self, window: usize) {
        let lane = self.lane;
        for (at, &room) in lane.setup.rooms.iter().enumerate() {
            let share = room as f64 / lane.setup.workload.rooms as f64;
            let start = self.order.start + self.order.phase.ramp.mul_f64(share);
            while Instant::now() < start && self.is_sending() {
                self.rest(start).await;
            }
            lane.rooms[at].window.set(window);
            lane.update(at, |_, _| {});
        }
        while self.is_sending() {
            self.rest(self.end()).await;
        }
        lane.rooms.iter().for_each(|room| room.window.set(0));
    }

    /// Sleeps towards `until`, and does the chores. Returns the time.
    async fn rest(&mut self, until: Instant) -> Instant {
        self.alarm.sleep_until(until.min(self.swept + SWEEP)).await;
        let now = Instant::now();
        if now >= self.swept + SWEEP {
            self.swept = now;
            self.lane.expire(now);
            self.churn(now);
        }
        now
    }

    fn churn(&mut self, now: Instant) {
        let (lane, seconds) = (self.lane, (now.min(self.end()) - self.order.start).as_secs_f64());
        let due = (lane.setup.workload.churn * lane.share() * seconds) as u64;
        for _ in std::mem::replace(&mut self.churned, due)..due {
            let peer = fastrand::usize(..lane.setup.workload.peers);
            lane.update(fastrand::usize(..lane.rooms.len()), |ledger, _| ledger.ask_to_leave(peer));
        }
    }

    fn end(&self) -> Instant {
        self.order.start + self.order.phase.duration
    }

    fn is_sending(&self) -> bool {
        Instant::now() < self.end() && !self.order.is_stopped()
    }

    /// A pacer that is behind may catch up for as long as a message may take.
    fn is_over(&self, now: Instant) -> bool {
        now >= self.end() + self.lane.timeout() || self.order.is_stopped()
    }
}

impl Schedule {
    /// During the ramp the rate rises in a straight line from zero.
    fn time(&self, number: u64) -> f64 {
        let at_full_rate = (number - number % self.volley) as f64 / self.rate;
        if at_full_rate < self.ramp / 2.0 {
            (2.0 * at_full_rate * self.ramp).sqrt()
        } else {
            at_full_rate + self.ramp / 2.0
        }
    }

    fn count(&self, seconds: f64) -> u64 {
        // Rounding errors must not add a message.
        ((self.rate * (seconds - self.ramp / 2.0) - 1e-6).ceil() as u64).next_multiple_of(self.volley)
    }
}

/// Copies of the messages under way may take this much memory; then sending waits.
const MAX_OPEN_BYTES: f64 = (256 << 20) as f64;
/// Sockets get a turn after this many messages, however far behind the pacer is.
const BATCH: u64 = 1024;
/// At high rates, messages leave in groups this far apart.
const MIN_REST: Duration = Duration::from_micros(100);
const POLL: Duration = Duration::from_millis(2);
const SWEEP: Duration = Duration::from_millis(100);

#[cfg(test)]
mod tests {
    use super::Schedule;

    #[test]
    fn a_ramp_rises_evenly_to_the_rate() {
        let schedule = Schedule { rate: 100.0, ramp: 4.0, volley: 1 };
        assert_eq!(schedule.count(10.0), 800);
        assert_eq!([0, 50, 200, 300].map(|number| schedule.time(number)), [0.0, 2.0, 4.0, 5.0]);
    }

    #[test]
    fn a_volley_goes_at_once_and_whole() {
        let schedule = Schedule { rate: 50.0, ramp: 0.0, volley: 100 };
        assert_eq!(schedule.count(3.0), 200);
        assert_eq!([0, 99, 100, 199].map(|number| schedule.time(number)), [0.0, 0.0, 2.0, 2.0]);
    }
}
