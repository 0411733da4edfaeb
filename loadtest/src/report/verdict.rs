//! Whether a run passed, and whether its figures are the server's.

use std::time::Duration;

use super::text::{number, time};
use super::{Report, Section};

/// What each workload must meet, besides having no fault. Start from `default()` and change fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Thresholds {
    /// The highest median latency.
    pub max_p50: Option<Duration>,
    /// The highest 99th percentile.
    pub max_p99: Option<Duration>,
    /// The highest latency of all.
    pub max_latency: Option<Duration>,
    /// The fewest deliveries a second.
    pub min_throughput: Option<f64>,
    /// Disconnects and failed joins are counted, and fail nothing.
    pub allow_disconnects: bool,
}

impl Report {
    /// Sets [`failures`](Self::failures), and returns whether there are none.
    pub fn judge(&mut self, thresholds: &Thresholds) -> bool {
        self.judge_each(|_| thresholds)
    }

    /// Like [`judge`](Self::judge), with thresholds for each workload by its position.
    pub fn judge_each<'a>(&mut self, thresholds: impl Fn(usize) -> &'a Thresholds) -> bool {
        let failures = self.workloads.iter().enumerate().flat_map(|(position, section)| {
            let failures = section.failures(thresholds(position), self.seconds);
            failures.into_iter().map(|failure| format!("{}: {failure}", section.name))
        });
        self.failures = failures.collect();
        self.failures.is_empty()
    }

    /// A warning, if the figures say more about the tester than about the server.
    pub fn bottleneck(&self) -> Option<String> {
        let lag = self.generator.lag.percentile(99.0);
        let evidence = if self.generator.busy >= MAX_BUSY {
            format!(
                "a thread was running or waiting for a core {:.0}% of the time",
                self.generator.busy * 100.0
            )
        } else if lag > MAX_LAG && lag * 2 > self.worst_p99() {
            format!("1% of the messages left over {} late", time(lag))
        } else {
            return None;
        };
        Some(format!(
            "The generator was the bottleneck: {evidence}. The server may do better than this. \
             Add --threads and rooms, free some cores, or run several generators and merge their reports."
        ))
    }
}

impl Section {
    fn failures(&self, thresholds: &Thresholds, seconds: f64) -> Vec<String> {
        let counts = &self.counts;
        let outages = [("disconnects", counts.disconnects), ("failed joins", counts.failed_joins)];
        let faults = counts.faults().chain(outages.into_iter().filter(|_| !thresholds.allow_disconnects));
        let mut failures: Vec<_> = faults
            .filter(|(_, count)| *count > 0)
            .map(|(name, count)| format!("{} {name}", number(count as f64)))
            .collect();
        if self.timeline.points.last().is_some_and(|point| point.connected == 0) && counts.failed_joins > 0 {
            failures.push("no client was connected at the end".into());
        }
        if self.is_idle() {
            return failures;
        }
        if counts.delivered == 0 {
            failures.push("nothing was delivered".into());
        }
        let limits = [
            ("p50", 50.0, thresholds.max_p50),
            ("p99", 99.0, thresholds.max_p99),
            ("the highest latency", 100.0, thresholds.max_latency),
        ];
        for (name, percent, limit) in limits {
            let found = self.latency.percentile(percent);
            if let Some(limit) = limit.filter(|&limit| found > limit) {
                failures.push(format!("{name} is {}, over {}", time(found), time(limit)));
            }
        }
        let throughput = counts.delivered as f64 / seconds;
        if let Some(least) = thresholds.min_throughput.filter(|&least| throughput < least) {
            failures.push(format!("{} deliveries a second, under {}", number(throughput), number(least)));
        }
        failures
    }
}

const MAX_BUSY: f64 = 0.9;
const MAX_LAG: Duration = Duration::from_millis(10);
