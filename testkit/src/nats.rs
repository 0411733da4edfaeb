//! Three real NATS servers, set up as a cluster needs them.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{NodeProcess, Process, eventually, http, workspace};

/// A JetStream cluster on loopback. Dropping it kills the servers and removes their data.
pub struct Nats {
    /// The servers, to kill or freeze.
    pub servers: Vec<Process>,
    /// An address of its own in 127/8, so that its fixed ports clash with nothing.
    host: Ipv4Addr,
    directory: TempDir,
}

impl Nats {
    /// Starts the servers and waits until they have a leader.
    pub async fn start() -> Self {
        Self::start_with(|config| config).await
    }

    /// Like [`start`](Self::start), with each server's configuration passed through `edit`.
    pub async fn start_with(edit: impl Fn(String) -> String) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), edit).await
    }

    /// Like [`start_with`](Self::start_with), on the servers' data in `0/`, `1/` and `2/` of `directory`.
    pub async fn start_in(directory: TempDir, edit: impl Fn(String) -> String) -> Self {
        let host = unused_host();
        let routes: Vec<_> =
            (0..3).map(|index| format!("\"nats://{host}:{}\"", ROUTE_PORT + index)).collect();
        for index in 0..3 {
            let store = directory.path().join(index.to_string());
            let config = format!(
                "server_name: nats-{index}\nlisten: \"{host}:{}\"\nhttp: \"{host}:{}\"\nmax_payload: 1MB\n\
                 ping_interval: \"2s\"\nping_max: 2\njetstream {{ store_dir: {store:?}, sync_interval: always }}\n\
                 cluster {{ name: waypost, listen: \"{host}:{}\", routes: [{}], no_advertise: true, \
                 ping_interval: \"2s\", ping_max: 2 }}\n",
                CLIENT_PORT + index,
                MONITOR_PORT + index,
                ROUTE_PORT + index,
                routes.join(", "),
            );
            std::fs::write(store.with_extension("conf"), edit(config)).unwrap();
        }
        let mut nats = Self { servers: Vec::new(), host, directory };
        nats.servers = (0..3).map(|index| nats.spawn(index)).collect();
        nats.wait_until_healthy().await;
        nats
    }

    /// One server's client port, as `host:port`.
    pub fn address(&self, index: usize) -> String {
        format!("{}:{}", self.host, CLIENT_PORT + index)
    }

    /// One server's monitoring port, as `host:port`.
    pub fn monitor(&self, index: usize) -> String {
        format!("{}:{}", self.host, MONITOR_PORT + index)
    }

    /// What `--nats` takes.
    pub fn urls(&self) -> String {
        (0..3).map(|index| format!("nats://{}", self.address(index))).collect::<Vec<_>>().join(",")
    }

    /// Runs `waypost cluster init`.
    pub fn init(&self, binary: &str) {
        let output = Command::new(binary)
            .args(["cluster", "init", "--max-size", "1GiB", "--nats", &self.urls()])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// What `waypost cluster status --json` prints, unless it fails to.
    pub fn status(&self, binary: &str) -> Option<Value> {
        let output =
            Command::new(binary).args(["cluster", "status", "--json", "--nats", &self.urls()]).output();
        serde_json::from_slice(&output.unwrap().stdout).ok()
    }

    /// Waits until the view has this many nodes, each with a fair share of the shards.
    pub async fn wait_for_balance(&self, binary: &str, count: usize) {
        eventually("the shards to be shared out", async || {
            let status = self.status(binary)?;
            let shares: Vec<_> =
                status["nodes"].as_array()?.iter().filter_map(|node| node["shards"].as_u64()).collect();
            (shares.len() == count && shares.iter().all(|&shards| shards as usize > 128 / count))
                .then_some(())
        })
        .await;
    }

    /// A fresh data directory, which is removed with the servers'.
    pub fn data_dir(&self) -> PathBuf {
        tempfile::tempdir_in(&self.directory).unwrap().keep()
    }

    /// Starts a node in this cluster, with further flags.
    pub fn node(&self, binary: &str, flags: &[&str]) -> NodeProcess {
        NodeProcess::start(binary, &self.data_dir(), &[&["--nats", &self.urls()], flags].concat())
    }

    /// Starts a server again on its old data.
    pub async fn restart(&mut self, index: usize) {
        self.servers[index] = self.spawn(index);
        self.wait_until_healthy().await;
    }

    /// Which server leads a stream. All three must be running.
    pub async fn leader_of(&self, stream: &str) -> usize {
        eventually("a stream to have a leader", async || {
            let page: Value =
                serde_json::from_str(&http(&self.monitor(0), "GET /jsz?streams=true", &[], "").await.1)
                    .ok()?;
            let streams = page["account_details"]
                .as_array()?
                .iter()
                .filter_map(|account| account["stream_detail"].as_array());
            let found = streams.flatten().find(|known| known["name"] == stream)?;
            found["cluster"]["leader"].as_str()?.strip_prefix("nats-")?.parse().ok()
        })
        .await
    }

    fn spawn(&self, index: usize) -> Process {
        let config = self.directory.path().join(format!("{index}.conf"));
        let mut server = Process::spawn(Command::new(nats_server()).arg("-c").arg(config));
        server.wait_for("Server is ready");
        server
    }

    async fn wait_until_healthy(&self) {
        for index in 0..3 {
            eventually("NATS to be healthy", async || {
                (http(&self.monitor(index), "GET /healthz", &[], "").await.0 == 200).then_some(())
            })
            .await;
        }
    }
}

/// The `nats-server` that `make test` installs.
pub fn nats_server() -> PathBuf {
    let path = workspace().join("target/tools/bin/nats-server");
    assert!(path.exists(), "{} is missing; `make test` installs it", path.display());
    path
}

fn unused_host() -> Ipv4Addr {
    let candidates = std::iter::repeat_with(|| {
        let [a, b, c, ..] =
            std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()).to_le_bytes();
        Ipv4Addr::new(127, a.max(1), b, c.clamp(1, 254))
    });
    candidates
        .take(100)
        .find(|&host| TcpListener::bind((host, CLIENT_PORT as u16)).is_ok())
        .expect("a free loopback address")
}

const CLIENT_PORT: usize = 14222;
const ROUTE_PORT: usize = 16222;
const MONITOR_PORT: usize = 18222;
