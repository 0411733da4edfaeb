//! The library inside other programs, and the examples.

use futures::StreamExt;
use waypost::Node;
use waypost::runtime::NodeEvent;
use waypost_testkit::{Client, Process, example, metric, soon};

use crate::support::{hello, join, op, replay};

#[tokio::test]
async fn a_handle_gives_events_and_metrics_and_installs_no_logger() {
    let directory = tempfile::tempdir().unwrap();
    let node = Node::builder().data_dir(directory.path()).listen(([127, 0, 0, 1], 0)).start().await.unwrap();
    let mut events = node.events();
    let mut next = async || soon("an event", events.next()).await.unwrap();

    let (mut client, _) = join(node.url().unwrap(), "s", "a").await;
    let NodeEvent::Connected { id, protocol: "openfile", .. } = next().await else { panic!() };
    assert!(matches!(next().await, NodeEvent::RoomOpened(room) if room.key() == "s"));
    assert_eq!(metric(&node.metrics(), "waypost_connections", &[]), 1.0);

    assert!(node.runtime().disconnect(id));
    assert_eq!(client.rest().await.1, 1008);
    drop(client);
    assert!(matches!(next().await, NodeEvent::Dropped(drop) if drop.reason == "closed_by_operator"));
    let mut last = [next().await, next().await].map(|event| match event {
        NodeEvent::Disconnected { id, .. } => id.to_string(),
        NodeEvent::RoomClosed(room) => room.key().to_owned(),
        other => panic!("{other:?}"),
    });
    last.sort();
    assert_eq!(last, [id.to_string(), "s".into()]);
    node.shutdown().await;
    assert!(!tracing::dispatcher::has_been_set());
}

#[cfg(feature = "mount")]
pub(crate) fn start_host(directory: &std::path::Path) -> (Process, String) {
    let mut host = Process::spawn(example("host").arg(directory).arg("127.0.0.1:0"));
    let url = host.wait_for("Listening on");
    (host, url)
}

#[cfg(feature = "mount")]
#[tokio::test]
async fn mounted_routes_run_under_the_hosts_middleware_and_admission_hook() {
    let directory = tempfile::tempdir().unwrap();
    let (mut host, url) = start_host(directory.path());
    let address = url.trim_start_matches("ws://").trim_end_matches("/relay");
    assert_eq!(waypost_testkit::http(address, "GET /", &[], "").await, (200, "The host's own page\n".into()));
    assert_eq!(waypost_testkit::http(address, "GET /relay", &[], "").await.0, 200);
    let (_, upgrade) = tokio_tungstenite::connect_async(&url).await.unwrap();
    assert_eq!(upgrade.headers()["server"], "example host");

    let enter = async |session: &str, user| {
        let mut client =
            Client::connect_with(&format!("{url}/session/{session}"), &[("x-user", user)]).await?;
        client.send(hello(user)).await;
        Ok::<_, String>(client.next().await.map(drop))
    };
    assert!(enter("lobby", "banned").await.unwrap_err().contains("403"));
    assert_eq!([enter("lobby", "guest").await, enter("s", "guest").await], [Ok(Ok(())), Ok(Err(1008))]);

    // The reader stalls, and is put out of the session without holding up the writer.
    let ((mut writer, _), (_reader, _)) =
        (join(&url, "a%2Fb%20c", "a").await, join(&url, "a%2Fb%20c", "b").await);
    writer.expect("peer-join").await;
    for count in 0..300 {
        writer.send(op("a", count, 100_000)).await;
    }
    writer.expect("peer-leave").await;
    assert_eq!(replay(&mut writer).await.len(), 300);
    host.terminate();
    assert!(host.wait().success());

    let node = waypost_testkit::NodeProcess::start(crate::WAYPOST, directory.path(), &[]);
    assert_eq!(join(&node.url, "a%2Fb%20c", "c").await.1["logSize"], 300);
}

#[cfg(feature = "cluster")]
#[tokio::test]
async fn the_auction_example_is_short_and_fails_over() {
    assert!(include_str!("../../examples/auction.rs").lines().count() < 100);
    let nats = waypost_testkit::Nats::start().await;
    nats.init(crate::WAYPOST);
    let start = || {
        let mut command = example("auction");
        command.env("WAYPOST_NATS", nats.urls()).env("WAYPOST_DATA_DIR", nats.data_dir());
        let mut node = Process::spawn(
            command.env("WAYPOST_LISTEN", "127.0.0.1:0").env("WAYPOST_ADMIN_LISTEN", "127.0.0.1:0"),
        );
        let url = node.wait_for("Listening on");
        (node, url)
    };
    let ((mut doomed, _), (_survivor, url)) = (start(), start());
    nats.wait_for_balance(crate::WAYPOST, 2).await;

    let mut lots = Vec::new();
    for lot in 0..24 {
        let url = format!("{url}/auction/{lot}");
        let (mut bidder, mut rival) = (Client::connect(&url).await, Client::connect(&url).await);
        assert_eq!([bidder.text().await, rival.text().await], ["best 0"; 2]);
        bidder.send(100).await;
        assert_eq!([bidder.text().await, rival.text().await], ["leading", "100"]);
        lots.push((bidder, rival));
    }
    doomed.kill();
    for (bidder, rival) in &mut lots {
        rival.send(99).await;
        rival.send(101).await;
        assert_eq!(
            [rival.text().await, rival.text().await, bidder.text().await],
            ["outbid 100", "leading", "101"]
        );
    }
}

#[cfg(feature = "peernet")]
#[test]
fn the_peernet_example_answers_the_command_line() {
    let (service_dir, caller_dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let peernet = |arguments: &[&str]| {
        let mut command = crate::support::waypost(&["peernet"]);
        crate::support::output_of(command.args(arguments).env("WAYPOST_DATA_DIR", caller_dir.path()))
    };
    let mut service =
        Process::spawn(example("peernet_service").arg(service_dir.path()).arg(peernet(&["id"]).trim()));
    let peer = service.wait_for("Serving as");
    peernet(&["trust", "add", &peer[..64]]);
    let answer = peernet(&["call", &peer, "summarize", r#"{"celsius":[1.5,21.5]}"#]);
    assert!(answer.contains("21.5") && !answer.contains("1.5,"), "{answer}");
}
