//! What a Lifeline endpoint reads: messages, cards, envelopes, chunks and key backups.

use std::sync::{Arc, OnceLock};

use waypost_lifeline::{
    Address, Card, ChunkSize, DEFAULT_TTL, Endpoint, EndpointOptions, Identity, Message, Payload,
    Reassembler, fuzz, pasted,
};
use waypost_runtime::store::{Kv, MemoryStore};
use waypost_runtime::{Env, Runtime};

use crate::target::{Target, block_on, seeds};

pub(crate) const MESSAGES: Target = Target {
    name: "lifeline-endpoint",
    seeds: || {
        let Samples { direct, group, onboarding } = samples();
        let payload =
            r#"{"type":"need_help","content":"x","urgency":"high","people":2,"location":{"lat":1,"lng":2}}"#;
        seeds([direct.as_json(), group.as_json(), onboarding, &person(1).card("Ann").to_json(), payload])
    },
    check: check_endpoint,
};

pub(crate) const CHUNKS: Target = Target {
    name: "lifeline-chunks",
    seeds: || seeds([200, 400].map(|size| chunks(&samples().direct, size).join("\n"))),
    check: check_chunks,
};

pub(crate) const BACKUPS: Target = Target {
    name: "lifeline-backups",
    seeds: || seeds(fuzz::backup_seeds()),
    check: |input| fuzz::check_backup(&String::from_utf8_lossy(input)),
};

pub(crate) const NOW: u64 = 1_800_000_000_000;
const CONTENT: &str = "the bridge is open";

/// From the first person to the second.
pub(crate) struct Samples {
    pub(crate) direct: Message,
    pub(crate) group: Message,
    onboarding: String,
}

pub(crate) fn samples() -> &'static Samples {
    static SAMPLES: OnceLock<Samples> = OnceLock::new();
    let make = async |sender: Endpoint| {
        let (reader, payload) = (person(2), Payload::text(CONTENT)?);
        sender.add_contact(reader.card("Bo")).await?;
        let id = sender.create_group("crew", vec![reader.fingerprint()]).await?.group.id;
        Ok::<_, waypost_lifeline::Error>(Samples {
            onboarding: sender.onboarding_envelope(id).await?,
            direct: sender.seal(Address::Person(reader.box_key()), payload.clone(), DEFAULT_TTL).await?,
            group: sender.seal(Address::Group(id), payload, DEFAULT_TTL).await?,
        })
    };
    SAMPLES.get_or_init(|| with_endpoint(1, make).expect("valid samples"))
}

fn person(number: u8) -> Identity {
    Identity::from_secrets(&[number; 32], &[number; 32])
}

fn with_endpoint<T>(number: u8, work: impl AsyncFnOnce(Endpoint) -> T) -> T {
    block_on(async {
        let store = Arc::new(MemoryStore::default());
        let runtime = Runtime::builder().workers(0).env(Env::simulated(NOW)).start(store.clone());
        let (runtime, kv) = (runtime.expect("a runtime without threads"), Kv::new(store, "fuzz"));
        let outcome = work(Endpoint::start(&runtime, kv, person(number), EndpointOptions::default())).await;
        runtime.shutdown().await;
        outcome
    })
}

/// Without the sender's key, nothing but the sample's own words may open.
fn check_endpoint(input: &[u8]) {
    let (text, samples) = (String::from_utf8_lossy(input), samples());
    if let Ok(card) = Card::parse(&text) {
        assert_eq!(Card::parse(&card.to_json()).expect("our own card").fingerprint(), card.fingerprint());
    }
    let seal = |payload| person(1).seal(&person(2).box_key(), &payload, NOW, DEFAULT_TTL);
    let sealed = Payload::from_json(&text).and_then(seal);
    with_endpoint(2, async |reader| {
        reader.add_contact(person(1).card("Ann")).await.expect("a valid card");
        let _ = reader.accept_envelope(&text).await;
        if let Ok(message) = Message::parse(&text) {
            let _ = reader.accept_envelope(&samples.onboarding).await;
            if let Ok(received) = reader.open(message).await {
                assert_eq!(received.payload.content(), CONTENT);
            }
        }
        if let Ok(message) = sealed {
            let _ = reader.open(message).await.map(|received| received.payload.report());
        }
    });
}

fn check_chunks(input: &[u8]) {
    let (text, mut reassembler) = (String::from_utf8_lossy(input), Reassembler::default());
    let joined = text.lines().filter_map(|line| reassembler.push(line, NOW).ok().flatten());
    for message in joined.chain(pasted::messages(&text).unwrap_or_default()) {
        let again = pasted::messages(&chunks(&message, 400).join("\n")).expect("our own chunks");
        assert_eq!(again.iter().map(Message::id).collect::<Vec<_>>(), [message.id()]);
    }
    reassembler.incomplete();
}

fn chunks(message: &Message, size: usize) -> Vec<String> {
    message.to_chunks(ChunkSize(size)).expect("a small message")
}
