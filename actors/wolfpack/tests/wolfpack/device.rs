//! A device's store, clocks and pairing actor.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;
use waypost_wolfpack::crypto::SecretKey;
use waypost_wolfpack::limits::{CODE_LIFETIME, MAX_CLOCK_DEVICES};
use waypost_wolfpack::{Change, Error, Event, Interrupted, JoinOutcome, PrefValue};

use crate::support::{Fixture, authored, join_request, pair_with, pref};

#[tokio::test]
async fn a_restart_keeps_identity_state_and_counter() {
    let device = Fixture::start().await;
    device.import(vec![authored("other", 5, &pref("theirs", 1))]).await.unwrap();
    device.emit([pref("ours", 1)]).await.unwrap();
    let before = (device.info().clone(), device.state().await.unwrap(), device.progress());

    let device = device.restart().await;
    assert_eq!((device.info().clone(), device.state().await.unwrap(), device.progress()), before);
    device.emit([pref("theirs", 2)]).await.unwrap();
    let id = &device.info().device_id;
    assert_eq!(
        json!([device.progress().clock, device.progress().frontier]),
        json!([{"other": 5, id: 2}, {id: 2}])
    );
    assert_eq!(device.state().await.unwrap().prefs["theirs"], PrefValue::Int(2));

    let with_other_key = Fixture::open(device.store.clone(), SecretKey::generate()).await;
    assert!(with_other_key.err().unwrap().to_string().contains("another device key"));
}

#[tokio::test]
async fn a_late_event_touches_as_many_keys_in_a_long_history_as_in_a_short_one() {
    let mut costs = Vec::new();
    for length in [10, 2000] {
        let device = Fixture::start().await;
        device.emit((0..length).map(|n| pref(&format!("key{}", n % (length / 2)), n))).await.unwrap();
        device.store.keys_touched.store(0, Relaxed);
        let late = vec![authored("late", 1, &pref("key1", -1)), authored("late", 2, &pref("new", -2))];
        assert_eq!(device.import(late).await, Ok(2));
        costs.push(device.store.keys_touched.load(Relaxed));
        assert_eq!(device.state().await.unwrap().prefs["key1"], PrefValue::Int(length / 2 + 1));
    }
    assert!(costs[0] == costs[1] && costs[0] <= 12, "{costs:?}");
}

#[tokio::test]
async fn what_could_not_be_stored_is_never_shown() {
    let device = Fixture::start().await;
    let mut changes = device.subscribe().await.unwrap();
    device.store.full.store(true, Relaxed);
    assert_eq!(device.emit([pref("lost", 1)]).await.unwrap_err().reason(), "storage");
    device.store.full.store(false, Relaxed);
    device.emit([pref("kept", 1)]).await.unwrap();
    assert_eq!(changes.next().await, Ok(Change::Pref("kept".into(), Some(PrefValue::Int(1)))));
    assert_eq!(device.progress().frontier.get(&device.info().device_id), 1);
}

#[tokio::test]
async fn own_events_are_checked_and_those_of_others_are_not() {
    let device = Fixture::start().await;
    let source = json!({"type": "Local", "original_path": "../../x"});
    for (counter, event) in (1..).zip([
        json!({"type": "ContainerAdded", "data": {"id": "1", "name": "n", "color": "mauve", "icon": "pet"}}),
        json!({"type": "ContainerUpdated", "data": {"id": "1", "icon": "boat"}}),
        json!({"type": "TabSent", "data": {"to_device": device.info().device_id, "url": "file:///etc/passwd"}}),
        json!({"type": "ExtensionInstalled", "data": {"id": "../x", "name": "n", "version": "1", "source": source, "xpi_data": "AAAA"}}),
    ]) {
        let event: Event = serde_json::from_value(event).unwrap();
        assert!(device.emit([pref("first", 1), event.clone()]).await.is_err(), "{event:?}");
        assert_eq!(device.import(vec![authored("other", counter, &event)]).await, Ok(1));
    }
    assert_eq!(device.progress().events, 4);
    assert_eq!(device.pending_tabs().await.unwrap().pop_first().unwrap().1.web_url(), None);
}

#[tokio::test]
async fn a_full_clock_refuses_more_devices_but_not_this_one() {
    let device = Fixture::start().await;
    let by = |number: usize| authored(&number.to_string(), 1, &pref("k", 1));
    device.import((1..MAX_CLOCK_DEVICES).map(by).collect()).await.unwrap();
    assert_eq!(device.import(vec![by(0)]).await.unwrap_err().reason(), "exhausted");
    device.emit([pref("k", 2)]).await.unwrap();
}

#[tokio::test]
async fn a_subscriber_hears_that_it_lagged_and_that_the_device_stopped() {
    let device = Fixture::start().await;
    let mut changes = device.subscribe().await.unwrap();
    device.emit([pref("k", 0)]).await.unwrap();
    let mut later = device.subscribe().await.unwrap();
    for value in 1..=1024 {
        device.emit([pref("k", value)]).await.unwrap();
    }
    assert!(later.next().await.is_ok());
    assert_eq!(changes.next().await, Err(Interrupted::Lagged));
    let mut changes = device.subscribe().await.unwrap();
    drop(device);
    assert_eq!(changes.next().await, Err(Interrupted::Stopped));
}

#[tokio::test]
async fn a_waiting_joiner_is_told_when_the_code_expires() {
    let device = Fixture::start().await;
    tokio::time::pause();
    let start = tokio::time::Instant::now();
    let request = join_request(device.pairing().initiate().await.unwrap(), "phone", &SecretKey::generate());
    assert_eq!(device.pairing().request(request).await, Ok(JoinOutcome::Expired));
    assert_eq!(start.elapsed().as_secs(), CODE_LIFETIME.as_secs());
}

#[tokio::test]
async fn pairing_again_replaces_and_pairing_with_oneself_is_refused() {
    let (device, new_key) = (Fixture::start().await, SecretKey::generate());
    pair_with(&device, "phone", &SecretKey::generate()).await;
    pair_with(&device, "phone", &new_key).await;
    pair_with(&device, "renamed", &new_key).await;
    let device = device.restart().await;
    assert_eq!(
        Vec::from_iter(device.pairings().into_iter().map(|pairing| pairing.device.device_id)),
        ["renamed"]
    );

    let twin = join_request(device.pairing().initiate().await.unwrap(), &device.info().device_id, &new_key);
    assert_eq!(device.pairing().request(twin).await.unwrap_err().reason(), "invalid");
    assert_eq!(device.unpair("phone").await, Err(Error::NotPaired));
}
