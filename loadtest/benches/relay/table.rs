//! The rows of the table: what each needs measured, and the target that Waypost must reach.

use std::collections::HashMap;

use crate::server::Kind;
use crate::trials::{Sample, Trial};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Row {
    #[value(name = "rooms-2")]
    Rooms2,
    #[value(name = "rooms-10")]
    Rooms10,
    #[value(name = "rooms-100")]
    Rooms100,
    Paced,
    Ops,
    Replay,
    #[value(name = "idle-10k")]
    Idle10k,
    #[value(name = "idle-15k")]
    Idle15k,
    ScaleRooms,
    ScaleMembers,
    ScaleLog,
    HotRoom,
}

pub(crate) type Samples = HashMap<(Trial, Kind), Vec<Sample>>;

pub(crate) struct Line {
    workload: &'static str,
    unit: &'static str,
    trial: Trial,
    figure: fn(&Sample) -> f64,
    /// The figure is divided by this trial's.
    baseline: Option<Trial>,
    targets: Vec<Target>,
}

#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// At least so many times the rival's figure.
    Times(f64, Kind),
    Below(Kind),
}

impl Row {
    pub(crate) fn lines(self) -> Vec<Line> {
        use Target::{AtLeast, AtMost, Below, Times};
        let line = |workload, unit, trial, figure, targets: &[Target]| Line {
            workload,
            unit,
            trial,
            figure,
            baseline: None,
            targets: targets.into(),
        };
        let rooms_of = |workload, peers, targets: &[Target]| {
            let trial = Trial::Broadcast { rooms: 1000 / peers, peers };
            vec![line(
                workload,
                "deliveries per CPU-second",
                trial,
                (|it| 1e6 / it.cpu_micros) as fn(&Sample) -> f64,
                targets,
            )]
        };
        let tenfold = |workload, baseline, trial| {
            let line = line(workload, "times the CPU a delivery", trial, |it| it.cpu_micros, &[AtMost(1.5)]);
            vec![Line { baseline: Some(baseline), ..line }]
        };
        let (usual, long_log) = (Trial::Broadcast { rooms: 100, peers: 10 }, Trial::Replay { log: 100_000 });
        let (ahead, below_both) =
            ([Times(2.0, Kind::Nats), Times(10.0, Kind::Node)], [Below(Kind::Nats), Below(Kind::Node)]);
        match self {
            Self::Rooms2 => rooms_of("500 rooms of 2", 2, &[Times(1.3, Kind::Nats)]),
            Self::Rooms10 => rooms_of("100 rooms of 10", 10, &ahead),
            Self::Rooms100 => rooms_of("10 rooms of 100", 100, &ahead),
            Self::Paced => vec![
                line(
                    "500 rooms of 10, 2,000/s",
                    "CPU µs a delivery",
                    Trial::Paced,
                    |it| it.cpu_micros,
                    &below_both,
                ),
                line("500 rooms of 10, 2,000/s", "p99 ms", Trial::Paced, |it| it.p99_millis, &below_both),
            ],
            Self::Ops => {
                let targets = [AtLeast(50_000.0), Times(1.0, Kind::Node)];
                vec![line("Ops, 1,000 sessions of 2", "ops/s", Trial::Ops, |it| it.per_second, &targets)]
            }
            Self::Replay => {
                vec![line(
                    "Replay of 100,000 ops",
                    "ops/s",
                    long_log,
                    |it| it.per_second,
                    &[AtLeast(500_000.0)],
                )]
            }
            Self::Idle10k => {
                let trial = Trial::Idle { connections: 10_000, then_burst: false };
                vec![line("10,000 idle, in rooms of 10", "KiB each", trial, |it| it.idle_kib, &[AtMost(5.0)])]
            }
            Self::Idle15k => {
                let trial = Trial::Idle { connections: 15_000, then_burst: true };
                vec![
                    line("15,000 idle, in rooms of 10", "KiB each", trial, |it| it.idle_kib, &[AtMost(4.0)]),
                    line(
                        "15,000 idle, after a burst",
                        "KiB each",
                        trial,
                        |it| it.after_burst_kib,
                        &[AtMost(4.0)],
                    ),
                ]
            }
            Self::ScaleRooms => {
                tenfold("1,000 rooms of 10, over 100", usual, Trial::Broadcast { rooms: 1000, peers: 10 })
            }
            Self::ScaleMembers => {
                tenfold("100 rooms of 100, over 10", usual, Trial::Broadcast { rooms: 100, peers: 100 })
            }
            Self::ScaleLog => {
                tenfold("Replay of 100,000, over 10,000", Trial::Replay { log: 10_000 }, long_log)
            }
            Self::HotRoom => {
                let (workload, slowdown) =
                    ("Quiet rooms beside a hot one", |it: &Sample| it.p99_millis / it.unloaded_p99_millis);
                vec![
                    line(workload, "p99 ms", Trial::HotRoom, |it| it.p99_millis, &[]),
                    line(workload, "times the unloaded p99", Trial::HotRoom, slowdown, &[AtMost(3.0)]),
                ]
            }
        }
    }
}

impl Line {
    pub(crate) fn trials(&self) -> impl Iterator<Item = Trial> {
        self.baseline.into_iter().chain([self.trial])
    }

    fn value(&self, kind: Kind, samples: &Samples) -> Option<f64> {
        let of = |trial| median(samples.get(&(trial, kind))?, self.figure);
        Some(of(self.trial)? / self.baseline.map_or(Some(1.0), of)?)
    }
}

impl Target {
    fn describe(self) -> String {
        match self {
            Self::AtLeast(least) => format!("≥ {}", number(least)),
            Self::AtMost(most) => format!("≤ {most}"),
            Self::Times(factor, rival) => format!("≥ {factor} × {}", name(rival)),
            Self::Below(rival) => format!("< {}", name(rival)),
        }
    }

    /// `None` if a server that it names was not measured.
    fn is_reached(self, value: impl Fn(Kind) -> Option<f64>) -> Option<bool> {
        let own = value(Kind::Waypost)?;
        Some(match self {
            Self::AtLeast(least) => own >= least,
            Self::AtMost(most) => own <= most,
            Self::Times(factor, rival) => own >= factor * value(rival)?,
            Self::Below(rival) => own < value(rival)?,
        })
    }
}

/// Prints Markdown, and returns whether no target was missed.
pub(crate) fn print(lines: &[Line], samples: &Samples) -> bool {
    println!(
        "| Workload | Figure | Waypost | nats-server | Node `ws` | ÷ nats-server | ÷ Node | Target | Reached |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|---|---|");
    let mut is_met = true;
    for line in lines {
        let value = |kind| line.value(kind, samples);
        let ratio = |rival| Some(value(Kind::Waypost)? / value(rival)?);
        let figures = [
            value(Kind::Waypost),
            value(Kind::Nats),
            value(Kind::Node),
            ratio(Kind::Nats),
            ratio(Kind::Node),
        ];
        let figures = figures.map(|figure| figure.map_or("–".into(), number)).join(" | ");
        let outcomes: Vec<_> = line.targets.iter().map(|target| target.is_reached(value)).collect();
        is_met &= !outcomes.contains(&Some(false));
        let word = |outcome: &Option<bool>| {
            outcome.map_or("not measured", |is_reached| if is_reached { "yes" } else { "**no**" })
        };
        let outcomes = outcomes.iter().map(word).collect::<Vec<_>>().join(", ");
        let targets = line.targets.iter().map(|target| target.describe()).collect::<Vec<_>>().join(", ");
        println!("| {} | {} | {figures} | {targets} | {outcomes} |", line.workload, line.unit);
    }
    is_met
}

pub(crate) fn median(samples: &[Sample], figure: fn(&Sample) -> f64) -> Option<f64> {
    let mut values: Vec<_> = samples.iter().map(figure).collect();
    values.sort_by(f64::total_cmp);
    Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
}

pub(crate) fn name(kind: Kind) -> &'static str {
    match kind {
        Kind::Waypost => "Waypost",
        Kind::Nats => "nats-server",
        Kind::Node => "Node",
    }
}

fn number(value: f64) -> String {
    match value.round() as u64 {
        whole @ 1_000_000.. => {
            format!("{},{:03},{:03}", whole / 1_000_000, whole / 1000 % 1000, whole % 1000)
        }
        whole @ 1000.. => format!("{},{:03}", whole / 1000, whole % 1000),
        _ => format!("{value:.2}"),
    }
}
