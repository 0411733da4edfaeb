//! The settings that flags and scenario files share, and the test that they describe.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use humantime::parse_duration;
use serde::Deserialize;
use waypost_loadtest::report::Thresholds;
use waypost_loadtest::{Options, Pace, Phase, Scenario, Spread, Workload};

use super::Usage;

pub(super) struct Plan {
    /// Those without a URL are for the tester's own node.
    pub(super) workloads: Vec<Workload>,
    /// One for each workload.
    pub(super) thresholds: Vec<Thresholds>,
    pub(super) options: Options,
    pub(super) phase: Phase,
    pub(super) warm_up: Option<Phase>,
    pub(super) is_search: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Localbolt,
    #[cfg(feature = "webrtc")]
    BoltTransfer,
    Openfile,
    OpenfileSignal,
    #[cfg(feature = "peernet")]
    Peernet,
    #[cfg(feature = "lifeline")]
    Lifeline,
    #[cfg(feature = "wolfpack")]
    Wolfpack,
    Idle,
    ReconnectStorm,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    /// Ops, which are stored before they are forwarded
    #[default]
    Ops,
    /// Watermarks, which are only forwarded
    Broadcast,
    /// Late joiners, who each replay the whole log
    Replay,
}

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
#[command(next_help_heading = "Load (defaults depend on the scenario)")]
pub(crate) struct Load {
    /// Rooms, or sessions
    #[arg(long, value_name = "N")]
    rooms: Option<usize>,
    /// Clients in each room
    #[arg(long, value_name = "N")]
    peers: Option<usize>,
    /// Messages a second in all, sent on schedule whether or not the server keeps up
    #[arg(long, value_name = "N")]
    rate: Option<f64>,
    /// Saturate instead: keep N messages under way in each room [default N: 16]
    #[arg(long, visible_alias = "saturate", value_name = "N", conflicts_with = "rate")]
    #[arg(num_args = 0..=1, default_missing_value = "16")]
    in_flight: Option<usize>,
    /// How many of a room's clients send [default: all]
    #[arg(long, value_name = "N")]
    senders: Option<usize>,
    /// Size of a message or file, such as 200 or 64KiB
    #[arg(long, value_name = "BYTES")]
    size: Option<ByteSize>,
    /// Clients that leave and rejoin each second
    #[arg(long, value_name = "N")]
    churn: Option<f64>,
    #[arg(skip)]
    pub(super) mode: Option<Mode>,
    #[arg(skip)]
    pub(super) log: Option<u64>,
    // The rest are for files only.
    #[arg(skip)]
    pub(super) scenario: Option<Kind>,
    #[arg(skip)]
    name: Option<String>,
    #[arg(skip)]
    #[serde(default)]
    urls: Vec<String>,
    #[arg(skip)]
    secret: Option<String>,
    #[arg(skip)]
    #[serde(default)]
    thresholds: Limits,
}

#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Run")]
pub(crate) struct Settings {
    /// A server to load; repeat it for several [default: a node of the tester's own]
    #[arg(long = "url", value_name = "URL")]
    urls: Vec<String>,
    /// How clients are divided among several servers [default: peers]
    #[arg(long, value_enum)]
    spread: Option<Spread>,
    /// How long to send for [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    duration: Option<Duration>,
    /// The first part of the duration, in which the load rises from nothing
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    ramp: Option<Duration>,
    /// Send for this long first, checking but not measuring
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    warm_up: Option<Duration>,
    /// Find the highest rate that meets the thresholds, starting from --rate, in steps of --duration
    #[arg(long)]
    search: bool,
    /// How long a join or a delivery may take; a later message is lost [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    timeout: Option<Duration>,
    /// Generator threads [default: half of the cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// A local address to connect from; repeat it for more ports
    #[arg(long = "source", value_name = "IP")]
    sources: Vec<IpAddr>,
    /// Trust only the authorities in this PEM file for wss://
    #[arg(long, value_name = "FILE")]
    pub(super) ca: Option<PathBuf>,
    /// A bearer token for WebSocket servers, the seed of PeerNet's client keys, or Wolfpack's API token
    #[arg(long, value_name = "TEXT", env = "WAYPOST_LOADTEST_SECRET", hide_env_values = true)]
    secret: Option<String>,
    #[arg(skip)]
    pub(super) thresholds: Limits,
    #[arg(skip)]
    #[serde(rename = "workload")]
    pub(super) loads: Vec<Load>,
}

#[derive(Args, Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Thresholds")]
pub(crate) struct Limits {
    /// Fail if the median latency is higher
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    max_p50: Option<Duration>,
    /// Fail if the 99th percentile is higher
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    max_p99: Option<Duration>,
    /// Fail if any delivery takes longer
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(with = "humantime_serde")]
    max_latency: Option<Duration>,
    /// Fail on fewer deliveries a second
    #[arg(long, value_name = "N")]
    min_throughput: Option<f64>,
    /// Count disconnects without failing, as when the server is restarted
    #[arg(long, num_args = 0, default_missing_value = "true")]
    allow_disconnects: Option<bool>,
}

impl Plan {
    pub(super) fn single(kind: Kind, load: Load, settings: Settings, limits: Limits) -> Result<Self, Usage> {
        Self::new(vec![(kind, load)], &settings, limits).map_err(|error| Usage(error.to_string()))
    }

    pub(super) fn new(loads: Vec<(Kind, Load)>, settings: &Settings, limits: Limits) -> anyhow::Result<Self> {
        let (mut workloads, mut thresholds) = (Vec::<Workload>::new(), Vec::new());
        for (kind, load) in loads {
            thresholds.push(load.thresholds.or(limits).into_thresholds()?);
            let workload = load.into_workload(kind, settings)?;
            let name = &workload.name;
            ensure!(
                workloads.iter().all(|other| other.name != *name),
                "two workloads are called {name:?}; set `name`"
            );
            workloads.push(workload);
        }

        let mut options = Options::default();
        let half =
            std::thread::available_parallelism().ok().and_then(|cores| NonZeroUsize::new(cores.get() / 2));
        options.threads = settings.threads.or(half).unwrap_or(options.threads);
        options.timeout = settings.timeout.unwrap_or(options.timeout);
        (options.sources, options.authorities) = (settings.sources.clone(), settings.ca.clone());
        ensure!(options.threads.get() <= 1024, "threads must be at most 1024");
        ensure!((1..=3_600_000).contains(&options.timeout.as_millis()), "the timeout must be from 1ms to 1h");

        let mut phase = Phase::new(settings.duration.unwrap_or(Duration::from_secs(10)));
        phase.ramp = settings.ramp.unwrap_or_default();
        let warm_up = settings.warm_up.filter(|time| !time.is_zero()).map(Phase::new);
        warm_up.iter().chain([&phase]).try_for_each(Phase::check)?;
        if settings.search {
            let has_limit =
                |limits: &Thresholds| limits.max_p50.or(limits.max_p99).or(limits.max_latency).is_some();
            let has_rate = |workload: &Workload| matches!(workload.pace, Pace::Rate(rate) if rate > 0.0);
            ensure!(
                thresholds.iter().any(has_limit),
                "a search needs a latency threshold, such as --max-p99 50ms"
            );
            ensure!(workloads.iter().any(has_rate), "a search needs a workload with a rate");
        }
        Ok(Self { workloads, thresholds, options, phase, warm_up, is_search: settings.search })
    }
}

impl Load {
    fn into_workload(self, kind: Kind, settings: &Settings) -> anyhow::Result<Workload> {
        ensure!(self.mode.is_none() || matches!(kind, Kind::Openfile), "only openfile has a mode");
        ensure!(
            self.log.is_none() || self.mode == Some(Mode::Replay),
            "only the replay mode takes a log length"
        );
        ensure!(self.rate.is_none() || self.in_flight.is_none(), "give a rate or in_flight, not both");
        let mut workload = Workload::new(match (kind, self.mode.unwrap_or_default()) {
            (Kind::Localbolt, _) => Scenario::LocalBolt,
            #[cfg(feature = "webrtc")]
            (Kind::BoltTransfer, _) => Scenario::BoltTransfer,
            (Kind::Openfile, Mode::Ops) => Scenario::OpenFileOps,
            (Kind::Openfile, Mode::Broadcast) => Scenario::OpenFileBroadcast,
            (Kind::Openfile, Mode::Replay) => Scenario::OpenFileReplay,
            (Kind::OpenfileSignal, _) => Scenario::OpenFileSignal,
            #[cfg(feature = "peernet")]
            (Kind::Peernet, _) => Scenario::PeerNet,
            #[cfg(feature = "lifeline")]
            (Kind::Lifeline, _) => Scenario::Lifeline,
            #[cfg(feature = "wolfpack")]
            (Kind::Wolfpack, _) => Scenario::Wolfpack,
            (Kind::Idle, _) => Scenario::Idle,
            (Kind::ReconnectStorm, _) => Scenario::ReconnectStorm,
        });
        workload.name = self.name.unwrap_or(workload.name);
        workload.urls = if self.urls.is_empty() { settings.urls.clone() } else { self.urls };
        workload.spread = settings.spread.unwrap_or_default();
        workload.secret = self.secret.or_else(|| settings.secret.clone()).map(Into::into);
        workload.rooms = self.rooms.unwrap_or(workload.rooms);
        workload.peers = self.peers.unwrap_or(workload.peers);
        workload.senders = self.senders;
        workload.pace =
            self.rate.map(Pace::Rate).or(self.in_flight.map(Pace::InFlight)).unwrap_or(workload.pace);
        workload.size = self.size.map_or(workload.size, |size| size.0.try_into().unwrap_or(usize::MAX));
        workload.churn = self.churn.unwrap_or_default();
        workload.log = self.log.unwrap_or(workload.log);
        workload.check()?;
        Ok(workload)
    }
}

impl Settings {
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            urls: if self.urls.is_empty() { other.urls } else { self.urls },
            spread: self.spread.or(other.spread),
            duration: self.duration.or(other.duration),
            ramp: self.ramp.or(other.ramp),
            warm_up: self.warm_up.or(other.warm_up),
            search: self.search || other.search,
            timeout: self.timeout.or(other.timeout),
            threads: self.threads.or(other.threads),
            sources: if self.sources.is_empty() { other.sources } else { self.sources },
            ca: self.ca.or(other.ca),
            secret: self.secret.or(other.secret),
            ..other
        }
    }
}

impl Limits {
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            max_p50: self.max_p50.or(other.max_p50),
            max_p99: self.max_p99.or(other.max_p99),
            max_latency: self.max_latency.or(other.max_latency),
            min_throughput: self.min_throughput.or(other.min_throughput),
            allow_disconnects: self.allow_disconnects.or(other.allow_disconnects),
        }
    }

    fn into_thresholds(self) -> anyhow::Result<Thresholds> {
        ensure!(
            self.min_throughput.is_none_or(|least| least >= 0.0),
            "the least throughput must be 0 or more"
        );
        let mut thresholds = Thresholds::default();
        (thresholds.max_p50, thresholds.max_p99) = (self.max_p50, self.max_p99);
        (thresholds.max_latency, thresholds.min_throughput) = (self.max_latency, self.min_throughput);
        thresholds.allow_disconnects = self.allow_disconnects.unwrap_or_default();
        Ok(thresholds)
    }
}
