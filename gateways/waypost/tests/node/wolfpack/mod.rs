//! Wolfpack through the binary.

mod api;
mod commands;
mod conformance;
mod embedded;
mod three_devices;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;
use waypost_testkit::{NodeProcess, eventually, http};

use crate::WAYPOST;

/// A data directory, and the node on it while one runs.
struct Machine {
    node: Option<NodeProcess>,
    name: &'static str,
    /// On a loopback address of its own, no other test takes the node's port while it is down.
    listen: String,
    dir: TempDir,
}

impl Machine {
    fn start(name: &'static str) -> Self {
        let listen = format!("/ip4/127.{}.{}.2/tcp/0", rand::random::<u8>(), rand::random::<u8>());
        let mut machine = Self { node: None, name, listen, dir: TempDir::new().unwrap() };
        machine.boot();
        machine
    }

    fn boot(&mut self) {
        let flags = [
            "--workers",
            "1",
            "--wolfpack-api",
            "127.0.0.1:0",
            "--wolfpack-name",
            self.name,
            "--wolfpack-listen",
            &self.listen,
        ];
        self.node = Some(NodeProcess::start(WAYPOST, self.dir.path(), &flags));
    }

    fn kill(&mut self) {
        self.node.take().expect("it is running").kill();
    }

    fn file(&self, name: &str) -> String {
        std::fs::read_to_string(self.dir.path().join("wolfpack").join(name)).unwrap()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        wolfpack(self.dir.path(), arguments)
    }

    fn run(&self, arguments: &[&str]) -> String {
        success(self.command(arguments).output().unwrap())
    }

    fn fail(&self, arguments: &[&str]) -> String {
        failure(self.command(arguments).output().unwrap())
    }

    fn json(&self, arguments: &[&str]) -> Value {
        self.run(arguments).parse().unwrap()
    }

    fn id(&self) -> String {
        self.json(&["status", "--json"])["device_id"].as_str().unwrap().to_owned()
    }

    fn emit(&self, kind: &str, data: Value) {
        self.run(&["emit", &json!({"type": kind, "data": data}).to_string()]);
    }

    async fn call(&self, request: &str, body: Value) -> (u16, Value) {
        let token = self.file("api.token");
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (status, answer) =
            http(&self.file("api.address"), request, &[("X-Wolfpack-Token", &token)], &body).await;
        (status, answer.parse().unwrap())
    }

    async fn until_events(&self, events: u64) {
        let has_them =
            async || (self.call("GET /device", Value::Null).await.1["events"] == events).then_some(());
        eventually(&format!("{events} events on the {}", self.name), has_them).await;
    }

    /// Runs `pair` here, typing `answer`, and the line that it prints on `joiner`. Returns both outputs.
    fn pair(&self, joiner: &Self, answer: &str) -> (Output, Output) {
        let (mut host, line) = self.start_pairing();
        host.stdin.take().unwrap().write_all(answer.as_bytes()).unwrap();
        let joined = joiner.command(&Vec::from_iter(line.split_whitespace().skip(2))).output().unwrap();
        (host.wait_with_output().unwrap(), joined)
    }

    fn start_pairing(&self) -> (Child, String) {
        let mut command = self.command(&["pair"]);
        let mut host =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(host.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        (host, line)
    }
}

fn wolfpack(data_dir: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(WAYPOST);
    command.arg("wolfpack").args(arguments).arg("--data-dir").arg(data_dir);
    command
}

#[track_caller]
fn success(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn failure(output: Output) -> String {
    assert!(output.status.code() == Some(1) && output.stdout.is_empty(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}
