//! Wolfpack's events, event files and sync messages.

use std::time::UNIX_EPOCH;

use serde_json::{Value, json};
use waypost_wolfpack::crypto::{Cipher, Layout, Nonce, Sealed, SecretKey};
use waypost_wolfpack::wire::{Dialect, EncryptedEvent, Request, Response, SentTab};
use waypost_wolfpack::{Envelope, Event, State, VectorClock, xpi};

use crate::target::Target;

pub(crate) const EVENTS: Target = Target { name: "wolfpack-events", seeds: event_seeds, check: check_events };
pub(crate) const WIRE: Target = Target { name: "wolfpack-wire", seeds: wire_seeds, check: check_wire };

/// A file that opens must be unchanged, and the order of events must not matter.
fn check_events(input: &[u8]) {
    if let Ok(file) = Sealed::from_file(input)
        && let Ok(plaintext) =
            SecretKey::from([2; 32]).agree(&file.sender()).and_then(|key| file.decrypt(&key))
    {
        assert_eq!(plaintext, PLAINTEXT);
    }
    let Ok(mut envelopes) = Envelope::parse_all(input) else { return };
    for envelope in &envelopes {
        if let Some(Event::ExtensionInstalled { xpi_data, .. }) = envelope.event() {
            let _ = xpi::decompress(xpi_data);
        }
    }
    // Of two events with one id, the first to arrive is kept.
    envelopes.sort_by_key(Envelope::id);
    envelopes.dedup_by_key(|envelope| envelope.id());
    let state = State::replay(&envelopes, "a");
    envelopes.reverse();
    assert_eq!(State::replay(&envelopes, "a"), state);
}

/// What decodes must come back the same in its own dialect.
fn check_wire(input: &[u8]) {
    if let (Some(dialect), Ok(request)) = Request::decode(input) {
        let written = request.encode(dialect);
        assert_eq!(Request::decode(&written).1.map(|again| again.encode(dialect)), Ok(written));
    }
    if let Ok(response) = Response::decode(input) {
        let written = response.encode(Dialect::Spec);
        assert_eq!(Response::decode(&written).map(|again| again.encode(Dialect::Spec)), Ok(written));
    }
}

pub(crate) fn history() -> Vec<Envelope> {
    let data = json!({
        "id": "x", "name": "n", "url": "https://a.example", "version": "1", "color": "red", "icon": "cart",
        "source": { "type": "Amo", "amo_slug": "s" }, "xpi_data": xpi::compress(b"PK").expect("a small package"),
        "protocol": "mailto", "handler": "h", "key": "k", "value": 1, "to_device": "a",
        "event_id": "01900000-0000-7000-8000-000000000000",
    });
    let kinds = "ExtensionAdded ExtensionInstalled ExtensionRemoved ExtensionUninstalled ContainerAdded \
        ContainerUpdated ContainerRemoved HandlerSet HandlerRemoved SearchEngineAdded SearchEngineDefault \
        SearchEngineRemoved PrefSet PrefRemoved TabSent TabReceived";
    let envelope = |(kind, counter): (&str, u64)| {
        let event = serde_json::from_value(json!({ "type": kind, "data": data })).expect("a valid event");
        let (device, mut clock) = (["a", "b"][counter as usize % 2], VectorClock::default());
        clock.raise(device, counter);
        Envelope::new(device, clock, UNIX_EPOCH, &event).expect("a valid envelope")
    };
    kinds.split(' ').zip(1..).map(envelope).collect()
}

fn sealed(cipher: Cipher) -> Sealed {
    let (sender, recipient) = (SecretKey::from([1; 32]), SecretKey::from([2; 32]));
    let secret = sender.agree(&recipient.public()).expect("a strong key");
    Sealed::seal(&secret, sender.public(), Nonce::derive(cipher, "a", 1), PLAINTEXT)
}

fn event_seeds() -> Vec<Vec<u8>> {
    let files =
        [sealed(Cipher::AesGcm).to_file(Layout::Spec), sealed(Cipher::XChaCha).to_file(Layout::Reference)];
    let array = |envelopes: &[Envelope]| Value::to_string(&json!(envelopes)).into_bytes();
    history().chunks(4).map(array).chain(files).collect()
}

fn wire_seeds() -> Vec<Vec<u8>> {
    let last = history().remove(0);
    let events = vec![EncryptedEvent::new(sealed(Cipher::XChaCha), &last)];
    let tab = SentTab { url: "https://a.example".into(), title: None, from_device: "a".into() };
    let requests = [
        Request::GetClock,
        Request::GetEvents(last.clock().clone()),
        Request::PushEvents(events.clone()),
        Request::SendTab(tab),
    ];
    let responses =
        [Response::Events(events), Response::Ack(1), Response::TabReceived, Response::Error("no".into())];
    let both = |dialect| {
        let asked = requests.iter().map(move |request| request.encode(dialect));
        asked.chain(responses.iter().map(move |response| response.encode(dialect)))
    };
    [Dialect::Spec, Dialect::Reference].into_iter().flat_map(both).collect()
}

const PLAINTEXT: &[u8] = b"[]";
