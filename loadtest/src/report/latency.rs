//! Distributions of times.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// An HDR histogram of microseconds, exact to three digits.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Stored", try_from = "Stored")]
pub struct Latency(Histogram<u64>);

/// The percentiles are for whoever reads the file. Only the buckets are read back.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    count: u64,
    p50_us: u64,
    p90_us: u64,
    p99_us: u64,
    p999_us: u64,
    max_us: u64,
    digits: u8,
    /// The highest value and the count of each bucket that is not empty.
    buckets: Vec<(u64, u64)>,
}

impl Latency {
    /// How many times were recorded.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The time within which `percent` of them fall; zero if there are none.
    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_micros(if self.0.is_empty() { 0 } else { self.0.value_at_percentile(percent) })
    }

    /// Exact to about 6%, and small enough to keep for each point of a timeline.
    pub(super) fn coarse() -> Self {
        Self(Histogram::new(1).expect("a precision that is allowed"))
    }

    pub(crate) fn record(&mut self, time: Duration) {
        self.record_many(time.as_micros() as u64, 1);
    }

    pub(crate) fn add(&mut self, other: &Self) {
        other.buckets().for_each(|(micros, count)| self.record_many(micros, count));
    }

    fn record_many(&mut self, micros: u64, count: u64) {
        self.0.record_n(micros.min(MAX_MICROS), count).expect("the histogram grows to fit");
    }

    fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter_recorded().map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()))
    }
}

impl Default for Latency {
    fn default() -> Self {
        Self(Histogram::new(3).expect("a precision that is allowed"))
    }
}

impl From<Latency> for Stored {
    fn from(latency: Latency) -> Self {
        let [p50_us, p90_us, p99_us, p999_us, max_us] =
            [50.0, 90.0, 99.0, 99.9, 100.0].map(|percent| latency.percentile(percent).as_micros() as u64);
        let (count, digits, buckets) = (latency.count(), latency.0.sigfig(), latency.buckets().collect());
        Self { count, p50_us, p90_us, p99_us, p999_us, max_us, digits, buckets }
    }
}

impl TryFrom<Stored> for Latency {
    type Error = &'static str;

    fn try_from(stored: Stored) -> Result<Self, Self::Error> {
        let total = stored.buckets.iter().try_fold(0_u64, |total, (_, count)| total.checked_add(*count));
        if total != Some(stored.count) || stored.count > MAX_COUNT {
            return Err("a histogram's buckets do not add up to its count");
        }
        let mut latency = if stored.digits == 1 { Self::coarse() } else { Self::default() };
        stored.buckets.into_iter().for_each(|(micros, count)| latency.record_many(micros, count));
        Ok(latency)
    }
}

/// Over a month.
const MAX_MICROS: u64 = 1 << 42;
const MAX_COUNT: u64 = 1 << 50;
