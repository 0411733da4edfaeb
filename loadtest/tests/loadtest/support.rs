use std::path::Path;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;
use waypost::{Config, Node};
use waypost_loadtest::{Options, Pace, Phase, Report, Scenario, Swarm, Workload};
use waypost_testkit::PATIENCE;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_waypost-loadtest");

pub(crate) struct Server {
    pub(crate) node: Node,
    pub(crate) url: String,
    pub(crate) directory: TempDir,
}

impl Server {
    pub(crate) async fn start() -> Self {
        Self::start_in(TempDir::new().unwrap(), |_| {}).await
    }

    pub(crate) async fn start_in(directory: TempDir, change: impl FnOnce(&mut Config)) -> Self {
        let builder = Node::builder().data_dir(directory.path()).listen(([127, 0, 0, 1], 0));
        let node = builder
            .configure(|config| config.workers = 1.try_into().ok())
            .configure(change)
            .start()
            .await
            .unwrap();
        Self { url: node.url().unwrap().into(), node, directory }
    }

    pub(crate) async fn stop(self) -> TempDir {
        self.node.shutdown().await;
        self.directory
    }
}

/// Two rooms of three, which send 20 messages in a [`brief`] phase.
pub(crate) fn workload(scenario: Scenario, url: &str) -> Workload {
    let mut workload = Workload::new(scenario);
    (workload.rooms, workload.peers, workload.pace, workload.log) = (2, 3, Pace::Rate(100.0), 50);
    workload.urls.push(url.into());
    workload
}

pub(crate) fn brief() -> Phase {
    Phase::new(Duration::from_millis(200))
}

pub(crate) fn patient() -> Options {
    let mut options = Options::default();
    options.timeout = PATIENCE;
    options
}

pub(crate) async fn run(workload: Workload, options: &Options, phase: &Phase) -> Report {
    let mut swarm = Swarm::connect(vec![workload], options, |_| {}).await.unwrap();
    let report = swarm.run(phase, |_| {}).await.unwrap();
    swarm.close().await;
    report
}

pub(crate) struct Outcome {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// Runs the program in `directory`, with arguments that hold no spaces.
pub(crate) fn program(directory: &Path, arguments: &str) -> Outcome {
    let mut command = Command::new(BINARY);
    let output =
        command.args(arguments.split(' ')).current_dir(directory).env("TMPDIR", directory).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Outcome { code: output.status.code().unwrap(), stdout, stderr }
}

impl Outcome {
    /// Checks the exit status, and that either stream holds `text`.
    #[track_caller]
    pub(crate) fn expect(self, code: i32, text: &str) -> Self {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(
            self.code == code && all.contains(text),
            "wanted {code} and {text:?}, got {}:\n{all}",
            self.code
        );
        self
    }

    /// For a run with `--json -`.
    pub(crate) fn report(&self) -> Report {
        Report::from_json(&self.stdout).unwrap()
    }
}
