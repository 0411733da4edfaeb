//! The CPU and memory that PeerNet costs `waypost serve` over loopback, against their budgets. Linux only.

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tempfile::TempDir;
use waypost_peernet::{Identity, PeerNet, Session, Term};
use waypost_runtime::{Runtime, store::MemoryStore};
use waypost_tcp::Tcp;
use waypost_testkit::NodeProcess;

type Outcome<T> = Result<T, Box<dyn Error>>;

const SESSIONS: usize = 10_000;
const ROUNDS: usize = 5;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome<ExitCode> {
    let limit = waypost_runtime::files::raise_open_file_limit();
    if limit < SESSIONS as u64 + 100 {
        return Err(format!("{SESSIONS} sessions need more than the {limit} open files allowed").into());
    }
    let binary = std::env::args().nth(1).filter(|argument| !argument.starts_with('-'));
    let server =
        Server::start(&binary.ok_or("name a release build of waypost, as `make bench-peernet` does")?)?;
    let runtime = Runtime::builder().workers(0).start(Arc::new(MemoryStore::default()))?;
    let clients: Vec<_> = (1..=SESSIONS).map(|index| node(&runtime, index)).collect::<Outcome<_>>()?;
    let server_key = identity(0).public_key();
    clients.iter().try_for_each(|client| client.trust_until_restart(server_key))?;
    let connect = |index: usize| clients[index].connect(server_key, &server.address);
    println!("{:<38}{:>9}{:>20}{:>9}{:>8}", "server cost", "median", "range", "budget", "ratio");

    // First, while the server has no freed memory to reuse.
    let before = server.process.memory_kib("RssAnon") as f64;
    let open = |index| async move {
        let session = connect(index).await?;
        echo(&session, 64, 1, 1).await.map(|()| session)
    };
    let sessions: Vec<_> = stream::iter(0..SESSIONS).map(open).buffer_unordered(32).try_collect().await?;
    let idle = (server.process.memory_kib("RssAnon") as f64 - before) / SESSIONS as f64;
    let mut within = report("idle session, KiB", vec![idle], Some(16.0));
    for session in sessions {
        session.ping().await?;
        session.close().await;
    }
    // Lets the server finish closing them before its CPU is counted.
    tokio::time::sleep(Duration::from_secs(1)).await;

    // Each includes the TCP accept, the first ping and the close.
    for (name, at_once) in [("handshake, 32 at once, µs", 32), ("handshake, one at a time, µs", 1)] {
        let costs = server.cpu_micros_each(1000, async |count| {
            let visit = |index| async move {
                connect(index).await?.close().await;
                Ok(())
            };
            stream::iter(0..count).map(visit).buffer_unordered(at_once).try_collect().await
        });
        within &= report(name, costs.await?, Some(300.0));
    }

    let session = connect(0).await?;
    for (name, size, count, in_flight, budget) in [
        ("64-byte echo, 128 in flight, µs", 64, 200_000, 128, Some(6.0)),
        ("64-byte echo, one at a time, µs", 64, 10_000, 1, None),
        ("900 KiB echo, µs", 900 * 1024, 100, 1, Some(10_000.0)),
    ] {
        let costs = server.cpu_micros_each(count, async |count| echo(&session, size, count, in_flight).await);
        within &= report(name, costs.await?, budget);
    }
    Ok(if within { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn echo(session: &Session, size: usize, count: usize, in_flight: usize) -> Outcome<()> {
    let payload = Term::binary(vec![7; size]);
    let mut replies =
        stream::iter(0..count).map(|_| session.call("echo", payload.clone())).buffer_unordered(in_flight);
    while let Some(reply) = replies.try_next().await? {
        if reply != payload {
            return Err("an echo came back changed".into());
        }
    }
    Ok(())
}

/// Prints a row, and returns whether its median is within the budget.
fn report(name: &str, mut samples: Vec<f64>, budget: Option<f64>) -> bool {
    samples.sort_by(f64::total_cmp);
    let median = samples[samples.len() / 2];
    let range = format!("{:.2} to {:.2}", samples[0], samples[samples.len() - 1]);
    let verdict = budget.map(|budget| format!("{budget:>9}{:>8.2}", median / budget)).unwrap_or_default();
    println!("{name:<38}{median:>9.2}{range:>20}{verdict}");
    budget.is_none_or(|budget| median <= budget)
}

fn node(runtime: &Runtime, index: usize) -> Outcome<PeerNet> {
    Ok(PeerNet::builder(identity(index), Tcp).start(runtime)?)
}

fn identity(index: usize) -> Identity {
    let mut secret = [1; 32];
    secret[8..16].copy_from_slice(&(index as u64).to_le_bytes());
    Identity::from_private_key(&secret)
}

struct Server {
    process: NodeProcess,
    address: String,
    _data_dir: TempDir,
}

impl Server {
    fn start(binary: &str) -> Outcome<Self> {
        let data_dir = tempfile::tempdir()?;
        identity(0).save(&data_dir.path().join("peernet/identity.keys"))?;
        let keys: Vec<_> = (1..=SESSIONS).map(|index| identity(index).public_key().to_string()).collect();
        let config = data_dir.path().join("waypost.toml");
        std::fs::write(&config, format!("workers = 1\n[peernet]\nlisten = '127.0.0.1:0'\ntrust = {keys:?}"))?;
        let mut process =
            NodeProcess::spawn(NodeProcess::command(binary, data_dir.path()).arg("--config").arg(config));
        Ok(Self { address: process.wait_for("PeerNet on"), process, _data_dir: data_dir })
    }

    async fn cpu_micros_each(
        &self,
        count: usize,
        work: impl AsyncFn(usize) -> Outcome<()>,
    ) -> Outcome<Vec<f64>> {
        let mut samples = Vec::new();
        for _ in 0..ROUNDS {
            let before = self.cpu_nanos()?;
            work(count).await?;
            samples.push((self.cpu_nanos()? - before) / 1000.0 / count as f64);
        }
        Ok(samples)
    }

    /// User and kernel time of every thread.
    fn cpu_nanos(&self) -> Outcome<f64> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.id()))?;
        threads.map(|thread| first_number(&std::fs::read_to_string(thread?.path().join("schedstat"))?)).sum()
    }
}

fn first_number(text: &str) -> Outcome<f64> {
    Ok(text.split_whitespace().next().unwrap_or_default().parse()?)
}
