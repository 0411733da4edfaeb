//! Each limit that no other file meets exactly, from both sides.

use serde_json::json;
use waypost_wolfpack::crypto::SecretKey;
use waypost_wolfpack::limits::{MAX_EVENT_BYTES, MAX_NAME_BYTES, MAX_PAIRINGS};
use waypost_wolfpack::wire::{Dialect, Request, Response, SentTab};
use waypost_wolfpack::{Envelope, Error, Event, PeerId, VectorClock};

use crate::support::{Fixture, authored, join_request, pair_with, pref};

/// An envelope of exactly this many bytes, with counter 1.
fn sized(bytes: usize) -> Result<Envelope, Error> {
    let small = authored("other", 1, &pref("k", 1));
    let padded = format!("{{{}{}", " ".repeat(bytes - small.json().len()), &small.json()[1..]);
    Envelope::parse_all(padded.as_bytes()).map(|mut envelopes| envelopes.remove(0))
}

async fn ask(device: &Fixture, request: Request) -> Response {
    let answer = device.handle_request(&PeerId::new("peer"), request.encode(Dialect::Spec)).await;
    Response::decode(&answer.unwrap()).unwrap()
}

/// A device that has paired with `peer` over the network.
async fn paired() -> Fixture {
    let device = Fixture::start().await;
    let request = join_request(device.pairing().initiate().await.unwrap(), "phone", &SecretKey::generate());
    let accept = async {
        while device.pairing().pending().await.unwrap().is_none() {
            tokio::task::yield_now().await;
        }
        device.pairing().accept(None).await.unwrap();
    };
    tokio::join!(ask(&device, Request::JoinPairing(request)), accept);
    device
}

#[test]
fn an_event_may_have_23_mib() {
    assert!(sized(MAX_EVENT_BYTES).is_ok());
    assert_eq!(sized(MAX_EVENT_BYTES + 1).unwrap_err().reason(), "too_large");
}

#[tokio::test]
async fn events_that_share_a_counter_are_forwarded_while_they_fit_one_event() {
    // A bracket stands before the first.
    for (second, left_out) in [(999, 0), (1000, 1)] {
        let device = paired().await;
        device.import(vec![sized(MAX_EVENT_BYTES - 1000).unwrap(), sized(second).unwrap()]).await.unwrap();
        assert!(matches!(
            ask(&device, Request::GetEvents(VectorClock::default())).await,
            Response::Events(_)
        ));
        assert_eq!((device.progress().events, device.drops("batch_too_large")), (2, left_out));
    }
}

#[tokio::test]
async fn a_device_has_256_pairings_with_ids_and_names_of_256_bytes() {
    let (device, longest) = (Fixture::start().await, "x".repeat(MAX_NAME_BYTES));
    let flow = device.pairing();
    for (id, name) in [(longest.clone() + "x", "n".into()), ("id".into(), longest.clone() + "x")] {
        let mut request = join_request(flow.initiate().await.unwrap(), &id, &SecretKey::generate());
        request.device.device_name = name;
        assert_eq!(flow.request(request).await.unwrap_err().reason(), "invalid");
    }
    for id in (1..MAX_PAIRINGS).map(|number| number.to_string()).chain([longest]) {
        pair_with(&device, &id, &SecretKey::generate()).await;
    }
    let request = join_request(flow.initiate().await.unwrap(), "one more", &SecretKey::generate());
    let (joined, _) = tokio::join!(biased; flow.request(request), flow.accept(None));
    assert_eq!((joined.unwrap_err().reason(), device.pairings().len()), ("exhausted", MAX_PAIRINGS));
}

#[tokio::test]
async fn a_sent_tab_may_have_16_kib_and_be_the_thousandth() {
    let (device, url) = (paired().await, "https://a.example");
    let to_device = device.info().device_id.clone();
    device.emit(vec![Event::TabSent { to_device, url: url.into(), title: None }; 999]).await.unwrap();
    let send = async |bytes: usize| {
        let mut tab = SentTab { url: url.into(), title: Some(String::new()), from_device: "phone".into() };
        tab.title = Some("x".repeat(bytes - json!(tab).to_string().len()));
        ask(&device, Request::SendTab(tab)).await == Response::TabReceived
    };
    assert_eq!([send(16_385).await, send(16_384).await, send(100).await], [false, true, false]);
    assert_eq!([device.drops("too_large"), device.drops("exhausted")], [1, 1]);
}
