//! What the tests of the program share.

use std::process::Command;

use serde_json::{Value, json};
use waypost_testkit::{Client, NodeProcess, Op};

use crate::WAYPOST;

/// Joins an OpenFile session, seeding it if it is new, and returns the welcome.
pub(crate) async fn join(url: &str, session: &str, key: &str) -> (Client, Value) {
    let mut client = Client::connect(&format!("{url}/session/{session}")).await;
    client.send(hello(key)).await;
    let welcome = client.expect("welcome").await;
    (client, welcome)
}

pub(crate) fn hello(key: &str) -> Value {
    json!({ "type": "hello", "messageId": "h", "protocolVersion": 1, "publicKey": key, "seedSessionMeta": { "by": key } })
}

pub(crate) fn op(author: &str, count: u64, padding: usize) -> String {
    format!(
        r#"{{"type":"op","messageId":"m","op":{{"author":"{author}","seq":{count},"pad":"{}"}}}}"#,
        "x".repeat(padding)
    )
}

pub(crate) fn op_of(message: &Value) -> Op {
    (message["op"]["author"].as_str().unwrap().to_owned(), message["op"]["seq"].as_u64().unwrap())
}

pub(crate) const REPLAY: &str = r#"{"type":"log-replay-request","messageId":"r"}"#;

/// Asks for a replay and reads it, passing over other messages.
pub(crate) async fn replay(client: &mut Client) -> Vec<Op> {
    try_replay(client).await.unwrap()
}

/// An error is the code with which the client was closed.
pub(crate) async fn try_replay(client: &mut Client) -> Result<Vec<Op>, u16> {
    client.send(REPLAY).await;
    let mut log = Vec::new();
    loop {
        let message: Value =
            serde_json::from_str(&waypost_testkit::soon("a replay", client.next()).await?).unwrap();
        match message["type"].as_str().unwrap() {
            "log-replay-chunk" => log.push(op_of(&message)),
            "log-replay-end" => return Ok(log),
            _ => {}
        }
    }
}

/// The length of a log that must count from 0 without a gap, and have its seed.
pub(crate) async fn length(node: &NodeProcess, session: &str) -> usize {
    let (mut reader, welcome) = join(&node.url, session, "reader").await;
    let log = replay(&mut reader).await;
    assert!(log.iter().zip(0..).all(|((_, count), expected)| *count == expected));
    assert_eq!((&welcome["sessionMeta"]["by"], &welcome["logSize"]), (&"writer".into(), &log.len().into()));
    log.len()
}

pub(crate) fn waypost(arguments: &[&str]) -> Command {
    let mut command = Command::new(WAYPOST);
    command.args(arguments);
    command
}

/// Runs a command that must succeed, and returns its standard output.
pub(crate) fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{command:?}\n{stdout}{}", String::from_utf8_lossy(&output.stderr));
    stdout
}

/// Runs a command that must exit with 1, and returns the one line that says why.
pub(crate) fn error_of(command: &mut Command) -> String {
    let mut process = waypost_testkit::Process::spawn(command);
    assert_eq!(process.wait().code(), Some(1));
    let output = process.output();
    assert!(output.starts_with("error: ") && output.lines().count() == 1, "{output}");
    output
}
