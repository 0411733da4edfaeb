//! Logs in JetStream: the fence, large records, limits, expiry and import.

use futures::future::join_all;
use waypost::runtime::cluster::{Cluster, ClusterSettings};
use waypost::runtime::store::{LogId, StoreError};
use waypost_testkit::{Nats, NodeProcess, eventually, soon};

use super::start;
use crate::WAYPOST;
use crate::support::{error_of, join, op, output_of, replay, waypost};

fn stored_bytes(nats: &Nats) -> Option<u64> {
    Some(
        nats.status(WAYPOST)?["streams"].as_array()?[..4]
            .iter()
            .filter_map(|stream| stream["bytes"].as_u64())
            .sum(),
    )
}

/// NATS 2.9 let several of these win in nearly every round.
#[tokio::test]
async fn of_six_racing_appends_one_wins() {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let mut writers = Vec::new();
    for server in 0..6 {
        let mut settings = ClusterSettings::default();
        settings.nats = vec![nats.address(server % 3).parse().unwrap()];
        writers.push(Cluster::connect(&settings).await.unwrap().logs());
    }
    let (log, mut prev) = (LogId::from_bytes([1; 16]), 0);
    for round in 0..100 {
        let appends = writers
            .iter()
            .enumerate()
            .map(|(writer, logs)| logs.append(log, prev, format!("{round} {writer}").into()));
        let outcomes = soon("the race", join_all(appends)).await;
        assert!(
            outcomes.iter().filter(|outcome| **outcome == Err(StoreError::Fenced)).count() >= 5,
            "{outcomes:?}"
        );
        prev = writers[0].last(log).await.unwrap().unwrap().0;
        assert_eq!(prev, round + 1);
    }
    writers[0].purge(log, 60).await.unwrap();
    assert_eq!(writers[1].read(log, 0, prev, 1 << 20).await.unwrap()[0].0, 61);
    assert_eq!(writers[1].list(1).await.unwrap(), [log]);
}

#[tokio::test]
async fn large_ops_cross_nodes_and_replay_byte_for_byte() {
    let (_nats, nodes) = start().await;
    let ((mut reader, _), (mut writer, _)) =
        (join(&nodes[0].url, "s", "a").await, join(&nodes[1].url, "s", "b").await);
    reader.expect("peer-join").await;
    for (count, size) in (0..).zip([10, 524_000, 524_288, 2_000_000, 10]) {
        writer.send(op("b", count, size)).await;
        assert!(reader.text().await == op("b", count, size));
    }
    assert_eq!(replay(&mut join(&nodes[2].url, "s", "c").await.0).await.len(), 5);
}

#[tokio::test]
async fn a_full_stream_refuses_ops_visibly_and_expiry_frees_it() {
    let nats = Nats::start().await;
    output_of(&mut waypost(&["cluster", "init", "--max-size", "16MiB", "--nats", &nats.urls()]));
    let mut command = NodeProcess::command(WAYPOST, &nats.data_dir());
    command
        .args(["--nats", &nats.urls()])
        .env("WAYPOST_OPENFILE_RETENTION", "5s")
        .env("WAYPOST_LIMITS_SWEEP_INTERVAL", "1s");
    let node = NodeProcess::spawn(&mut command);

    let ((mut reader, _), (mut writer, _)) =
        (join(&node.url, "s", "a").await, join(&node.url, "s", "b").await);
    reader.expect("peer-join").await;
    let mut stored = 0;
    while writer.try_send(op("b", stored, 700_000)).await && !reader.text().await.contains("peer-leave") {
        stored += 1;
    }
    assert_eq!((stored, writer.rest().await.1), (5, 1013));
    assert_eq!(replay(&mut reader).await.len(), 5);
    assert_eq!(node.metric("waypost_drops_total", &["not_stored"]).await, 1.0);
    drop(reader);
    eventually("the log and its chunks to be purged", async || (stored_bytes(&nats)? == 0).then_some(()))
        .await;
}

#[tokio::test]
async fn import_moves_a_single_nodes_sessions_into_a_running_cluster() {
    let directory = tempfile::tempdir().unwrap();
    let mut single = NodeProcess::start(WAYPOST, directory.path(), &[]);
    let mut logs = Vec::new();
    for (session, (ops, size)) in [(0, 0), (3, 1_500_000), (2000, 100)].into_iter().enumerate() {
        let (mut writer, _) = join(&single.url, &session.to_string(), "seeder").await;
        for count in 0..ops {
            writer.send(op("seeder", count, size)).await;
        }
        logs.push(replay(&mut writer).await);
    }
    let (nats, nodes) = start().await;
    let import = || {
        waypost(&[
            "cluster",
            "import",
            "--nats",
            &nats.urls(),
            "--data-dir",
            directory.path().to_str().unwrap(),
        ])
    };
    assert!(error_of(&mut import()).contains("in use by another waypost process"));
    single.kill();

    assert_eq!(output_of(&mut import()), "Imported 3 rooms with 2006 entries; 0 were there already.\n");
    for (session, log) in logs.iter().enumerate() {
        let (mut client, welcome) = join(&nodes[session].url, &session.to_string(), "later").await;
        assert!(
            welcome["sessionMeta"]["by"] == "seeder"
                && welcome["logSize"] == log.len()
                && replay(&mut client).await == *log
        );
    }
    assert_eq!(output_of(&mut import()), "Imported 0 rooms with 0 entries; 3 were there already.\n");
}
