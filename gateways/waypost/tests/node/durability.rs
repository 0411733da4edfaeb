//! Seen means stored, through crashes and disks that fail.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use waypost_testkit::{Client, NodeProcess, Op, Process, eventually, soon};

use crate::WAYPOST;
use crate::support::{hello, join, op, op_of, output_of, replay, try_replay};

fn ops_in(lines: &[String]) -> Vec<Op> {
    let messages = lines.iter().map(|line| serde_json::from_str::<Value>(line).unwrap());
    messages.filter(|message| message["type"] == "op").map(|message| op_of(&message)).collect()
}

/// Sends ops until the connection ends, and returns the close code.
async fn flood(mut writer: Client, author: String, padding: usize) -> u16 {
    for count in 0..100_000 {
        if !writer.try_send(op(&author, count, padding)).await {
            break;
        }
        if let Ok(Err(code)) = tokio::time::timeout(Duration::from_millis(1), writer.next()).await {
            return code;
        }
    }
    writer.rest().await.1
}

#[tokio::test]
async fn kill_9_under_traffic_loses_no_op_that_anybody_saw() {
    let directory = tempfile::tempdir().unwrap();
    let mut seen: [Vec<(usize, Vec<Op>)>; 4] = Default::default();
    for round in 0..6 {
        let mut node = NodeProcess::start(WAYPOST, directory.path(), &[]);
        let mut readers = Vec::new();
        for (session, earlier) in seen.iter().enumerate() {
            let (mut reader, welcome) = join(&node.url, &session.to_string(), "reader").await;
            let log = replay(&mut reader).await;
            assert_eq!(welcome["logSize"], log.len());
            assert!(
                earlier.iter().all(|(start, ops)| log[*start..].starts_with(ops)),
                "session {session} lost an op"
            );

            let (writer, _) = join(&node.url, &session.to_string(), "writer").await;
            tokio::spawn(flood(writer, format!("round {round}"), [0, 100, 3000, 20_000][session]));
            reader.expect("peer-join").await;
            let first = reader.text().await;
            readers.push(tokio::spawn(async move {
                (log.len(), ops_in(&[vec![first], reader.rest().await.0].concat()))
            }));
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..200))).await;
        node.kill();
        for (earlier, reader) in seen.iter_mut().zip(readers) {
            earlier.push(reader.await.unwrap());
        }
    }
}

#[tokio::test]
async fn twenty_clients_joining_at_once_after_a_restart_all_get_the_seed_and_the_whole_log() {
    let directory = tempfile::tempdir().unwrap();
    let mut node = NodeProcess::start(WAYPOST, directory.path(), &[]);
    let (mut seeder, _) = join(&node.url, "s", "seeder").await;
    for count in 0..2000 {
        seeder.send(op("seeder", count, 100)).await;
    }
    assert_eq!(replay(&mut seeder).await.len(), 2000);
    node.kill();

    let node = NodeProcess::start(WAYPOST, directory.path(), &[]);
    for (_, welcome) in join_all((0..20).map(async |key| join(&node.url, "s", &key.to_string()).await)).await
    {
        assert_eq!(
            (&welcome["sessionMeta"], &welcome["logSize"]),
            (&json!({ "by": "seeder" }), &json!(2000))
        );
    }
}

/// Fills the node's store, and checks what it does then and has afterwards.
async fn fill_up(mut node: NodeProcess, directory: &Path, cause: &str) {
    let (mut reader, _) = join(&node.url, "s", "reader").await;
    let (writer, _) = join(&node.url, "s", "writer").await;
    let read = async {
        let mut lines = vec![reader.text().await];
        while !lines.last().unwrap().contains("peer-leave") {
            lines.push(reader.text().await);
        }
        ops_in(&lines)
    };
    let (code, seen) =
        soon("the store to fill", async { tokio::join!(flood(writer, "writer".into(), 5000), read) }).await;
    assert_eq!(code, 1013);
    let (status, problem) = node.get("/readyz").await;
    assert!(status == 503 && problem.contains(cause), "{problem}");
    assert!(node.output().contains("the store refuses writes"));
    assert!(!seen.is_empty() && replay(&mut reader).await == seen);
    node.kill();

    let node = NodeProcess::start(WAYPOST, directory, &[]);
    assert!(replay(&mut join(&node.url, "s", "reader").await.0).await.starts_with(&seen));
}

#[tokio::test]
async fn a_full_store_closes_senders_and_fails_readiness() {
    let directory = tempfile::tempdir().unwrap();
    let node = NodeProcess::spawn(
        NodeProcess::command(WAYPOST, directory.path()).env("WAYPOST_STORE_MAX_SIZE", "1MiB"),
    );
    fill_up(node, directory.path(), "store.max_size").await;
}

#[tokio::test]
async fn a_write_that_the_system_fails_closes_senders_and_fails_readiness() {
    let directory = tempfile::tempdir().unwrap();
    let node = NodeProcess::spawn(&mut NodeProcess::limited(WAYPOST, directory.path(), "ulimit -f 8192"));
    fill_up(node, directory.path(), "File too large").await;
}

/// `make kills` raises the number of places.
#[tokio::test]
async fn a_damaged_file_is_named_or_does_no_harm() {
    let places: usize = std::env::var("WAYPOST_KILLS").map_or(6, |places| places.parse().unwrap());
    let original = tempfile::tempdir().unwrap();
    let mut node = NodeProcess::start(WAYPOST, original.path(), &[]);
    let (mut writer, _) = join(&node.url, "s", "a").await;
    for count in 0..60 {
        writer.send(op("a", count, count as usize % 3 * 20_000)).await;
        replay(&mut writer).await;
    }
    let whole = replay(&mut writer).await;
    node.kill();

    for place in 0..places {
        let copy = tempfile::tempdir().unwrap();
        output_of(Command::new("cp").arg("-rT").arg(original.path()).arg(copy.path()));
        let file = copy.path().join("store/db");
        let mut bytes = std::fs::read(&file).unwrap();
        let offset = bytes.len() * place / places;
        match place % 3 {
            0 => bytes[offset] ^= 0x40,
            1 => bytes[offset..].iter_mut().take(4096).for_each(|byte| *byte = 0),
            _ => bytes.truncate(offset),
        }
        std::fs::write(&file, bytes).unwrap();

        let mut node = Process::spawn(&mut NodeProcess::command(WAYPOST, copy.path()));
        let has_answered = async || (node.has_ended() || node.output().contains("is running")).then_some(());
        eventually("the node to start or refuse", has_answered).await;
        if !node.has_ended() {
            let mut reader = Client::connect(&format!("{}/session/s", node.wait_for("Listening on"))).await;
            reader.send(hello("b")).await;
            match try_replay(&mut reader).await {
                Ok(log) => {
                    assert!(log == whole, "damage at {offset} left {} ops", log.len());
                    continue;
                }
                Err(code) => assert_eq!(code, 1011),
            }
        }
        assert!(node.output().contains("damaged"), "at {offset}: {}", node.output());
    }
}

mod interop {
    use super::*;

    #[tokio::test]
    #[ignore = "run by make interop"]
    async fn strace_shows_a_sync_between_storing_an_op_and_forwarding_it() {
        let directory = tempfile::tempdir().unwrap();
        let node = NodeProcess::start(WAYPOST, directory.path(), &[]);
        let ((mut reader, _), (mut writer, _)) =
            (join(&node.url, "s", "a").await, join(&node.url, "s", "b").await);
        reader.expect("peer-join").await;
        let calls = "trace=pwrite64,fdatasync,sendto";
        let mut strace = Process::spawn(Command::new("strace").args([
            "-f",
            "-y",
            "-s",
            "4096",
            "-e",
            calls,
            "-p",
            &node.id().to_string(),
        ]));
        strace.wait_for("attached");
        writer.send(op("needle", 0, 0)).await;
        reader.expect("op").await;
        strace.terminate();
        strace.wait();

        let trace = strace.output();
        let after = |start: usize, parts: &[&str]| {
            let found = trace
                .lines()
                .enumerate()
                .skip(start)
                .find(|(_, line)| parts.iter().all(|part| line.contains(part)));
            found.unwrap_or_else(|| panic!("no {parts:?} in\n{trace}")).0
        };
        let started = after(after(0, &["pwrite64", "store/db", "needle"]), &["fdatasync(", "store/db"]);
        assert!(after(started, &["fdatasync", "= 0"]) < after(0, &["sendto", "needle"]));
    }
}
