//! Data recorded from the Elixir library. The handshake's is checked beside its code, which can pin its keys.

use serde_json::Value as Json;
use waypost_peernet::{Access, Announce, Error, Identity, Term, Value};

use crate::raw::Raw;
use crate::support::*;

fn load(name: &str) -> Json {
    let folder = std::env::var("WAYPOST_SHARED").expect("WAYPOST_SHARED names the folder of vectors");
    serde_json::from_slice(&std::fs::read(format!("{folder}/vectors/peernet/{name}.json")).unwrap()).unwrap()
}

fn cases(name: &str) -> Vec<Json> {
    let cases: Vec<Json> = serde_json::from_value(load(name)).unwrap();
    assert!(!cases.is_empty());
    cases
}

fn bytes(field: &Json) -> Vec<u8> {
    hex::decode(field.as_str().unwrap()).unwrap()
}

fn term(field: &Json) -> Term {
    Term::from_bytes(bytes(field)).unwrap()
}

#[test]
#[ignore = "run by make conformance"]
fn terms_are_written_as_otp_writes_them() {
    for case in cases("etf") {
        for spelling in ["otp25", "utf8_atoms"] {
            assert_eq!(term(&case[spelling]).to_bytes(), bytes(&case["utf8_atoms"]), "{}", case["name"]);
        }
        assert_eq!(json(&term(&case["otp25"]).to_json()), term(&case["utf8_atoms"]), "{}", case["name"]);
    }
}

#[test]
#[ignore = "run by make conformance"]
fn the_key_file_and_announcement_are_reproduced() {
    let vector = load("key_file_and_announce");
    let (file, announced) = (&vector["key_file"], &vector["announce"]);
    let identity = Identity::from_private_key(&bytes(&file["private"]).try_into().unwrap());
    assert_eq!(*identity.to_key_file(), bytes(&file["bytes"]));
    let key = Identity::from_key_file(&bytes(&file["bytes"])).unwrap().public_key();
    assert_eq!(key.to_string(), file["public"]);
    assert_eq!(key.fingerprint(), file["fingerprint"]);

    let key = announced["public"].as_str().unwrap().parse().unwrap();
    let announce = Announce { key, port: announced["tcp_port"].as_u64().unwrap() as u16 };
    assert_eq!(announce.to_bytes(), bytes(&announced["bytes"]));
    assert_eq!(Announce::parse(&bytes(&announced["bytes"])), Some(announce));
}

#[tokio::test]
#[ignore = "run by make conformance"]
async fn unusual_input_has_the_recorded_outcome() {
    let server = node();
    for case in cases("inputs") {
        let mut raw = Raw::connect(&server).await;
        let frame = raw.seal(&bytes(&case["plaintext"]));
        raw.write(&frame).await;
        let answer = raw.receive().await;
        if case["name"] == "atom_unknown_to_receiver" {
            // There is no atom table here to protect.
            assert!(answer.unwrap().to_json().contains("zq_never_seen"));
        } else {
            assert_eq!(
                answer,
                (case["outcome"] == "replied").then(|| term(&case["reply"])),
                "{}",
                case["name"]
            );
        }
    }
}

#[tokio::test]
#[ignore = "run by make conformance"]
async fn recorded_replies_are_given_and_understood() {
    let node = node();
    let soft_failure = |_, _| async { Term::tuple([atom("error"), atom("oops")]) };
    node.expose("softfail", Access::trusted(), soft_failure).unwrap();
    node.expose("locked", Access::only([]), |_, args| async { args }).unwrap();
    for case in cases("replies") {
        let name = case["name"].as_str().unwrap();
        let mut raw = Raw::connect(&node).await;
        raw.assert_answers_ping().await;
        // Rust has no throw, exit or Erlang stack trace to report.
        let crash = matches!(name, "handler_throws" | "handler_exits" | "handler_raises");
        if !crash {
            raw.send(&term(&case["call"])).await;
            assert_eq!(raw.receive().await.unwrap().to_bytes(), term(&case["reply"]).to_bytes(), "{name}");
        }

        let Value::Tuple(call) = term(&case["call"]).value() else { panic!("{name}") };
        let handle: String = call[2].deserialize().unwrap();
        let (result, ()) = tokio::join!(node.call(Raw::key(), &handle, "hi"), async {
            assert_eq!(raw.receive().await.unwrap().to_bytes(), term(&case["call"]).to_bytes(), "{name}");
            let frame = raw.seal(&bytes(&case["reply"]));
            raw.write(&frame).await;
        });
        match (name, result) {
            ("success", Ok(value)) => assert_eq!(value, "hi".into()),
            ("handler_returns_error", Ok(value)) => {
                assert_eq!(value.deserialize(), Ok(Err::<(), _>("oops".to_owned())))
            }
            ("unknown_handle", Err(Error::NoSuchHandle)) | ("forbidden", Err(Error::Forbidden)) => {}
            (_, Err(Error::HandlerCrash(_))) if crash => {}
            (_, other) => panic!("{name}: {other:?}"),
        }
    }
}
