//! Traces, as Rotel (an OpenTelemetry collector) receives them.

use std::collections::HashMap;
use std::process::Command;

use waypost_testkit::{Nats, NodeProcess, Process, eventually, workspace};

use crate::WAYPOST;
use crate::support::{join, op, replay};

/// Rotel prints a span as `Field : value` lines, below the attributes of its resource.
fn spans(log: &str) -> Vec<HashMap<&str, &str>> {
    let (mut spans, mut instance) = (Vec::<HashMap<_, _>>::new(), "");
    for line in log.lines().map(str::trim) {
        instance = line.split_once("service.instance.id:").map_or(instance, |(_, id)| id);
        if line.contains("Span #") {
            spans.push(HashMap::from([("instance", instance)]));
        } else if let Some((span, (field, value))) = spans.last_mut().zip(line.split_once(':')) {
            span.entry(field.trim()).or_insert(value.trim());
        }
    }
    spans
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn interop_one_trace_follows_a_message_through_another_nodes_room_to_the_store() {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let address = |port: &str| nats.address(0).replace("14222", port);
    let mut rotel = Command::new(workspace().join("target/tools/rotel/rotel/rotel-agent"));
    rotel.args([
        "start",
        "--exporter",
        "blackhole",
        "--debug-log",
        "traces",
        "--debug-log-verbosity",
        "detailed",
    ]);
    let collector = Process::spawn(rotel.args([
        "--otlp-http-endpoint",
        &address("14318"),
        "--otlp-grpc-endpoint",
        &address("14317"),
    ]));
    eventually("the collector to listen", async || std::net::TcpStream::connect(address("14318")).ok()).await;

    let mut nodes = [(); 2].map(|()| {
        let mut command = NodeProcess::command(WAYPOST, &nats.data_dir());
        command.env("WAYPOST_TRACING_ENDPOINT", format!("http://{}", address("14318")));
        NodeProcess::spawn(command.env("WAYPOST_TRACING_SAMPLE_RATIO", "1").args(["--nats", &nats.urls()]))
    });
    nats.wait_for_balance(WAYPOST, 2).await;
    for session in 0..24 {
        let (mut writer, _) = join(&nodes[0].url, &format!("private-{session}"), "a").await;
        let (mut reader, _) = join(&nodes[0].url, &format!("private-{session}"), "b").await;
        writer.send(op("private", 0, 0)).await;
        reader.expect("op").await;
        assert_eq!(replay(&mut reader).await.len(), 1);
    }
    for node in &mut nodes {
        node.terminate();
        assert!(node.wait().success());
    }

    eventually("a trace that crosses nodes", async || {
        let log = collector.output();
        let spans = spans(&log);
        let parent = |child: &HashMap<_, _>, name| {
            let is_parent = |span: &&HashMap<_, _>| {
                (span.get("Trace ID"), span.get("ID")) == (child.get("Trace ID"), child.get("Parent ID"))
            };
            spans.iter().filter(is_parent).find(|span| span.get("Name") == Some(&name))
        };
        spans.iter().filter(|span| span.get("Name") == Some(&"store")).find_map(|store| {
            let room = parent(store, "room")?;
            (parent(room, "gateway")?["instance"] != room["instance"]).then_some(())
        })
    })
    .await;
    assert!(!collector.output().contains("private"));
}
