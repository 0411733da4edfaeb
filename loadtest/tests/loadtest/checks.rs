//! Each counter rises for its own fault, and for no other.

use std::time::Duration;

use waypost_loadtest::{Pace, Phase, Report, Scenario};
use waypost_testkit::PATIENCE;

use crate::proxy::{Fault, Proxy};
use crate::support::{Server, brief, patient, run, workload};

const CHECKED: [Scenario; 5] = [
    Scenario::OpenFileOps,
    Scenario::OpenFileBroadcast,
    Scenario::OpenFileSignal,
    Scenario::OpenFileReplay,
    Scenario::LocalBolt,
];

/// One client of each room sends, so that any two of a receiver's messages have an order.
async fn through(fault: Fault, scenario: Scenario, phase: &Phase) -> Report {
    let server = Server::start().await;
    let mut workload = workload(scenario, &Proxy::start(&server.url, fault).await.url);
    workload.senders = Some(1);
    let mut options = patient();
    // A loss is only known at the timeout.
    options.timeout = if fault == Fault::Drop { PATIENCE / 6 } else { PATIENCE };
    let report = run(workload, &options, phase).await;
    server.stop().await;
    report
}

async fn expect_only(fault: Fault, scenarios: &[Scenario], failure: &str) {
    let check = async |scenario: &Scenario| {
        let report = through(fault, scenario.clone(), &brief()).await;
        assert_eq!(report.failures, [format!("{}: {failure}", scenario.name())], "{report}");
    };
    futures::future::join_all(scenarios.iter().map(check)).await;
}

#[tokio::test]
async fn a_dropped_message_is_lost() {
    expect_only(Fault::Drop, &CHECKED, "1 lost").await;
}

#[tokio::test]
async fn a_doubled_message_is_repeated() {
    expect_only(Fault::Repeat, &CHECKED, "1 repeated").await;
}

#[tokio::test]
async fn an_overtaken_message_is_reordered() {
    expect_only(Fault::Swap, &CHECKED, "1 reordered").await;
}

#[tokio::test]
async fn one_changed_byte_is_altered() {
    expect_only(Fault::Alter, &CHECKED, "1 altered").await;
}

#[tokio::test]
async fn a_changed_sender_is_altered() {
    expect_only(Fault::Forge, &[Scenario::OpenFileBroadcast, Scenario::LocalBolt], "1 altered").await;
}

#[tokio::test]
async fn a_cut_connection_is_a_disconnect_and_no_loss() {
    let report = through(Fault::Cut, Scenario::OpenFileOps, &brief()).await;
    assert_eq!(report.failures, ["openfile: 1 disconnects"], "{report}");
    assert!(report.counts().interrupted >= 1, "{report}");
    assert_eq!(report.workloads[0].reasons["the connection was lost"], 1);
}

#[tokio::test]
async fn a_server_may_write_json_its_own_way() {
    for scenario in CHECKED {
        let report = through(Fault::Reformat, scenario, &brief()).await;
        assert!(report.failures.is_empty(), "{report}");
    }
}

#[tokio::test]
async fn a_stall_shows_in_every_message_that_it_held_up() {
    let server = Server::start().await;
    let proxy = Proxy::start(&server.url, Fault::Stall(Duration::from_secs(2))).await;
    // The one client waits for each replay before it asks for the next, as a closed-loop tester would.
    let mut workload = workload(Scenario::OpenFileReplay, &proxy.url);
    (workload.rooms, workload.peers, workload.pace) = (1, 1, Pace::Rate(10.0));
    let report = run(workload, &patient(), &Phase::new(Duration::from_secs(1))).await;
    assert_eq!(report.counts().delivered, 10, "{report}");
    assert!(report.workloads[0].latency.percentile(1.0) >= Duration::from_secs(1), "{report}");
    server.stop().await;
}

#[tokio::test]
async fn a_servers_error_is_counted_with_its_reason() {
    let server = Server::start().await;
    let mut workload = workload(Scenario::LocalBolt, &server.url);
    (workload.rooms, workload.senders, workload.pace) = (1, Some(1), Pace::InFlight(200));
    let report = run(workload, &patient(), &brief()).await;
    assert!(report.counts().refused >= 1 && report.workloads[0].reasons["rate limited"] >= 1, "{report}");
    server.stop().await;
}
