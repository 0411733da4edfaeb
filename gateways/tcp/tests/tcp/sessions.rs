use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};
use waypost_peernet::{CloseReason, Dial, Error, Identity, Options, PeerNet, Stream, Term};
use waypost_runtime::store::SledStore;
use waypost_tcp::Tcp;

use crate::raw::{Raw, pipe_to};
use crate::support::*;

/// An in-memory route to one node, which records when it is dialed.
#[derive(Clone, Default)]
struct Wire {
    target: Arc<Mutex<Option<PeerNet>>>,
    dials: Arc<Mutex<Vec<Instant>>>,
    delay: Duration,
}

impl Wire {
    fn lead_to(&self, node: &PeerNet) {
        *self.target.lock().unwrap() = Some(node.clone());
    }
}

impl Dial for Wire {
    fn dial<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async {
            self.dials.lock().unwrap().push(Instant::now());
            sleep(self.delay).await;
            let target = self.target.lock().unwrap().clone().ok_or(io::ErrorKind::ConnectionRefused)?;
            Ok(Box::new(pipe_to(&target)) as Box<dyn Stream>)
        })
    }
}

#[tokio::test]
async fn a_dialer_refuses_any_key_but_the_trusted_one_it_dialed() {
    let (client, server, other) = (node(), node(), node());
    let address = listen(&server);
    assert!(matches!(client.connect(server.public_key(), address).await, Err(Error::Untrusted(_))));
    introduce(&client, &server);
    introduce(&client, &other);
    let dialed = client.connect(other.public_key(), address).await;
    assert!(matches!(dialed, Err(Error::Closed(CloseReason::WrongPeer))));
    assert_eq!(drops(&client, "wrong_peer"), 1);
    assert!(server.session(client.public_key()).is_none());
}

#[tokio::test(start_paused = true)]
async fn trust_is_checked_again_at_m2() {
    let (wire, server) = (Wire { delay: Duration::from_secs(2), ..Wire::default() }, node());
    wire.lead_to(&server);
    let client = node_with(wire, options());
    introduce(&client, &server);
    let (dialed, _) = tokio::join!(client.connect(server.public_key(), ""), async {
        sleep(Duration::from_secs(1)).await;
        client.distrust(server.public_key()).await.unwrap()
    });
    assert!(matches!(dialed, Err(Error::Closed(CloseReason::Untrusted))));
}

#[tokio::test]
async fn an_untrusted_dialer_learns_that_it_was_refused() {
    let (client, server) = (node(), node());
    client.trust_until_restart(server.public_key()).unwrap();
    let dialed = client.connect(server.public_key(), listen(&server)).await;
    assert!(matches!(dialed, Err(Error::Closed(CloseReason::Refused))), "{dialed:?}");
}

#[tokio::test]
async fn dialing_some_other_service_says_so() {
    let (client, key) = (node(), [1; 32].into());
    client.trust_until_restart(key).unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (dialed, _open) = tokio::join!(client.connect(key, listener.local_addr().unwrap()), async {
        let (mut stream, _) = listener.accept().await.unwrap();
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n").await.unwrap();
        stream
    });
    assert!(matches!(dialed, Err(Error::Closed(CloseReason::BadHandshake))), "{dialed:?}");
}

#[tokio::test]
async fn removing_a_key_ends_its_session_alone() {
    let (client, server) = (node(), node());
    let (session, bystander) = (connect(&client, &server).await, connect(&node(), &server).await);
    assert!(server.distrust(client.public_key()).await.unwrap());
    assert_eq!(soon(session.closed()).await, CloseReason::PeerClosed);
    assert_eq!(drops(&server, "revoked"), 1);
    assert!(client.connect(server.public_key(), listen(&server)).await.is_err());
    assert_echoes(&bystander).await;
    assert_eq!(server.runtime().metrics().gauge("peernet_sessions", "", &[]).get(), 1);
}

#[tokio::test]
async fn the_trust_list_outlasts_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let [kept, removed, passing] = [1, 2, 3].map(|byte| [byte; 32].into());
    let start = || {
        let store = SledStore::open(dir.path(), &Default::default()).unwrap();
        PeerNet::builder(Identity::generate(), Tcp).store(store).start(&runtime()).unwrap()
    };
    let node = start();
    node.trust(kept, Some("désk")).await.unwrap();
    node.trust(kept, None).await.unwrap();
    node.trust(removed, None).await.unwrap();
    node.trust_until_restart(passing).unwrap();
    node.distrust(removed).await.unwrap();
    assert!(node.trust(removed, Some(&"x".repeat(257))).await.is_err());
    drop(node);

    let list: Vec<_> = start().trusted().into_iter().map(|peer| (peer.key, peer.label)).collect();
    assert_eq!(list, [(kept, Some("désk".to_owned()))]);
}

#[tokio::test]
async fn the_last_handshake_wins_and_an_unfinished_one_evicts_nothing() {
    let server = node();
    let mut first = Raw::connect(&server).await;
    first.assert_answers_ping().await;
    let mut second = Raw::connect(&server).await;
    first.assert_answers_ping().await;
    second.assert_answers_ping().await;
    assert_eq!(first.receive().await, None);
    second.assert_answers_ping().await;
    assert!(server.session(Raw::key()).is_some());
}

#[tokio::test(start_paused = true)]
async fn when_both_dial_both_keep_the_connection_of_the_lower_key() {
    for delays in [[1, 1], [1, 500], [500, 1]].repeat(4) {
        let wires = delays.map(|millis| Wire { delay: Duration::from_millis(millis), ..Wire::default() });
        let [a, b] = wires.clone().map(|wire| node_with(wire, options()));
        wires[0].lead_to(&b);
        wires[1].lead_to(&a);
        introduce(&a, &b);
        tokio::try_join!(a.connect(b.public_key(), ""), b.connect(a.public_key(), "")).unwrap();
        for (from, to) in [(&a, &b), (&b, &a)] {
            let session = from.session(to.public_key()).unwrap();
            assert_eq!(session.dialed(), from.public_key() < to.public_key());
            assert_echoes(&session).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_right_pong_keeps_a_session_alive() {
    let server = node();
    let mut raw = Raw::attach(&server).await;
    let start = Instant::now();
    let mut next_ping = async |answer: bool| {
        let (tag, nonce): (String, [u8; 16]) = raw.receive().await.unwrap().deserialize().unwrap();
        assert_eq!(tag, "ping");
        let nonce = if answer { nonce } else { [0; 16] };
        raw.send(&Term::tuple([atom("pong"), Term::binary(nonce)])).await;
        start.elapsed().as_secs()
    };
    assert_eq!([next_ping(true).await, next_ping(true).await, next_ping(false).await], [30, 60, 90]);
    raw.assert_answers_ping().await;
    assert_eq!(raw.receive().await, None);
    assert_eq!((start.elapsed().as_secs(), drops(&server, "unresponsive")), (150, 1));
}

#[tokio::test(start_paused = true)]
async fn redials_back_off_with_jitter_until_the_peer_is_back_or_lost() {
    let (wire, server) = (Wire::default(), node());
    let client = node_with(wire.clone(), Options::default());
    introduce(&client, &server);
    client.peer_discovered(server.public_key(), "").unwrap();
    sleep(Duration::from_secs(300)).await;
    let dials = wire.dials.lock().unwrap().clone();
    let gaps: Vec<_> = dials.windows(2).map(|pair| (pair[1] - pair[0]).as_millis()).collect();
    for (gap, step) in gaps.iter().zip([5000, 10_000, 20_000].into_iter().chain([30_000; 30])) {
        assert!((step / 2..=step + 2).contains(gap), "{gaps:?}");
    }
    assert!(gaps[4..].iter().any(|gap| *gap != gaps[3]), "{gaps:?}");

    wire.lead_to(&server);
    let session = soon(server.connected(client.public_key())).await;
    sleep(Duration::from_secs(100)).await;
    session.close().await;
    let dropped = Instant::now();
    let session = soon(server.connected(client.public_key())).await;
    assert!((2500..5010).contains(&dropped.elapsed().as_millis()));

    client.peer_lost(server.public_key());
    assert_echoes(&session).await;
    session.close().await;
    sleep(Duration::from_secs(300)).await;
    assert!(server.session(client.public_key()).is_none());
}

#[tokio::test]
async fn shutdown_frees_the_port() {
    let server = node();
    let address = listen(&server);
    server.shutdown().await;
    until(|| std::net::TcpListener::bind(address).is_ok()).await;
}
