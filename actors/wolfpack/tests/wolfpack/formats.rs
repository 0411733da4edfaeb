//! Envelopes, messages, files and packages.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use proptest::prelude::*;
use serde_json::{Value, json};
use waypost_wolfpack::crypto::{Cipher, Layout, Nonce, PublicKey, Sealed, SecretKey};
use waypost_wolfpack::limits::{MAX_CLOCK_DEVICES, MAX_XPI_BYTES};
use waypost_wolfpack::wire::{Dialect, EncryptedEvent, Request, Response};
use waypost_wolfpack::{Causality, Envelope, Error, VectorClock, xpi};

use crate::support::{authored, pref};

fn clock(counters: Value) -> VectorClock {
    serde_json::from_value(counters).unwrap()
}

fn envelope_with(field: &str, value: Value) -> Result<Envelope, Error> {
    let mut envelope = json!(authored("a", 1, &pref("k", 1)));
    envelope[field] = value;
    Ok(Envelope::parse_all(envelope.to_string().as_bytes())?.remove(0))
}

fn sealed(cipher: Cipher) -> (Sealed, SecretKey) {
    let (sender, recipient) = (SecretKey::generate(), SecretKey::generate());
    let (secret, plaintext) = (sender.agree(&recipient.public()).unwrap(), authored("a", 1, &pref("k", 1)));
    (
        Sealed::seal(&secret, sender.public(), Nonce::derive(cipher, "a", 1), plaintext.json().as_bytes()),
        recipient,
    )
}

#[test]
fn clocks_compare_four_ways_and_never_wrap() {
    let base = clock(json!({"a": 2, "b": 1}));
    assert_eq!(base.compare(&clock(json!({"a": 2, "b": 1, "c": 0}))), Causality::Equal);
    assert_eq!(base.compare(&clock(json!({"a": 3, "b": 1}))), Causality::Before);
    assert_eq!(base.compare(&clock(json!({"b": 1}))), Causality::After);
    assert_eq!(base.compare(&clock(json!({"c": 1}))), Causality::Concurrent);
    assert_eq!(clock(json!({"a": u64::MAX})).increment("a").unwrap_err().reason(), "exhausted");
    let crowd = Value::from_iter((0..=MAX_CLOCK_DEVICES).map(|device| (device.to_string(), 1)));
    assert!(serde_json::from_value::<VectorClock>(crowd).is_err());
}

#[test]
fn a_new_envelope_has_a_v7_id_and_three_decimals() {
    let envelope =
        Envelope::new("a", clock(json!({"a": 1})), UNIX_EPOCH + Duration::from_secs(60), &pref("k", 1))
            .unwrap();
    assert_eq!(envelope.id().get_version_num(), 7);
    assert_eq!(json!(envelope)["timestamp"], "1970-01-01T00:01:00.000Z");
    assert_eq!(json!(envelope)["event"], json!({"type": "PrefSet", "data": {"key": "k", "value": 1}}));
}

#[test]
fn timestamps_compare_as_instants() {
    let at = |timestamp: &str| envelope_with("timestamp", json!(timestamp)).unwrap();
    assert!(at("2025-01-01T12:00:00+02:00").total_cmp(&at("2025-01-01T10:00:00.000000001Z")).is_lt());
}

#[test]
fn an_event_that_cannot_be_applied_is_kept_but_a_broken_envelope_is_refused() {
    for value in [json!(1.5), json!(null), json!(u64::MAX)] {
        let event = json!({"type": "PrefSet", "data": {"key": "k", "value": value}});
        let kept = envelope_with("event", event.clone()).unwrap();
        assert_eq!((kept.event(), &json!(kept)["event"]), (None, &event));
    }
    for (field, value) in [
        ("clock", json!({"b": 1})),
        ("clock", json!({"a": -1})),
        ("timestamp", json!("noon")),
        ("id", json!("7")),
    ] {
        assert_eq!(envelope_with(field, value).unwrap_err().reason(), "plaintext", "{field}");
    }
}

#[test]
fn no_damaged_or_shortened_file_opens() {
    for cipher in [Cipher::AesGcm, Cipher::XChaCha] {
        for layout in [Layout::Spec, Layout::Reference] {
            let (sealed, recipient) = sealed(cipher);
            let open = |file: &[u8]| {
                let read = Sealed::from_file(file)?;
                read.open(&recipient.agree(&read.sender())?)
            };
            let file = sealed.to_file(layout);
            assert_eq!(open(&file).unwrap()[0].event(), Some(&pref("k", 1)));
            for position in 0..file.len() {
                let mut damaged = file.clone();
                damaged[position] ^= 1;
                assert!(open(&damaged).is_err() && open(&file[..position]).is_err(), "byte {position}");
            }
        }
    }
}

#[test]
fn a_public_key_must_be_hex_and_of_high_order() {
    assert_eq!("00".repeat(32).parse::<PublicKey>(), Err(Error::LowOrderKey));
    assert_eq!("é".repeat(32).parse::<PublicKey>().unwrap_err().reason(), "invalid");
}

#[test]
fn the_dialect_is_recognised_even_when_the_request_is_not() {
    for (message, dialect, valid) in [
        (r#" "GetClock" "#, Some(Dialect::Reference), true),
        (r#"{"GetClock": null}"#, Some(Dialect::Reference), true),
        (r#"{"GetClock":{}}"#, Some(Dialect::Reference), false),
        (r#"{"SendTab":{"url":"u","from_device":"d","new":1}}"#, Some(Dialect::Reference), true),
        (r#"{"later":[],"type":"GetClock"}"#, Some(Dialect::Spec), true),
        (r#"{"type":"GetEvents"}"#, Some(Dialect::Spec), false),
        (r#"{"type":7}"#, Some(Dialect::Spec), false),
        (r#""GetClock" "GetClock""#, None, false),
        ("{}", None, false),
    ] {
        let (detected, request) = Request::decode(message.as_bytes());
        assert_eq!((detected, request.is_ok()), (dialect, valid), "{message}");
    }
}

#[test]
fn a_package_round_trips_and_a_bomb_is_refused() {
    assert_eq!(xpi::decompress(&xpi::compress(b"PK package").unwrap()).unwrap(), b"PK package");
    let zeros = |len: usize, window_log| {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(window_log).unwrap();
        encoder.write_all(&vec![0; len]).unwrap();
        xpi::decompress(&BASE64_STANDARD.encode(encoder.finish().unwrap())).map(|package| package.len())
    };
    assert_eq!(zeros(MAX_XPI_BYTES, 23), Ok(MAX_XPI_BYTES));
    assert_eq!(zeros(MAX_XPI_BYTES + 1, 23).unwrap_err().reason(), "too_large");
    assert!(zeros(1 << 20, 24).unwrap_err().to_string().contains("memory"));
}

proptest! {
    #[test]
    fn no_edit_of_a_message_panics_and_what_decodes_encodes_again(
        edits in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"\"{}[],:019Aa= \xff"[..])), 0..4),
        dialect in prop::sample::select(&[Dialect::Spec, Dialect::Reference][..]),
    ) {
        let event = EncryptedEvent::new(sealed(Cipher::XChaCha).0, &authored("a", 1, &pref("k", 1)));
        let mut message = Response::Events(vec![event]).encode(dialect);
        for (position, byte) in &edits {
            *position.get_mut(&mut message) = *byte;
        }
        match Response::decode(&message) {
            Ok(response) => prop_assert_eq!(Response::decode(&response.encode(dialect)), Ok(response)),
            Err(_) => prop_assert!(!edits.is_empty()),
        }
    }
}
