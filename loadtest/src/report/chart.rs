//! Line charts over time, as inline SVG.

use std::fmt::{self, Display, Formatter};

use super::text::number;
use super::timeline::Point;

pub(super) struct Chart<'a> {
    pub(super) title: &'static str,
    pub(super) points: &'a [Point],
    /// The length of the run.
    pub(super) seconds: f64,
    /// Writes a value, with its unit.
    pub(super) show: fn(f64) -> String,
    pub(super) series: Vec<Series>,
}

pub(super) struct Series {
    pub(super) name: &'static str,
    /// One for each point. `None` leaves a gap.
    pub(super) values: Vec<Option<f64>>,
}

impl Display for Chart<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let highest =
            self.series.iter().flat_map(|series| &series.values).flatten().fold(0.0, |a: f64, &b| a.max(b));
        let step = round_step(if highest > 0.0 { highest } else { 4.0 } / 4.0);
        let lines = (highest / step).ceil().clamp(1.0, 8.0);
        let x = |at: f64| LEFT + (RIGHT - LEFT) * (at / self.seconds).clamp(0.0, 1.0);
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / (step * lines);

        write!(out, "<figure><figcaption><b>{}</b>", self.title)?;
        for (index, series) in self.series.iter().enumerate() {
            write!(out, r#"<span class="key s{index}">{}</span>"#, series.name)?;
        }
        write!(
            out,
            r#"</figcaption><svg viewBox="0 0 520 210" role="img" aria-label="{} over time">"#,
            self.title
        )?;
        for value in (0..=lines as u32).map(|line| f64::from(line) * step) {
            let (y, label) = (y(value), (self.show)(value));
            write!(out, r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/>"#)?;
            write!(out, r#"<text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#, LEFT - 8.0, y + 4.0)?;
        }
        let (unit, unit_name) = match self.seconds {
            ..300.0 => (1.0, "s"),
            ..18_000.0 => (60.0, "min"),
            _ => (3600.0, "h"),
        };
        let tick = round_step(self.seconds / unit / 7.0);
        for at in (0..8).map(|index| f64::from(index) * tick).take_while(|at| at * unit <= self.seconds) {
            write!(
                out,
                r#"<text x="{:.1}" y="204" text-anchor="middle">{} {unit_name}</text>"#,
                x(at * unit),
                number(at)
            )?;
        }

        // Each point is a level stretch, as it is an average over that time.
        for (index, series) in self.series.iter().enumerate().rev() {
            write!(out, r#"<path class="line s{index}" d=""#)?;
            let mut command = 'M';
            for (point, value) in self.points.iter().zip(&series.values) {
                if let Some(value) = value {
                    write!(
                        out,
                        "{command}{:.1} {:.1}H{:.1}",
                        x(point.at),
                        y(*value),
                        x(point.at + point.seconds)
                    )?;
                }
                command = if value.is_some() { 'L' } else { 'M' };
            }
            write!(out, r#""/>"#)?;
        }
        for (index, point) in self.points.iter().enumerate() {
            let (left, right, height) = (x(point.at), x(point.at + point.seconds), BOTTOM - TOP);
            write!(
                out,
                r#"<rect x="{left:.1}" y="{TOP}" width="{:.1}" height="{height}">"#,
                (right - left).max(0.0)
            )?;
            write!(out, "<title>At {:.0} s", point.at)?;
            for series in &self.series {
                series.values[index]
                    .iter()
                    .try_for_each(|&value| write!(out, "\n{}: {}", series.name, (self.show)(value)))?;
            }
            write!(out, "</title></rect>")?;
        }
        write!(out, "</svg></figure>")
    }
}

/// The least of 1, 2 or 5 times a power of ten that is at least `least`.
fn round_step(least: f64) -> f64 {
    let power = 10_f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|&step| step >= least)
        .unwrap_or(10.0 * power)
}

const LEFT: f64 = 68.0;
const RIGHT: f64 = 500.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 184.0;
