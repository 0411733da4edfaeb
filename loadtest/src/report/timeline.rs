//! A run's figures over time, in bounded memory.

use serde::{Deserialize, Serialize};

use super::{Counts, Latency};

/// When it has too many points, each two become one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Timeline {
    /// Seconds that a point is meant to cover.
    pub(super) step: f64,
    pub(super) points: Vec<Point>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Point {
    /// Seconds from the start of the run.
    pub(super) at: f64,
    pub(super) seconds: f64,
    /// Clients in their rooms at the point's end.
    pub(super) connected: usize,
    pub(super) counts: Counts,
    pub(super) latency: Latency,
}

impl Timeline {
    /// Takes points in order of time.
    pub(super) fn push(&mut self, point: Point) {
        // Ticks come a little late, and never early.
        let slot = |point: &Point| ((point.at + 0.01) / self.step).floor();
        match self.points.last_mut() {
            // A sliver at the end of a run would show a wild rate.
            Some(last) if slot(last) == slot(&point) || point.seconds < 0.5 => {
                last.connected = point.connected;
                last.absorb(&point);
            }
            _ => self.points.push(point),
        }
        if self.points.len() > MAX_POINTS {
            self.widen(self.step * 2.0);
        }
    }

    /// Adds another generator's timeline, which started `offset` seconds later, to the nearest points.
    pub(super) fn overlay(&mut self, mut other: Self, offset: f64) {
        let step = self.step.max(other.step);
        self.widen(step);
        other.widen(step);
        for mut point in other.points {
            point.at = ((point.at + offset) / step).round() * step;
            let position = self.points.partition_point(|own| own.at < point.at - step / 2.0);
            match self.points.get_mut(position).filter(|own| own.at < point.at + step / 2.0) {
                Some(own) => {
                    own.connected = own.connected.saturating_add(point.connected);
                    own.absorb(&Point { at: own.at, ..point });
                }
                None => self.points.insert(position, point),
            }
        }
    }

    fn widen(&mut self, step: f64) {
        self.step = step;
        std::mem::take(&mut self.points).into_iter().for_each(|point| self.push(point));
    }
}

impl Default for Timeline {
    fn default() -> Self {
        Self { step: 1.0, points: Vec::new() }
    }
}

impl Point {
    fn absorb(&mut self, other: &Self) {
        self.seconds = self.seconds.max(other.at + other.seconds - self.at);
        self.counts.add(&other.counts);
        self.latency.add(&other.latency);
    }
}

pub(super) const MAX_POINTS: usize = 400;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_takes_no_more_points_and_loses_no_count() {
        let mut timeline = Timeline::default();
        for second in 0..86_400 {
            let (counts, latency) = (Counts { delivered: 3, ..Counts::default() }, Latency::coarse());
            timeline.push(Point { at: f64::from(second), seconds: 1.0, connected: 1, counts, latency });
            assert!(timeline.points.len() <= MAX_POINTS);
        }
        assert_eq!((timeline.step, timeline.points[1].at, timeline.points[1].seconds), (256.0, 256.0, 256.0));
        assert_eq!(timeline.points.iter().map(|point| point.counts.delivered).sum::<u64>(), 3 * 86_400);
    }
}
