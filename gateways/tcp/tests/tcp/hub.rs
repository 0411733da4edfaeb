//! Two hubs on one runtime reach each other's peers through the same rooms as two nodes of a cluster.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use waypost_peernet::{Access, Error, PeerNet, PublicKey, Session, Term};
use waypost_runtime::{Runtime, store::MemoryStore};
use waypost_tcp::Tcp;

use crate::support::*;

fn hub_on(runtime: &Runtime) -> PeerNet {
    let hub = node_on(runtime, Tcp, options());
    hub.enable_hub(Access::trusted()).unwrap();
    hub
}

async fn relay(session: &Session, target: PublicKey, handle: &str, args: Term) -> Term {
    session.call("hub", Term::tuple([target.into(), atom(handle), args])).await.unwrap()
}

fn result(tag: &str, value: impl Into<Term>) -> Term {
    Term::tuple([atom(tag), value.into()])
}

/// Returns a caller's session with `near`, once it can reach a target that is connected to `far`.
async fn caller_and_target(near: &PeerNet, far: &PeerNet) -> (Session, PeerNet) {
    let (session, target) = (connect(&node(), near).await, node());
    assert_eq!(
        relay(&session, target.public_key(), "echo", 1.into()).await,
        result("error", "not_connected")
    );
    connect(&target, far).await;
    soon(async {
        while relay(&session, target.public_key(), "echo", 1.into()).await != result("ok", 1) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
    (session, target)
}

async fn assert_relays(near: &PeerNet, far: &PeerNet) {
    let (session, target) = caller_and_target(near, far).await;
    let key = target.public_key();
    target.expose("who", Access::trusted(), |caller, _| async move { caller.into() }).unwrap();
    assert_eq!(relay(&session, key, "who", Term::nil()).await, result("ok", far.public_key()));
    assert_eq!(relay(&session, key, "absent", Term::nil()).await, result("error", atom("no_such_handle")));
    let large = Term::binary(vec![3; 900 * 1024]);
    assert!(relay(&session, key, "echo", large.clone()).await == result("ok", large));
    let echoes = futures::future::join_all((0..200).map(|n| relay(&session, key, "echo", n.into()))).await;
    assert_eq!(echoes, (0..200).map(|n| result("ok", n)).collect::<Vec<_>>());
    let as_text = json(&format!(r#"{{"$tuple":["{key}","echo",2]}}"#));
    assert_eq!(session.call("hub", as_text).await.unwrap(), result("ok", 2));
    assert_eq!(session.call("hub", 1).await.unwrap(), result("error", "bad_request"));

    let deepest = |_, _| async { (2..Term::MAX_DEPTH).fold(Term::nil(), |inner, _| Term::tuple([inner])) };
    target.expose("deep", Access::trusted(), deepest).unwrap();
    assert_eq!(relay(&session, key, "deep", Term::nil()).await, result("error", "too_large"));

    let started = Arc::new(Notify::new());
    let report = started.clone();
    let stuck = move |_, _| {
        report.notify_one();
        std::future::pending()
    };
    target.expose("stuck", Access::trusted(), stuck).unwrap();
    let (outcome, ()) = tokio::join!(relay(&session, key, "stuck", Term::nil()), async {
        started.notified().await;
        target.shutdown().await;
    });
    assert_eq!(outcome, result("error", "disconnected"));
    assert_eq!(drops(near, "hub_disconnected"), 1);
}

#[tokio::test]
async fn a_peer_calls_another_on_the_same_hub() {
    let hub = hub_on(&runtime());
    assert_relays(&hub, &hub).await;
}

#[tokio::test]
async fn a_peer_calls_another_on_a_different_hub() {
    let runtime = runtime();
    assert_relays(&hub_on(&runtime), &hub_on(&runtime)).await;
}

#[tokio::test]
async fn the_hub_is_opt_in_and_has_an_access_check() {
    let server = node();
    let session = connect(&node(), &server).await;
    assert!(matches!(session.call("hub", 1).await, Err(Error::NoSuchHandle)));
    server.enable_hub(Access::only([])).unwrap();
    assert!(matches!(session.call("hub", 1).await, Err(Error::Forbidden)));

    let without_rooms = Runtime::builder().workers(0).start(Arc::new(MemoryStore::default())).unwrap();
    assert!(node_on(&without_rooms, Tcp, options()).enable_hub(Access::trusted()).is_err());
}
