use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Subject, bytes, identity, list, load, now, text, verdict};
use crate::direct::Direct;
use crate::message::Body;
use crate::{Card, Identity, Message, Payload, Reason, SignKey};

#[test]
#[ignore = "run by make conformance"]
fn cards_safety_numbers_and_backups() {
    let file = load("identities.json");
    for (name, keys) in file["identities"].as_object().unwrap() {
        let card = identity(name).card(text(&keys["publicIdentity"]["name"]));
        assert_eq!(card.to_json().parse::<Value>().unwrap(), keys["publicIdentity"]);
        assert_eq!(Card::parse(&keys["publicIdentity"].to_string()).unwrap(), card);
    }
    for pair in list(&file["safetyNumbers"]) {
        let [a, b] = ["a", "b"].map(|side| identity(text(&pair[side])).fingerprint());
        assert_eq!(a.safety_number(&b), pair["number"]);
    }
    for case in list(&file["backups"]) {
        let restored = Identity::from_backup(&case["backup"].to_string(), text(&case["password"]));
        assert_eq!(verdict(&restored), case["expect"]);
        if let Ok(restored) = restored {
            assert_eq!(restored.to_secret_json(), identity(text(&case["identity"])).to_secret_json());
        }
    }
}

#[test]
#[ignore = "run by make conformance"]
fn single_messages() {
    let (good, bad) = (load("direct.json"), load("direct-invalid.json"));
    for case in
        [&good["valid"], &good["tolerated"], &bad["invalid"], &bad["stricter"]].into_iter().flat_map(list)
    {
        let mut subject = Subject::new(identity(text(&case["to"])));
        if let Some(pinned) = case["pinned"].as_str() {
            subject.run(|machine| machine.add_contact(identity(pinned).card(pinned), false, 0)).unwrap();
        }
        subject.check(&case["name"], case);
    }
}

#[test]
#[ignore = "run by make conformance"]
fn sealing_gives_the_same_bytes() {
    for case in list(&load("direct.json")["valid"]) {
        let (expected, name) = (&case["message"], &case["name"]);
        let [ts, exp] = ["ts", "exp"].map(|field| expected[field].as_u64().unwrap());
        let plaintext = Payload::from_json(text(&case["plaintext"])).unwrap().plaintext(ts).unwrap();
        assert_eq!(plaintext, case["plaintext"], "{name}");

        let (from, to) = (identity(text(&case["from"])), identity(text(&case["to"])).box_key());
        let (ephemeral, nonce) = (bytes(&case["ephSK"]).into(), bytes(&expected["nonce"]));
        let message = Direct::seal(&from, &to, plaintext.as_bytes(), (ts, exp), &ephemeral, nonce).unwrap();
        assert_eq!(message.as_json().parse::<Value>().unwrap(), *expected, "{name}");
        let Body::Direct(direct) = message.body else { panic!("{name} is not direct") };
        assert_eq!(hex::encode(Sha256::digest(direct.signed_bytes())), case["signBytesSha256"], "{name}");
    }
}

#[test]
#[ignore = "run by make conformance"]
fn replay_and_first_use_sequences() {
    for sequence in list(&load("direct-invalid.json")["sequences"]) {
        let mut subject = Subject::new(identity(text(&sequence["to"])));
        let opened =
            list(&sequence["steps"]).iter().filter_map(|step| subject.check(&sequence["name"], step));
        let contested = opened.filter(|received| received.contested).count();
        assert_eq!(contested, usize::from(sequence["name"] == "same-msgid-other-sender"));
    }
}

#[test]
#[ignore = "run by make conformance"]
fn version_1_0_messages() {
    for case in list(&load("upstream-test-vectors.json")["vectors"]) {
        if let Some(message) = case.get("message") {
            let bob = Identity::from_secrets(&[1; 32], &bytes(&case["bob"]["boxSK"]));
            let step = json!({ "now": message["ts"], "message": message, "expect": "ok" });
            let content =
                Subject::new(bob.clone()).check(&case["name"], &step).unwrap().payload.content().to_owned();
            match case["plaintext"]["contentLength"].as_u64() {
                Some(length) => assert_eq!(content, "A".repeat(length as usize)),
                None => assert_eq!(content, case["plaintext"]["content"]),
            }
            let late = bob.open(&Message::parse(&message.to_string()).unwrap(), now(&step) + 604_800_001);
            assert_eq!(late.unwrap_err().reason(), Reason::Expired);
        } else if let Some(card) = case.get("identity") {
            assert_eq!(Card::parse(&card.to_string()).unwrap().to_json().parse::<Value>().unwrap(), *card);
        } else {
            assert_eq!(SignKey(bytes(&case["signPK"])).fingerprint().to_string(), case["fingerprint"]);
        }
    }
}
