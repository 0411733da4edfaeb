use proptest::prelude::*;
use serde_json::json;
use waypost_lifeline::{
    BoxKey, Card, ChunkSize, DEFAULT_TTL, Identity, Kdf, Location, Message, Payload, Reason, Reassembler,
    Report, Resource, Urgency, pasted,
};

use crate::support::{START, ids, json, letter, people, reason};

#[test]
fn every_payload_type_makes_the_round_trip() {
    let [alice, bob] = people();
    let at = Location { lat: -33.4489, lng: 139.7671, accuracy: Some(25.0) };
    let reports = [
        ("text", Report::Text),
        ("im_safe", Report::ImSafe { location: Some(at), people: None }),
        (
            "need_help",
            Report::NeedHelp {
                urgency: Urgency::High,
                needs: vec!["rescue".into()],
                location: None,
                people: Some(2),
            },
        ),
        (
            "shelter_info",
            Report::ShelterInfo { location: at, resources: vec![Resource::Water], capacity: Some(90) },
        ),
        (
            "medical",
            Report::Medical { urgency: Urgency::Critical, conditions: vec!["burns".into()], people: 1 },
        ),
        ("supplies", Report::Supplies { resources: vec![Resource::Food, Resource::Power], location: None }),
        ("ack", Report::Ack { message: letter(&bob, &alice, "").id() }),
    ];
    for (name, report) in reports {
        let sealed = alice
            .seal(&bob.box_key(), &Payload::new("無事 🙏", &report).unwrap(), START, DEFAULT_TTL)
            .unwrap();
        let opened = bob.open(&Message::parse(sealed.as_json()).unwrap(), START).unwrap();
        assert_eq!((opened.type_name(), opened.content(), opened.report()), (name, "無事 🙏", Some(report)));
        assert!(opened.as_json().starts_with(&format!(r#"{{"v":1,"ts":{START},"type":"{name}","content":"#)));
    }
}

#[test]
fn a_payload_to_send_must_fit_its_type_and_size() {
    for wrong in [
        json!({ "type": "need_help", "needs": [] }),
        json!({ "type": "medical", "urgency": "soon", "conditions": [], "people": 1 }),
        json!({ "type": "im_safe", "location": { "lat": 91, "lng": 0 } }),
        json!({ "type": "ack", "refMsgId": "short" }),
        json!({ "content": 5 }),
        json!([]),
    ] {
        assert_eq!(reason(Payload::from_json(&wrong.to_string())), Reason::BadPayload, "{wrong}");
    }
    assert_eq!(reason(Payload::text(&"é".repeat(76_801))), Reason::TooLarge);
    // Control characters are the largest on the wire.
    let [alice, bob] = people();
    assert_eq!(letter(&alice, &bob, &"\u{1}".repeat(153_600)).as_json().len(), 1_229_416);
}

#[test]
fn nothing_is_sealed_to_a_weak_key() {
    let zero: BoxKey = format!("{}=", "A".repeat(43)).parse().unwrap();
    assert_eq!(
        reason(Identity::generate().seal(&zero, &Payload::text("").unwrap(), START, DEFAULT_TTL)),
        Reason::BadFormat
    );
}

#[test]
fn a_card_is_read_for_its_keys_alone() {
    let [alice] = people();
    let lying = json!({ "fp": "AAAA", "signPK": alice.sign_key(), "boxPK": alice.box_key() });
    assert_eq!(Card::parse(&lying.to_string()).unwrap().fingerprint(), alice.fingerprint());
    assert_eq!(Card::parse(&alice.card("Zoë \"Z\"").to_json()).unwrap(), alice.card("Zoë \"Z\""));
    assert_eq!(
        reason(Card::parse(&json!({ "signPK": alice.sign_key(), "boxPK": "AAAA" }).to_string())),
        Reason::BadLength
    );
}

#[test]
fn a_backup_opens_with_its_password_whatever_costs_it_states() {
    let [alice] = people();
    let mut backup: serde_json::Value = alice.to_backup("pässword", Kdf::Argon2id, START).parse().unwrap();
    assert_eq!(backup["exported"], "2027-01-15T08:00:00.000Z");
    backup["kdfParams"]["memoryCost"] = u32::MAX.into();
    assert_eq!(Identity::from_backup(&backup.to_string(), "pässword").unwrap().card(""), alice.card(""));
    assert_eq!(reason(Identity::from_backup(&backup.to_string(), "password")), Reason::DecryptFailed);
    backup["version"] = 1.into();
    assert_eq!(reason(Identity::from_backup(&backup.to_string(), "pässword")), Reason::BadFormat);
}

#[test]
fn the_largest_message_crosses_the_smallest_transport() {
    let [alice, bob] = people();
    let message = letter(&alice, &bob, &"\u{1}".repeat(153_600));
    let (chunks, mut link) = (message.to_chunks(ChunkSize::LORA).unwrap(), Reassembler::default());
    assert!(chunks.iter().all(|chunk| chunk.len() <= 200));
    let whole: Vec<_> = chunks.iter().rev().filter_map(|chunk| link.push(chunk, START).unwrap()).collect();
    assert_eq!(ids(&whole), [message.id()]);
    assert_eq!(reason(message.to_chunks(ChunkSize(130))), Reason::TooLarge);
}

#[test]
fn reassembly_is_bounded_and_forgets() {
    let [alice, bob] = people();
    let halves = |_| letter(&alice, &bob, "").to_chunks(ChunkSize(600)).unwrap();
    let (sets, mut link): (Vec<_>, _) = ((0..65).map(halves).collect(), Reassembler::default());
    for set in &sets[..64] {
        assert!(link.push(&set[0], START).unwrap().is_none());
    }
    assert_eq!(reason(link.push(&sets[64][0], START)), Reason::Quota);
    assert!(link.push(&sets[0][1], START).unwrap().is_some(), "the refusal cost the others nothing");
    // A late repeat of a finished message gives up its place.
    link.push(&sets[0][1], START).unwrap();
    link.push(&sets[64][0], START).unwrap();
    assert_eq!(link.expire(START + 599_999), 0);
    assert_eq!(link.expire(START + 600_000), 64);

    let fat = |seq| json!({ "v": 1, "kind": "dmesh-chunk", "msgId": alice.box_key(), "seq": seq, "total": 9, "data": "A".repeat(1 << 20) });
    link.push(&fat(0).to_string(), START).unwrap();
    assert_eq!(reason(link.push(&fat(1).to_string(), START)), Reason::TooLarge);
}

#[test]
fn a_message_is_found_however_it_was_pasted() {
    let [alice, bob] = people();
    let message = letter(&alice, &bob, "north gate");
    let (line, indented) = (message.as_json(), format!("{:#}", json(&message)));
    let chunks = message.to_chunks(ChunkSize::BLE).unwrap();
    let wrapped: Vec<_> =
        line.as_bytes().chunks(72).map(|part| format!("> {}", String::from_utf8_lossy(part))).collect();
    for pasted in [
        indented.replace('\n', "\r\n"),
        indented.replace("  ", "\u{a0}\u{a0}"),
        format!("Here it is:\n```json\n{line}\n```\n{line}"),
        wrapped.join("\n"),
        format!("[{}]", chunks.join(",\n")),
        format!("\u{feff}{}\n\n\u{feff}{}\n{}", chunks[1], chunks.join(""), chunks[0]),
        format!("{}\n{}", &chunks[0][..150], chunks.join("\n")),
        format!("{{\"kind\":\"dmesh-future\"}}\n{line}"),
    ] {
        let found = pasted::messages(&pasted).unwrap_or_else(|refusal| panic!("{refusal} in {pasted}"));
        assert!(
            found.len() == 1 && bob.open(&found[0], START).unwrap().content() == "north gate",
            "{pasted}"
        );
    }
    for wrong in ["", "hello", &line[..200], &alice.card("").to_json()] {
        assert_eq!(reason(pasted::messages(wrong)), Reason::BadFormat);
    }
}

#[test]
fn missing_chunks_are_listed_by_number() {
    let [alice, bob] = people();
    let chunks = letter(&alice, &bob, "").to_chunks(ChunkSize::LORA).unwrap();
    let refusal = pasted::messages(&[1, 8, 3].map(|seq| chunks[seq].as_str()).join("\n")).unwrap_err();
    assert_eq!(refusal.reason(), Reason::Incomplete);
    assert!(refusal.detail().ends_with("has 3 of 10 chunks; missing seq 0, 2, 4-7, 9"), "{refusal}");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn chunks_fit_and_join_in_any_order(length in 0..6000_usize, limit in 140..2100_usize, stride in 1..50_usize) {
        let [alice, bob] = people();
        let message = letter(&alice, &bob, &"x".repeat(length));
        let mut chunks = message.to_chunks(ChunkSize(limit)).unwrap();
        prop_assert!(chunks.iter().all(|chunk| chunk.len() <= limit));
        prop_assert!(chunks.len() == 1 || chunks[0].len() + 10 > limit, "a chunk wastes its room");
        chunks.sort_by_key(|chunk| chunk.bytes().step_by(stride).map(usize::from).sum::<usize>());
        prop_assert_eq!(pasted::messages(&chunks.join("\n")).unwrap().remove(0).as_json().to_owned(), message.as_json());
    }

    #[test]
    fn a_damaged_message_is_refused_or_unchanged(at in 0..600_usize, cut in 0..4_usize, junk in r#"[\\"{}\[\],:u0-9dA=é\n]{0,8}"#) {
        let [alice, bob] = people();
        let mut damaged = letter(&alice, &bob, "intact").as_json().to_owned();
        damaged.replace_range(at..at + cut, &junk);
        for message in pasted::messages(&damaged).unwrap_or_default() {
            prop_assert!(bob.open(&message, START).ok().is_none_or(|payload| payload.content() == "intact"));
        }
        prop_assert!(Card::parse(&damaged).is_err() && Identity::from_backup(&damaged, "").is_err());
    }
}
