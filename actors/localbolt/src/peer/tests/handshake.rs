use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::Script;
use crate::peer::Dialect::{self, Core, Web};
use crate::peer::{Error, ErrorCode};

type Case = (Dialect, &'static str, fn(&Script) -> String);

#[tokio::test(start_paused = true)]
async fn each_bad_first_frame_gets_its_code() {
    let cases: [Case; _] = [
        (Web, "PROTOCOL_VIOLATION", |_| "not JSON".into()),
        (Web, "INVALID_STATE", |s| s.envelope(s.chunk(0, json!({})))),
        (Web, "INVALID_STATE", |s| s.chunk(0, json!({})).to_string()),
        (Web, "HELLO_DECRYPT_FAIL", |_| json!({ "type": "hello", "payload": "AAAA" }).to_string()),
        (Web, "HELLO_PARSE_ERROR", |s| s.first_frame("{")),
        (Web, "HELLO_SCHEMA_ERROR", |s| s.hello(json!({ "version": 2 }))),
        (Web, "HELLO_SCHEMA_ERROR", |s| s.hello(json!({ "identityPublicKey": "AAAA" }))),
        (Web, "HELLO_SCHEMA_ERROR", |s| s.hello(json!({ "capabilities": [1] }))),
        (Web, "PROTOCOL_VIOLATION", |s| s.hello(json!({ "capabilities": null }))),
        (Web, "PROTOCOL_VIOLATION", |s| {
            s.hello(json!({ "capabilities": vec!["bolt.profile-envelope-v1"; 33] }))
        }),
        (Core, "PROTOCOL_VIOLATION", |s| s.hello(json!({ "capabilities": ["x".repeat(65)] }))),
        (Core, "PROTOCOL_VIOLATION", |s| {
            s.hello(json!({ "identityKey": s.their_identity.public_key().to_string() }))
        }),
        (Core, "PROTOCOL_VIOLATION", |s| {
            s.hello(json!({})).replace(&s.key.ours.to_string(), &s.key.theirs.to_string())
        }),
        (Core, "VERSION_MISMATCH", |s| s.hello(json!({ "boltVersion": 2 }))),
        (Core, "HELLO_SCHEMA_ERROR", |s| s.hello(json!({ "encoding": "cbor" }))),
        (Core, "INVALID_STATE", |s| s.envelope(super::offer(json!({})))),
    ];
    for (index, (dialect, code, frame)) in cases.into_iter().enumerate() {
        let mut script = Script::open(dialect, |_| {});
        script.say(frame(&script));
        assert_eq!(script.error_code().await, code, "case {index}");
        assert!(script.starting.unwrap().await.unwrap().is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn each_bad_frame_of_a_ready_session_gets_its_code() {
    let cases: [Case; _] = [
        (Web, "DUPLICATE_HELLO", |s| s.hello(json!({}))),
        (Core, "DUPLICATE_HELLO", |s| s.hello(json!({}))),
        (Web, "ENVELOPE_REQUIRED", |s| s.chunk(0, json!({})).to_string()),
        (Web, "ENVELOPE_REQUIRED", |_| json!({ "type": "ping" }).to_string()),
        (Core, "ENVELOPE_REQUIRED", |_| json!({ "type": "cancel", "transferId": super::ID }).to_string()),
        (Web, "ENVELOPE_INVALID", |s| s.envelope("{}").replace("\"base64\"", "\"hex\"")),
        (Web, "ENVELOPE_DECRYPT_FAIL", |s| s.envelope("{}").replace("\"payload\":\"", "\"payload\":\"AAAA")),
        (Core, "ENCRYPTION_FAILED", |s| {
            s.envelope("{}").replace("\"ciphertext\":\"", "\"ciphertext\":\"AAAA")
        }),
        (Web, "INVALID_MESSAGE", |s| s.envelope("{")),
        (Web, "INVALID_MESSAGE", |s| s.envelope(json!({ "type": "pause" }))),
        (Web, "UNKNOWN_MESSAGE_TYPE", |s| s.envelope(json!({ "type": "ping" }))),
        (Web, "UNKNOWN_MESSAGE_TYPE", |s| {
            s.envelope(json!({ "type": "file-receipt", "transferId": super::ID }))
        }),
        (Web, "PROTOCOL_VIOLATION", |s| s.envelope(json!({ "type": "error", "code": "NEW" }))),
        (Web, "PROTOCOL_VIOLATION", |s| crate::peer::wire::core_envelope(&s.key, "{}")),
        (Core, "PROTOCOL_VIOLATION", |_| json!({ "type": "profile-envelope" }).to_string()),
    ];
    for (index, (dialect, code, frame)) in cases.into_iter().enumerate() {
        let (mut script, session) = Script::ready(dialect, json!({}), |_| {}).await;
        script.say(frame(&script));
        assert_eq!(script.error_code().await, code, "case {index}");
        assert_eq!(session.ended().await.code().unwrap().as_str(), code);
    }
}

#[tokio::test(start_paused = true)]
async fn silence_gets_the_web_hello_after_a_second_and_the_end_after_five() {
    let (mut script, started) = (Script::open(Web, |_| {}), Instant::now());
    assert_eq!((&script.hear().await["version"], started.elapsed()), (&json!(1), Duration::from_secs(1)));
    assert_eq!(
        (script.error_code().await, started.elapsed()),
        ("PROTOCOL_VIOLATION".into(), Duration::from_secs(5))
    );
}

#[tokio::test(start_paused = true)]
async fn a_web_peer_is_given_half_a_second_to_digest_our_hello() {
    let started = Instant::now();
    let _ready = Script::ready(Web, json!({}), |_| {}).await;
    assert_eq!(started.elapsed(), Duration::from_millis(500));
}

#[tokio::test(start_paused = true)]
async fn a_hello_in_the_other_dialect_than_ours_is_a_violation() {
    for (ours, theirs) in [(Web, Core), (Core, Web)] {
        let mut script = Script::open(theirs, |options| options.dialect = Some(ours));
        script.say(script.hello(json!({})));
        assert_eq!(script.error_code().await, "PROTOCOL_VIOLATION");
    }
}

#[tokio::test(start_paused = true)]
async fn core_answers_pings_ignores_unknown_types_and_ends_at_a_plain_error() {
    let (mut script, session) = Script::ready(Core, json!({}), |_| {}).await;
    script.tell(json!({ "type": "later", "transferId": 7 }));
    script.say(r#"{"type":"ping"}"#);
    assert_eq!(script.hear().await, json!({ "type": "pong" }));
    script.say(json!({ "type": "error", "code": "TRANSFER_FAILED", "message": "\u{1b}[2J" }).to_string());
    assert_eq!(session.ended().await, Error::Remote(ErrorCode::TransferFailed, "\\u{1b}[2J".into()));
}
