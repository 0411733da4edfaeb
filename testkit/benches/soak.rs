//! The `mixed` scenario for a long time: on one node, or on three with a fault every minute.
//!
//! It takes the directory of the release programs, the number of nodes, and the minutes. It fails if
//! anything that is stored is lost, or if the first node's memory, descriptors or actors grow.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::time::{sleep, sleep_until};
use waypost_testkit::{Nats, NodeProcess, Process, workspace};

/// Messages of the other workloads are not logged, so a failover may lose or repeat them.
const STORED: [&str; 3] = ["games", "late joiners", "lifeline"];
const FAULTS: [&str; 5] = ["lost", "repeated", "reordered", "altered", "unsent"];

struct Site {
    binary: String,
    directory: tempfile::TempDir,
    nats: Option<Nats>,
    nodes: Vec<NodeProcess>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let [programs, nodes, minutes] = &arguments[..] else { panic!("usage: soak DIRECTORY NODES MINUTES") };
    let (nodes, minutes): (usize, u64) = (nodes.parse().unwrap(), minutes.parse().unwrap());
    assert!([1, 3].contains(&nodes) && minutes >= 4, "it needs 1 or 3 nodes, and 4 minutes");
    let mut site = Site::start(format!("{programs}/waypost"), nodes).await;

    let example = std::fs::read_to_string(workspace().join("loadtest/examples/mixed.toml")).unwrap();
    let untimed: Vec<_> = example.lines().filter(|line| !line.contains("max_p99")).collect();
    let [scenario, report] = ["soak.toml", "report.json"].map(|name| site.directory.path().join(name));
    std::fs::write(&scenario, untimed.join("\n")).unwrap();
    let mut command = Command::new(format!("{programs}/waypost-loadtest"));
    command.arg("mixed").arg(scenario).arg("--json").arg(&report);
    command.args(["--duration", &format!("{minutes}m"), "--timeout", "40s"]);
    command.args(site.nodes.iter().flat_map(|node| ["--url", &node.url]));
    let mut tester = Process::spawn(&mut command);

    println!("| Minute | MiB | Descriptors | Actors | Then |\n|---|---|---|---|---|");
    let (started, mut samples) = (Instant::now(), Vec::new());
    for minute in 1..=minutes {
        sleep_until((started + Duration::from_secs(60 * minute - 10)).into()).await;
        let node = &site.nodes[0];
        let [memory, descriptors, actors] = [
            node.memory_kib("RssAnon") as f64 / 1024.0,
            node.descriptors() as f64,
            node.metric("waypost_actors", &[]).await,
        ];
        let fault = if minute < minutes { site.strike(minute as usize).await } else { "" };
        println!("| {minute} | {memory:.0} | {descriptors} | {actors} | {fault} |");
        samples.push([memory, descriptors, actors]);
    }
    let has_passed = tester.wait().success();

    let report: Value = serde_json::from_slice(&std::fs::read(report).unwrap()).unwrap();
    let workloads = report["workloads"].as_array().unwrap();
    workloads.iter().for_each(|workload| println!("{}: {}", workload["name"], workload["counts"]));
    for name in STORED {
        let counts = &workloads.iter().find(|workload| workload["name"] == name).unwrap()["counts"];
        assert!(
            counts["delivered"] != 0 && FAULTS.iter().all(|fault| counts[fault] == 0),
            "{name} has faults"
        );
    }
    assert!(has_passed || nodes > 1, "{}", report["failures"]);
    let quarter = samples.len() / 4;
    for (index, what) in ["memory", "descriptors", "actors"].into_iter().enumerate() {
        let peak = |samples: &[[f64; 3]]| samples.iter().map(|sample| sample[index]).fold(0.0, f64::max);
        let (warm, last) = (peak(&samples[..2 * quarter]), peak(&samples[3 * quarter..]));
        assert!(last <= 1.15 * warm, "{what} grew from {warm} in the first half to {last}");
    }
}

impl Site {
    async fn start(binary: String, count: usize) -> Self {
        let nats = if count > 1 { Some(Nats::start().await) } else { None };
        nats.iter().for_each(|nats| nats.init(&binary));
        let mut site = Self { binary, directory: tempfile::tempdir().unwrap(), nats, nodes: Vec::new() };
        // On an address of its own, no client takes a node's port while it is down.
        site.nodes =
            (0..count).map(|index| site.start_node(index, &format!("127.0.77.{}:0", index + 1))).collect();
        if let Some(nats) = &site.nats {
            nats.wait_for_balance(&site.binary, count).await;
        }
        site
    }

    fn start_node(&self, index: usize, address: &str) -> NodeProcess {
        let mut command = NodeProcess::command(&self.binary, &self.directory.path().join(index.to_string()));
        command.args(self.nats.iter().flat_map(|nats| ["--nats".into(), nats.urls()]));
        NodeProcess::spawn(command.args(["--listen", address]))
    }

    /// The first node is never restarted, so that a leak shows in it. It ends up with the others' clients, and is
    /// frozen with them every eighth minute, so that its worst backlog is in both stretches that are compared.
    async fn strike(&mut self, minute: usize) -> &'static str {
        let Some(nats) = &mut self.nats else { return "" };
        let other = 1 + minute / 4 % 2;
        let any = if minute.is_multiple_of(8) { 0 } else { other };
        let fault = match minute % 4 {
            0 => {
                self.nodes[any].freeze();
                sleep(Duration::from_secs(8)).await;
                self.nodes[any].thaw();
                return "a node frozen for 8 s";
            }
            1 => {
                let leader = nats.leader_of(["KV_waypost", "WAYPOST_LOG_0"][other - 1]).await;
                nats.servers[leader].kill();
                sleep(Duration::from_secs(8)).await;
                nats.restart(leader).await;
                return "a NATS leader killed";
            }
            2 => {
                self.nodes[other].kill();
                "a node killed"
            }
            _ => {
                self.nodes[other].terminate();
                assert!(self.nodes[other].wait().success());
                "a node drained"
            }
        };
        sleep(Duration::from_secs(8)).await;
        self.nodes[other] = self.start_node(other, self.nodes[other].url.trim_start_matches("ws://"));
        fault
    }
}
