//! The three servers, each alone on one core, and what /proc says of them.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::process::Command;

use tempfile::TempDir;
use waypost_testkit::{NodeProcess, Process, nats_server, workspace};

use crate::Flags;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
pub(crate) enum Kind {
    Waypost,
    Nats,
    Node,
}

pub(crate) struct Server {
    pub(crate) url: String,
    process: Process,
    _directory: TempDir,
}

/// Nanoseconds of user and kernel time, by thread.
pub(crate) struct CpuClock(HashMap<OsString, u64>);

impl Server {
    pub(crate) fn start(kind: Kind, core: usize, flags: &Flags) -> anyhow::Result<Self> {
        // Not in /tmp, where a sync may cost nothing.
        let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let mut command = Command::new("taskset");
        command.arg("-c").arg(core.to_string());
        let marker = match kind {
            Kind::Waypost => {
                let serve = NodeProcess::command(&flags.waypost, directory.path());
                command.arg(serve.get_program()).args(serve.get_args()).args(["--workers", "1"]);
                command.envs(serve.get_envs().filter_map(|(name, value)| Some((name, value?))));
                "Listening on"
            }
            Kind::Nats => {
                let config = directory.path().join("nats.conf");
                fs::write(&config, NATS_CONFIG)?;
                command.arg(nats_server()).arg("-c").arg(config).env("GOMAXPROCS", "1");
                "Listening for websocket clients on"
            }
            Kind::Node => {
                command.arg("node").arg(workspace().join("loadtest/benches/relay/relay.mjs"));
                "Listening on"
            }
        };
        let mut process = Process::spawn(&mut command);
        Ok(Self { url: process.wait_for(marker), process, _directory: directory })
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn descriptors(&self) -> usize {
        self.process.descriptors()
    }

    /// Resident memory that is not backed by a file.
    pub(crate) fn kibibytes(&self) -> f64 {
        self.process.memory_kib("RssAnon") as f64
    }

    pub(crate) fn cpu(&self) -> anyhow::Result<CpuClock> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id()))?.flatten().filter_map(|thread| {
            let schedule = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            Some((thread.file_name(), schedule.split(' ').next()?.parse().ok()?))
        });
        Ok(CpuClock(threads.collect()))
    }
}

impl CpuClock {
    /// Threads are matched up, so that an idle one that has ended does not take its past with it.
    pub(crate) fn seconds_since(&self, earlier: &Self) -> f64 {
        self.0.iter().map(|(thread, nanos)| nanos - earlier.0.get(thread).unwrap_or(&0)).sum::<u64>() as f64
            / 1e9
    }
}

const NATS_CONFIG: &str = "
host: 127.0.0.1
port: -1
websocket { host: 127.0.0.1, port: -1, no_tls: true, compression: false }
";
