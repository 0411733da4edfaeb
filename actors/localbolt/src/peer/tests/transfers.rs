use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{ID, Script, offer, with};
use crate::peer::Dialect::{self, Core, Web};
use crate::peer::{Error, OutgoingFile, PeerOptions, Session};

const OTHER_ID: &str = "ffeeddccbbaa99887766554433221100";

/// Saves every file until the session ends, and returns what is then in the directory.
async fn contents(session: Session) -> Vec<String> {
    let directory = tempfile::tempdir().unwrap();
    while let Ok(Some(file)) = session.next_file().await {
        let _ = file.save_into(directory.path()).finished().await;
    }
    directory
        .path()
        .read_dir()
        .unwrap()
        .map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap())
        .collect()
}

fn control(kind: &str, id: &Value) -> Value {
    json!({ "type": kind, "transferId": id })
}

/// Chunks as their index and what is changed in them.
type Chunks = Vec<(usize, Value)>;

fn whole(changes: Value) -> Chunks {
    (0..3).map(|index| (index, changes.clone())).collect()
}

async fn web_outcome(chunks: Chunks, change: fn(&mut PeerOptions)) -> Vec<String> {
    let (mut script, session) = Script::ready(Web, json!({}), change).await;
    chunks.into_iter().for_each(|(index, changes)| script.tell(script.chunk(index, changes)));
    script.frames = tokio::sync::mpsc::channel(1).0;
    contents(session).await
}

#[tokio::test(start_paused = true)]
async fn each_bad_web_transfer_gets_its_code_and_leaves_nothing() {
    let first = |changes| vec![(0, changes)];
    let second = |changes| vec![(0, json!({})), (1, changes)];
    let scattered =
        (1..=65).map(|index| (0, json!({ "chunkIndex": index, "totalChunks": 99, "fileSize": 198 })));
    let cases = [
        ("INVALID_MESSAGE", first(json!({ "filename": null }))),
        ("INVALID_MESSAGE", first(json!({ "transferId": null }))),
        ("INVALID_MESSAGE", first(json!({ "transferId": "short" }))),
        ("INVALID_MESSAGE", first(json!({ "fileHash": null }))),
        ("INVALID_MESSAGE", first(json!({ "chunkIndex": -1 }))),
        ("ENCRYPTION_FAILED", first(json!({ "chunk": "AAAA" }))),
        ("LIMIT_EXCEEDED", first(json!({ "fileSize": (10u64 << 30) + 1 }))),
        ("LIMIT_EXCEEDED", first(json!({ "totalChunks": u64::MAX }))),
        ("LIMIT_EXCEEDED", second(json!({ "transferId": OTHER_ID }))),
        ("LIMIT_EXCEEDED", scattered.collect()),
        ("PROTOCOL_VIOLATION", first(json!({ "totalChunks": 0 }))),
        ("PROTOCOL_VIOLATION", vec![(3, json!({}))]),
        ("PROTOCOL_VIOLATION", second(json!({ "filename": "g" }))),
        ("PROTOCOL_VIOLATION", whole(json!({ "fileSize": 5 }))),
        ("TRANSFER_FAILED", whole(json!({ "fileSize": 7 }))),
        ("TRANSFER_FAILED", first(json!({}))),
        ("INTEGRITY_FAILED", whole(json!({ "fileHash": "0".repeat(64) }))),
    ];
    for (case, (code, chunks)) in cases.into_iter().enumerate() {
        let (mut script, session) = Script::ready(Web, json!({}), |_| {}).await;
        chunks.into_iter().for_each(|(index, changes)| script.tell(script.chunk(index, changes)));
        assert_eq!(
            tokio::join!(script.error_code(), contents(session)),
            (code.into(), vec![]),
            "case {case}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_bad_core_transfer_gets_its_code_and_leaves_nothing() {
    let cases = [
        ("INVALID_MESSAGE", json!({ "fileHash": null }), vec![]),
        ("LIMIT_EXCEEDED", json!({ "size": u64::MAX }), vec![]),
        ("PROTOCOL_VIOLATION", json!({ "chunkSize": 0 }), vec![]),
        ("PROTOCOL_VIOLATION", json!({}), vec![(0, json!({ "payload": "YQ==" }))]),
        ("INVALID_STATE", json!({}), vec![(0, json!({ "transferId": OTHER_ID }))]),
        ("REPLAY_DETECTED", json!({}), vec![(0, json!({})), (0, json!({}))]),
        ("TRANSFER_FAILED", json!({}), vec![(0, json!({}))]),
        ("INTEGRITY_FAILED", json!({ "fileHash": "0".repeat(64) }), whole(json!({}))),
    ];
    for (case, (code, changes, chunks)) in cases.into_iter().enumerate() {
        let (mut script, session) = Script::ready(Core, json!({}), |_| {}).await;
        script.tell(offer(changes));
        let sending = async {
            if !chunks.is_empty() {
                assert_eq!(script.hear().await, control("file-accept", &ID.into()));
                chunks.into_iter().for_each(|(index, changes)| script.tell(script.chunk(index, changes)));
                script.tell(offer(json!({ "type": "file-finish" })));
            }
            script.error_code().await
        };
        assert_eq!(tokio::join!(sending, contents(session)), (code.into(), vec![]), "case {case}");
    }
}

#[tokio::test(start_paused = true)]
async fn repeats_replays_and_the_rest_of_a_cancelled_file_are_ignored() {
    let shuffled = [2, 0, 2, 0, 1].map(|index| (index, json!({}))).to_vec();
    let mut cancelled = whole(json!({ "transferId": OTHER_ID }));
    cancelled.insert(1, (0, json!({ "transferId": OTHER_ID, "cancelled": true, "chunk": null })));
    assert_eq!(web_outcome([cancelled, shuffled, whole(json!({}))].concat(), |_| {}).await, ["abcdef"]);
}

#[tokio::test(start_paused = true)]
async fn a_paused_file_may_be_silent_for_longer_than_a_stalled_one() {
    let (mut script, session) = Script::ready(Web, json!({}), |_| {}).await;
    let sending = async {
        [script.chunk(0, json!({})), control("pause", &ID.into())]
            .into_iter()
            .for_each(|inner| script.tell(inner));
        sleep(Duration::from_secs(3600)).await;
        script.tell(control("resume", &ID.into()));
        (1..3).for_each(|index| script.tell(script.chunk(index, json!({}))));
        script.frames = tokio::sync::mpsc::channel(1).0;
    };
    assert_eq!(tokio::join!(sending, contents(session)).1, ["abcdef"]);
}

#[tokio::test(start_paused = true)]
async fn the_unsafe_setting_lets_legacy_chunks_in_without_touching_a_guarded_file() {
    let legacy = whole(json!({ "transferId": null, "fileHash": null }));
    assert_eq!(web_outcome(legacy.clone(), |_| {}).await, [""; 0]);
    let mut guarded = whole(json!({}));
    guarded.splice(1..1, legacy);
    assert_eq!(web_outcome(guarded, |options| options.unsafe_allow_legacy = true).await, ["abcdef"; 2]);
}

#[tokio::test(start_paused = true)]
async fn the_unsafe_setting_lets_a_peer_do_without_the_envelope() {
    let (mut script, session) =
        Script::ready(Web, json!({ "capabilities": null }), |options| options.unsafe_allow_legacy = true)
            .await;
    let (_directory, path) = source();
    session.send(OutgoingFile::new(path).unwrap()).await.unwrap();
    let plain: Value = serde_json::from_slice(script.heard.recv().await.unwrap().as_bytes()).unwrap();
    assert_eq!((&plain["type"], &plain["fileHash"]), (&json!("file-chunk"), &Value::Null));

    (0..3).for_each(|index| script.say(script.chunk(index, json!({})).to_string()));
    script.tell(json!({}));
    assert_eq!(
        tokio::join!(script.error_code(), contents(session)),
        ("ENVELOPE_UNNEGOTIATED".into(), vec!["abcdef".into()])
    );
}

fn source() -> (tempfile::TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("f");
    std::fs::write(&path, "abcdef").unwrap();
    (directory, path)
}

async fn sending(
    dialect: Dialect,
    hello: Value,
) -> (Script, Session, Result<crate::peer::Transfer, Error>, tempfile::TempDir) {
    let ((script, session), (directory, path)) =
        (Script::ready(dialect, hello, |options| options.chunk_size = 2).await, source());
    let transfer = session.send(OutgoingFile::new(path).unwrap()).await;
    (script, session, transfer, directory)
}

#[tokio::test(start_paused = true)]
async fn core_offers_waits_for_the_accept_and_keeps_to_the_receivers_limits() {
    let refused = sending(Core, json!({ "limits": { "maxFileSize": 5 } })).await.2;
    assert!(matches!(refused, Err(Error::Unsendable(..))));

    let (mut script, _session, transfer, _file) =
        sending(Core, json!({ "limits": { "maxTotalChunks": 2 } })).await;
    let offered = script.hear().await;
    let id = &offered["transferId"];
    assert_eq!(
        offered,
        offer(json!({ "transferId": id, "fileSize": null, "chunkSize": 3, "totalChunks": 2 }))
    );
    sleep(Duration::from_secs(1)).await;
    assert!(script.heard.is_empty());
    script.tell(control("file-accept", id));
    for (index, payload) in ["YWJj", "ZGVm"].into_iter().enumerate() {
        let chunk = json!({ "chunkIndex": index, "totalChunks": 2, "payload": payload });
        assert_eq!(script.hear().await, with(control("file-chunk", id), chunk));
    }
    assert_eq!(
        script.hear().await,
        with(control("file-finish", id), json!({ "fileHash": offered["fileHash"] }))
    );
    transfer.unwrap().finished().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sender_ignores_its_own_chunks_and_lingers_for_an_objection() {
    let late_error = |_: &Value| json!({ "type": "error", "code": "INTEGRITY_FAILED" });
    type Case = Option<fn(&Value) -> Value>;
    let objections: [Case; 3] = [None, Some(late_error), Some(|id| control("cancel", id))];
    for objection in objections {
        let (mut script, session, transfer, _file) = sending(Web, json!({})).await;
        transfer.unwrap().finished().await.unwrap();
        let chunks = [script.hear().await, script.hear().await, script.hear().await];
        assert_eq!(chunks.each_ref().map(|chunk| chunk["fileHash"].is_string()), [true, false, false]);
        chunks.iter().for_each(|chunk| script.tell(chunk.clone()));

        let started = Instant::now();
        let (finished, ()) = tokio::join!(session.finish(), async {
            sleep(Duration::from_millis(1900)).await;
            objection.into_iter().for_each(|objection| script.tell(objection(&chunks[0]["transferId"])));
        });
        assert_eq!(finished.is_ok(), objection.is_none());
        assert!(started.elapsed() <= Duration::from_secs(2) && contents(session).await.is_empty());
    }
}
