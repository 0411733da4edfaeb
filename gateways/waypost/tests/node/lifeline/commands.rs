use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::User;

#[test]
fn a_message_opens_however_it_was_saved_and_only_once() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    let seal = || alice.run(&["seal", "--to", "bob", "水 💧"]);
    let indented = || format!("\u{feff}{:#}", seal().parse::<Value>().unwrap()).replace('\n', "\r\n");
    alice.write("sealed", seal());
    let chunks = alice.run(&["chunk", "sealed", "--for", "lora"]);
    assert!(chunks.lines().all(|chunk| chunk.len() <= 200));

    let lines: Vec<_> = chunks.lines().collect();
    bob.write("some", [&lines[..2], &lines[3..5], &lines[6..]].concat().join("\n"));
    let refusal = bob.refused(&["open", "some"]);
    assert!(refusal.contains("incomplete") && refusal.contains("missing seq 2, 5"), "{refusal}");

    for saved in [
        indented().into_bytes(),
        indented().encode_utf16().flat_map(u16::to_le_bytes).collect(),
        seal().encode_utf16().flat_map(u16::to_be_bytes).collect(),
        chunks.lines().rev().chain(chunks.lines().take(3)).collect::<Vec<_>>().join("\r\n").into_bytes(),
    ] {
        assert_eq!(bob.open(saved)["content"], "水 💧");
    }
    assert!(bob.refused(&["open", "message"]).contains("replay"));
    assert!(alice.refused(&["open", "sealed"]).contains("wrong-recipient"));
    assert_eq!(bob.run(&["inbox", "--history", "--json"]).lines().count(), 4);
}

#[test]
fn flags_build_and_check_a_payload() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    let help = [
        "seal",
        "--to",
        "Bob",
        "--type",
        "need_help",
        "--needs",
        "rescue, water",
        "--location",
        "-33.4,-70.6",
    ];
    assert!(alice.refused(&help).contains("bad-payload: need_help: missing field `urgency`"));
    let mut payload = bob.open(alice.run(&[&help[..], &["--urgency", "high", "Roof"]].concat()));
    payload["ts"].take();
    let location = json!({ "lat": -33.4, "lng": -70.6 });
    assert_eq!(
        payload,
        json!({ "v": 1, "ts": null, "type": "need_help", "content": "Roof", "urgency": "high",
                "needs": ["rescue", "water"], "location": location })
    );
    assert!(alice.refused(&["seal", "--to", "Carol", "hi"]).contains("not-found"));
    for usage in [&["seal", "hi"][..], &["send", "hi"], &["seal", "--to", "Bob", "--group", "g", "hi"]] {
        assert_eq!(alice.command(usage).output().unwrap().status.code(), Some(2), "{usage:?}");
    }
}

#[test]
fn a_strangers_words_cannot_steer_the_terminal() {
    let (words, [alice, bob]) = ("\x1b[2J\u{9b}\u{202e}\n2030 from", User::acquainted(["A\x1b[31m", "Bob"]));
    bob.write("message", alice.run(&["seal", "--to", "Bob", words]));
    let opened = bob.command(&["open", "message"]).output().unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&opened.stdout).unwrap()["content"], words);
    let listed = bob.run(&["inbox", "--history"]) + &bob.run(&["contacts"]);
    let shown = String::from_utf8([opened.stdout, opened.stderr].concat()).unwrap() + &listed;
    assert!(!shown.contains(['\x1b', '\u{9b}', '\u{202e}']) && !shown.contains("\n2030"), "{shown:?}");
}

#[test]
fn first_use_can_be_turned_off() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    bob.run(&["contacts", "remove", "Alice"]);
    assert_eq!(bob.run(&["contacts", "tofu", "off"]), "off\n");
    bob.write("message", alice.run(&["seal", "--to", "Bob", "hi"]));
    assert!(bob.refused(&["open", "message"]).contains("unknown-sender"));
    bob.run(&["contacts", "tofu", "on"]);
    bob.run(&["open", "message"]);
    assert!(bob.run(&["contacts"]).contains("first use  TOFU-"));
}

#[test]
fn a_backup_restores_the_identity_and_overwrites_no_other() {
    let ([alice, bob], phone) = (User::acquainted(["Alice", "Bob"]), User::empty());
    assert!(phone.refused(&["backup"]).contains("has no Lifeline identity"));
    alice.run(&["backup", "keys.json"]);
    let backup = alice.path().join("keys.json");
    let restore = ["restore", backup.to_str().unwrap()];

    let wrong = phone.command(&restore).env("WAYPOST_PASSWORD", "other").output().unwrap();
    assert!(
        String::from_utf8_lossy(&wrong.stderr).contains("decrypt-failed")
            && !phone.path().join("lifeline").exists()
    );
    phone.run(&restore);
    assert_eq!(phone.open(bob.run(&["seal", "--to", "Alice", "hi"]))["content"], "hi");
    for secret in [&backup, &phone.path().join("lifeline/identity.json")] {
        assert_eq!(secret.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    let before = bob.run(&["id"]);
    assert!(bob.refused(&restore).contains("--replace"));
    assert_eq!(bob.run(&["id"]), before);
    bob.run(&[&restore[..], &["--replace"]].concat());
    assert_eq!(bob.run(&["id"]), phone.run(&["id"]));
}

#[test]
fn a_group_works_with_no_relay_at_all() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    alice.run(&["group", "create", "Ward 3", "Bob"]);
    bob.write("invitation", alice.run(&["group", "invite", "ward 3"]));
    bob.run(&["group", "join", "invitation"]);
    alice.open(bob.run(&["outbox", "--clear"]));
    assert_eq!(bob.run(&["outbox"]), "");
    assert_eq!(alice.open(bob.run(&["seal", "--group", "Ward 3", "here"]))["content"], "here");

    let [first, second] = ["1", "2"].map(|words| alice.run(&["seal", "--group", "Ward 3", words]));
    bob.write("second", &second);
    assert!(bob.refused(&["open", "second"]).contains("version-mismatch"));
    assert_eq!([first, second].map(|message| bob.open(message)["content"].take()), ["1", "2"]);
    assert!(bob.run(&["group", "list"]).contains("version 4     Alice"));
}
