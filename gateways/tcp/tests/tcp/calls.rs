use std::sync::Arc;
use std::time::Duration;

use futures::future::{TryFutureExt, join_all, try_join_all};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use waypost_peernet::{Access, CloseReason, Error, Options, PeerNet, Term};
use waypost_tcp::Tcp;

use crate::raw::{Raw, call};
use crate::support::*;

/// Exposes `held`, which answers once for each permit that the test adds.
pub(crate) fn expose_held(node: &PeerNet) -> Arc<Semaphore> {
    let gate = Arc::new(Semaphore::new(0));
    let held = gate.clone();
    let handler = move |_, args| {
        let gate = held.clone();
        async move {
            gate.acquire().await.unwrap().forget();
            args
        }
    };
    node.expose("held", Access::trusted(), handler).unwrap();
    gate
}

fn reply(id: u32, tag: &str, value: Term) -> Option<Term> {
    Some(Term::tuple([atom("reply"), id.into(), Term::tuple([atom(tag), value])]))
}

#[tokio::test]
async fn either_side_calls_by_key_and_is_known_to_the_handler() {
    let (a, b) = (node(), node());
    assert!(matches!(a.call(b.public_key(), "echo", 1).await, Err(Error::Untrusted(_))));
    introduce(&a, &b);
    assert!(matches!(a.call(b.public_key(), "echo", 1).await, Err(Error::NotConnected)));
    connect(&a, &b).await;
    for (from, to) in [(&a, &b), (&b, &a)] {
        to.expose("who", Access::trusted(), |caller, _| async move { caller.into() }).unwrap();
        assert_eq!(from.call(to.public_key(), "who", 0).await.unwrap(), from.public_key().into());
    }
}

#[tokio::test]
async fn errors_reach_the_caller_and_the_session_lives() {
    let (client, server) = (node(), node());
    let session = connect(&client, &server).await;
    server.expose("mine", Access::only([client.public_key()]), |_, args| async { args }).unwrap();
    server.expose("theirs", Access::only([server.public_key()]), |_, _| async { panic!("ran") }).unwrap();
    server.expose("bad_check", Access::when(|_| panic!("check")), |_, args| async { args }).unwrap();
    server.expose("at_once", Access::trusted(), |_, _| async { panic!("a secret") }).unwrap();
    let later = |_, _| async {
        tokio::task::yield_now().await;
        panic!("a secret")
    };
    server.expose("later", Access::trusted(), later).unwrap();

    assert_eq!(session.call("mine", 1).await.unwrap(), 1.into());
    assert!(matches!(session.call("theirs", 1).await, Err(Error::Forbidden)));
    assert!(server.withdraw("mine"));
    assert!(matches!(session.call("mine", 1).await, Err(Error::NoSuchHandle)));
    for handle in ["bad_check", "at_once", "later"] {
        let Err(Error::HandlerCrash(why)) = session.call(handle, 1).await else { panic!("{handle}") };
        assert_eq!(why, Term::tuple([atom("exit"), "handler_panic".into()]));
    }
    assert_eq!(drops(&server, "handler_panic"), 3);
    assert_echoes(&session).await;
}

#[tokio::test]
async fn the_frame_limit_is_exact_in_both_directions() {
    let session = connect(&node(), &node()).await;
    // A call of `echo` with a small id adds 22 bytes to its binary, a reply 23, and the cipher 16.
    let echo = |spare: usize| session.call("echo", Term::binary(vec![7; (1 << 20) - 16 - spare]));
    assert_eq!(echo(23).await.unwrap(), Term::binary(vec![7; (1 << 20) - 39]));
    assert!(matches!(echo(22).await, Err(Error::Remote(why)) if why == "reply_too_large".into()));
    assert!(matches!(echo(21).await, Err(Error::TooLarge)));
    assert_echoes(&session).await;
}

#[tokio::test]
async fn a_slow_handler_holds_up_neither_calls_nor_pongs() {
    let server = node();
    let gate = expose_held(&server);
    let mut raw = Raw::connect(&server).await;
    raw.send(&call(1, "held", "slow".into())).await;
    raw.send(&call(2, "echo", "quick".into())).await;
    assert_eq!(raw.receive().await, reply(2, "ok", "quick".into()));
    raw.assert_answers_ping().await;
    gate.add_permits(1);
    assert_eq!(raw.receive().await, reply(1, "ok", "slow".into()));
}

#[tokio::test(start_paused = true)]
async fn calls_beyond_the_limit_queue_and_then_are_refused_while_pongs_flow() {
    let mut options = options();
    options.max_calls_per_peer = 10;
    let server = node_with(Tcp, options);
    let gate = expose_held(&server);
    let mut raw = Raw::attach(&server).await;
    let admitted = 10 + 1025;
    for id in 0..admitted + 5 {
        raw.send(&call(id, "held", Term::nil())).await;
    }
    for id in admitted..admitted + 5 {
        assert_eq!(raw.receive().await, reply(id, "error", "busy".into()));
    }
    raw.assert_answers_ping().await;
    assert_eq!(server.runtime().metrics().counter("peernet_requests", "", &[]).get(), 10);
    assert_eq!(drops(&server, "busy"), 5);

    gate.add_permits(admitted as usize);
    for _ in 0..admitted {
        assert!(
            raw.receive()
                .await
                .unwrap()
                .deserialize::<(String, u32, Result<(), String>)>()
                .unwrap()
                .2
                .is_ok()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_sends_is_slowed_not_lost_even_if_the_sender_hangs_up() {
    let mut options = options();
    options.max_calls_per_peer = 100;
    let server = node_with(Tcp, options);
    let (report, mut seen) = mpsc::channel(5000);
    let note = move |_, args| {
        report.try_send(args).unwrap();
        async {
            sleep(Duration::from_millis(2)).await;
            Term::nil()
        }
    };
    server.expose("note", Access::trusted(), note).unwrap();
    let mut raw = Raw::attach(&server).await;
    for number in 0..5000 {
        raw.send(&Term::tuple([atom("send"), atom("note"), number.into()])).await;
    }
    drop(raw);
    for number in 0..5000 {
        assert_eq!(soon(seen.recv()).await, Some(number.into()));
    }
}

#[tokio::test]
async fn closing_delivers_what_was_sent() {
    let server = node();
    let (report, mut seen) = mpsc::channel(1);
    server
        .expose("note", Access::trusted(), move |_, args| {
            std::future::ready(report.try_send(args).is_ok().into())
        })
        .unwrap();
    let session = connect(&node(), &server).await;
    session.send("note", "last words").await.unwrap();
    session.close().await;
    assert_eq!(soon(seen.recv()).await, Some("last words".into()));
    assert!(matches!(session.send("note", 1).await, Err(Error::Closed(CloseReason::Local))));
}

#[tokio::test]
async fn two_nodes_that_flood_each_other_both_finish() {
    let (a, b) = (node(), node());
    let sessions = [connect(&a, &b).await, b.connected(a.public_key()).await];
    for node in [&a, &b] {
        node.expose("grow", Access::trusted(), |_, _| async { Term::binary(vec![1; 20_000]) }).unwrap();
    }
    for (handle, args, count) in [("echo", Term::binary(vec![1; 500_000]), 60), ("grow", Term::nil(), 3000)] {
        let calls = (0..2 * count).map(|index| sessions[index % 2].call(handle, args.clone()).map_ok(drop));
        try_join_all(calls).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_times_out_and_its_late_reply_is_ignored() {
    let node = node_with(Tcp, Options::default());
    let mut raw = Raw::attach(&node).await;
    let start = Instant::now();
    assert!(matches!(node.call(Raw::key(), "echo", 7).await, Err(Error::Timeout)));
    assert_eq!(start.elapsed().as_secs(), 5);
    assert_eq!(raw.receive().await, Some(call(1, "echo", 7.into())));
    raw.send(&reply(1, "ok", 7.into()).unwrap()).await;
    raw.assert_answers_ping().await;
    assert_eq!(drops(&node, "late_reply"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_never_ends_is_cancelled() {
    let mut options = options();
    options.handler_timeout = Duration::from_secs(3);
    let server = node_with(Tcp, options);
    expose_held(&server);
    let mut raw = Raw::attach(&server).await;
    raw.send(&call(1, "held", Term::nil())).await;
    let why =
        json(r#"{"$tuple":[{"$atom":"handler_crash"},{"$tuple":[{"$atom":"exit"},"handler_timeout"]}]}"#);
    assert_eq!(raw.receive().await, reply(1, "error", why));
}

#[tokio::test]
async fn calls_in_flight_fail_when_the_session_ends() {
    let server = node();
    expose_held(&server);
    let session = connect(&node(), &server).await;
    // More than the window, so that some are still waiting for their turn.
    let calls = join_all((0..1100).map(|_| session.call("held", 0)));
    let (results, ()) = tokio::join!(calls, async {
        session.ping().await.unwrap();
        server.shutdown().await;
    });
    assert!(results.iter().all(|result| matches!(result, Err(Error::Closed(CloseReason::PeerClosed)))));
}
