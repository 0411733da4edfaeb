//! The shared test vectors, from the folder that `WAYPOST_SHARED` names.

use std::cmp::Ordering;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use waypost_wolfpack::crypto::{Cipher, Layout, Nonce, PublicKey, Sealed, SecretKey, SharedSecret};
use waypost_wolfpack::wire::{Dialect, EncryptedEvent, Request, Response};
use waypost_wolfpack::{Envelope, Error, Event, PeerId, State, VectorClock, xpi};

use crate::support::{Fixture, pair_with};

fn load(name: &str) -> Value {
    let shared = std::env::var_os("WAYPOST_SHARED").expect("WAYPOST_SHARED must name the shared folder");
    serde_json::from_slice(&std::fs::read(Path::new(&shared).join("vectors/wolfpack").join(name)).unwrap())
        .unwrap()
}

fn cases(list: &Value) -> &[Value] {
    list.as_array().filter(|cases| !cases.is_empty()).expect("a list of cases")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn typed<T: DeserializeOwned>(value: &Value) -> T {
    serde_json::from_value(value.clone()).unwrap()
}

fn key(device: &Value) -> SecretKey {
    text(&load("secrets.json")["devices"][text(device)]["private_key"]).parse().unwrap()
}

fn secret(a: &Value, b: &Value) -> SharedSecret {
    key(a).agree(&key(b).public()).unwrap()
}

fn envelopes(list: &Value) -> Vec<Envelope> {
    Envelope::parse_all(list.to_string().as_bytes()).unwrap()
}

/// Fills in what a case about clocks leaves out.
fn completed(partial: &Value) -> Envelope {
    let id = uuid::Uuid::from_bytes(rand::random());
    let mut envelope = json!({"id": id, "timestamp": "2024-01-01T00:00:00Z", "event": {}});
    envelope.as_object_mut().unwrap().extend(partial.as_object().unwrap().clone());
    envelopes(&envelope).remove(0)
}

#[test]
#[ignore = "run by make conformance"]
fn nonces() {
    for case in cases(&load("nonces.json")["cases"]) {
        let (device, counter) = (text(&case["device_id"]), typed(&case["counter"]));
        for (field, nonce) in [
            ("aes_gcm", Nonce::derive(Cipher::AesGcm, device, counter)),
            ("xchacha", Nonce::derive(Cipher::XChaCha, device, counter)),
            ("xchacha_reference", Nonce::derive_like_reference(Cipher::XChaCha, device, counter)),
        ] {
            assert_eq!(hex::encode(nonce.as_bytes()), case[field], "{case}");
        }
    }
}

#[test]
#[ignore = "run by make conformance"]
fn secrets() {
    let vectors = load("secrets.json");
    let devices = vectors["devices"].as_object().unwrap();
    for (device, keys) in devices {
        assert_eq!(key(&json!(device)).public().to_string(), keys["public_key"]);
    }
    for case in cases(&vectors["pairs"]) {
        assert_eq!(hex::encode(secret(&case["a"], &case["b"]).as_bytes()), case["secret"]);
        assert_eq!(hex::encode(secret(&case["b"], &case["a"]).as_bytes()), case["secret"]);
    }
    for case in cases(&vectors["alone"]) {
        assert_eq!(hex::encode(secret(&case["device"], &case["device"]).as_bytes()), case["secret"]);
    }
    for case in cases(&vectors["xor_of_all_peers"]) {
        let mut combined = [0; 32];
        for peer in devices.keys().filter(|peer| case["device"] != **peer) {
            combined
                .iter_mut()
                .zip(secret(&case["device"], &json!(peer)).as_bytes())
                .for_each(|(sum, byte)| *sum ^= byte);
        }
        assert_eq!(hex::encode(combined), case["secret"]);
    }
    for low in cases(&vectors["low_order_public_keys"]) {
        assert_eq!(text(low).parse::<PublicKey>(), Err(Error::LowOrderKey));
    }
}

#[tokio::test]
#[ignore = "run by make conformance"]
async fn clocks() {
    let vectors = load("clocks.json");
    for case in cases(&vectors["increment"]) {
        let mut clock: VectorClock = typed(&case["clock"]);
        clock.increment(text(&case["device"])).unwrap();
        assert_eq!(json!(clock), case["result"]);
    }
    for case in cases(&vectors["pairs"]) {
        let (mut a, b): (VectorClock, VectorClock) = (typed(&case["a"]), typed(&case["b"]));
        assert_eq!(format!("{:?}", a.compare(&b)).to_lowercase(), case["compare"], "{case}");
        a.merge(&b);
        assert_eq!(a, typed(&case["merge"]), "{case}");
    }
    for case in cases(&vectors["order"]) {
        assert_eq!(
            completed(&case["earlier"]).total_cmp(&completed(&case["later"])),
            Ordering::Less,
            "{case}"
        );
    }
    for case in cases(&vectors["frontier"]) {
        let device = Fixture::start().await;
        device.import(cases(&case["held"]).iter().map(completed).collect()).await.unwrap();
        let progress = device.progress();
        assert_eq!(
            json!([progress.clock, progress.frontier]),
            json!([case["merged"], case["frontier"]]),
            "{case}"
        );
    }
}

#[test]
#[ignore = "run by make conformance"]
fn event_files_open_and_are_written_byte_for_byte() {
    let vectors = load("event-files.json");
    for case in cases(&vectors["files"]) {
        let (file, secret) =
            (hex::decode(text(&case["file"])).unwrap(), secret(&case["recipient"], &case["sender"]));
        let sealed = Sealed::from_file(&file).unwrap();
        assert_eq!(
            json!(sealed.open(&secret).unwrap()),
            vectors["batches"][text(&case["batch"])],
            "{}",
            case["name"]
        );
        let plaintext = sealed.decrypt(&secret).unwrap();
        assert_eq!(hex::encode(Sha256::digest(&plaintext)), case["plaintext_sha256"]);
        assert_eq!(hex::encode(sealed.nonce().as_bytes()), case["nonce"]);

        let (cipher, counter) = (typed::<u8>(&case["cipher"]).try_into().unwrap(), typed(&case["counter"]));
        let (layout, derived) = match text(&case["layout"]) {
            "spec" => (Layout::Spec, Nonce::derive(cipher, text(&case["sender"]), counter)),
            _ => (Layout::Reference, Nonce::derive_like_reference(cipher, text(&case["sender"]), counter)),
        };
        assert_eq!(derived == sealed.nonce(), case["nonce_is_derived"]);
        assert_eq!(
            Sealed::seal(&secret, key(&case["sender"]).public(), sealed.nonce(), &plaintext).to_file(layout),
            file
        );
    }
}

#[test]
#[ignore = "run by make conformance"]
fn every_type_gives_its_state_and_packages() {
    let vectors = load("event-files.json");
    let batch = envelopes(&vectors["batches"]["every_type"]);
    for (observer, state) in vectors["state_of_every_type"].as_object().unwrap() {
        assert_eq!(json!(State::replay(&batch, observer)), *state);
    }
    for case in cases(&vectors["xpi"]) {
        let package = batch.iter().find_map(|envelope| match envelope.event()? {
            Event::ExtensionInstalled { id, xpi_data, .. } if case["id"] == *id => {
                Some(xpi::decompress(xpi_data).unwrap())
            }
            _ => None,
        });
        let package = package.unwrap();
        assert_eq!(
            json!([package.len(), hex::encode(Sha256::digest(&package))]),
            json!([case["size"], case["sha256"]])
        );
    }
}

#[tokio::test]
#[ignore = "run by make conformance"]
async fn invalid_files_are_refused_by_a_paired_device() {
    let (vectors, secrets) = (load("event-files.json"), load("secrets.json"));
    for case in cases(&vectors["invalid"]) {
        let device = Fixture::with_key(key(&case["recipient"])).await;
        for id in secrets["devices"].as_object().unwrap().keys().filter(|id| case["recipient"] != **id) {
            pair_with(&device, id, &key(&json!(id))).await;
        }
        let sealed = match Sealed::from_file(&hex::decode(text(&case["file"])).unwrap()) {
            Ok(sealed) => sealed,
            Err(error) => {
                assert_eq!(error.reason(), case["reason"], "{}", case["name"]);
                continue;
            }
        };
        let hint = completed(&json!({"device": "a", "clock": {"a": 1}}));
        let push = Request::PushEvents(vec![EncryptedEvent::new(sealed, &hint)]).encode(Dialect::Spec);
        let answer = device.handle_request(&PeerId::new("peer"), push).await.unwrap();
        assert!(matches!(Response::decode(&answer), Ok(Response::Error(_))), "{}", case["name"]);
        assert_eq!(
            (device.drops(text(&case["reason"])), device.progress().events),
            (1, 0),
            "{}",
            case["name"]
        );
    }
}

#[test]
#[ignore = "run by make conformance"]
fn messages() {
    let batches = &load("event-files.json")["batches"];
    for case in cases(&load("messages.json")["messages"]) {
        for (field, dialect) in [("spec", Dialect::Spec), ("reference", Dialect::Reference)] {
            let Some(message) = case[field].as_str() else { continue };
            let (encoded, events) = if case["kind"] == "request" {
                let (detected, request) = Request::decode(message.as_bytes());
                assert_eq!(detected, Some(dialect));
                let request = request.unwrap();
                (
                    request.encode(dialect),
                    if let Request::PushEvents(events) = request { events } else { vec![] },
                )
            } else {
                let response = Response::decode(message.as_bytes()).unwrap();
                (
                    response.encode(dialect),
                    if let Response::Events(events) = response { events } else { vec![] },
                )
            };
            assert_eq!(serde_json::from_slice::<Value>(&encoded).unwrap(), message.parse::<Value>().unwrap());
            if let Some(batch) = case["batch"].as_str() {
                let opened = events[0].sealed().open(&secret(&case["recipient"], &case["sender"])).unwrap();
                assert_eq!(json!(opened), batches[batch]);
                let rebuilt = EncryptedEvent::new(events[0].sealed().clone(), opened.last().unwrap());
                assert!(dialect == Dialect::Spec || rebuilt == events[0]);
            }
        }
    }
}

#[tokio::test]
#[ignore = "run by make conformance"]
async fn histories() {
    for history in cases(&load("histories.json")["histories"]) {
        let mut sorted = envelopes(&history["events"]);
        sorted.sort_by(Envelope::total_cmp);
        assert_eq!(json!(Vec::from_iter(sorted.iter().map(Envelope::id))), history["order"]);
        let unknown = sorted.iter().filter(|envelope| envelope.event().is_none()).map(Envelope::id);
        assert_eq!(json!(Vec::from_iter(unknown)), history["unknown_ids"]);

        for (observer, state) in history["state"].as_object().unwrap() {
            assert_eq!(
                json!(State::replay(&envelopes(&history["events"]), observer)),
                *state,
                "{}",
                history["name"]
            );

            // A stored device picks its own id, so the observer's tabs are readdressed to that.
            let device = Fixture::start().await;
            let to = |id: &str| format!(r#""to_device":"{id}""#);
            let listed = history["events"].to_string().replace(&to(observer), &to(&device.info().device_id));
            let listed = Envelope::parse_all(listed.as_bytes()).unwrap();
            for envelope in listed.iter().chain(listed.iter().rev()) {
                device.import(vec![envelope.clone()]).await.unwrap();
            }
            assert_eq!(json!(device.state().await.unwrap()), *state, "{}", history["name"]);
            assert_eq!(json!(device.progress().clock), history["clock"]);
        }
    }
}
