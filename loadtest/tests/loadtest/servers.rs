//! Other people's servers: behind TLS and tokens, several at once, and going away.

use std::cell::Cell;

use tempfile::TempDir;
use waypost_loadtest::report::Thresholds;
use waypost_loadtest::{Phase, Progress, Report, Scenario, Spread, Swarm};
use waypost_testkit::{PATIENCE, eventually};

use crate::proxy::{Fault, Proxy};
use crate::support::{Server, brief, patient, run, workload};

#[tokio::test]
async fn wss_needs_a_trusted_certificate_and_the_token() {
    let directory = TempDir::new().unwrap();
    let (certificate, key) = (directory.path().join("certificate.pem"), directory.path().join("key.pem"));
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    std::fs::write(&certificate, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let server = Server::start_in(directory, |config| {
        (config.tls.certificate, config.tls.key) = (Some(certificate.clone()), Some(key));
        config.access.tokens.push("sesame".into());
    });
    let server = server.await;
    let (mut workload, mut options) = (workload(Scenario::OpenFileOps, &server.url), patient());
    let refusal = async |workload, options| {
        Swarm::connect(vec![workload], &options, |_| {}).await.err().unwrap().to_string()
    };
    assert!(refusal(workload.clone(), options.clone()).await.contains("certificate"));
    options.authorities = Some(certificate);
    assert!(refusal(workload.clone(), options.clone()).await.contains("401"));

    workload.secret = Some("sesame".into());
    assert_eq!(run(workload.clone(), &options, &brief()).await.counts().delivered, 40);
    (workload.secret, workload.urls) = (None, vec![format!("{}?access_token=sesame", server.url)]);
    let report = run(workload, &options, &brief()).await;
    assert!(report.failures.is_empty() && !report.to_json().contains("sesame"), "{report}");
    server.stop().await;
}

#[tokio::test]
async fn a_room_is_spread_over_the_urls_and_the_sources() {
    let server = Server::start().await;
    let proxies =
        [Proxy::start(&server.url, Fault::None).await, Proxy::start(&server.url, Fault::None).await];
    let (mut workload, mut options) = (workload(Scenario::OpenFileOps, &proxies[0].url), patient());
    workload.urls.push(proxies[1].url.clone());
    (workload.rooms, workload.peers) = (1, 6);
    // Only Linux gives loopback more than one address.
    options.sources =
        (1..=if cfg!(target_os = "linux") { 3 } else { 1 }).map(|last| [127, 0, 0, last].into()).collect();
    assert_eq!(run(workload, &options, &brief()).await.counts().delivered, 100);
    for proxy in proxies {
        assert!(proxy.state.lock().clients.iter().eq(&options.sources));
    }
    server.stop().await;
}

#[tokio::test]
async fn independent_servers_get_whole_rooms() {
    let servers = [Server::start().await, Server::start().await];
    let proxy = Proxy::start(&servers[1].url, Fault::None).await;
    let mut workload = workload(Scenario::OpenFileOps, &servers[0].url);
    workload.urls.push(proxy.url.clone());
    workload.spread = Spread::Rooms;
    assert_eq!(run(workload, &patient(), &brief()).await.counts().delivered, 40);
    assert!(!proxy.state.lock().clients.is_empty());
    futures::future::join_all(servers.map(Server::stop)).await;
}

/// Runs ops with churn until the server has gone, come back, and delivered again.
async fn through_a_restart(scenario: Scenario, keeps_its_data: bool) -> Report {
    let server = Server::start().await;
    let proxy = Proxy::start(&server.url, Fault::None).await;
    let mut workload = workload(scenario, &proxy.url);
    workload.churn = 5.0;
    let mut swarm = Swarm::connect(vec![workload], &patient(), |_| {}).await.unwrap();
    let (stop, delivered, failed_joins, joins) = (swarm.stopper(), Cell::new(0), Cell::new(0), Cell::new(0));
    let watch = |progress: &Progress| {
        delivered.set(progress.counts.delivered);
        failed_joins.set(progress.counts.failed_joins);
        joins.update(|joins| joins + progress.counts.joins);
    };
    let restart = async {
        let until = async |what, count: &Cell<u64>, least| {
            eventually(what, async || (count.get() >= least).then_some(())).await
        };
        until("deliveries", &delivered, 1).await;
        // Six are the first joins, so the seventh is churn.
        until("churn", &joins, 7).await;
        // With no address to dial, the proxy hangs up.
        proxy.state.lock().server.clear();
        let directory = server.stop().await;
        until("failed joins", &failed_joins, 1).await;
        let server =
            Server::start_in(if keeps_its_data { directory } else { TempDir::new().unwrap() }, |_| {}).await;
        eventually("silence", async || (delivered.get() == 0).then_some(())).await;
        proxy.state.lock().server = server.url.clone();
        until("deliveries after the restart", &delivered, 1).await;
        stop();
        server
    };
    let phase = Phase::new(5 * PATIENCE);
    let (report, server) = tokio::join!(swarm.run(&phase, watch), restart);
    swarm.close().await;
    server.stop().await;
    report.unwrap()
}

fn tolerant() -> Thresholds {
    let mut thresholds = Thresholds::default();
    thresholds.allow_disconnects = true;
    thresholds
}

#[tokio::test]
async fn a_restart_is_counted_and_survived() {
    let mut report = through_a_restart(Scenario::OpenFileOps, true).await;
    assert!(report.counts().disconnects >= 1 && report.counts().skipped >= 1, "{report}");
    assert!(!report.failures.is_empty());
    assert!(report.judge(&tolerant()), "{report}");
}

#[tokio::test]
async fn a_server_that_comes_back_without_its_log_has_lost_ops() {
    let mut report = through_a_restart(Scenario::OpenFileOps, false).await;
    assert!(!report.judge(&tolerant()) && report.counts().lost >= 1, "{report}");
}

#[tokio::test]
async fn mail_that_a_restart_left_unacknowledged_comes_again_and_is_no_repeat() {
    let mut report = through_a_restart(Scenario::Lifeline, true).await;
    assert!(report.counts().disconnects >= 1 && report.judge(&tolerant()), "{report}");
}
