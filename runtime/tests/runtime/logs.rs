//! Checkpoints, retention, quotas, replays and copies.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use waypost_runtime::Runtime;
use waypost_runtime::store::{LogStore, MemoryStore, copy_logs};

use crate::support::{FickleStore, Mood, RETENTION, heard, join, pass, puppets, room, say, setup, start};

/// Publishes each message in a record of its own, and leaves.
async fn fill(runtime: &Runtime, key: &str, messages: impl IntoIterator<Item = String>) {
    let [writer] = join(runtime, key);
    for message in messages {
        say(&writer, &[&message]).await;
        pass(Duration::from_millis(1)).await;
    }
    drop(writer);
    pass(Duration::from_secs(2)).await;
}

async fn ask(runtime: &Runtime, key: &str, commands: &[&str]) -> Vec<String> {
    let [client] = join(runtime, key);
    say(&client, commands).await;
    heard(&client).await
}

fn numbered(count: usize) -> impl Iterator<Item = String> + Clone {
    (0..count).map(|index| format!("{index:1000}"))
}

#[tokio::test(start_paused = true)]
async fn a_long_log_loads_from_its_checkpoint_and_replays_whole() {
    let (runtime, _) = setup();
    fill(&runtime, "a", numbered(1000)).await;
    let answers = ask(&runtime, "a", &["count", "loaded", "replay"]).await;
    assert_eq!(answers[0], "1000 entries");
    assert!(answers[1].parse::<u32>().unwrap() < 100);
    assert!(answers[2..].iter().cloned().eq(numbered(1000)));
}

#[tokio::test(start_paused = true)]
async fn a_log_outlives_its_last_member_by_the_retention_and_is_then_freed() {
    let (runtime, store) = setup();
    let [member] = join(&runtime, "occupied");
    say(&member, &["kept"]).await;
    fill(&runtime, "abandoned", numbered(3)).await;
    let stored = async || runtime.stored_rooms("puppet").try_collect::<Vec<_>>().await.unwrap();
    pass(RETENTION).await;
    assert_eq!(stored().await.len(), 2);
    pass(RETENTION * 3).await;
    assert_eq!(stored().await, [room("occupied")]);

    drop(member);
    pass(RETENTION).await;
    assert_eq!(stored().await, [room("occupied")]);
    pass(RETENTION / 4).await;
    assert!(store.records().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_expired_log_is_not_served_even_before_it_is_swept() {
    let store = Arc::new(MemoryStore::default());
    let runtime = start(puppets().durable(Duration::from_secs(10)), store);
    fill(&runtime, "a", numbered(3)).await;
    pass(Duration::from_secs(10)).await;
    assert_eq!(ask(&runtime, "a", &["count", "fresh", "replay"]).await, ["0 entries", "fresh"]);
}

#[tokio::test(start_paused = true)]
async fn trimming_frees_the_quota_at_once_and_the_records_later() {
    let store = Arc::new(FickleStore::default());
    let runtime = start(puppets().max_log_bytes(300 * 1064), store.clone());
    fill(&runtime, "a", numbered(300)).await;
    assert_eq!(ask(&runtime, "a", &["", "trim", "fits", "replay"]).await, ["the room's log is full", "fits"]);
    assert!(store.records().await.len() > 300);
    pass(Duration::from_secs(1300)).await;
    assert!(store.records().await.len() < 100);
    assert_eq!(ask(&runtime, "a", &["count", "replay"]).await, ["301 entries", "fits"]);
}

#[tokio::test(start_paused = true)]
async fn deleting_a_room_closes_its_members_and_frees_its_log_even_when_the_store_is_full() {
    for mood in [Mood::Working, Mood::Full] {
        let (runtime, store) = setup();
        fill(&runtime, "a", numbered(3)).await;
        let [member] = join(&runtime, "a");
        store.mood.send_replace(mood);
        runtime.delete_room(&room("a")).await.unwrap();
        assert_eq!(heard(&member).await, ["1008"]);
        assert_eq!(ask(&runtime, "a", &["count"]).await, ["0 entries"]);
        assert!(store.records().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_hole_is_never_served() {
    let (runtime, store) = setup();
    fill(&runtime, "short", numbered(3)).await;
    fill(&runtime, "long", numbered(300)).await;
    let mut records = store.records().await;
    records.dedup_by_key(|(log, _)| *log);
    for (log, (first, _)) in records {
        store.purge(log, first).await.unwrap();
    }
    assert_eq!(ask(&runtime, "short", &["count"]).await, ["1011"]);
    assert_eq!(ask(&runtime, "long", &["count", "replay"]).await, ["300 entries", "1011"]);
}

#[tokio::test(start_paused = true)]
async fn a_copy_is_whole_repeatable_and_overwrites_nothing() {
    let ((source, from), (target, to)) = (setup(), setup());
    fill(&source, "a", numbered(300)).await;
    fill(&source, "b", numbered(2)).await;
    fill(&target, "b", numbered(5)).await;

    // Interrupted half way, the copy must not be served.
    let interrupted = tokio::spawn(copy_logs(from.clone(), to.clone()));
    while to.records().await.len() < 20 {
        to.mood.send_replace(Mood::Working);
        tokio::task::yield_now().await;
        to.mood.send_replace(Mood::Stalled);
    }
    interrupted.abort();
    to.mood.send_replace(Mood::Working);
    let [early] = join(&target, "a");
    say(&early, &["count"]).await;
    assert!(heard(&early).await.is_empty());

    let report = copy_logs(from.clone(), to.clone()).await.unwrap();
    assert_eq!((report.rooms, report.entries, report.conflicts), (1, 300, vec![room("b")]));
    assert_eq!(heard(&early).await, ["300 entries"]);
    assert!(ask(&target, "a", &["replay", "more"]).await.into_iter().eq(numbered(300)));
    let again = copy_logs(from, to).await.unwrap();
    assert_eq!((again.rooms, again.already_there), (0, 1));
    assert_eq!(ask(&target, "b", &["count"]).await, ["5 entries"]);
}
