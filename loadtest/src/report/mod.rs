//! What a run found, and the ways to show it: as text, JSON or HTML, beside another run, or merged with others.

mod chart;
mod compare;
mod counts;
mod html;
mod latency;
mod merge;
mod text;
mod timeline;
mod verdict;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

pub use self::compare::Comparison;
pub use self::counts::Counts;
pub(crate) use self::counts::note_reason;
pub use self::latency::Latency;
use self::timeline::{Point, Timeline};
pub use self::verdict::Thresholds;
use crate::engine::Tally;
use crate::{Error, Pace, Scenario, Workload};

/// The outcome of a phase. `Display` gives a summary for a terminal.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    format: u32,
    /// When sending began, in Unix milliseconds.
    pub started_at_ms: u64,
    /// From then until the last message was delivered or given up on.
    pub seconds: f64,
    /// Why the run failed; empty if it passed. [`judge`](Self::judge) fills it.
    pub failures: Vec<String>,
    /// The steps of a search for the highest rate, of which this is the best.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub search: Vec<Trial>,
    /// One for each workload.
    pub workloads: Vec<Section>,
    /// How hard the tester itself worked.
    pub generator: Effort,
}

/// One workload's part of a [`Report`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Section {
    /// The workload's name.
    pub name: String,
    /// Its scenario's name.
    pub scenario: String,
    /// Its servers, without credentials.
    pub urls: Vec<String>,
    /// The number of rooms.
    pub rooms: usize,
    /// Clients in each.
    pub peers: usize,
    /// Bytes in a message.
    pub size: usize,
    /// Messages a second that were asked for, unless it was saturating.
    pub rate: Option<f64>,
    /// Messages under way in each room, if it was saturating.
    pub in_flight: Option<usize>,
    /// What happened.
    pub counts: Counts,
    /// How often each reason for an error was given.
    pub reasons: BTreeMap<String, u64>,
    /// From when each message was due to its delivery.
    pub latency: Latency,
    /// From dialing to being admitted.
    pub joining: Latency,
    timeline: Timeline,
}

/// How hard the tester worked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Effort {
    /// Generator threads.
    pub threads: usize,
    /// The share of the time that the busiest one was running or waiting for a core.
    pub busy: f64,
    /// How late messages were handed to their senders.
    pub lag: Latency,
}

/// One step of a search for the highest rate.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trial {
    /// Messages a second, over all workloads.
    pub rate: f64,
    /// The highest p99 of any workload, in microseconds.
    pub p99_us: u64,
    /// Why the step failed; empty if it passed.
    pub failures: Vec<String>,
    /// Whether the generator was the bottleneck.
    pub generator_bound: bool,
}

impl Report {
    pub(crate) fn new(
        start: SystemTime,
        elapsed: Duration,
        workloads: Vec<Section>,
        generator: Effort,
    ) -> Self {
        let started_at_ms =
            start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let (failures, search) = Default::default();
        let mut report = Self {
            format: FORMAT,
            started_at_ms,
            seconds: elapsed.as_secs_f64(),
            failures,
            search,
            workloads,
            generator,
        };
        report.judge(&Thresholds::default());
        report
    }

    /// Reads what [`to_json`](Self::to_json) wrote.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let invalid = |why: &dyn std::fmt::Display| {
            Error(format!("not a load test report: {}", waypost_runtime::text::printable(&why.to_string())))
        };
        let Head { format } = serde_json::from_str(text).map_err(|error| invalid(&error))?;
        if format != FORMAT {
            return Err(Error(format!(
                "the report is in format {format}, and this version reads format {FORMAT}"
            )));
        }
        let report: Self = serde_json::from_str(text).map_err(|error| invalid(&error))?;
        let is_sound = (1e-6..1e9).contains(&report.seconds)
            && report.started_at_ms < YEAR_9999_MS
            && report.workloads.iter().all(|section| (1.0..1e9).contains(&section.timeline.step));
        if is_sound { Ok(report) } else { Err(invalid(&"its times are impossible")) }
    }

    /// All of the report, histograms included, and `passed` and `generator_bound` for scripts.
    pub fn to_json(&self) -> String {
        #[derive(Serialize)]
        struct Written<'a> {
            passed: bool,
            generator_bound: bool,
            #[serde(flatten)]
            report: &'a Report,
        }
        let (passed, generator_bound) = (self.failures.is_empty(), self.bottleneck().is_some());
        serde_json::to_string(&Written { passed, generator_bound, report: self })
            .expect("its keys are strings")
            + "\n"
    }

    /// The counts of all workloads together.
    pub fn counts(&self) -> Counts {
        let mut sum = Counts::default();
        self.workloads.iter().for_each(|section| sum.add(&section.counts));
        sum
    }

    /// This run as a step of a search.
    pub fn trial(&self) -> Trial {
        Trial {
            rate: self.workloads.iter().filter_map(|section| section.rate).sum(),
            p99_us: self.worst_p99().as_micros() as u64,
            failures: self.failures.clone(),
            generator_bound: self.bottleneck().is_some(),
        }
    }

    fn worst_p99(&self) -> Duration {
        self.workloads.iter().map(|section| section.latency.percentile(99.0)).max().unwrap_or_default()
    }
}

impl Section {
    pub(crate) fn new(workload: &Workload, scale: f64) -> Self {
        let (rate, in_flight) = match workload.pace {
            Pace::Rate(rate) => (Some(rate * scale), None),
            Pace::InFlight(count) => (None, Some(count)),
        };
        Self {
            name: workload.name.clone(),
            scenario: workload.scenario.name().into(),
            urls: workload.urls.iter().map(|url| Scenario::shown_url(url)).collect(),
            rooms: workload.rooms,
            peers: workload.peers,
            size: workload.size,
            rate,
            in_flight,
            counts: Counts::default(),
            reasons: BTreeMap::new(),
            latency: Latency::default(),
            joining: Latency::default(),
            timeline: Timeline::default(),
        }
    }

    pub(crate) fn record(&mut self, at: f64, seconds: f64, tally: &Tally) {
        self.add(&tally.counts, &tally.reasons, &tally.latency, &tally.joining);
        let mut latency = Latency::coarse();
        latency.add(&tally.latency);
        self.timeline.push(Point {
            at,
            seconds,
            connected: tally.connected,
            counts: tally.counts.clone(),
            latency,
        });
    }

    fn add(
        &mut self,
        counts: &Counts,
        reasons: &BTreeMap<String, u64>,
        latency: &Latency,
        joining: &Latency,
    ) {
        self.counts.add(counts);
        reasons.iter().for_each(|(reason, &count)| note_reason(&mut self.reasons, reason, count));
        self.latency.add(latency);
        self.joining.add(joining);
    }

    fn is_idle(&self) -> bool {
        self.rate == Some(0.0)
    }
}

const FORMAT: u32 = 1;
const YEAR_9999_MS: u64 = 253_370_764_800_000;
