//! The Compose cluster as plain processes, in a network namespace where its fixed ports are free.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use waypost_testkit::{Process, nats_server, workspace};

use super::{read, variables};
use crate::support::{output_of, waypost};

/// Addresses inside the namespace that a node takes for public ones.
pub(super) const CLIENTS: [&str; 2] = ["203.0.113.7", "198.51.100.9"];

/// Runs the calling test again in a namespace of its own. Returns whether this is that run.
pub(super) fn is_isolated() -> bool {
    const OUTER: &str = "WAYPOST_TEST_OUTER_NAMESPACE";
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    if let Some(outer) = std::env::var_os(OUTER) {
        assert_ne!(namespace, outer);
        return true;
    }
    let addresses = CLIENTS.map(|address| format!("ip address add {address}/32 dev lo")).join(" && ");
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--net", "sh", "-c"]);
    again.arg(format!("ip link set lo up && {addresses} && exec \"$@\"")).arg("sh");
    again.arg(std::env::current_exe().unwrap()).args(["--ignored", "--exact"]);
    again.arg(std::thread::current().name().unwrap()).env(OUTER, namespace);
    assert!(output_of(&mut again).contains("ok. 1 passed"));
    false
}

pub(super) struct Stack {
    processes: Vec<Process>,
    directory: TempDir,
}

impl Stack {
    /// Starts NATS and the nodes, each node with one more variable.
    pub(super) fn start(extras: [(&str, &str); 3]) -> Self {
        let mut stack = Self { processes: Vec::new(), directory: TempDir::new().unwrap() };
        let setup = stack.adapt("compose/setup.sh", &[]);
        output_of(Command::new("sh").arg(setup));

        let compose = stack.fill_in(&localise(&read("deploy/compose/cluster.yaml")));
        let routes = compose.split_once("NATS_ROUTES: '").unwrap().1.split_once('\'').unwrap().0;
        for number in 1..=3 {
            let (host, store) = (format!("127.0.2.{number}"), stack.path(&format!("store-{number}")));
            let config = stack.adapt("nats/nats.conf", &[("0.0.0.0", &host), ("/data", &store)]);
            let mut server = Command::new(nats_server());
            server.arg("--config").arg(config).env("NATS_NAME", format!("nats-{number}"));
            server.env("NATS_ROUTES", routes).env("NATS_PASSWORD", stack.secret("NATS_PASSWORD"));
            stack.run(&mut server, "Server is ready");
        }

        let settings = variables(&compose);
        output_of(waypost(&["cluster", "init", "--max-size", "1GiB"]).envs(settings.clone()));
        for (number, extra) in (1..).zip(extras) {
            let [public, admin] = [3001, 9901].map(|port| format!("127.0.1.{number}:{port}"));
            let mut node = waypost(&["serve", "--listen", &public, "--admin-listen", &admin]);
            node.args(["--data-dir", &stack.path(&format!("data-{number}"))]);
            stack.run(node.envs(settings.clone()).envs([extra]), "Waypost is running");
        }
        stack
    }

    pub(super) fn path(&self, name: &str) -> String {
        self.directory.path().join(name).to_str().unwrap().to_owned()
    }

    /// A password that `setup.sh` made.
    pub(super) fn secret(&self, name: &str) -> String {
        let secrets = std::fs::read_to_string(self.path(".env")).unwrap();
        secrets.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap().to_owned()
    }

    /// Copies a file from `deploy/`, with addresses for the hosts' names and with these other changes.
    pub(super) fn adapt(&self, file: &str, changes: &[(&str, &str)]) -> PathBuf {
        let source = workspace().join("deploy").join(file);
        let mut text = localise(&std::fs::read_to_string(&source).unwrap());
        for (old, new) in changes {
            assert!(text.contains(old), "{file} no longer has {old:?}");
            text = text.replace(old, new);
        }
        let copy = self.directory.path().join(source.file_name().unwrap());
        std::fs::write(&copy, text).unwrap();
        copy
    }

    /// Expands `${NAME}` and `${NAME:?…}` as Compose would.
    fn fill_in(&self, compose: &str) -> String {
        ["WAYPOST_ADMIN_TOKEN", "NATS_PASSWORD"].iter().fold(compose.to_owned(), |text, name| {
            let secret = self.secret(name);
            text.replace(&format!("${{{name}:?run ./setup.sh first}}"), &secret)
                .replace(&format!("${{{name}}}"), &secret)
        })
    }

    fn run(&mut self, command: &mut Command, marker: &str) {
        let mut process = Process::spawn(command);
        process.wait_for(marker);
        self.processes.insert(0, process);
    }
}

fn localise(text: &str) -> String {
    text.replace("waypost-1:", "127.0.1.1:")
        .replace("waypost-2:", "127.0.1.2:")
        .replace("waypost-3:", "127.0.1.3:")
        .replace("nats-1:", "127.0.2.1:")
        .replace("nats-2:", "127.0.2.2:")
        .replace("nats-3:", "127.0.2.3:")
}
