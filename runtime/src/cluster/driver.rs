//! The loops that keep a node in its cluster. They share one task, on the control thread.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use prost::Message as _;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout, timeout_at};

use super::engine::Inbound;
use super::link::{Link, Packet};
use super::liveness::Beat;
use super::node::{ClusterNode, PROTOCOL, UNREADY_AFTER};
use super::view::View;
use crate::runtime::Core;
use crate::store::StoreError;
use crate::{Backoff, Close, NodeId};

pub(super) async fn run(node: Arc<ClusterNode>, core: Arc<Core>) -> Result<(), StoreError> {
    let mut inbound = node.engine.subscribe(node.id).await?;
    let receive = async {
        while let Some(inbound) = inbound.next().await {
            match inbound {
                Inbound::Packet(bytes) => {
                    Packet::decode(bytes).into_iter().for_each(|packet| node.handle_packet(&core, packet))
                }
                Inbound::Beat(bytes) => Beat::decode(bytes).into_iter().for_each(|beat| hear(&node, beat)),
            }
        }
    };
    tokio::select! {
        biased;
        () = beat(&node, &core) => {}
        () = follow_view(&node, &core) => {}
        () = watch_outage(&node, &core) => {}
        reason = node.engine.watch() => core.fail(reason),
        () = transmit(&node, &core) => {}
        () = receive => return Err(StoreError::Failed("the subscription to NATS ended".into())),
    }
    // The node has failed for good, and its owner will stop it.
    std::future::pending().await
}

fn hear(node: &ClusterNode, beat: Beat) {
    if NodeId(beat.node) == node.id {
        *node.heard_own_beat_at.lock() = Instant::now();
    }
    let mut liveness = node.liveness.lock();
    liveness.handle_beat(beat);
    if !liveness.dead().is_empty() {
        node.view_is_due.notify_one();
    }
}

async fn beat(node: &ClusterNode, core: &Core) {
    let mut ticks = interval(BEAT_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        if node.has_left.load(Ordering::Relaxed) {
            continue;
        }
        let (rooms, connections) = (core.rooms.count() as u64, core.sessions.count() as u64);
        let counter = node.liveness.lock().next_counter();
        let beat = Beat { version: 1, node: node.id.0, counter, name: node.name.clone(), rooms, connections };
        // A beat that fails shows as silence.
        let _ = timeout(BEAT_INTERVAL, node.engine.beat(node.id, beat.encode_to_vec().into())).await;
    }
}

/// Ends only if the view is one that this release cannot read.
async fn follow_view(node: &ClusterNode, core: &Arc<Core>) {
    let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(250));
    loop {
        match node.amend(|view| next_view(node, view)).await {
            Ok(view) => {
                backoff.reset();
                node.adopt(core, view);
                let _ = timeout(BEAT_INTERVAL, node.view_is_due.notified()).await;
            }
            Err(error @ (StoreError::NewerFormat(_) | StoreError::Damaged(_))) => {
                return core.fail(error.to_string());
            }
            Err(_) => backoff.wait().await,
        }
    }
}

fn next_view(node: &ClusterNode, view: &View) -> Option<View> {
    // What this node knows of its peers holds for the view that it has adopted.
    if view.epoch != node.current().epoch || node.has_left.load(Ordering::Relaxed) {
        return None;
    }
    if view.node(node.id).is_none() {
        return Some(view.joined_by(node.id));
    }
    let dead = node.liveness.lock().dead();
    if !dead.is_empty() {
        tracing::warn!(nodes = ?dead.iter().map(NodeId::to_string).collect::<Vec<_>>(), "removing silent nodes");
        return Some(view.without(&dead));
    }
    node.is_settled().then(|| view.rebalanced_by(node.id, node.is_draining.load(Ordering::Relaxed))).flatten()
}

async fn transmit(node: &ClusterNode, core: &Core) {
    let sent_bytes = core.metrics.counter("link_sent_bytes", "Bytes sent to other nodes", &[]);
    loop {
        let now = Instant::now();
        let (packets, deadline): (Vec<_>, _) = {
            let mut links = node.links.lock();
            // NATS cuts off a reader with 64 MiB pending, so all senders together stay at half that.
            let window = ((32 << 20) / links.len().max(1)).min(MAX_WINDOW_BYTES);
            let packets = links
                .iter_mut()
                .filter_map(|(peer, link)| Some((*peer, link.poll_packet(now.into_std(), window)?)));
            (packets.collect(), links.values().map(Link::deadline).min())
        };
        if packets.is_empty() {
            let _ = timeout_at(
                deadline.map_or(now + BEAT_INTERVAL, Instant::from_std),
                node.has_packets.notified(),
            )
            .await;
        }
        for (peer, packet) in packets {
            sent_bytes.add(packet.encoded_len() as u64);
            node.engine.publish(peer, packet.encode_to_vec().into()).await;
        }
    }
}

/// Backs away from clients in steps while none of this node's beats commit.
async fn watch_outage(node: &ClusterNode, core: &Arc<Core>) {
    let (mut reconnected_at, mut was_out) = (Instant::now(), false);
    loop {
        let _ = timeout(Duration::from_millis(250), node.edges_have_attached.notified()).await;
        node.review_gathering(core);
        let silence = node.heard_own_beat_at.lock().elapsed();
        let is_out = silence >= HOLD_JOINS_AFTER;
        core.sessions.hold_joins(is_out);
        match (std::mem::replace(&mut was_out, is_out), is_out) {
            (false, true) => {
                tracing::warn!("NATS is unreachable or leaderless; holding messages and new joins")
            }
            (true, false) => tracing::info!("NATS is back"),
            _ => {}
        }
        if silence >= UNREADY_AFTER && reconnected_at.elapsed() >= UNREADY_AFTER {
            reconnected_at = Instant::now();
            core.metrics
                .counter("reconnects", "Times that the node gave up on a server", &[("protocol", PROTOCOL)])
                .add(1);
            let _ = timeout(BEAT_INTERVAL, node.engine.reconnect()).await;
        }
        if silence >= CLOSE_AFTER {
            core.sessions
                .ports()
                .iter()
                .for_each(|port| port.close(Close::new(Close::TRY_LATER, "cluster_unreachable")));
        }
    }
}

const BEAT_INTERVAL: Duration = Duration::from_secs(1);
const HOLD_JOINS_AFTER: Duration = Duration::from_secs(3);
const CLOSE_AFTER: Duration = Duration::from_secs(30);
const MAX_WINDOW_BYTES: usize = 8 << 20;
