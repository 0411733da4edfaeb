//! What a node holds on to, whatever its clients do.

use futures::StreamExt;
use waypost_testkit::{Client, NodeProcess, eventually};

use crate::WAYPOST;
use crate::support::{REPLAY, hello, join, op, replay};

#[tokio::test]
async fn the_open_file_limit_is_raised_and_running_out_is_survived() {
    let directory = tempfile::tempdir().unwrap();
    let node = NodeProcess::spawn(&mut NodeProcess::limited(
        WAYPOST,
        directory.path(),
        "ulimit -Sn 64 && ulimit -Hn 128",
    ));
    assert!(node.output().contains("up to 128 open files"));

    let (mut member, _) = join(&node.url, "s", "a").await;
    let crowd: Vec<_> =
        (0..150).map(|_| std::net::TcpStream::connect(&node.url["ws://".len()..]).unwrap()).collect();
    eventually("clients to be refused", async || node.output().contains("open_file_limit").then_some(()))
        .await;
    member.send(op("a", 0, 500_000)).await;
    assert_eq!(replay(&mut member).await.len(), 1);
    drop(crowd);
    eventually("the crowd to go", async || (node.descriptors() < 64).then_some(())).await;
    assert_eq!(join(&node.url, "s", "b").await.1["logSize"], 1);
    assert_eq!(node.get("/readyz").await.0, 200);
}

#[tokio::test]
async fn a_log_ten_times_the_outbox_replays_to_a_slow_reader_in_flat_memory() {
    const OPS: u64 = 1300;
    let directory = tempfile::tempdir().unwrap();
    let start = || {
        NodeProcess::spawn(
            NodeProcess::command(WAYPOST, directory.path()).env("WAYPOST_STORE_CACHE_SIZE", "1MiB"),
        )
    };
    let mut node = start();
    let (mut writer, _) = join(&node.url, "s", "a").await;
    for count in 0..OPS {
        writer.send(op("a", count, 65_536)).await;
    }
    writer.0.close(None).await.unwrap();
    writer.rest().await;
    node.kill();

    let node = start();
    let (mut reader, _) = join(&node.url, "s", "b").await;
    let mut most = [0; 2];
    reader.send(REPLAY).await;
    // The reader takes nothing until the node has stopped sending.
    let mut delivered = 0.0;
    eventually("the replay to stall", async || {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        let now = node.metric("waypost_messages_delivered_total", &[]).await;
        (now > 1.0 && std::mem::replace(&mut delivered, now) == now).then_some(())
    })
    .await;
    assert!(delivered < OPS as f64 / 2.0, "{delivered} chunks were sent unread");
    for count in 0..OPS {
        assert!(
            reader.text().await.ends_with(&format!(r#""seqInReplay":{count},"type":"log-replay-chunk"}}"#))
        );
        let half = &mut most[(2 * count / OPS) as usize];
        *half = node.memory_kib("RssAnon").max(*half);
    }
    assert_eq!(reader.expect("log-replay-end").await["totalSent"], OPS);
    // sled keeps a node in each of its cache's 256 shards, whatever its size; the first half fills those.
    assert!(most[1] < most[0] + 16 * 1024, "the last 40 MiB of the log took memory from {most:?} KiB");
}

#[tokio::test]
async fn actors_and_descriptors_return_to_baseline_after_10_000_abandoned_joins() {
    let directory = tempfile::tempdir().unwrap();
    let node = NodeProcess::start(WAYPOST, directory.path(), &[]);
    let census = async || {
        (
            node.metric("waypost_actors", &[]).await,
            node.metric("waypost_connections", &[]).await,
            node.descriptors(),
        )
    };
    let baseline = census().await;

    let abandon = async |index: usize| {
        let register =
            format!(r#"{{"type":"register","peer_code":"C{index}","device_name":"","device_type":"phone"}}"#);
        let mut greeting = hello("a");
        (greeting["sessionId"], greeting["seedSessionMeta"]) = (index.to_string().into(), ().into());
        let (path, text) =
            [("/", register), ("/session", greeting.to_string()), ("/signal", greeting.to_string())]
                [index % 3]
                .clone();
        let address = format!("2001:db8::{index:x}");
        let mut client =
            Client::connect_with(&format!("{}{path}", node.url), &[("X-Forwarded-For", &address)])
                .await
                .unwrap();
        client.send(text).await;
        if index.is_multiple_of(2) {
            client.text().await;
        }
    };
    futures::stream::iter(0..10_000).for_each_concurrent(50, abandon).await;
    assert!(node.metric("waypost_messages_delivered_total", &[]).await >= 5000.0);
    eventually("the node to let go", async || {
        let (actors, connections, descriptors) = census().await;
        ((actors, connections) == (baseline.0, baseline.1) && descriptors <= baseline.2).then_some(())
    })
    .await;
}

#[tokio::test]
async fn endless_replay_requests_and_a_flood_of_sessions_cost_only_their_senders() {
    let directory = tempfile::tempdir().unwrap();
    let node = NodeProcess::spawn(
        NodeProcess::command(WAYPOST, directory.path()).env("WAYPOST_OPENFILE_MAX_SESSIONS", "50"),
    );
    let (mut member, _) = join(&node.url, "s", "a").await;
    for count in 0..100 {
        member.send(op("a", count, 10_000)).await;
    }
    assert_eq!(replay(&mut member).await.len(), 100);
    let before = node.memory_kib("RssAnon");

    // It asks for 100 GB and reads none of it.
    let (mut greedy, _) = join(&node.url, "s", "greedy").await;
    let asking = tokio::spawn(async move {
        for _ in 0..100 {
            greedy.try_send(format!("{REPLAY}\n").repeat(1000)).await;
        }
        std::future::pending::<()>().await;
    });
    let mut crowd = Vec::new();
    for session in 1..100 {
        let mut client = Client::connect(&format!("{}/session/{session}", node.url)).await;
        client.send(hello("a")).await;
        assert_eq!(client.next().await.err(), (session >= 50).then_some(1013));
        crowd.push(client);
    }
    member.send(op("a", 100, 0)).await;
    assert_eq!(replay(&mut member).await.len(), 101);
    assert!(node.memory_kib("RssAnon") < before + 32 * 1024);
    asking.abort();
}

#[tokio::test]
async fn the_largest_message_passes_and_one_more_byte_closes_its_sender() {
    let directory = tempfile::tempdir().unwrap();
    let node = NodeProcess::start(WAYPOST, directory.path(), &[]);
    let (mut member, _) = join(&node.url, "s", "a").await;
    let mut device = Client::connect(&node.url).await;
    let register = r#"{"type":"register","peer_code":"A","device_name":"","device_type":"phone"}"#;
    let filled = |line: &str, bytes: usize| line.to_owned() + &" ".repeat(bytes - line.len());

    member.send(filled(&op("a", 0, 0), 2 << 20)).await;
    assert_eq!(replay(&mut member).await.len(), 1);
    device.send(filled(register, 1 << 20)).await;
    device.expect("peers").await;
    for (mut client, limit) in [(member, 2 << 20), (device, 1 << 20)] {
        client.try_send(filled("{}", limit + 1)).await;
        assert_eq!(client.rest().await.1, 1009);
    }
    assert!(node.memory_kib("VmHWM") < 256 * 1024);
}
