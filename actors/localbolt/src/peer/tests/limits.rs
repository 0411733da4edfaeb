use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use waypost_runtime::store::{Kv, MemoryStore};

use super::Script;
use crate::peer::Dialect::Web;
use crate::peer::link::{Direction, Ledger};
use crate::peer::wire::TransferId;
use crate::peer::{Identity, Keyring, Trust};

/// The code that ends a session in which these chunks come and then nothing, and how many seconds that takes.
async fn end_of(chunks: impl IntoIterator<Item = Value>) -> (String, u64) {
    let (mut script, session) = Script::ready(Web, json!({}), |_| {}).await;
    let (directory, started) = (tempfile::tempdir().unwrap(), Instant::now());
    chunks.into_iter().for_each(|changes| script.tell(script.chunk(0, changes)));
    let _saving = session.next_file().await.map(|file| file.unwrap().save_into(directory.path()));
    (script.error_code().await, started.elapsed().as_secs())
}

#[tokio::test(start_paused = true)]
async fn a_file_within_each_limit_is_awaited_for_a_minute_and_one_beyond_is_refused_at_once() {
    let (stalled, refused) = (("TRANSFER_FAILED".to_owned(), 60), ("LIMIT_EXCEEDED".to_owned(), 0));
    for (excess, expected) in [(0u64, stalled), (1, refused)] {
        assert_eq!(end_of([json!({ "fileSize": (10 << 30) + excess })]).await, expected);
        assert_eq!(
            end_of([json!({ "fileSize": 1 << 30, "totalChunks": 1_310_720 + excess })]).await,
            expected
        );
        let ahead = |index| json!({ "chunkIndex": index, "totalChunks": 99, "fileSize": 198 });
        assert_eq!(end_of((1..=64 + excess).map(ahead)).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_nobody_decides_on_is_cancelled_after_five_minutes() {
    let (mut script, session) = Script::ready(Web, json!({}), |_| {}).await;
    script.tell(script.chunk(0, json!({})));
    let _undecided = session.next_file().await.unwrap();
    sleep(Duration::from_secs(299)).await;
    assert!(script.heard.is_empty());
    sleep(Duration::from_secs(2)).await;
    assert!(!script.heard.is_empty() && script.hear().await["type"] == "cancel");
}

#[tokio::test(start_paused = true)]
async fn a_hello_may_have_32_capabilities_of_64_bytes() {
    let mut capabilities = vec!["x".repeat(64); 31];
    capabilities.push("bolt.profile-envelope-v1".into());
    let (_script, session) = Script::ready(Web, json!({ "capabilities": capabilities }), |_| {}).await;
    assert_eq!(session.dialect(), Web);
}

#[test]
fn a_session_has_100_000_files_at_most() {
    let mut ledger = Ledger::default();
    let fits = |number: &u128| ledger.remember(TransferId(number.to_be_bytes()), Direction::Incoming).is_ok();
    assert_eq!((0..200_000).take_while(fits).count(), 100_000);
}

#[tokio::test]
async fn one_pin_past_10_000_replaces_the_least_recently_seen() {
    let kv = Kv::new(Arc::new(MemoryStore::default()), "test");
    for seen_at in 1..10_000u64 {
        kv.put(format!("pin/{seen_at}"), [&[1; 33][..], &seen_at.to_be_bytes()].concat()).await.unwrap();
    }
    for has_oldest in [true, false] {
        let device = Identity::generate();
        assert_eq!(
            Keyring::new(kv.clone()).check_pin(device.code(), device.public_key()).await,
            Ok(Trust::FirstContact)
        );
        assert_eq!((kv.scan("pin/").count(), kv.get("pin/1").unwrap().is_some()), (10_000, has_oldest));
    }
}
