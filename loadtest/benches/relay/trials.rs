//! One measurement of one freshly started server.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use waypost_loadtest::{Options, Pace, Phase, Report, Scenario, Swarm, Workload};

use crate::nats::Nats;
use crate::server::{Kind, Server};
use crate::{Cores, Flags, pin_to};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Trial {
    Broadcast { rooms: usize, peers: usize },
    Paced,
    Ops,
    Replay { log: u64 },
    Idle { connections: usize, then_burst: bool },
    HotRoom,
}

/// A trial fills in the figures that it measures.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sample {
    pub(crate) per_second: f64,
    pub(crate) cpu_micros: f64,
    pub(crate) p99_millis: f64,
    pub(crate) unloaded_p99_millis: f64,
    pub(crate) idle_kib: f64,
    pub(crate) after_burst_kib: f64,
    /// The shares of the time that each was busy.
    pub(crate) server_busy: f64,
    pub(crate) generator_busy: f64,
}

struct Bench<'a> {
    kind: Kind,
    server: Server,
    flags: &'a Flags,
}

impl Trial {
    /// Core NATS keeps no log.
    pub(crate) fn suits(self, kind: Kind) -> bool {
        kind != Kind::Nats || !matches!(self, Self::Ops | Self::Replay { .. })
    }

    pub(crate) async fn run(self, kind: Kind, cores: &Cores, flags: &Flags) -> anyhow::Result<Sample> {
        let bench = Bench { kind, server: Server::start(kind, cores.server, flags)?, flags };
        let saturating = Pace::InFlight(flags.in_flight);
        match self {
            Self::Broadcast { rooms, peers } => {
                bench.steady(bench.broadcasts(rooms, peers, saturating)).await
            }
            Self::Paced => bench.steady(bench.broadcasts(500, 10, Pace::Rate(2000.0))).await,
            Self::Ops => bench.steady(bench.workload(Scenario::OpenFileOps, 1000, 2, saturating)).await,
            Self::Replay { log } => {
                let mut workload = bench.workload(Scenario::OpenFileReplay, 1, 1, Pace::InFlight(1));
                workload.log = log;
                bench.steady(workload).await
            }
            Self::Idle { connections, then_burst } => bench.idle(connections, then_burst).await,
            Self::HotRoom => bench.hot_room(cores.hot_generator).await,
        }
    }
}

impl Bench<'_> {
    async fn steady(&self, workload: Workload) -> anyhow::Result<Sample> {
        let mut swarm = connect(workload).await?;
        run(&mut swarm, self.flags.warm_up).await?;
        self.measure(&mut swarm).await
    }

    async fn measure(&self, swarm: &mut Swarm) -> anyhow::Result<Sample> {
        let script = self.flags.during.iter();
        let onlooker = script.map(|script| shell(script, self.server.id())).next().transpose()?;
        let before = self.server.cpu()?;
        let report = run(swarm, self.flags.duration).await?;
        let cpu = self.server.cpu()?.seconds_since(&before);
        onlooker.map(|mut child| child.wait()).transpose()?;
        let counts = report.counts();
        let deliveries = counts.delivered.max(counts.replayed) as f64;
        Ok(Sample {
            per_second: deliveries / report.seconds,
            cpu_micros: cpu * 1e6 / deliveries,
            p99_millis: report.workloads[0].latency.percentile(99.0).as_secs_f64() * 1e3,
            server_busy: cpu / report.seconds,
            generator_busy: report.generator.busy,
            ..Sample::default()
        })
    }

    async fn idle(&self, connections: usize, then_burst: bool) -> anyhow::Result<Sample> {
        tokio::time::sleep(QUIET).await;
        let empty = self.server.kibibytes();
        let each = || (self.server.kibibytes() - empty) / connections as f64;
        let mut swarm =
            connect(self.broadcasts(connections / 10, 10, Pace::InFlight(self.flags.in_flight))).await?;
        tokio::time::sleep(self.flags.settle).await;
        let idle_kib = each();
        if !then_burst {
            ensure!(self.server.descriptors() >= connections, "the server has dropped idle connections");
            return Ok(Sample { idle_kib, ..Sample::default() });
        }
        let burst = self.measure(&mut swarm).await?;
        tokio::time::sleep(self.flags.settle).await;
        ensure!(self.server.descriptors() >= connections, "the server has dropped idle connections");
        Ok(Sample { idle_kib, after_burst_kib: each(), ..burst })
    }

    /// The hot room has a generator of its own, which yields at once if it must share the quiet rooms' core.
    async fn hot_room(&self, core: usize) -> anyhow::Result<Sample> {
        let mut quiet = connect(self.broadcasts(100, 10, Pace::Rate(1000.0))).await?;
        run(&mut quiet, self.flags.warm_up).await?;
        let unloaded_p99_millis = self.measure(&mut quiet).await?.p99_millis;

        let workload = self.broadcasts(1, 100, Pace::InFlight(self.flags.in_flight));
        let runtime = tokio::runtime::Handle::current();
        let (connected, hot) = tokio::sync::oneshot::channel();
        // A generator's thread inherits its core and its priority.
        std::thread::spawn(move || {
            connected.send(step_back(core).and_then(|()| runtime.block_on(connect(workload)))).is_ok()
        });
        let mut hot = hot.await??;
        let stop = hot.stopper();
        let beside = async {
            let sample = async {
                run(&mut quiet, self.flags.warm_up).await?;
                self.measure(&mut quiet).await
            };
            (sample.await, stop()).0
        };
        let (hot, beside) = tokio::join!(run(&mut hot, Duration::from_secs(3600)), beside);
        let hot = hot?;
        Ok(Sample { unloaded_p99_millis, per_second: hot.counts().delivered as f64 / hot.seconds, ..beside? })
    }

    fn broadcasts(&self, rooms: usize, peers: usize, pace: Pace) -> Workload {
        let scenario = match self.kind {
            Kind::Nats => {
                // Subjects are short, and two workloads must not share them.
                let prefix = if rooms == 1 { "h" } else { "r" };
                Scenario::custom(move |place| Nats::new(prefix, place))
            }
            Kind::Waypost | Kind::Node => Scenario::OpenFileBroadcast,
        };
        self.workload(scenario, rooms, peers, pace)
    }

    fn workload(&self, scenario: Scenario, rooms: usize, peers: usize, pace: Pace) -> Workload {
        let mut workload = Workload::new(scenario);
        (workload.rooms, workload.peers, workload.pace, workload.size) = (rooms, peers, pace, 200);
        (workload.urls, workload.senders) =
            (vec![self.server.url.clone()], Some(self.flags.senders.min(peers)));
        workload
    }
}

async fn connect(workload: Workload) -> anyhow::Result<Swarm> {
    let mut options = Options::default();
    options.timeout = Duration::from_secs(60);
    Ok(Swarm::connect(vec![workload], &options, |_| {}).await?)
}

/// A figure counts only if every delivery was right.
async fn run(swarm: &mut Swarm, duration: Duration) -> anyhow::Result<Report> {
    let report = swarm.run(&Phase::new(duration), |_| {}).await?;
    ensure!(report.failures.is_empty(), "{report}");
    Ok(report)
}

fn step_back(core: usize) -> anyhow::Result<()> {
    pin_to(core)?;
    let thread = rustix::thread::gettid().as_raw_nonzero().to_string();
    let status =
        Command::new("chrt").args(["--idle", "--pid", "0", &thread]).status().context("cannot run chrt")?;
    ensure!(status.success(), "chrt failed");
    Ok(())
}

fn shell(script: &str, server: u32) -> std::io::Result<std::process::Child> {
    Command::new("sh")
        .args(["-c", script])
        .env("SERVER_PID", server.to_string())
        .stdout(std::io::stderr())
        .spawn()
}

/// For a server to finish starting.
const QUIET: Duration = Duration::from_millis(500);
