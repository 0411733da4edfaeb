//! Faults under traffic, judged by the history checker.

use std::sync::atomic::Ordering;

use waypost_testkit::{Nats, NodeProcess, eventually};

use super::proxy::Proxy;
use super::start;
use super::traffic::Traffic;
use crate::WAYPOST;

async fn talk_on(nodes: &[NodeProcess]) -> Traffic {
    let mut traffic = Traffic::default();
    for node in nodes {
        traffic.add(node).await;
    }
    traffic.flows_on(nodes).await;
    traffic
}

/// Three nodes, each behind a proxy to a server of its own.
async fn start_behind_proxies() -> (Nats, Vec<NodeProcess>, Vec<Proxy>) {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let (mut nodes, mut proxies) = (Vec::new(), Vec::new());
    for server in 0..3 {
        let proxy = Proxy::start(nats.address(server)).await;
        nodes.push(NodeProcess::start(WAYPOST, &nats.data_dir(), &["--nats", &proxy.url]));
        proxies.push(proxy);
    }
    nats.wait_for_balance(WAYPOST, 3).await;
    (nats, nodes, proxies)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn owners_that_freeze_or_die_cost_the_others_nothing() {
    let (nats, mut nodes) = start().await;
    let traffic = talk_on(&nodes).await;

    nodes[0].freeze();
    nats.wait_for_balance(WAYPOST, 2).await;
    traffic.flows_on(&nodes[1..]).await;
    nodes[0].thaw();
    nats.wait_for_balance(WAYPOST, 3).await;
    traffic.flows_on(&nodes).await;

    nodes[0].kill();
    nats.wait_for_balance(WAYPOST, 2).await;
    traffic.flows_on(&nodes[1..]).await;
    traffic.comes_to_a_true_history(&nodes[1]).await;
    assert!(!traffic.has_false_departures(&nodes[1..]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn killing_nats_leaders_costs_no_socket_and_no_op() {
    let (mut nats, nodes) = start().await;
    let traffic = talk_on(&nodes).await;
    for stream in ["KV_waypost", "WAYPOST_LOG_0"] {
        let leader = nats.leader_of(stream).await;
        nats.servers[leader].kill();
        traffic.flows_on(&nodes).await;
        nats.restart(leader).await;
    }
    traffic.comes_to_a_true_history(&nodes[0]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_rolling_restart_moves_every_room_and_closes_only_with_1012() {
    let (nats, mut nodes) = start().await;
    let mut traffic = talk_on(&nodes).await;
    for _ in 0..3 {
        let mut old = nodes.remove(0);
        old.terminate();
        assert!(old.wait().success());
        eventually("its members to be closed", async || {
            traffic.close_codes(&old).iter().all(|code| *code == Some(1012)).then_some(())
        })
        .await;
        nodes.push(nats.node(WAYPOST, &[]));
        traffic.add(&nodes[2]).await;
        traffic.flows_on(&nodes).await;
    }
    traffic.comes_to_a_true_history(&nodes[0]).await;
    assert!(!traffic.has_false_departures(&nodes));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_node_that_is_cut_off_from_nats_keeps_its_sockets_and_recovers() {
    let (nats, nodes, proxies) = start_behind_proxies().await;
    let traffic = talk_on(&nodes).await;
    proxies[0].faults.is_cut.store(true, Ordering::Relaxed);
    nats.wait_for_balance(WAYPOST, 2).await;
    traffic.flows_on(&nodes[1..]).await;
    eventually("readiness to fail", async || nodes[0].get("/readyz").await.1.contains("NATS").then_some(()))
        .await;

    proxies[0].faults.is_cut.store(false, Ordering::Relaxed);
    traffic.flows_on(&nodes).await;
    traffic.comes_to_a_true_history(&nodes[0]).await;
    assert_eq!(nodes[0].get("/readyz").await.0, 200);
}

/// Evicts a node that goes on appending for its own members, and then lets it learn the truth.
async fn run_with_a_stale_owner(is_unfenced: bool) -> (Nats, Vec<NodeProcess>, Traffic) {
    let (nats, nodes, proxies) = start_behind_proxies().await;
    let mut traffic = talk_on(&nodes).await;
    traffic.may_break = is_unfenced;
    proxies.iter().for_each(|proxy| proxy.faults.is_unfenced.store(is_unfenced, Ordering::Relaxed));
    proxies[0].faults.is_deaf.store(true, Ordering::Relaxed);
    nats.wait_for_balance(WAYPOST, 2).await;
    // Twice, so that the stale owner has had ops to append since the new ones took over.
    traffic.flows_on(&nodes[1..]).await;
    traffic.flows_on(&nodes[1..]).await;
    proxies[0].faults.is_deaf.store(false, Ordering::Relaxed);
    nats.wait_for_balance(WAYPOST, 3).await;
    (nats, nodes, traffic)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_stale_owner_commits_nothing() {
    let (_nats, nodes, traffic) = run_with_a_stale_owner(false).await;
    traffic.flows_on(&nodes).await;
    traffic.comes_to_a_true_history(&nodes[1]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_checker_fails_when_the_fence_is_turned_off() {
    let (_nats, nodes, traffic) = run_with_a_stale_owner(true).await;
    traffic.stop_talking();
    // These are faults that no amount of waiting mends, unlike an op that is still on its way.
    let is_lasting = |fault: &String| {
        ["where the log has", "belongs", "cannot be replayed"].iter().any(|sign| fault.contains(sign))
    };
    println!(
        "{}",
        eventually("the checker to fail", async || traffic.check(&nodes[1]).await.err().filter(is_lasting))
            .await
    );
}
