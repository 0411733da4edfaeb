//! Reports and progress for a terminal.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use bytesize::ByteSize;
use waypost_runtime::text::printable;

use super::{Latency, Report, Section, Trial};
use crate::Progress;

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for section in &self.workloads {
            writeln!(out, "{}", printable(&format!("{}: {}", section.name, section.description())))?;
            for (label, value) in section.rows(self.seconds) {
                writeln!(out, "  {label:<11}{}", printable(&value))?;
            }
            writeln!(out)?;
        }
        if !self.search.is_empty() {
            self.search.iter().try_for_each(|trial| writeln!(out, "  {trial}"))?;
            writeln!(out, "{}\n", self.search_outcome())?;
        }
        writeln!(out, "Generator: {}", self.effort())?;
        self.bottleneck().iter().try_for_each(|warning| writeln!(out, "{warning}"))?;
        if self.failures.is_empty() {
            return write!(out, "PASSED in {:.1} s", self.seconds);
        }
        write!(out, "FAILED in {:.1} s", self.seconds)?;
        self.failures.iter().try_for_each(|failure| write!(out, "\n  {}", printable(failure)))
    }
}

impl Report {
    pub(super) fn effort(&self) -> String {
        let (threads, busy, lag) = (self.generator.threads, self.generator.busy * 100.0, &self.generator.lag);
        let lateness =
            (lag.count() > 0).then(|| format!(", p99 {} behind schedule", time(lag.percentile(99.0))));
        format!("{}, at most {busy:.0}% busy{}", plural(threads, "thread"), lateness.unwrap_or_default())
    }

    pub(super) fn search_outcome(&self) -> String {
        let rates = |passed| self.search.iter().filter(move |trial| trial.failures.is_empty() == passed);
        let Some(best) = rates(true).map(|trial| trial.rate).reduce(f64::max) else {
            return "No rate that was tried met the thresholds.".into();
        };
        let limit = match rates(false).min_by(|one, other| one.rate.total_cmp(&other.rate)) {
            None => " No rate failed, so the limit is higher.",
            Some(trial) if trial.generator_bound => " Above that the generator was the bottleneck.",
            Some(_) => "",
        };
        format!("Highest rate that met the thresholds: {} messages a second.{limit}", number(best))
    }
}

impl Section {
    pub(super) fn description(&self) -> String {
        let pace = match (self.rate, self.in_flight) {
            _ if self.is_idle() => "idle".into(),
            (Some(rate), _) => format!("{} a second", number(rate)),
            (None, count) => format!("{} in flight in each", count.unwrap_or_default()),
        };
        let has_size = !self.is_idle() && self.scenario != "reconnect-storm";
        let size = if has_size { format!(", {}", ByteSize(self.size as u64)) } else { String::new() };
        format!("{} of {}, {pace}{size}, to {}", plural(self.rooms, "room"), self.peers, self.urls.join(" "))
    }

    pub(super) fn rows(&self, seconds: f64) -> Vec<(&'static str, String)> {
        let counts = &self.counts;
        let flow = |count: u64| format!("{} ({}/s)", number(count as f64), number(count as f64 / seconds));
        let list = |counts: &mut dyn Iterator<Item = (&str, u64)>| {
            counts
                .map(|(name, count)| format!("{} {name}", number(count as f64)))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let mut rows = Vec::new();
        if !self.is_idle() {
            let bytes = (counts.bytes > 0)
                .then(|| format!(", {}/s", ByteSize((counts.bytes as f64 / seconds) as u64)));
            rows.push(("sent", flow(counts.sent)));
            rows.push(("delivered", flow(counts.delivered) + &bytes.unwrap_or_default()));
            rows.extend((counts.replayed > 0).then(|| ("ops", flow(counts.replayed))));
            rows.push(("latency", percentiles(&self.latency)));
            rows.push(("checks", list(&mut counts.faults())));
        }
        // A late joiner's connecting is part of its latency.
        if counts.joins > 0 && self.scenario != "openfile-replay" {
            rows.push(("joins", format!("{}: {}", number(counts.joins as f64), percentiles(&self.joining))));
        }
        let rare = [
            ("failed joins", counts.failed_joins),
            ("interrupted", counts.interrupted),
            ("skipped", counts.skipped),
        ];
        let mut outages = [("disconnects", counts.disconnects)]
            .into_iter()
            .chain(rare.into_iter().filter(|(_, count)| *count > 0));
        rows.push(("outages", list(&mut outages)));
        rows.extend(
            self.reasons.iter().map(|(reason, &count)| ("", format!("{} × {reason}", number(count as f64)))),
        );
        rows
    }
}

impl Display for Trial {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let outcome = if self.failures.is_empty() { "passed".into() } else { self.failures.join("; ") };
        let p99 = time(Duration::from_micros(self.p99_us));
        write!(out, "{:>11}/s  p99 {p99:>8}  {}", number(self.rate), printable(&outcome))
    }
}

/// One line, of under 80 characters as a rule.
impl Display for Progress {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let rate = number((self.counts.delivered as f64 / self.interval.as_secs_f64()).round());
        write!(out, "{:>4} s  {} clients", self.elapsed.as_secs(), number(self.connected as f64))?;
        if self.latency.count() > 0 {
            write!(out, "  {rate} delivered/s  p99 {}", time(self.latency.percentile(99.0)))?;
        } else if self.counts.sent > 0 {
            write!(out, "  0 delivered/s")?;
        }
        match self.counts.errors() {
            0 => Ok(()),
            errors => write!(out, "  {} errors", number(errors as f64)),
        }
    }
}

fn percentiles(latency: &Latency) -> String {
    if latency.count() == 0 {
        return "none".into();
    }
    PERCENTILES.map(|(name, percent)| format!("{name} {}", time(latency.percentile(percent)))).join(", ")
}

fn plural(count: usize, noun: &str) -> String {
    format!("{} {noun}{}", number(count as f64), if count == 1 { "" } else { "s" })
}

/// With thousands set apart, and decimals only where they matter.
pub(super) fn number(value: f64) -> String {
    if value < 100.0 {
        let text = format!("{value:.*}", if value < 1.0 { 3 } else { 1 });
        return text.trim_end_matches('0').trim_end_matches('.').into();
    }
    let mut text = format!("{value:.0}");
    for at in (1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}

pub(super) fn time(time: Duration) -> String {
    match time.as_micros() as f64 {
        micros @ ..1e3 => format!("{micros} µs"),
        micros @ ..1e6 => format!("{} ms", number(micros / 1e3)),
        micros => format!("{} s", number(micros / 1e6)),
    }
}

pub(super) const PERCENTILES: [(&str, f64); 5] =
    [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9), ("max", 100.0)];

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_are_easy_to_read() {
        let shown = [0.0, 0.25, 10.0, 12.34, 100.0, 999.6, 1_234_567.0].map(super::number);
        assert_eq!(shown, ["0", "0.25", "10", "12.3", "100", "1,000", "1,234,567"]);
    }
}
