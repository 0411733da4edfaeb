//! Connected clients, and the phases that they run.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use waypost_runtime::text::printable;
use waypost_web::Dialer;

use crate::engine::{Generator, Order, Setup, Tally};
use crate::report::{Counts, Effort, Latency, Report, Section};
use crate::{Error, Workload, limits};

/// The clients of some workloads, on threads of their own. One that loses its connection dials again.
pub struct Swarm {
    /// Each with its tallies, one for each thread that has some of its rooms.
    workloads: Vec<(Workload, Vec<Arc<Mutex<Tally>>>)>,
    generators: Vec<Generator>,
    stop: Arc<AtomicBool>,
}

/// How clients connect. Start from `default()` and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Generator threads. A room's clients share one.
    pub threads: NonZeroUsize,
    /// How long a join or a delivery may take. A message that takes longer is lost.
    pub timeout: Duration,
    /// Local addresses that the clients take turns to connect from.
    pub sources: Vec<IpAddr>,
    /// A PEM file of the only authorities to trust for `wss://`.
    pub authorities: Option<PathBuf>,
}

/// A stretch of sending.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Phase {
    /// How long messages are sent for. The phase then waits for those under way.
    pub duration: Duration,
    /// The first part of the duration, in which the load rises from nothing.
    pub ramp: Duration,
    /// Multiplies every workload's rate.
    pub scale: f64,
}

/// What all the workloads have done since the last report of progress.
#[derive(Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Since the start of connecting, or of the phase.
    pub elapsed: Duration,
    /// The time that `counts` and `latency` cover.
    pub interval: Duration,
    /// Clients that are in their rooms.
    pub connected: usize,
    /// What happened in the interval.
    pub counts: Counts,
    /// Of the interval's deliveries.
    pub latency: Latency,
}

impl Swarm {
    /// Checks this machine's limits, and returns once every client has joined. It fails if any cannot.
    pub async fn connect(
        workloads: Vec<Workload>,
        options: &Options,
        mut watch: impl FnMut(&Progress),
    ) -> Result<Self, Error> {
        for workload in &workloads {
            workload.check()?;
            if workload.urls.is_empty() {
                return Err(Error(format!("{} has no URL", printable(&workload.name))));
            }
        }
        limits::check(&workloads, options)?;
        let swarm = Self::start(workloads, options).map_err(|error| Error(error.to_string()))?;
        let clients: usize = swarm.workloads.iter().map(|(workload, _)| workload.clients()).sum();
        let (start, mut shown) = (Instant::now(), Duration::ZERO);
        loop {
            tokio::time::sleep(Duration::from_millis(10)).await;
            let (mut connected, mut has_stumbled) = (0, false);
            for tally in swarm.workloads.iter().flat_map(|(_, tallies)| tallies).map(|tally| tally.lock()) {
                connected += tally.connected;
                has_stumbled |= tally.counts.disconnects > 0;
            }
            if let Some(problem) = swarm.problem(has_stumbled) {
                return Err(Error(format!("{problem} ({connected} of {clients} clients had joined)")));
            }
            if connected == clients {
                return Ok(swarm);
            }
            let elapsed = start.elapsed();
            if elapsed - shown >= TICK {
                let (interval, counts, latency) = (elapsed - shown, Counts::default(), Latency::default());
                watch(&Progress { elapsed, interval, connected, counts, latency });
                shown = elapsed;
            }
        }
    }

    /// Runs a phase, calling `watch` every second. It takes at most the duration and twice the timeout.
    pub async fn run(&mut self, phase: &Phase, mut watch: impl FnMut(&Progress)) -> Result<Report, Error> {
        phase.check()?;
        let (start, started_at) = (Instant::now(), SystemTime::now());
        let order = Order { phase: phase.clone(), start, stop: self.stop.clone() };
        let mut finished =
            pin!(join_all(self.generators.iter().map(|generator| generator.run(order.clone()))));
        let mut sections: Vec<_> =
            self.workloads.iter().map(|(workload, _)| Section::new(workload, phase.scale)).collect();
        let (mut ticks, mut counted) =
            (tokio::time::interval_at((start + TICK).into(), TICK), Duration::ZERO);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        let mut lag = Latency::default();
        let busy = loop {
            let busy =
                tokio::select! { biased; busy = &mut finished => Some(busy), _ = ticks.tick() => None };
            let (elapsed, mut all) = (start.elapsed(), Tally::default());
            for ((_, tallies), section) in self.workloads.iter().zip(&mut sections) {
                let mut sum = Tally::default();
                tallies.iter().map(|tally| tally.lock().take()).for_each(|tally| sum.add(tally));
                section.record(counted.as_secs_f64(), (elapsed - counted).as_secs_f64(), &sum);
                all.add(sum);
            }
            lag.add(&all.lag);
            if let Some(busy) = busy {
                break busy.into_iter().try_fold(0.0, |most: f64, busy| Some(most.max(busy?)));
            }
            let Tally { connected, counts, latency, .. } = all;
            watch(&Progress { elapsed, interval: elapsed - counted, connected, counts, latency });
            counted = elapsed;
        };
        let effort =
            Effort { threads: self.generators.len(), busy: busy.ok_or_else(|| Error(DIED.into()))?, lag };
        Ok(Report::new(started_at, start.elapsed(), sections, effort))
    }

    /// A function that ends this and every later phase early, for a signal handler to call.
    pub fn stopper(&self) -> impl Fn() + Send + Sync + use<> {
        let stop = self.stop.clone();
        move || stop.store(true, Ordering::Relaxed)
    }

    /// Has the clients say goodbye, and waits a few seconds at most.
    pub async fn close(mut self) {
        join_all(self.generators.drain(..).map(Generator::close)).await;
    }

    fn start(workloads: Vec<Workload>, options: &Options) -> std::io::Result<Self> {
        let mut dialer = Dialer::default().with_timeout(options.timeout);
        if let Some(path) = &options.authorities {
            dialer = dialer.with_authorities(path)?;
        }
        let threads = options.threads.get().min(workloads.iter().map(|workload| workload.rooms).sum());
        let (mut setups, mut dealt) = (vec![Vec::new(); threads], 0);
        let mut swarm = Self { workloads: Vec::new(), generators: Vec::new(), stop: Arc::default() };
        for workload in workloads {
            let (salt, mut tallies) = (fastrand::u64(..), Vec::new());
            let dialer = match &workload.secret {
                Some(token) => {
                    dialer.clone().with_header("Authorization", &format!("Bearer {}", token.expose()))
                }
                None => dialer.clone(),
            };
            for first in 0..threads.min(workload.rooms) {
                let (rooms, tally) = ((first..workload.rooms).step_by(threads).collect(), Arc::default());
                tallies.push(Arc::clone(&tally));
                let (workload, options, dialer) = (workload.clone(), options.clone(), dialer.clone());
                setups[dealt % threads].push(Setup { workload, options, dialer, salt, tally, rooms });
                dealt += 1;
            }
            swarm.workloads.push((workload, tallies));
        }
        let door = Arc::new(Semaphore::new(JOINS_AT_ONCE));
        for setups in setups {
            swarm.generators.push(Generator::start(setups, door.clone())?);
        }
        Ok(swarm)
    }

    /// Why connecting cannot finish. Waiting out a server that drops its clients might never end.
    fn problem(&self, has_stumbled: bool) -> Option<String> {
        let refusal = self.workloads.iter().find_map(|(workload, tallies)| {
            let reason = tallies.iter().map(|tally| tally.lock()).find_map(|tally| {
                tally
                    .refusal
                    .clone()
                    .or_else(|| tally.reasons.keys().next().filter(|_| has_stumbled).cloned())
            })?;
            Some(printable(&format!("{}: {reason}", workload.name)).into_owned())
        });
        refusal.or_else(|| self.generators.iter().any(Generator::has_died).then(|| DIED.into()))
    }
}

impl Drop for Swarm {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            threads: NonZeroUsize::MIN,
            timeout: Duration::from_secs(10),
            sources: Vec::new(),
            authorities: None,
        }
    }
}

impl Phase {
    /// At the workloads' own rates, with no ramp.
    pub fn new(duration: Duration) -> Self {
        Self { duration, ramp: Duration::ZERO, scale: 1.0 }
    }

    /// Refuses values that cannot work.
    pub fn check(&self) -> Result<(), Error> {
        let rules = [
            (
                !self.duration.is_zero() && self.duration <= MAX_DURATION,
                "the duration must be above 0 and at most 30 days",
            ),
            (self.ramp <= self.duration, "the ramp is part of the duration, so it cannot be longer"),
            ((1e-6..=1e6).contains(&self.scale), "the scale must be from a millionth to a million"),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error(rule.to_string())))
    }
}

const TICK: Duration = Duration::from_secs(1);
const JOINS_AT_ONCE: usize = 64;
const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 3600);
const DIED: &str = "a generator thread has panicked";
