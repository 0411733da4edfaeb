//! The vectors of the original implementation.

use serde_json::Value;

use crate::peer::crypto::{BoxKey, KeyPair, NONCE_BYTES, decode, encode};
use crate::peer::wire::Frame;
use crate::peer::{PublicKey, Sas};

fn load(name: &str) -> Value {
    let path = waypost_testkit::shared().join(format!("vectors/bolt/{name}.vectors.json"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn cases(list: &Value) -> &[Value] {
    list.as_array().filter(|cases| !cases.is_empty()).unwrap()
}

fn bytes<T: TryFrom<Vec<u8>, Error: std::fmt::Debug>>(hex: &Value) -> T {
    hex::decode(hex.as_str().unwrap()).unwrap().try_into().unwrap()
}

fn sealed(case: &Value) -> Vec<u8> {
    decode(case["sealed_base64"].as_str().unwrap()).unwrap()
}

fn key(secret: &Value, public: &Value) -> BoxKey {
    BoxKey::agree(&KeyPair::from_secret(bytes(secret)), PublicKey(bytes(public))).unwrap()
}

#[test]
#[ignore = "run by make conformance"]
fn boxes_are_sealed_framed_and_refused_alike() {
    let (file, framing) = (load("box-payload"), load("framing"));
    let between =
        |ours: &str, theirs: &str| key(&file[ours]["secretKey_hex"], &file[theirs]["publicKey_hex"]);
    let (sender, receiver) = (between("sender", "receiver"), between("receiver", "sender"));
    for case in cases(&file["vectors"]) {
        let plaintext: Vec<u8> = bytes(&case["plaintext_hex"]);
        assert_eq!(encode(&sender.seal_with(bytes(&case["nonce_hex"]), &plaintext)), case["sealed_base64"]);
        assert_eq!(receiver.open(sealed(case)).unwrap(), plaintext);
    }
    for case in cases(&file["corrupt_vectors"]) {
        let from = if case["use_eve_as_sender"] == true { "eve" } else { "sender" };
        assert_eq!(between("receiver", from).open(sealed(case)), None, "{}", case["id"]);
    }
    assert_eq!(framing["constants"]["nonce_length"], NONCE_BYTES);
    for case in cases(&framing["vectors"]) {
        let plaintext = receiver.open(sealed(case)).unwrap();
        let again = sender.seal_with(bytes(&case["expected_nonce_hex"]), &plaintext);
        assert_eq!(case["plaintext_length"], plaintext.len());
        assert_eq!(case["expected_decoded_length"], again.len());
        assert_eq!(case["expected_ciphertext_length"], again.len() - NONCE_BYTES);
        assert_eq!(again, sealed(case));
    }
}

#[test]
#[ignore = "run by make conformance"]
fn the_sas_is_the_same_from_both_sides() {
    for case in cases(&load("sas")["cases"]) {
        for sides in [["a", "b"], ["b", "a"]] {
            let keys = |kind: &str| sides.map(|side| PublicKey(bytes(&case[format!("{kind}_{side}_hex")])));
            assert_eq!(Sas::new(keys("identity"), keys("ephemeral")).to_string(), case["expected_sas"]);
        }
    }
}

#[test]
#[ignore = "run by make conformance"]
fn hellos_and_envelopes_open() {
    for case in ["web-hello-open", "envelope-open"].map(load).iter().flat_map(|file| cases(&file["cases"])) {
        let hello = serde_json::json!({ "type": "hello", "payload": case["sealed_payload_base64"] });
        let message = case.get("envelope_json").unwrap_or(&hello).to_string().into();
        let sealed = Frame::parse(&message).unwrap().web_box().unwrap();
        let inner = key(&case["receiver_secret_hex"], &case["sender_public_hex"]).open(sealed).unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&inner).unwrap(), case["expected_inner"]);
    }
}
