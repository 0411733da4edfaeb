//! Any delivery of a history gives the state that applying it in order does.

use std::collections::BTreeSet;

use futures::FutureExt;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::{Value, json};
use waypost_wolfpack::{Envelope, State, VectorClock};

use crate::support::Fixture;

/// One event in the making. The ranges are narrow so that keys, sums and timestamps collide.
#[derive(Clone, Debug)]
struct Step {
    device: usize,
    /// The device that it hears from first, which may be itself.
    syncs_with: usize,
    shares_counter: bool,
    second: u8,
    kind: u8,
    key: u8,
    choice: u8,
    earlier: Index,
}

fn step() -> impl Strategy<Value = Step> {
    (0..3_usize, 0..3_usize, prop::bool::weighted(0.1), 0..3_u8, 0..18_u8, 0..2_u8, 0..8_u8, any::<Index>())
        .prop_map(|(device, syncs_with, shares_counter, second, kind, key, choice, earlier)| Step {
            device,
            syncs_with,
            shares_counter,
            second,
            kind,
            key,
            choice,
            earlier,
        })
}

/// Batches of positions in the history, with repeats and omissions.
fn delivery() -> impl Strategy<Value = Vec<Vec<Index>>> {
    prop::collection::vec(prop::collection::vec(any::<Index>(), 1..12), 0..10)
}

fn id(number: usize) -> String {
    // Scrambled, so that ids do not follow the order of making.
    uuid::Uuid::from_u128(number as u128 * 7919 % 257).to_string()
}

fn history(steps: &[Step], observer: &str) -> Vec<Value> {
    let mut clocks: [VectorClock; 3] = Default::default();
    let mut make = |number: usize, step: &Step| {
        let (device, heard) = (["a", "b", "c"][step.device], clocks[step.syncs_with].clone());
        let clock = &mut clocks[step.device];
        if !step.shares_counter || clock.get(device) == 0 {
            clock.merge(&heard);
            clock.increment(device).unwrap();
        }
        let timestamp = format!("2025-01-01T00:00:0{}.000Z", step.second);
        let event = event(step, number, observer);
        json!({"id": id(number), "timestamp": timestamp, "device": device, "clock": clock, "event": event})
    };
    steps.iter().enumerate().map(|(number, step)| make(number, step)).collect()
}

fn event(step: &Step, number: usize, observer: &str) -> Value {
    let (key, text) = (format!("k{}", step.key), format!("v{number}"));
    let maybe = |bit: u8| (step.choice & bit != 0).then_some(&text);
    let source = json!({"type": "Amo", "amo_slug": text});
    let (kind, data) = match step.kind {
        0 => ("ExtensionAdded", json!({"id": key, "name": text, "url": maybe(1)})),
        1 => ("ExtensionRemoved", json!({"id": key})),
        2 => {
            // Long enough to be stored in pieces.
            let xpi_data = text.repeat(if step.choice == 0 { 10_000 } else { 1 });
            (
                "ExtensionInstalled",
                json!({"id": key, "name": text, "version": text, "source": source, "xpi_data": xpi_data}),
            )
        }
        3 => ("ExtensionUninstalled", json!({"id": key})),
        4 => ("ContainerAdded", json!({"id": key, "name": text, "color": text, "icon": text})),
        5 => ("ContainerRemoved", json!({"id": key})),
        6 | 7 => {
            ("ContainerUpdated", json!({"id": key, "name": maybe(1), "color": maybe(2), "icon": maybe(4)}))
        }
        8 => ("HandlerSet", json!({"protocol": key, "handler": text})),
        9 => ("HandlerRemoved", json!({"protocol": key})),
        10 => ("SearchEngineAdded", json!({"id": key, "name": text, "url": text})),
        11 => ("SearchEngineRemoved", json!({"id": key})),
        12 => ("SearchEngineDefault", json!({"id": key})),
        13 => ("PrefSet", json!({"key": key.repeat(200), "value": number})),
        14 => ("PrefRemoved", json!({"key": key.repeat(200)})),
        15 => (
            "TabSent",
            json!({"to_device": if step.choice < 6 { observer } else { "b" }, "url": text, "title": maybe(1)}),
        ),
        16 => ("TabReceived", json!({"event_id": id(step.earlier.index(number + 3))})),
        _ => ("BookmarkAdded", json!({"id": key})),
    };
    json!({"type": kind, "data": data})
}

/// The rules as they are written: sort, then apply one event after another.
fn apply_in_order(mut history: Vec<&Value>, observer: &str) -> Value {
    history.sort_by_key(|envelope| {
        let sum: u64 = envelope["clock"].as_object().unwrap().values().filter_map(Value::as_u64).sum();
        (sum, ["timestamp", "device", "id"].map(|field| envelope[field].to_string()))
    });
    let mut state = json!(State::default());
    for envelope in history {
        let data = &envelope["event"]["data"];
        let key = ["id", "protocol", "key", "event_id"]
            .iter()
            .find_map(|field| data[field].as_str())
            .unwrap_or_default();
        let pick =
            |fields: &[&str]| Value::from_iter(fields.iter().map(|field| (*field, data[field].clone())));
        let mut remove = |tables: &[&str]| {
            tables.iter().for_each(|table| drop(state[table].as_object_mut().unwrap().remove(key)))
        };
        match envelope["event"]["type"].as_str().unwrap() {
            "ExtensionRemoved" => remove(&["extensions"]),
            "ExtensionUninstalled" => remove(&["extensions", "extension_xpi"]),
            "ContainerRemoved" => remove(&["containers"]),
            "HandlerRemoved" => remove(&["handlers"]),
            "SearchEngineRemoved" => remove(&["search_engines"]),
            "PrefRemoved" => remove(&["prefs"]),
            "TabReceived" => remove(&["pending_tabs"]),
            "ExtensionAdded" => state["extensions"][key] = pick(&["name", "url"]),
            "ExtensionInstalled" => {
                state["extensions"][key] = pick(&["name", "url"]);
                state["extension_xpi"][key] = pick(&["version", "source", "xpi_data"]);
            }
            "ContainerAdded" => state["containers"][key] = pick(&["name", "color", "icon"]),
            "ContainerUpdated" if state["containers"].get(key).is_some() => {
                for field in ["name", "color", "icon"].into_iter().filter(|field| !data[field].is_null()) {
                    state["containers"][key][field] = data[field].clone();
                }
            }
            "HandlerSet" => state["handlers"][key] = data["handler"].clone(),
            "SearchEngineAdded" => {
                state["search_engines"][key] =
                    json!({"name": data["name"], "url": data["url"], "is_default": false});
            }
            "SearchEngineDefault" => {
                for (id, engine) in state["search_engines"].as_object_mut().unwrap() {
                    engine["is_default"] = json!(id == key);
                }
            }
            "PrefSet" => state["prefs"][key] = data["value"].clone(),
            "TabSent" if data["to_device"] == observer => {
                let tab =
                    json!({"url": data["url"], "title": data["title"], "from_device": envelope["device"]});
                state["pending_tabs"][envelope["id"].as_str().unwrap()] = tab;
            }
            _ => {}
        }
    }
    state
}

fn parse(history: &[Value], positions: &[usize]) -> Vec<Envelope> {
    let chosen = Vec::from_iter(positions.iter().map(|position| &history[*position]));
    Envelope::parse_all(json!(chosen).to_string().as_bytes()).unwrap()
}

async fn check_stored(steps: &[Step], delivery: &[Vec<Index>]) {
    let device = Fixture::start().await;
    let observer = &device.info().device_id;
    let history = history(steps, observer);
    let (mut changes, mut mirror) = (device.subscribe().await.unwrap(), State::default());
    let batches = delivery.iter().map(|batch| batch.iter().map(|index| index.index(history.len())).collect());
    let mut held = BTreeSet::new();
    for batch in batches.chain([Vec::from_iter((0..history.len()).rev())]) {
        device.import(parse(&history, &batch)).await.unwrap();
        held.extend(batch);
        let held = Vec::from_iter(held.iter().map(|position| &history[*position]));

        let state = device.state().await.unwrap();
        assert_eq!(json!(state), apply_in_order(held.clone(), observer));
        mirror.extend(std::iter::from_fn(|| tokio::task::unconstrained(changes.next()).now_or_never()?.ok()));
        assert_eq!(mirror, state);

        let progress = device.progress();
        assert_eq!(progress.events, held.len() as u64);
        for author in ["a", "b", "c"] {
            let holds = |counter: &u64| {
                held.iter().any(|event| event["device"] == author && event["clock"][author] == *counter)
            };
            assert_eq!(progress.frontier.get(author), (1..).take_while(holds).count() as u64);
        }
    }
}

proptest! {
    #[test]
    fn replay_ignores_order_and_duplicates(steps in prop::collection::vec(step(), 1..80), extra in delivery()) {
        let history = history(&steps, "me");
        let mut positions = Vec::from_iter(extra.iter().flatten().map(|index| index.index(history.len())));
        positions.extend(0..history.len());
        let replayed = State::replay(&parse(&history, &positions), "me");
        prop_assert_eq!(json!(replayed), apply_in_order(history.iter().collect(), "me"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn the_store_agrees_after_every_batch(steps in prop::collection::vec(step(), 1..60), delivery in delivery()) {
        let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        tokio.block_on(check_stored(&steps, &delivery));
    }
}
