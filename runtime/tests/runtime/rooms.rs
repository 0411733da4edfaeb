//! Order, back-pressure, crashes and release.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Endpoint, Gate, GateContext, Message, Peer, RoomUnavailable, Runtime};
use waypost_testkit::metric;

use crate::support::{Mood, heard, join, pass, puppets, room, say, setup, start};

const NOTHING: [&str; 0] = [];

fn counted(runtime: &Runtime, name: &str, label: &str) -> f64 {
    metric(&runtime.render_metrics(), name, &[label])
}

#[tokio::test(start_paused = true)]
async fn nothing_is_shown_before_what_precedes_it_is_stored() {
    let (runtime, store) = setup();
    let [writer, reader] = join(&runtime, "a");
    store.mood.send_replace(Mood::Stalled);
    say(&writer, &["one", "say two", "count"]).await;
    let mut answer = runtime.ask(&room("a"), "three");
    assert_eq!([heard(&reader).await, heard(&writer).await], [NOTHING; 2]);
    assert!((&mut answer).now_or_never().is_none());

    store.mood.send_replace(Mood::Working);
    assert_eq!(heard(&reader).await, ["one", "say two"]);
    assert_eq!(heard(&writer).await, ["1 entries"]);
    assert_eq!(answer.await.unwrap(), "2");
}

#[tokio::test(start_paused = true)]
async fn a_slow_store_slows_the_sender_and_drops_nothing() {
    let (runtime, store) = setup();
    let [writer, reader] = join(&runtime, "a");
    store.mood.send_replace(Mood::Stalled);
    let message = |index: usize| format!("{index:960}");
    let mut accepted = 0;
    while tokio::time::timeout(Duration::from_secs(60), writer.send(message(accepted))).await.is_ok() {
        accepted += 1;
    }
    assert_eq!(accepted, 256, "the credit is 256 KiB, and a message weighs 64 bytes extra");

    store.mood.send_replace(Mood::Working);
    for index in accepted..2000 {
        assert!(writer.send(message(index)).await);
    }
    assert!(heard(&reader).await == (0..2000).map(message).collect::<Vec<_>>());
    assert!(store.appends.load(Ordering::Relaxed) < 100, "messages that wait share an append");
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_closes_its_senders_and_shows_nothing() {
    let (runtime, store) = setup();
    let [writer, other, reader] = join(&runtime, "a");
    say(&writer, &["stored"]).await;
    assert_eq!(heard(&reader).await, ["stored"]);

    store.mood.send_replace(Mood::Full);
    say(&writer, &["lost", "also lost"]).await;
    say(&other, &["say hello"]).await;
    assert_eq!(runtime.ask(&room("a"), "lost").await, Err(RoomUnavailable::Failed));
    assert_eq!(heard(&writer).await, ["1013"]);
    say(&reader, &["count", "replay"]).await;
    assert_eq!(heard(&reader).await, ["say hello", "1 entries", "stored"]);

    store.mood.send_replace(Mood::Working);
    say(&other, &["next"]).await;
    assert_eq!(heard(&reader).await, ["next"]);
}

#[tokio::test(start_paused = true)]
async fn a_panicked_room_restarts_from_its_log_and_keeps_its_members() {
    let (runtime, store) = setup();
    let ([writer, reader], [neighbour, listener]) = (join(&runtime, "a"), join(&runtime, "b"));
    say(&neighbour, &["alarm"]).await;
    pass(Duration::from_secs(1)).await;
    // The panic comes while one append is in flight and another is queued.
    store.mood.send_replace(Mood::Stalled);
    say(&writer, &["one"]).await;
    pass(Duration::from_secs(1)).await;
    say(&writer, &["two", "panic", "three", "count"]).await;
    pass(Duration::from_secs(1)).await;
    store.mood.send_replace(Mood::Working);

    assert_eq!(heard(&reader).await, ["one", "two", "three"]);
    assert_eq!(heard(&writer).await, ["3 entries"]);
    assert_eq!(counted(&runtime, "waypost_restarts_total", "puppet"), 1.0);
    pass(Duration::from_secs(60)).await;
    assert_eq!(heard(&listener).await, ["ring"], "the neighbour has kept state that is not in its log");
}

#[tokio::test(start_paused = true)]
async fn panics_that_peers_cause_spend_no_budget_and_cost_only_them() {
    let (runtime, _) = setup();
    let [writer, reader] = join(&runtime, "a");
    for _ in 0..10 {
        let [vandal] = join(&runtime, "a");
        say(&vandal, &["panic", "panic", "panic", "never"]).await;
        assert_eq!(heard(&vandal).await, ["1011"]);
        assert_eq!(runtime.ask(&room("a"), "panic").await, Err(RoomUnavailable::Failed));
    }
    say(&writer, &["still here"]).await;
    assert_eq!(heard(&reader).await, ["still here"]);
    assert_eq!(counted(&runtime, "waypost_restarts_total", "puppet"), 40.0);
}

#[tokio::test(start_paused = true)]
async fn a_room_that_keeps_failing_by_itself_is_closed_alone() {
    let (runtime, _) = setup();
    let (cursed, [neighbour]) = (runtime.join(&room("a"), "cursed").unwrap(), join(&runtime, "b"));
    assert_eq!(cursed.recv().await.unwrap_err().code(), 1011);
    assert_eq!(counted(&runtime, "waypost_failures_total", "puppet"), 6.0);
    let [newcomer] = join(&runtime, "a");
    for client in [&neighbour, &newcomer] {
        say(client, &["count"]).await;
        assert_eq!(heard(client).await, ["0 entries"]);
    }
    assert_eq!(runtime.problems(), NOTHING);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_is_dropped_past_its_outbox_and_delays_nobody() {
    for (messages, is_dropped) in [(8, false), (9, true)] {
        let (runtime, _) = setup();
        let [writer, stalled, reader] = join(&runtime, "a");
        for _ in 0..messages {
            say(&writer, &[&"x".repeat(1 << 20)]).await;
            assert_eq!(heard(&reader).await.len(), 1);
        }
        assert_eq!(heard(&stalled).await == ["1008"], is_dropped);
        assert_eq!(counted(&runtime, "waypost_drops_total", "slow_reader") == 1.0, is_dropped);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_joiner_is_closed_and_its_messages_are_discarded() {
    let (runtime, _) = setup();
    let ([member], stranger) = (join(&runtime, "a"), runtime.join(&room("a"), "stranger").unwrap());
    say(&stranger, &["sneaked in"]).await;
    assert_eq!(heard(&stranger).await, ["1008"]);
    assert_eq!(heard(&member).await, NOTHING);
}

#[tokio::test(start_paused = true)]
async fn rooms_are_limited_and_released_when_idle() {
    let runtime = start(puppets().max_rooms(2), Arc::new(MemoryStore::default()));
    let ([first], [_second], [third]) = (join(&runtime, "a"), join(&runtime, "b"), join(&runtime, "c"));
    assert_eq!(heard(&third).await, ["1013"]);
    say(&first, &["last words"]).await;
    drop(first);
    pass(Duration::from_secs(2)).await;
    assert_eq!((runtime.active_rooms(), counted(&runtime, "waypost_actors", "puppet")), (1, 1.0));
    assert_eq!(runtime.ask(&room("a"), "more").await.unwrap(), "2");
}

#[tokio::test(start_paused = true)]
async fn a_drain_lets_pending_messages_commit_before_closing() {
    let (runtime, store) = setup();
    let [writer] = join(&runtime, "a");
    store.mood.send_replace(Mood::Stalled);
    say(&writer, &["pending", "count"]).await;
    let draining = runtime.clone();
    tokio::spawn(async move { draining.drain(Duration::from_secs(60)).await });
    assert_eq!(heard(&writer).await, NOTHING);
    assert!(runtime.admit().is_none() && runtime.problems() == ["the node is draining"]);
    store.mood.send_replace(Mood::Working);
    assert_eq!(heard(&writer).await, ["1 entries", "1012"]);
}

#[tokio::test(start_paused = true)]
async fn a_gate_that_panics_or_strays_from_its_scope_is_closed() {
    struct Fragile;
    impl Gate for Fragile {
        fn handle_message(&mut self, _: &mut GateContext, _: Message) {
            panic!("injected");
        }
    }
    let (runtime, _) = setup();
    let mut peer = Peer::new(([127, 0, 0, 1], 1).into(), "/puppet/a");
    let client = runtime.connect(&Endpoint::new("fragile", |_| Fragile), &peer).unwrap();
    client.send("anything").await;
    assert_eq!(heard(&client).await, ["1011"]);

    for (scope, expected) in [("a", vec![]), ("b", vec!["1008"])] {
        peer.room_scope = Some(scope.into());
        assert_eq!(heard(&runtime.connect(&Endpoint::by_path("puppet"), &peer).unwrap()).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn sixty_four_rooms_load_at_once_and_the_rest_wait() {
    let (runtime, store) = setup();
    store.mood.send_replace(Mood::Absent);
    let answers: Vec<_> = (0..65).map(|key| runtime.ask(&room(&key.to_string()), "entry")).collect();
    pass(Duration::from_secs(1)).await;
    assert_eq!(store.openings.load(Ordering::Relaxed), 64);
    store.mood.send_replace(Mood::Working);
    assert!(futures::future::join_all(answers).await.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn a_client_with_sixteen_replays_waiting_is_not_read() {
    let (runtime, _) = setup();
    let [client] = join(&runtime, "a");
    say(&client, &[&"x".repeat(200_000)]).await;
    pass(Duration::from_secs(1)).await;
    let mut accepted = 0;
    while tokio::time::timeout(Duration::from_secs(60), client.send("replay")).await.is_ok() {
        accepted += 1;
        pass(Duration::from_secs(1)).await;
    }
    assert_eq!(accepted, 1 + 16);
    assert_eq!(heard(&client).await.len(), accepted);
    say(&client, &["count"]).await;
    assert_eq!(heard(&client).await, ["1 entries"]);
}
