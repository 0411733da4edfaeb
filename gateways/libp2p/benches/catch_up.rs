//! How long a new device takes to catch up, and how much memory it needs.
//!
//! `cargo bench -p waypost-libp2p --bench catch_up [-- EVENTS]` measures EVENTS (100,000) and a tenth of it.
//! The new device is a process of its own, with default settings: sled with fsync, TCP and Noise on loopback.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::{ExitCode, Stdio};
use std::time::{Duration, Instant, SystemTime};

use tempfile::TempDir;
use tokio::process::Command;
use waypost_libp2p::{NetworkOptions, WolfpackNode};
use waypost_runtime::Runtime;
use waypost_runtime::store::{SledStore, StoreSettings};
use waypost_wolfpack::{Device, DeviceOptions, Envelope, Event, JoinOutcome, PrefValue, VectorClock};

/// As in the `waypost` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const RUNS: usize = 5;
const MAX_SECONDS_PER_100_000: f64 = 10.0;
const MAX_MIB: f64 = 256.0;
const MAX_GROWTH: f64 = 12.0;

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let events = match &arguments[..] {
        [address, code, events] => return catch_up(address, code, events.parse().unwrap()).await,
        [events] => events.parse().expect("a number of events"),
        _ => 100_000,
    };
    let sources = [Source::with_history(events / 10).await, Source::with_history(events).await];
    let (mut times, mut peaks) = ([Vec::new(), Vec::new()], [0.0_f64; 2]);
    // The sizes take turns, so that a slow spell of the machine hits both.
    for _ in 0..RUNS {
        for (size, source) in sources.iter().enumerate() {
            let (seconds, mib) = source.serve_a_new_device().await;
            times[size].push(seconds);
            peaks[size] = peaks[size].max(mib);
        }
    }
    let [small, large] = [0, 1].map(|size| {
        times[size].sort_by(f64::total_cmp);
        let (events, runs, median) = (sources[size].events, &times[size], times[size][RUNS / 2]);
        println!("{events} events: median {median:.2} s of {runs:.2?}, peak {:.0} MiB", peaks[size]);
        median
    });
    println!("ten times the events take {:.1} times as long", large / small);
    if large > MAX_SECONDS_PER_100_000 * events as f64 / 1e5
        || peaks[1] > MAX_MIB
        || large / small > MAX_GROWTH
    {
        println!(
            "MISSED: {MAX_SECONDS_PER_100_000} s per 100,000 events, {MAX_MIB} MiB or {MAX_GROWTH} times"
        );
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

struct Source {
    node: WolfpackNode,
    events: u64,
    digest: u64,
    _runtime: Runtime,
    _dir: TempDir,
}

impl Source {
    async fn with_history(events: u64) -> Self {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (runtime, node) = start(dir.path()).await;
        let authors = [1, 2, 3].map(|author| format!("01900000-0000-7000-8000-00000000000{author}"));
        let (mut clock, mut batch) = (VectorClock::default(), Vec::new());
        for number in 1..=events {
            let author = &authors[(number % 3) as usize];
            clock.increment(author).unwrap();
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_750_000_000 + number);
            batch.push(Envelope::new(author, clock.clone(), time, &event(number, events)).unwrap());
            if batch.len() == 1000 || number == events {
                node.device().import(std::mem::take(&mut batch)).await.unwrap();
            }
        }
        Self { digest: digest(node.device()).await, node, events, _runtime: runtime, _dir: dir }
    }

    /// Returns the new device's seconds and peak MiB.
    async fn serve_a_new_device(&self) -> (f64, f64) {
        let flow = self.node.device().pairing();
        let arguments = [
            self.node.endpoint().addresses()[0].to_string(),
            flow.initiate().await.unwrap(),
            self.events.to_string(),
        ];
        let mut command = Command::new(std::env::current_exe().unwrap());
        let child = command.args(arguments).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let run = async {
            while flow.pending().await.unwrap().is_none() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            flow.accept(None).await.unwrap();
            child.wait_with_output().await.unwrap().stdout
        };
        let report = tokio::time::timeout(Duration::from_secs(600), run).await.expect("the new device hung");
        let (seconds, mib, digest): (f64, f64, u64) = serde_json::from_slice(&report).unwrap();
        assert_eq!(digest, self.digest, "the states differ");
        (seconds, mib)
    }
}

/// Keys are drawn at random from a quarter as many as there are events, so the state grows with the history.
fn event(number: u64, events: u64) -> Event {
    let random = hash(number);
    let (id, text) =
        (format!("browser.setting.{}", (random >> 8) % (events / 4).max(1)), format!("value {number}"));
    match random % 10 {
        0 => Event::ExtensionAdded { id, name: text, url: Some("https://example.org/extension.xpi".into()) },
        1 => Event::ContainerAdded { id, name: text, color: "blue".into(), icon: "tree".into() },
        2 => Event::ContainerUpdated { id, name: Some(text), color: None, icon: None },
        3 => Event::PrefRemoved { key: id },
        _ => Event::PrefSet { key: id, value: PrefValue::Text(text) },
    }
}

/// The new device. It times from the accepted pairing until the last event is on disk.
async fn catch_up(address: &str, code: &str, events: u64) -> ExitCode {
    let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (_runtime, node) = start(dir.path()).await;
    assert!(matches!(node.device().join(address, code).await, Ok(JoinOutcome::Accepted(_))));
    let started = Instant::now();
    while node.device().progress().events < events {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let seconds = started.elapsed().as_secs_f64();
    let status = std::fs::read_to_string("/proc/self/status").expect("this benchmark needs Linux");
    let peak_kib: f64 = status
        .split("VmHWM:")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next())
        .unwrap()
        .parse()
        .unwrap();
    println!("[{seconds}, {}, {}]", peak_kib / 1024.0, digest(node.device()).await);
    ExitCode::SUCCESS
}

async fn start(dir: &Path) -> (Runtime, WolfpackNode) {
    let store = SledStore::open(dir, &StoreSettings::default()).unwrap();
    let runtime = Runtime::builder().start(store.clone()).unwrap();
    let keys = dir.join("wolfpack");
    let node =
        WolfpackNode::start(&runtime, store, &keys, DeviceOptions::default(), NetworkOptions::default());
    let node = node.await.unwrap();
    (runtime, node)
}

async fn digest(device: &Device) -> u64 {
    hash(serde_json::to_vec(&device.state().await.unwrap()).unwrap())
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
