//! Two Bolt peers in this process.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use serde_json::json;
use waypost::localbolt::peer::{
    Dialect, Error, ErrorCode, Identity, Keyring, OutgoingFile, Peer, PeerBuilder, PeerOptions, Scope,
    Session, Transfer, Trust,
};
use waypost::runtime::Runtime;
use waypost::web::Dialer;
use waypost_testkit::{Client, PATIENCE, eventually, soon};

use super::{Server, is_copy, names_in, random_file, runtime, webrtc};

pub(super) fn builder(url: &str) -> PeerBuilder {
    Peer::builder(url, Arc::new(Dialer::default()), webrtc())
}

/// Options whose timers a loaded machine cannot trip.
fn opening_with(dialect: Option<Dialect>) -> PeerOptions {
    let mut options = PeerOptions::default();
    (options.dialect, options.dialect_wait, options.hello_timeout) = (dialect, PATIENCE, PATIENCE);
    options
}

struct Stage {
    server: Server,
    runtime: Runtime,
    outbox: tempfile::TempDir,
    inbox: tempfile::TempDir,
}

impl Stage {
    async fn new() -> Self {
        let [outbox, inbox] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        Self { server: Server::start().await, runtime: runtime(), outbox, inbox }
    }

    async fn peer(&self, dialect: Option<Dialect>) -> Peer {
        self.start(builder(&self.server.url).options(opening_with(dialect))).await
    }

    async fn start(&self, builder: PeerBuilder) -> Peer {
        builder.start(&self.runtime).await.unwrap()
    }

    /// The first side opens with `dialect`, and the second finds out which it is.
    async fn sessions(&self, dialect: Dialect) -> (Session, Session) {
        let (a, b) = meet(&self.peer(Some(dialect)).await, &self.peer(None).await).await;
        (a.unwrap(), b.unwrap())
    }

    fn file(&self, name: &str, size: usize) -> OutgoingFile {
        OutgoingFile::new(random_file(self.outbox.path(), name, size)).unwrap()
    }

    async fn begin(&self, from: &Session, to: &Session, name: &str, size: usize) -> [Transfer; 2] {
        let sending = from.send(self.file(name, size)).await.unwrap();
        [sending, soon("a file", to.next_file()).await.unwrap().unwrap().save_into(self.inbox.path())]
    }

    async fn copy(&self, from: &Session, to: &Session, name: &str, size: usize) {
        let [sent, saved] = outcomes(&self.begin(from, to, name, size).await).await;
        assert!(is_copy(sent.unwrap(), saved.unwrap()));
    }
}

async fn meet(caller: &Peer, callee: &Peer) -> (Result<Session, Error>, Result<Session, Error>) {
    let accepting = async { callee.next_request().await.unwrap().accept().await };
    soon("a session", async { tokio::join!(caller.connect(callee.code()), accepting) }).await
}

async fn outcomes([a, b]: &[Transfer; 2]) -> [Result<std::path::PathBuf, Error>; 2] {
    soon("a transfer", async { [a.finished().await, b.finished().await] }).await
}

/// More than the channel's buffers hold, so it cannot end before its receiver has had a say.
const LARGE: usize = 3 << 20;

#[tokio::test]
async fn files_pass_both_ways_in_the_dialect_that_one_side_opened_with() {
    for dialect in [Dialect::Web, Dialect::Core] {
        let stage = Stage::new().await;
        let (a, b) = stage.sessions(dialect).await;
        assert_eq!((a.sas(), b.dialect(), b.trust()), (b.sas(), dialect, Trust::FirstContact));
        stage.copy(&a, &b, "exact", 2 * 16_384).await;
        stage.copy(&b, &a, "ragged", 40_001).await;
        if dialect == Dialect::Core {
            stage.copy(&a, &b, "empty", 0).await;
        } else {
            assert!(matches!(a.send(stage.file("empty", 0)).await, Err(Error::Unsendable(..))));
        }
        a.finish().await.unwrap();
        assert!(matches!(soon("the close", b.next_file()).await, Ok(None)));
    }
}

#[tokio::test]
async fn a_transfer_can_be_paused_resumed_and_cancelled_from_either_side() {
    let stage = Stage::new().await;
    let (a, b) = stage.sessions(Dialect::Core).await;
    for side in [0, 1] {
        let transfer = stage.begin(&a, &b, "cancelled", LARGE).await;
        transfer[side].pause();
        eventually("the pause", async || transfer[1 - side].progress().is_paused.then_some(())).await;
        let sent = transfer[0].progress().bytes;
        eventually("the rest", async || (transfer[1].progress().bytes == sent).then_some(())).await;
        assert!(sent < LARGE as u64 && transfer[0].progress().bytes == sent);
        assert!(names_in(&stage.inbox).is_empty());

        transfer[side].resume();
        eventually("more", async || (transfer[1].progress().bytes > sent).then_some(())).await;
        transfer[side].cancel();
        let outcomes = outcomes(&transfer).await;
        assert_eq!(
            [&outcomes[side], &outcomes[1 - side]],
            [&Err(Error::Cancelled), &Err(Error::CancelledByPeer)]
        );
    }
    let refused = a.send(stage.file("refused", 10)).await.unwrap();
    drop(b.next_file().await);
    assert_eq!(soon("the refusal", refused.finished()).await, Err(Error::CancelledByPeer));
    stage.copy(&a, &b, "kept", 10).await;
    assert_eq!(names_in(&stage.inbox), ["kept"]);
}

#[tokio::test]
async fn a_file_that_changes_after_hashing_fails_on_both_sides_and_spares_other_sessions() {
    let stage = Stage::new().await;
    let (a, hub, c) = (stage.peer(None).await, stage.peer(Some(Dialect::Core)).await, stage.peer(None).await);
    let ((a, from_a), (c, from_c)) = (meet(&a, &hub).await, meet(&c, &hub).await);
    let sending = a.as_ref().unwrap().send(stage.file("fickle", 100)).await.unwrap();
    let offered = from_a.as_ref().unwrap().next_file().await.unwrap().unwrap();
    stage.file("fickle", 100);
    let [sent, saved] = outcomes(&[sending, offered.save_into(stage.inbox.path())]).await;
    assert!(matches!(sent, Err(Error::Remote(ErrorCode::IntegrityFailed, _))));
    assert!(matches!(saved, Err(Error::Local(ErrorCode::IntegrityFailed, _))));

    stage.copy(&c.unwrap(), &from_c.unwrap(), "kept", 100).await;
    assert_eq!(names_in(&stage.inbox), ["kept"]);
}

#[tokio::test]
async fn a_pin_outlives_its_process_and_refuses_another_key_until_it_is_forgotten() {
    let (stage, code) = (Stage::new().await, "ANN234".parse().unwrap());
    let keyring = || Keyring::in_directory(stage.outbox.path(), Default::default());
    let visit = async |identity: &Identity| {
        let web = || builder(&stage.server.url).options(opening_with(Some(Dialect::Web)));
        let (host, guest) = (
            stage.start(web().keyring(keyring())).await,
            stage.start(web().identity(identity.clone())).await,
        );
        let (guest, host) = meet(&guest, &host).await;
        if host.is_err() {
            assert_eq!(guest.unwrap().ended().await.code(), Some(ErrorCode::KeyMismatch));
        }
        host.map(|session| session.trust()).map_err(|error| error.code())
    };
    let (ann, impostor) = (Identity::with_code(code), Identity::with_code(code));
    assert_eq!(visit(&ann).await, Ok(Trust::FirstContact));
    assert_eq!(visit(&impostor).await, Err(Some(ErrorCode::KeyMismatch)));
    assert_eq!(visit(&ann).await, Ok(Trust::SeenBefore));
    assert!(keyring().forget(code).await.unwrap());
    assert_eq!(visit(&impostor).await, Ok(Trust::FirstContact));
}

#[tokio::test]
async fn a_request_can_be_declined_withdrawn_or_find_nobody() {
    let stage = Stage::new().await;
    let mut options = PeerOptions::default();
    options.max_incoming_sessions = 1;
    let (a, b, host) = (
        stage.peer(None).await,
        stage.peer(None).await,
        stage.start(builder(&stage.server.url).options(options)).await,
    );
    let nobody = "NOBODY".parse().unwrap();
    assert_eq!(a.connect(nobody).await.err(), Some(Error::PeerNotFound(nobody)));

    let (outcome, ()) = tokio::join!(a.connect(host.code()), async {
        let request = host.next_request().await.unwrap();
        assert_eq!((request.device().code, request.device().scope), (a.code(), Scope::Local));
        assert_eq!(b.connect(host.code()).await.err(), Some(Error::Declined("busy".into())));
    });
    assert_eq!(outcome.err(), Some(Error::Declined("user_declined".into())));

    let mut request = tokio::select! {
        request = host.next_request() => request.unwrap(),
        _ = a.connect(host.code()) => panic!("nobody has answered"),
    };
    assert_eq!(soon("the withdrawal", request.withdrawn()).await, Error::Declined("cancelled".into()));
}

#[tokio::test]
async fn only_an_approved_peer_is_heard_and_one_from_elsewhere_is_not_called_local() {
    let stage = Stage::new().await;
    let host = stage.peer(None).await;
    let mut stranger =
        Client::connect_with(&stage.server.url, &[("x-forwarded-for", "203.0.113.7")]).await.unwrap();
    stranger
        .send(json!({ "type": "register", "peer_code": "FAR", "device_name": "", "device_type": "phone" }))
        .await;
    stranger.expect("peers").await;
    let to = host.code().to_string();
    let signal = |kind: &str, from: &str, data| json!({ "type": "manual_signal", "to": to, "payload": { "type": kind, "from": from, "to": to, "data": data } });
    stranger.send(signal("offer", "FAR", json!({}))).await;
    stranger.send(signal("connection_request", "FORGED", json!({ "deviceName": "forged" }))).await;
    stranger.send(signal("connection_request", "FAR", json!({ "deviceName": "a\u{1b}b" }))).await;
    let request = soon("the request", host.next_request()).await.unwrap();
    assert_eq!(request.device().to_string(), r#"FAR [internet] "a\u{1b}b""#);

    let (outcome, ()) = tokio::join!(request.accept(), async {
        assert_eq!(stranger.expect("signal").await["payload"]["type"], "connection_accepted");
        let weak_key = format!("{}=", "A".repeat(43));
        stranger.send(signal("offer", "FAR", json!({ "offer": { "sdp": "" }, "publicKey": weak_key }))).await;
    });
    assert_eq!(outcome.err().unwrap().code(), Some(ErrorCode::ProtocolViolation));
    assert!(host.next_request().now_or_never().is_none());
}

#[tokio::test]
async fn a_session_outlives_the_rendezvous_and_its_peers_register_again() {
    let mut stage = Stage::new().await;
    let (a, b) = (stage.peer(Some(Dialect::Web)).await, stage.peer(None).await);
    let (from_a, from_b) = meet(&a, &b).await;
    stage.server.stop().await;
    eventually("the loss", async || a.devices().is_empty().then_some(())).await;
    stage.copy(&from_a.unwrap(), &from_b.unwrap(), "offline", 10).await;

    stage.server.resume().await;
    assert_eq!(eventually("the return", async || a.devices().pop()).await.code, b.code());
    assert!(meet(&b, &a).await.0.is_ok());
}

#[tokio::test]
async fn two_sides_that_both_wait_settle_on_the_web_dialect() {
    let stage = Stage::new().await;
    let mut options = opening_with(None);
    options.dialect_wait = Duration::from_millis(10);
    let waiting = || stage.start(builder(&stage.server.url).options(options.clone()));
    let (a, b) = meet(&waiting().await, &waiting().await).await;
    assert_eq!([a.unwrap().dialect(), b.unwrap().dialect()], [Dialect::Web; 2]);
}
