//! A report as one page, which loads nothing and runs no script.

use std::fmt::{self, Display, Formatter};
use std::time::{Duration, SystemTime};

use waypost_runtime::text::printable;

use super::chart::{Chart, Series};
use super::text::{number, time};
use super::timeline::Point;
use super::{Counts, Report, Section};

struct Page<'a>(&'a Report);

/// Text from a user or a server.
struct Escaped<'a>(&'a str);

impl Report {
    /// A self-contained page with throughput, latency and errors over time.
    pub fn to_html(&self) -> String {
        Page(self).to_string()
    }
}

impl Display for Page<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let names = report.workloads.iter().map(|section| &*section.name).collect::<Vec<_>>().join(", ");
        let (class, verdict) =
            if report.failures.is_empty() { ("good", "Passed") } else { ("bad", "Failed") };
        let start = SystemTime::UNIX_EPOCH + Duration::from_millis(report.started_at_ms);
        write!(
            out,
            r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{verdict}: load test of {}</title><style>{}</style></head><body>
<header><h1>Load test <span class="badge {class}">{verdict}</span></h1><p>{} for {} s. Generator: {}.</p></header>
"#,
            Escaped(&names),
            include_str!("page.css"),
            humantime::format_rfc3339_seconds(start),
            number(report.seconds),
            report.effort(),
        )?;
        if !report.failures.is_empty() {
            write!(out, r#"<ul class="notice bad">"#)?;
            report.failures.iter().try_for_each(|failure| write!(out, "<li>{}</li>", Escaped(failure)))?;
            writeln!(out, "</ul>")?;
        }
        report
            .bottleneck()
            .iter()
            .try_for_each(|warning| writeln!(out, r#"<p class="notice warn">{warning}</p>"#))?;
        if !report.search.is_empty() {
            write!(out, "<section><h2>Search</h2><p>{}</p><table>", report.search_outcome())?;
            for trial in &report.search {
                let outcome =
                    if trial.failures.is_empty() { "passed".into() } else { trial.failures.join("; ") };
                let (rate, p99) = (number(trial.rate), time(Duration::from_micros(trial.p99_us)));
                write!(out, "<tr><th>{rate}/s</th><td>p99 {p99}</td><td>{}</td></tr>", Escaped(&outcome))?;
            }
            writeln!(out, "</table></section>")?;
        }
        report.workloads.iter().try_for_each(|section| write_section(out, section, report.seconds))?;
        writeln!(out, "</body></html>")
    }
}

fn write_section(out: &mut Formatter<'_>, section: &Section, seconds: f64) -> fmt::Result {
    write!(
        out,
        "<section><h2>{}</h2><p>{}</p><dl>",
        Escaped(&section.name),
        Escaped(&section.description())
    )?;
    let (counts, percentile) = (&section.counts, |percent| time(section.latency.percentile(percent)));
    let mut tiles = vec![("clients", number(section.rooms as f64 * section.peers as f64))];
    if !section.is_idle() {
        tiles.push(("deliveries a second", number(counts.delivered as f64 / seconds)));
        tiles.extend([("median latency", percentile(50.0)), ("p99 latency", percentile(99.0))]);
    }
    tiles.push(("errors", number(counts.errors() as f64)));
    tiles.iter().try_for_each(|(label, value)| write!(out, "<div><dt>{label}</dt><dd>{value}</dd></div>"))?;
    write!(out, r#"</dl><div class="charts">"#)?;
    charts(section, seconds).iter().try_for_each(|chart| writeln!(out, "{chart}"))?;
    write!(out, "</div><table>")?;
    for (label, value) in section.rows(seconds) {
        write!(out, "<tr><th>{label}</th><td>{}</td></tr>", Escaped(&value))?;
    }
    writeln!(out, "</table></section>")
}

fn charts(section: &Section, seconds: f64) -> Vec<Chart<'_>> {
    let points = &section.timeline.points[..];
    let series = |name, value: &dyn Fn(&Point) -> Option<f64>| Series {
        name,
        values: points.iter().map(value).collect(),
    };
    let rate = |name, count: fn(&Counts) -> u64| {
        series(name, &|point| Some(count(&point.counts) as f64 / point.seconds.max(1e-6)))
    };
    // A point's histogram is coarse, and would overshoot the true maximum.
    let longest = section.latency.percentile(100.0);
    let latency = |name, percent| {
        series(name, &|point| {
            (point.latency.count() > 0).then(|| point.latency.percentile(percent).min(longest).as_secs_f64())
        })
    };
    let chart = |title, show, series| Chart { title, points, seconds, show, series };

    let mut charts = Vec::new();
    if !section.is_idle() {
        let flows = vec![rate("delivered", |counts| counts.delivered), rate("sent", |counts| counts.sent)];
        charts.push(chart("Throughput, per second", number as fn(f64) -> String, flows));
        let show = |seconds: f64| time(Duration::from_micros((seconds * 1e6).round() as u64));
        charts.push(chart(
            "Latency",
            show,
            vec![latency("p50", 50.0), latency("p99", 99.0), latency("max", 100.0)],
        ));
    }
    let errors = vec![
        rate("lost or unsent", |counts| counts.lost.saturating_add(counts.unsent)),
        rate("disconnects", |counts| counts.disconnects),
        rate("others", |counts| {
            counts
                .errors()
                .saturating_sub(counts.lost)
                .saturating_sub(counts.unsent)
                .saturating_sub(counts.disconnects)
        }),
    ];
    charts.push(chart("Errors, per second", number, errors));
    charts.push(chart("Clients", number, vec![series("connected", &|point| Some(point.connected as f64))]));
    charts
}

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        printable(self.0).chars().try_for_each(|character| match character {
            '<' | '>' | '&' | '"' | '\'' => write!(out, "&#{};", u32::from(character)),
            other => write!(out, "{other}"),
        })
    }
}
