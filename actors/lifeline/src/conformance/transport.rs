use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Subject, identity, list, load, now, text, verdict};
use crate::json::Fields;
use crate::relay::admit::admit;
use crate::relay::shelf::{Placement, Shelf};
use crate::{ChunkSize, Message, Reassembler, Refusal, RelaySettings, pasted};

fn reassemble(case: &Value) -> Result<Message, Refusal> {
    let mut link = Reassembler::default();
    let mut whole = None;
    for chunk in list(&case["chunks"]) {
        whole = whole.or(link.push(&chunk.to_string(), now(case))?);
    }
    whole.ok_or_else(|| link.incomplete().unwrap())
}

#[test]
#[ignore = "run by make conformance"]
fn chunks_as_the_app_cuts_them() {
    for set in list(&load("chunks.json")["sets"]) {
        let outcome = reassemble(set);
        assert_eq!(verdict(&outcome), set["expect"], "{}", set["name"]);
        let message = outcome.unwrap();
        assert_eq!(message.id().to_string(), set["msgId"]);
        assert_eq!(hex::encode(Sha256::digest(message.as_json())), set["messageSha256"]);
        let limit = set["limit"].as_u64().unwrap() as usize;
        assert!(message.to_chunks(ChunkSize(limit)).unwrap().iter().all(|chunk| chunk.len() <= limit));
        if let Some(to) = set["to"].as_str() {
            let received =
                Subject::new(identity(to)).run(|machine| machine.open(&message, now(set))).unwrap();
            assert_eq!(received.payload.content(), set["content"]);
        }
    }
}

#[test]
#[ignore = "run by make conformance"]
fn reassembly_over_a_link_and_from_a_file() {
    for case in list(&load("chunks.json")["cases"]) {
        assert_eq!(verdict(&reassemble(case)), case["expect"], "{}", case["name"]);
        let lines: String = list(&case["chunks"]).iter().map(|chunk| format!("{chunk}\n")).collect();
        assert_eq!(verdict(&pasted::messages(&lines)), case["expect"], "{}", case["name"]);
    }
}

#[test]
#[ignore = "run by make conformance"]
fn router() {
    for sequence in list(&load("router.json")["sequences"]) {
        let max_hops = sequence["defaultMaxHops"].as_u64().unwrap() as u8;
        let mut shelf = Shelf::new(&RelaySettings::default());
        for step in list(&sequence["steps"]) {
            let outcome =
                match admit(&Fields::parse(&step["message"].to_string()).unwrap(), max_hops, now(step)) {
                    Err(refusal) => json!({ "forward": false, "reason": refusal.reason().as_str() }),
                    Ok(admitted) => match shelf.place(&admitted.item.key, admitted.item.terms) {
                        Placement::New => {
                            shelf.insert(admitted.item.clone());
                            let sent =
                                admitted.item.terms.stamp(&admitted.body, text(&sequence["localPeerId"]));
                            let (sent, mut unchanged) =
                                (sent.parse::<Value>().unwrap(), step["message"].clone());
                            unchanged["relay"] = sent["relay"].clone();
                            assert_eq!(sent, unchanged);
                            json!({ "forward": true, "relay": sent["relay"] })
                        }
                        _ => json!({ "forward": false, "reason": "duplicate" }),
                    },
                };
            assert_eq!(outcome, step["expect"], "{}", sequence["name"]);
        }
    }
}
