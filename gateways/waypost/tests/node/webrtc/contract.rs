//! The contract of a `Transport`. Every topology passes the same test.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use waypost::openfile::transport::{
    CatchUp, Discrepancy, Error, Event, InProcessTransport, MeshTransport, Op, OpId, Rejection,
    RejectionReason, Snapshot, State, SyncMode, Transport, TransportOptions, WebSocketTransport,
};
use waypost::runtime::Runtime;
use waypost::web::Dialer;
use waypost_testkit::{PATIENCE, eventually, soon};

use super::{Server, runtime, webrtc};

#[derive(Clone, Copy)]
pub(super) enum Topology {
    WebSocket,
    Mesh,
    InProcess,
}

pub(super) struct Table {
    pub(super) server: Server,
    pub(super) runtime: Runtime,
    topology: Topology,
}

impl Table {
    pub(super) async fn new(topology: Topology) -> Self {
        Self { server: Server::start().await, runtime: runtime(), topology }
    }

    pub(super) fn seat(&self, key: &str, change: impl FnOnce(&mut TransportOptions)) -> Player {
        let (mut options, dialer, url) = (options(key), Arc::new(Dialer::default()), &self.server.url);
        change(&mut options);
        Player::new(match self.topology {
            Topology::WebSocket => {
                Arc::new(WebSocketTransport::new(&self.runtime, format!("{url}/session"), dialer, options))
            }
            Topology::Mesh => Arc::new(MeshTransport::new(
                &self.runtime,
                format!("{url}/signal"),
                dialer,
                webrtc(),
                options,
            )),
            Topology::InProcess => {
                Arc::new(InProcessTransport::new(self.server.node.as_ref().unwrap().runtime(), options))
            }
        })
    }

    pub(super) async fn join(&self, key: &str, change: impl FnOnce(&mut TransportOptions)) -> Player {
        let player = self.seat(key, change);
        soon("the welcome", player.connect()).await.unwrap();
        player
    }
}

pub(super) fn options(key: &str) -> TransportOptions {
    let mut options = TransportOptions::new("game", key);
    (options.catch_up, options.reply_timeout) = (CatchUp::Manual, PATIENCE);
    (options.reconnect_delay, options.max_reconnect_attempts) = (Duration::from_millis(50), 100);
    options
}

/// A transport whose events are taken as they come. It dereferences to the transport.
pub(super) struct Player {
    transport: Arc<dyn Transport>,
    events: mpsc::Receiver<Event>,
}

impl Player {
    pub(super) fn new(transport: Arc<dyn Transport>) -> Self {
        let ((queue, events), reader) = (mpsc::channel(10_000), transport.clone());
        tokio::spawn(async move {
            while let Some(event) = reader.next_event().await
                && queue.send(event).await.is_ok()
            {}
        });
        Self { transport, events }
    }

    /// Passes over events until `pick` takes one.
    pub(super) async fn until<T>(&mut self, mut pick: impl FnMut(Event) -> Option<T>) -> T {
        loop {
            if let Some(picked) = pick(soon("an event", self.events.recv()).await.unwrap()) {
                return picked;
            }
        }
    }

    pub(super) async fn knows(&self, count: usize) {
        eventually("the members", async || (self.peers().len() == count).then_some(())).await;
    }
}

impl std::ops::Deref for Player {
    type Target = dyn Transport;

    fn deref(&self) -> &Self::Target {
        &*self.transport
    }
}

/// The next event that matches a pattern, as the expression after it.
macro_rules! next {
    ($player:expr, $pattern:pat => $value:expr) => {
        $player.until(|event| if let $pattern = event { Some($value) } else { None }).await
    };
}
pub(super) use next;

pub(super) fn op(n: usize) -> Op {
    Op::new(&format!(r#"{{ "n": {n}, "hlc": 9007199254740993 }}"#)).unwrap()
}

fn id(author: &str, seq: u64) -> OpId {
    OpId { author: author.into(), seq }
}

#[tokio::test]
async fn holds_over_a_websocket() {
    contract(Topology::WebSocket).await;
}

#[tokio::test]
async fn holds_in_a_mesh() {
    contract(Topology::Mesh).await;
}

#[tokio::test]
async fn holds_in_process() {
    contract(Topology::InProcess).await;
}

async fn contract(topology: Topology) {
    let table = Table::new(topology).await;
    let (mut ann, mut ben) = joining(&table).await;
    ops(&mut ann, &mut ben).await;
    snapshots(&mut ann, &mut ben).await;
    summaries(&mut ann, &mut ben).await;
    rejections(&mut ann, &ben).await;
    watermarks_and_modes(&table, &mut ann, &mut ben).await;

    ben.send(op(7)).unwrap();
    soon("the flush", ben.flush()).await.unwrap();
    ben.disconnect().await;
    ben.disconnect().await;
    assert_eq!(
        (ben.state(), ben.send(op(8)), ben.peers()),
        (State::Closed(Error::Closed), Err(Error::Closed), vec![])
    );
    assert_eq!(next!(ann, Event::Op(op) => op), op(7));
    assert_eq!(next!(ann, Event::PeerLeft(key) => key), "ben");
}

fn with_secret(options: &mut TransportOptions) {
    options.session_secret = Some("sesame".into());
}

async fn joining(table: &Table) -> (Player, Player) {
    let seeding = |meta: &'static str| {
        move |options: &mut TransportOptions| {
            with_secret(options);
            options.seed_session_meta = Some(meta.into());
        }
    };
    let mut ann = table.seat("ann", seeding(r#"{ "b": 1, "a": 2 }"#));
    assert_eq!(ann.state(), State::Idle);
    ann.connect().await.unwrap();
    for state in [State::Connecting, State::Connected] {
        assert_eq!(next!(ann, Event::State(state) => state), state);
    }
    let intruder = table.seat("eve", |options| options.session_secret = Some("guess".into()));
    assert_eq!(soon("the refusal", intruder.connect()).await, Err(Error::Refused("auth-failed".into())));

    let mut ben = table.seat("ben", seeding("{}"));
    assert_eq!(soon("the welcome", ben.connect()).await.unwrap().meta.unwrap(), r#"{"a":2,"b":1}"#);
    assert_eq!(ben.peers()[0].public_key, "ann");
    assert_eq!(next!(ann, Event::PeerJoined(peer) => peer.public_key), "ben");
    assert_eq!(next!(ben, Event::PeerJoined(peer) => peer.public_key), "ann");
    (ann, ben)
}

async fn ops(ann: &mut Player, ben: &mut Player) {
    let padded = |size| Op::new(&format!(r#"{{"pad":"{}"}}"#, "x".repeat(size))).unwrap();
    assert_eq!(ann.send(padded(2 << 20)), Err(Error::TooLarge(2 << 20)));
    let sent: Vec<_> = (0..300).map(op).chain([padded(300_000)]).collect();
    sent.iter().for_each(|op| ann.send(op.clone()).unwrap());
    for op in sent {
        assert!(next!(ben, Event::Op(op) => op) == op);
    }
    ben.send(op(0)).unwrap();
    // None of her own came back before it.
    assert_eq!(next!(ann, Event::Op(op) => op).as_str(), r#"{"hlc":9007199254740993,"n":0}"#);
    soon("the flush", ann.flush()).await.unwrap();
}

async fn snapshots(ann: &mut Player, ben: &mut Player) {
    let snapshot = Snapshot::new(r#"{"fen": "8/8"}"#, vec![op(1)]).unwrap();
    let (fetched, ()) = tokio::join!(ben.request_snapshot("ann", Some(5)), async {
        let request = next!(ann, Event::SnapshotRequested(request) => request);
        assert_eq!((request.peer(), request.at_hlc()), ("ben", Some(5)));
        request.respond(&snapshot);
    });
    assert_eq!(fetched.as_ref(), Ok(&snapshot));
    let refusing = async { next!(ann, Event::SnapshotRequested(_) => ()) };
    assert_eq!(
        tokio::join!(ben.request_snapshot("ann", None), refusing).0,
        Err(Error::NoSnapshot("refused".into()))
    );
    assert_eq!(ben.request_snapshot("eve", None).await, Err(Error::NoSnapshot("peer-gone".into())));

    ben.catch_up();
    next!(ann, Event::SnapshotRequested(request) => request.respond(&snapshot));
    assert_eq!(next!(ben, Event::Snapshot(snapshot) => snapshot), snapshot);
    assert_eq!(next!(ben, Event::CaughtUp(outcome) => outcome), Ok(()));
}

async fn summaries(ann: &mut Player, ben: &mut Player) {
    let applied = [
        (&*ann, [("x", 1), ("x", 2), ("y", 1), ("y", 3), ("z", 1)]),
        (&*ben, [("x", 1), ("y", 2), ("y", 3), ("z", 1), ("z", 1)]),
    ];
    for (player, ids) in applied {
        ids.into_iter().for_each(|(author, seq)| player.record_applied(&id(author, seq)).unwrap());
    }
    ann.send_summary();
    let found = next!(ben, Event::Summary { peer, discrepancies, .. } => (peer, discrepancies));
    assert_eq!(
        found,
        ("ann".into(), vec![Discrepancy::Behind("x".into()), Discrepancy::Diverged("y".into())])
    );
}

async fn rejections(ann: &mut Player, ben: &Player) {
    let [silent, told] = [RejectionReason::InvalidSignature, RejectionReason::UntrustedAuthor]
        .map(|reason| Rejection::new(id("ann", 7), reason));
    ben.send_rejection("ann", &silent);
    ben.send_rejection("ann", &told);
    assert_eq!(next!(ann, Event::Rejected(rejection) => rejection), told);
}

async fn watermarks_and_modes(table: &Table, ann: &mut Player, ben: &mut Player) {
    ann.send_watermark(30);
    assert_eq!(ann.min_watermark(), None);
    ben.send_watermark(20);
    assert_eq!(next!(ann, Event::Watermark { peer, hlc, .. } => (peer, hlc)), ("ben".into(), 20));
    assert_eq!(ann.min_watermark(), Some(20));

    for mode in [SyncMode::FollowLeader, SyncMode::Spectator] {
        let mut watcher = table
            .join("cat", |options| {
                with_secret(options);
                options.sync_mode = mode;
            })
            .await;
        ann.knows(2).await;
        assert_eq!(ann.min_watermark(), None);
        watcher.send(op(99)).unwrap();
        watcher.send_watermark(10);
        assert!(
            !ann.until(|event| match event {
                Event::Op(_) => Some(true),
                Event::Watermark { .. } => Some(false),
                _ => None,
            })
            .await
        );
        assert_eq!(ann.min_watermark(), Some(10));
        ann.send(op(5)).unwrap();
        assert_eq!([next!(watcher, Event::Op(op) => op), next!(ben, Event::Op(op) => op)], [op(5), op(5)]);

        watcher.disconnect().await;
        assert_eq!(next!(ann, Event::PeerLeft(key) => key), "cat");
        assert_eq!(ann.min_watermark(), Some(20));
        ben.knows(1).await;
    }
}
