//! Waypost's relay beside nats-server and a Node `ws` relay, under the same load in one run. Linux only.
//!
//! Every sample is of a fresh server, alone on one core, and the servers take turns so that a slow
//! spell of the machine hits them all. It prints a Markdown table, and exits with 1 if a target is missed.

mod nats;
mod server;
mod table;
mod trials;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::{Parser, ValueEnum};
use humantime::{format_duration, parse_duration};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use self::server::Kind;
use self::table::{Row, Samples};
use self::trials::{Sample, Trial};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Flags {
    /// A release build of the waypost program
    #[arg(long, value_name = "FILE")]
    waypost: String,
    /// Rows of the table [default: all]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<Row>,
    /// Servers [default: all]
    #[arg(long, value_delimiter = ',')]
    servers: Vec<Kind>,
    /// Samples to take the median of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// The length of a sample, and of the burst
    #[arg(long, default_value = "3s", value_parser = parse_duration)]
    duration: Duration,
    /// Load before each sample, for compilers and caches
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    warm_up: Duration,
    /// Quiet before memory is read
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    settle: Duration,
    /// Messages under way in each saturated room
    #[arg(long, default_value_t = 16)]
    in_flight: usize,
    /// How many members of a room take turns to send
    #[arg(long, default_value_t = 1)]
    senders: usize,
    /// A shell command to run during each sample, such as a profiler, with $SERVER_PID set
    #[arg(long, value_name = "COMMAND")]
    during: Option<String>,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

struct Cores {
    server: usize,
    generator: usize,
    hot_generator: usize,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<ExitCode> {
    let (flags, cores) = (Flags::parse(), Cores::choose()?);
    waypost_runtime::files::raise_open_file_limit();
    pin_to(cores.generator)?;
    let lines: Vec<_> = or_all(&flags.rows).iter().flat_map(|row| row.lines()).collect();
    let (load_before, mut samples) = (load_average(), Samples::new());
    for trial in lines.iter().flat_map(|line| line.trials()) {
        let is_wanted = |kind: &&Kind| trial.suits(**kind) && !samples.contains_key(&(trial, **kind));
        let kinds: Vec<_> = or_all(&flags.servers).iter().filter(is_wanted).collect();
        for &kind in (0..flags.repeats).flat_map(|_| kinds.iter().copied()) {
            let sample =
                trial.run(kind, &cores, &flags).await.with_context(|| format!("{trial:?} on {kind:?}"))?;
            eprintln!("{trial:?}, {}: {}", table::name(kind), describe(&sample));
            samples.entry((trial, kind)).or_default().push(sample);
        }
    }

    let is_met = table::print(&lines, &samples);
    println!(
        "\nMedians of {} samples of {}; 200-byte messages; {} in flight from {} of each room's members. \
         Load average {load_before} before and {} after.",
        flags.repeats,
        format_duration(flags.duration),
        flags.in_flight,
        flags.senders,
        load_average()
    );
    for (&(trial, kind), samples) in samples.iter().filter(|((trial, _), _)| is_saturating(*trial)) {
        if let Some(busy) = table::median(samples, |sample| sample.server_busy).filter(|&busy| busy < 0.85) {
            println!(
                "- {trial:?}: {} had only {:.0}% of its core, or did not need more.",
                table::name(kind),
                busy * 100.0
            );
        }
    }
    Ok(if is_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Cores {
    fn choose() -> anyhow::Result<Self> {
        let allowed = sched_getaffinity(None)?;
        match (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect::<Vec<_>>()[..] {
            [server, generator] => Ok(Self { server, generator, hot_generator: generator }),
            [server, .., hot_generator, generator] => Ok(Self { server, generator, hot_generator }),
            _ => bail!("the benchmark needs a core for the server and one for the generator"),
        }
    }
}

/// Pins the calling thread, and those that it starts.
fn pin_to(core: usize) -> anyhow::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core);
    Ok(sched_setaffinity(None, &cores)?)
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}

fn is_saturating(trial: Trial) -> bool {
    matches!(trial, Trial::Broadcast { .. } | Trial::Ops | Trial::Replay { .. })
}

fn describe(sample: &Sample) -> String {
    let figures = [
        (sample.per_second, 0, "/s"),
        (sample.cpu_micros, 3, " µs of CPU each"),
        (sample.p99_millis, 3, " ms p99"),
        (sample.unloaded_p99_millis, 3, " ms p99 unloaded"),
        (sample.idle_kib, 2, " KiB idle"),
        (sample.after_burst_kib, 2, " KiB after the burst"),
        (sample.server_busy * 100.0, 0, "% server"),
        (sample.generator_busy * 100.0, 0, "% generator"),
    ];
    let measured = figures.iter().filter(|(value, ..)| *value != 0.0);
    measured.map(|(value, decimals, unit)| format!("{value:.decimals$}{unit}")).collect::<Vec<_>>().join(", ")
}

fn load_average() -> String {
    std::fs::read_to_string("/proc/loadavg").unwrap_or_default().split(' ').next().unwrap_or_default().into()
}
