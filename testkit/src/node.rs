//! A `waypost serve` process.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::process::Command;

use crate::{Process, http, metric};

/// A node on ports of the system's choosing. It dereferences to its [`Process`].
pub struct NodeProcess {
    process: Process,
    /// The public listener, as `ws://host:port`.
    pub url: String,
    /// The admin listener, as `host:port`.
    pub admin: String,
}

impl NodeProcess {
    /// The command that [`start`](Self::start) runs, to add flags or variables to.
    pub fn command(binary: &str, data_dir: &Path) -> Command {
        let mut command = Command::new(binary);
        command.arg("serve").arg("--data-dir").arg(data_dir);
        command.env("WAYPOST_LISTEN", "127.0.0.1:0").env("WAYPOST_ADMIN_LISTEN", "127.0.0.1:0");
        command
    }

    /// Like [`command`](Self::command), behind a shell command such as `ulimit -n 64`.
    pub fn limited(binary: &str, data_dir: &Path, limits: &str) -> Command {
        let (inner, mut shell) = (Self::command(binary, data_dir), Command::new("sh"));
        shell.arg("-c").arg(format!("{limits} && exec \"$0\" \"$@\"")).arg(binary).args(inner.get_args());
        shell.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell
    }

    /// Runs `waypost serve` with these further flags, and waits until it is serving.
    pub fn start(binary: &str, data_dir: &Path, flags: &[&str]) -> Self {
        Self::spawn(Self::command(binary, data_dir).args(flags))
    }

    /// Runs a command that starts a node, and waits until it is serving.
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = Process::spawn(command);
        process.wait_for("Waypost is running");
        let url = process.wait_for("Listening on");
        let admin = process.wait_for("Admin on http://");
        Self { process, url, admin }
    }

    /// The status and body of a GET to the admin listener.
    pub async fn get(&self, path: &str) -> (u16, String) {
        http(&self.admin, &format!("GET {path}"), &[], "").await
    }

    /// The sum of a metric's samples that have all these label values.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        metric(&self.get("/metrics").await.1, name, labels)
    }
}

impl Deref for NodeProcess {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for NodeProcess {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
