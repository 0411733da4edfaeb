//! Two runs side by side.

use std::fmt::{self, Display, Formatter};

use waypost_runtime::text::printable;

use super::text::{PERCENTILES, number, time};
use super::{Report, Section};
use crate::Error;

/// Two runs' workloads, paired by name. `Display` gives a table for each pair.
#[derive(Debug)]
pub struct Comparison {
    pairs: Vec<(String, Vec<Row>)>,
    warnings: Vec<String>,
}

#[derive(Debug)]
struct Row {
    label: String,
    kind: Kind,
    values: [f64; 2],
    shown: [String; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Throughput,
    Latency,
    /// Too noisy to judge by.
    Detail,
    Errors,
}

impl Comparison {
    /// Fails if the runs have no workload in common.
    pub fn new(before: &Report, after: &Report) -> Result<Self, Error> {
        let (mut pairs, mut warnings) = (Vec::new(), Vec::new());
        for old in &before.workloads {
            let Some(new) = after.workloads.iter().find(|new| new.name == old.name) else { continue };
            let load = |section: &Section| {
                (section.rooms, section.peers, section.size, section.rate, section.in_flight)
            };
            if load(old) != load(new) {
                warnings.push(format!(
                    "The loads differ: {}; then {}.",
                    old.description(),
                    new.description()
                ));
            }
            pairs.push((old.name.clone(), rows([(old, before.seconds), (new, after.seconds)])));
        }
        for (which, report) in [("first", before), ("second", after)] {
            let unpaired =
                report.workloads.iter().filter(|section| pairs.iter().all(|(name, _)| *name != section.name));
            warnings.extend(unpaired.map(|section| format!("Only the {which} run has {}.", section.name)));
            warnings.extend(
                report.bottleneck().map(|_| format!("The generator was the bottleneck in the {which} run.")),
            );
        }
        if pairs.is_empty() {
            return Err(Error("the runs have no workload of the same name".into()));
        }
        Ok(Self { pairs, warnings })
    }

    /// Where throughput, p50 or p99 is more than `percent` worse, or there are more errors.
    pub fn regressions(&self, percent: f64) -> Vec<String> {
        let is_worse = |row: &&Row| match (row.kind, row.values) {
            (Kind::Throughput, [before, after]) => after < before * (1.0 - percent / 100.0),
            (Kind::Latency, [before, after]) => after > before * (1.0 + percent / 100.0),
            (Kind::Errors, [before, after]) => after > before,
            (Kind::Detail, _) => false,
        };
        let worse = self
            .pairs
            .iter()
            .flat_map(|(name, rows)| rows.iter().filter(is_worse).map(move |row| (name, row)));
        worse
            .map(|(name, Row { label, shown: [before, after], .. })| {
                format!("{}: {label} went from {before} to {after}", printable(name))
            })
            .collect()
    }
}

impl Display for Comparison {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for (name, rows) in &self.pairs {
            writeln!(out, "{:<22}{:>12}{:>12}{:>10}", printable(name), "before", "after", "change")?;
            for Row { label, values: [old, new], shown: [before, after], .. } in rows {
                let change = (*old > 0.0).then(|| format!("{:>+9.1}%", (new / old - 1.0) * 100.0));
                writeln!(out, "  {label:<20}{before:>12}{after:>12}{}", change.unwrap_or_default())?;
            }
        }
        self.warnings.iter().try_for_each(|warning| writeln!(out, "{}", printable(warning)))
    }
}

fn rows(runs: [(&Section, f64); 2]) -> Vec<Row> {
    let count = |label: &str, kind, values: [f64; 2]| Row {
        label: label.into(),
        kind,
        values,
        shown: values.map(number),
    };
    let times = |label: &str, kind, times: [std::time::Duration; 2]| Row {
        label: label.into(),
        kind,
        values: times.map(|time| time.as_secs_f64()),
        shown: times.map(time),
    };
    let mut rows = vec![count(
        "delivered/s",
        Kind::Throughput,
        runs.map(|(run, seconds)| run.counts.delivered as f64 / seconds),
    )];
    for (label, percent) in PERCENTILES {
        let kind = if matches!(label, "p50" | "p99") { Kind::Latency } else { Kind::Detail };
        rows.push(times(label, kind, runs.map(|(run, _)| run.latency.percentile(percent))));
    }
    rows.push(times("p99 to join", Kind::Detail, runs.map(|(run, _)| run.joining.percentile(99.0))));
    let [before, after] =
        runs.map(|(run, _)| run.counts.faults().chain([("disconnects", run.counts.disconnects)]));
    rows.extend(
        before
            .zip(after)
            .map(|((label, old), (_, new))| count(label, Kind::Errors, [old as f64, new as f64])),
    );
    rows
}
