use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Subject, bytes, identity, list, load, now, text, verdict};
use crate::group::Chain;
use crate::group::envelope::{self, Content, Envelope};
use crate::{GroupId, Identity};

/// A member of the vectors' group, other than `sender`, who knows only `sender`'s chain.
fn member(file: &Value, sender: &Identity, state: &Value) -> Subject {
    let onboarding = json!({
        "type": "lifeline-group-onboarding-v1",
        "group": file["group"],
        "senderStates": [{ "senderSignPK": sender.sign_key(), "senderKeyState": state }],
    });
    let envelope =
        Envelope::verify(&Envelope::seal(sender, &Content::deserialize(onboarding).unwrap(), 0)).unwrap();
    let others = ["carol", "bob"].map(identity);
    let mut subject =
        Subject::new(others.into_iter().find(|other| other.sign_key() != sender.sign_key()).unwrap());
    subject.run(|machine| machine.accept(&envelope, BTreeMap::new(), 0)).unwrap();
    subject
}

#[test]
#[ignore = "run by make conformance"]
fn chains_in_both_directions() {
    let file = load("groups.json");
    let group = GroupId(bytes(&file["group"]["id"]));
    for sequence in list(&file["sequences"]) {
        let sender = identity(text(&sequence["from"]));
        let mut subject = member(&file, &sender, &sequence["state"]);
        let mut chain = Chain::deserialize(&sequence["state"]).unwrap();
        for step in list(&sequence["steps"]) {
            let payload = subject.check(&sequence["name"], step).unwrap().payload;
            let stored = subject.machine.group(&group).unwrap();
            assert_eq!(json!(stored.senders[&sender.sign_key()].current), step["stateAfter"]);

            assert_eq!(json!(chain.message_key()), step["messageKey"]);
            let (plaintext, nonce) =
                (payload.plaintext(now(step)).unwrap(), bytes(&step["message"]["nonce"]));
            let sealed = chain.seal(&sender, group, plaintext.as_bytes(), now(step), nonce).unwrap();
            assert_eq!(sealed.as_json().parse::<Value>().unwrap(), step["message"]);
        }
    }
}

#[test]
#[ignore = "run by make conformance"]
fn single_messages() {
    let file = load("groups.json");
    for case in list(&file["cases"]) {
        member(&file, &identity(text(&case["from"])), &case["state"]).check(&case["name"], case);
    }
}

#[test]
#[ignore = "run by make conformance"]
fn envelopes() {
    let file = load("groups.json");
    for case in list(&file["envelopes"]) {
        let mut subject = match text(&case["name"]) {
            "onboarding" => Subject::new(identity("carol")),
            _ => member(&file, &identity("bob"), &file["group"]["senderKey"]),
        };
        let envelope = Envelope::verify(&case["envelope"].to_string());
        let outcome = envelope.and_then(|envelope| {
            subject.run(|machine| machine.accept(&envelope, BTreeMap::new(), now(case)))
        });
        assert_eq!(verdict(&outcome), case["expect"], "{}", case["name"]);
        if case["expect"] == "ok" {
            assert_eq!(envelope::signed_text(&case["envelope"]), case["signedText"]);
            // Both envelopes put the creator at version 2, and the sync also has the step before.
            let first = usize::from(case["name"] == "onboarding");
            for step in &list(&file["sequences"][0]["steps"])[first..] {
                subject.check(&case["name"], step);
            }
        }
    }
}
