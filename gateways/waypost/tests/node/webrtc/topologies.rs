//! What a relay's peer and a mesh's peer each do when things go wrong.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::{BoxFuture, ready};
use futures::{FutureExt, SinkExt, StreamExt, stream};
use serde_json::json;
use waypost::openfile::transport::{
    CatchUp, Error, Event, MeshTransport, OpId, Snapshot, State, Transport, TransportOptions,
    WebSocketTransport,
};
use waypost::runtime::{ChannelSpec, DataChannel, Dial, Negotiate, WireReceiver, WireSender};
use waypost::web::Dialer;
use waypost_testkit::{Client, soon};

use super::contract::{Player, Table, Topology, next, op, options};
use crate::support::join;

fn eager(options: &mut TransportOptions) {
    options.catch_up = CatchUp::SnapshotFirst;
}

/// A dialer whose connections swallow what is written while the flag is set.
struct Lossy(Arc<AtomicBool>);

impl Dial for Lossy {
    fn dial(&self, url: &str) -> BoxFuture<'static, io::Result<(WireSender, WireReceiver)>> {
        let (is_losing, dialed) = (self.0.clone(), Dialer::default().dial(url));
        Box::pin(async move {
            let (sender, receiver) = dialed.await?;
            let kept =
                move |message| stream::iter((!is_losing.load(Ordering::SeqCst)).then_some(Ok(message)));
            Ok((Box::pin(sender.with_flat_map(kept)) as WireSender, receiver))
        })
    }
}

#[tokio::test]
async fn ops_that_a_dying_connection_took_or_that_were_queued_are_sent_again_in_order() {
    let (mut table, is_losing, mut options) =
        (Table::new(Topology::WebSocket).await, Arc::default(), options("ann"));
    (options.max_queued_bytes, options.catch_up) = (1000, CatchUp::Replay);
    let (url, lossy) = (format!("{}/session", table.server.url), Arc::new(Lossy(Arc::clone(&is_losing))));
    let mut ann = Player::new(Arc::new(WebSocketTransport::new(&table.runtime, url, lossy, options)));
    ann.connect().await.unwrap();
    ann.send(op(0)).unwrap();
    ann.flush().await.unwrap();
    next!(ann, Event::CaughtUp(_) => ());

    is_losing.store(true, Ordering::SeqCst);
    ann.send(op(1)).unwrap();
    table.server.stop().await;
    next!(ann, Event::State(State::Reconnecting) => ());
    let full_at = (2..100).find(|&n| ann.send(op(n)) == Err(Error::QueueFull)).unwrap();
    assert!(ann.flush().now_or_never().is_none() && ann.writable().now_or_never().is_none());

    is_losing.store(false, Ordering::SeqCst);
    table.server.resume().await;
    soon("the flush", ann.flush()).await.unwrap();
    for n in 0..full_at {
        assert_eq!(next!(ann, Event::Replayed(op) => op), op(n));
    }
}

#[tokio::test]
async fn a_transport_closes_with_the_reason_once_it_is_displaced_or_has_tried_enough() {
    for topology in [Topology::WebSocket, Topology::Mesh] {
        let mut table = Table::new(topology).await;
        let mut first = table.join("ann", |_| {}).await;
        let mut second = table.join("ann", |options| options.max_reconnect_attempts = 2).await;
        assert_eq!(next!(first, Event::State(State::Closed(error)) => error), Error::Displaced);

        table.server.stop().await;
        next!(second, Event::State(State::Reconnecting) => ());
        assert!(matches!(next!(second, Event::State(State::Closed(error)) => error), Error::Unreachable(_)));
        assert!(matches!(table.seat("ben", |_| {}).connect().await, Err(Error::Unreachable(_))));
    }
}

#[tokio::test]
async fn a_joiner_retries_its_snapshot_and_then_falls_back_to_the_log() {
    let table = Table::new(Topology::WebSocket).await;
    let mut members = Vec::new();
    for key in ["x", "y"] {
        members.push(join(&table.server.url, "game", key).await.0);
    }
    members[0].send("junk\n{\"type\":\"op\",\"op\":{\"b\": 1.0, \"a\":2}}\n{\"type\":\"watermark\",\"fromPeer\":\"x\",\"hlc\":-1}").await;
    members[1].expect("op").await;
    let mut ann = table.join("ann", eager).await;

    let mut incoming = stream::select_all(members.into_iter().map(|member| {
        stream::unfold(member, async |mut member| {
            let message: serde_json::Value = serde_json::from_str(&member.text().await).unwrap();
            let is_request = message["type"] == "snapshot-request";
            if is_request {
                member.send(json!({ "type": "snapshot-response", "inReplyTo": message["messageId"], "error": "load-shedding" })).await;
            }
            Some((is_request, member))
        })
        .boxed()
    }))
    .filter(|&is_request| ready(is_request));
    assert_eq!(incoming.by_ref().take(2).count().await, 2);
    assert_eq!(next!(ann, Event::Replayed(op) => op).as_str(), r#"{"b": 1.0, "a":2}"#);
    assert_eq!(next!(ann, Event::CaughtUp(outcome) => outcome), Ok(()));
}

#[tokio::test]
async fn a_snapshot_that_never_comes_times_out() {
    let table = Table::new(Topology::WebSocket).await;
    let _silent = join(&table.server.url, "game", "x").await;
    let ann = table.join("ann", |options| options.reply_timeout = Duration::from_secs(15)).await;
    tokio::time::pause();
    assert_eq!(ann.request_snapshot("x", None).await, Err(Error::NoSnapshot("timeout".into())));
}

#[tokio::test]
async fn a_mesh_outlives_its_signaling_server_and_takes_joiners_once_it_is_back() {
    let mut table = Table::new(Topology::Mesh).await;
    let (mut ann, mut ben) = (table.join("ann", |_| {}).await, table.join("ben", |_| {}).await);
    table.server.stop().await;
    ben.send(op(1)).unwrap();
    assert_eq!(next!(ann, Event::Op(op) => op), op(1));
    assert_eq!([ann.state(), ben.state()], [State::Connected, State::Connected]);

    table.server.resume().await;
    let cat = table.join("cat", |_| {}).await;
    cat.knows(2).await;
    cat.send(op(2)).unwrap();
    for player in [&mut ann, &mut ben] {
        let heard = player.until(|event| match event {
            Event::Op(op) => Some(Ok(op)),
            Event::PeerLeft(key) => Some(Err(key)),
            _ => None,
        });
        assert_eq!(heard.await, Ok(op(2)));
    }
}

#[tokio::test]
async fn a_peer_that_gossip_shows_to_lag_fetches_a_snapshot_by_itself() {
    let table = Table::new(Topology::Mesh).await;
    let mut ann = table.join("ann", eager).await;
    next!(ann, Event::CaughtUp(_) => ());
    let mut ben = table.join("ben", |options| options.gossip_interval = Duration::from_millis(50)).await;
    ann.record_applied(&OpId { author: "ben".into(), seq: 1 }).unwrap();
    ben.record_applied(&OpId { author: "ben".into(), seq: 2 }).unwrap();
    let snapshot = Snapshot::new("{}", vec![op(2)]).unwrap();
    next!(ben, Event::SnapshotRequested(request) => request.respond(&snapshot));
    assert_eq!(next!(ann, Event::Snapshot(snapshot) => snapshot), snapshot);
}

#[tokio::test]
async fn a_mesh_that_cannot_be_reached_closes_with_the_cause_and_bad_offers_cost_nothing() {
    let table = Table::new(Topology::Mesh).await;
    let mut mute = Client::connect(&format!("{}/signal", table.server.url)).await;
    let ann = table.join("ann", |_| {}).await;
    mute.send(json!({ "type": "hello", "publicKey": "mute", "sessionId": "game" })).await;
    mute.expect("welcome").await;
    for sdp in [json!("junk"), json!(null), json!({ "sdp": { "sdp": 1 } })] {
        mute.send(json!({ "type": "offer", "fromPeer": "mute", "toPeer": "ann", "sdp": sdp })).await;
    }
    // The smaller key calls back after a failure, which shows that she is still at work.
    mute.expect("offer").await;
    assert_eq!((ann.state(), ann.peers()), (State::Connected, vec![]));
    ann.disconnect().await;
    while !mute.text().await.contains("peer-leave") {}

    let ben = table.seat("ben", |_| {});
    let (outcome, ()) = tokio::join!(ben.connect(), async {
        mute.expect("peer-join").await;
        mute.expect("offer").await;
        mute.send(json!({ "type": "answer", "fromPeer": "mute", "toPeer": "ben", "sdp": "junk" })).await;
    });
    assert!(outcome.unwrap_err().to_string().starts_with("no channel to a peer of the mesh: the answer"));
}

/// Makes offers that lead nowhere, and counts them.
struct Unanswered(AtomicUsize);

impl Negotiate for Unanswered {
    fn offer(&self, _: ChannelSpec) -> BoxFuture<'_, io::Result<(String, Arc<dyn DataChannel>)>> {
        self.0.fetch_add(1, Ordering::SeqCst);
        Box::pin(ready(Err(io::Error::other("no route"))))
    }

    fn answer(
        &self,
        spec: ChannelSpec,
        _: &str,
    ) -> BoxFuture<'_, io::Result<(String, Arc<dyn DataChannel>)>> {
        self.offer(spec)
    }
}

#[tokio::test]
async fn a_mesh_calls_64_of_65_peers() {
    let table = Table::new(Topology::Mesh).await;
    let (url, mut listed) = (format!("{}/signal", table.server.url), Vec::new());
    for key in 0..65 {
        let mut peer = Client::connect(&url).await;
        peer.send(json!({ "type": "hello", "publicKey": key.to_string(), "sessionId": "game" })).await;
        peer.expect("welcome").await;
        listed.push(peer);
    }
    // Her key is the largest, so she calls nobody twice.
    let (offers, dialer) = (Arc::new(Unanswered(0.into())), Arc::new(Dialer::default()));
    let zoe = MeshTransport::new(&table.runtime, url, dialer, offers.clone(), options("zoe"));
    assert!(soon("the calls to fail", zoe.connect()).await.is_err());
    assert_eq!(offers.0.load(Ordering::SeqCst), 64);
}
