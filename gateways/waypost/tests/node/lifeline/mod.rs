//! `waypost lifeline` and the `/mesh` relay.

mod commands;
mod conformance;
mod interop;
mod relays;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use waypost_testkit::NodeProcess;

use crate::WAYPOST;

/// A data directory, which is also where its commands run.
struct User(TempDir);

impl User {
    fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Users who have each other's cards.
    fn acquainted<const N: usize>(names: [&str; N]) -> [Self; N] {
        let users = names.map(|_| Self::empty());
        let cards: String =
            users.iter().zip(names).map(|(user, name)| user.run(&["id", "--name", name])).collect();
        for user in &users {
            user.write("cards", &cards);
            user.run(&["contacts", "add", "cards"]);
        }
        users
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        std::fs::write(&path, contents).unwrap();
        path
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(WAYPOST);
        command.arg("lifeline").args(arguments).arg("--data-dir").arg(self.path());
        command.current_dir(self.path()).env("WAYPOST_PASSWORD", "電池 staple").stdin(Stdio::null());
        command
    }

    #[track_caller]
    fn run(&self, arguments: &[&str]) -> String {
        succeed(&mut self.command(arguments))
    }

    /// Runs a command that must exit with 1, and returns its standard error.
    #[track_caller]
    fn refused(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    fn open(&self, contents: impl AsRef<[u8]>) -> Value {
        self.write("message", contents);
        self.run(&["open", "message"]).parse().unwrap()
    }

    /// The content of each new message.
    #[track_caller]
    fn inbox(&self, relay: &NodeProcess) -> Vec<String> {
        let content =
            |line: &str| line.parse::<Value>().unwrap()["payload"]["content"].as_str().unwrap().to_owned();
        self.run(&["inbox", "--json", "--url", &relay.url]).lines().map(content).collect()
    }

    fn serve(&self, flags: &[&str]) -> NodeProcess {
        NodeProcess::start(WAYPOST, self.path(), &[flags, &["--workers", "1"]].concat())
    }
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
