//! One report from those of several generators that ran at the same time.

use super::{Report, Section};
use crate::Error;

impl Report {
    /// Adds up workloads of the same name, and keeps every failure. The generators' clocks must agree.
    pub fn merge(mut reports: Vec<Self>) -> Result<Self, Error> {
        reports.sort_by_key(|report| report.started_at_ms);
        if reports.windows(2).any(|pair| pair[0].to_json() == pair[1].to_json()) {
            return Err(Error("the same report was given twice".into()));
        }
        let mut reports = reports.into_iter();
        let mut merged = reports.next().ok_or_else(|| Error("there is no report to merge".into()))?;
        merged.search.clear();
        for report in reports {
            let offset = (report.started_at_ms - merged.started_at_ms) as f64 / 1000.0;
            if offset >= merged.seconds {
                return Err(Error(format!(
                    "one run began {:.1} s after the others had ended, so their loads do not add up. \
                     Start the generators together, and check that their clocks agree",
                    offset - merged.seconds
                )));
            }
            merged.seconds = merged.seconds.max(offset + report.seconds);
            merged.failures.extend(report.failures);
            merged.generator.threads = merged.generator.threads.saturating_add(report.generator.threads);
            merged.generator.busy = merged.generator.busy.max(report.generator.busy);
            merged.generator.lag.add(&report.generator.lag);
            for mut section in report.workloads {
                if let Some(own) = merged.workloads.iter_mut().find(|own| own.name == section.name) {
                    own.merge(section, offset)?;
                } else {
                    let timeline = std::mem::take(&mut section.timeline);
                    section.timeline.overlay(timeline, offset);
                    merged.workloads.push(section);
                }
            }
        }
        Ok(merged)
    }
}

impl Section {
    fn merge(&mut self, other: Self, offset: f64) -> Result<(), Error> {
        let shape =
            |section: &Self| (section.scenario.clone(), section.peers, section.size, section.in_flight);
        if shape(self) != shape(&other) {
            return Err(Error(format!(
                "the workloads named {:?} differ in scenario, peers, size or in-flight; give them different names",
                self.name
            )));
        }
        self.rooms = self.rooms.saturating_add(other.rooms);
        self.rate = self.rate.zip(other.rate).map(|(own, other)| own + other);
        self.add(&other.counts, &other.reasons, &other.latency, &other.joining);
        self.timeline.overlay(other.timeline, offset);
        self.urls.extend(other.urls);
        self.urls.sort();
        self.urls.dedup();
        Ok(())
    }
}
