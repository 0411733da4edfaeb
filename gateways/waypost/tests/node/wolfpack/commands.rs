//! The commands, as a user runs them.

use std::fs;
use std::time::SystemTime;

use serde_json::{Value, json};
use waypost::wolfpack::crypto::{Cipher, Layout, Nonce, Sealed, SecretKey};
use waypost::wolfpack::{Envelope, Event, VectorClock, xpi};

use super::{Machine, failure, success, wolfpack};

#[test]
fn pairing_needs_a_yes_shows_both_fingerprints_and_can_be_undone() {
    let (server, laptop) = (Machine::start("server"), Machine::start("laptop"));
    for answer in ["n\n", ""] {
        let (host, joined) = server.pair(&laptop, answer);
        assert!(failure(host).contains("rejected laptop") && failure(joined).contains("rejected"));
    }
    assert_eq!(server.run(&["devices"]), "");

    let (host, joined) = server.pair(&laptop, "y\n");
    for output in [host, joined] {
        let shown = String::from_utf8_lossy(&output.stderr).into_owned() + &success(output);
        for machine in [&server, &laptop] {
            let status = machine.json(&["status", "--json"]);
            assert!(shown.contains(status["public_key_fingerprint"].as_str().unwrap()), "{shown}");
        }
    }
    assert!(server.run(&["status"]).contains("1, of which 1 connected"));
    server.run(&["send-tab", "laptop", "https://example.org/"]);
    assert!(server.fail(&["send-tab", "laptop", "file:///etc/passwd"]).contains("https://"));
    assert!(server.fail(&["send-tab", "lapdog", "https://example.org/"]).contains("no paired device"));
    server.run(&["devices", "--remove", "laptop"]);
    assert_eq!(server.json(&["devices", "--json"]), json!([]));
}

#[test]
fn pair_ends_when_wrong_codes_have_ended_its_session() {
    let (server, guesser) = (Machine::start("server"), Machine::start("guesser"));
    let (host, line) = server.start_pairing();
    let address = line.split_whitespace().last().unwrap();
    for _ in 0..5 {
        assert!(guesser.fail(&["join", "000000", "--address", address]).contains("the code is wrong"));
    }
    assert!(failure(host.wait_with_output().unwrap()).contains("five wrong codes"));
}

#[test]
fn emit_takes_files_and_stores_all_or_nothing() {
    let machine = Machine::start("server");
    let path = |name: &str| machine.dir.path().join(name).to_str().unwrap().to_owned();
    let install = |xpi_data: String| {
        let source = json!({"type": "Git", "url": "u", "ref_spec": "r", "build_cmd": format!("touch {}", path("ran"))});
        let data =
            json!({"id": "../escaped", "name": "n", "version": "1", "source": source, "xpi_data": xpi_data});
        let events = json!([{"type": "PrefSet", "data": {"key": "é", "value": 1}}, {"type": "ExtensionInstalled", "data": data}]);
        fs::write(path("events.json"), format!("\u{feff}{events:#}\r\n")).unwrap();
        machine.command(&["emit", &path("events.json")]).output().unwrap()
    };
    assert!(failure(install("AAAA".into())).contains("does not decompress"));
    assert!(
        machine
            .fail(&["emit", r#"{"type":"PrefSet","data":{"key":"k","value":1.5}}"#])
            .contains("64-bit integer")
    );
    assert_eq!(machine.json(&["state"])["prefs"], json!({}));

    assert_eq!(success(install(xpi::compress(b"PK package").unwrap())).lines().count(), 2);
    assert_eq!(machine.json(&["state"])["prefs"], json!({"é": 1}));
    machine.run(&["state", "--xpi", "../escaped", "--out", &path("saved.xpi")]);
    assert_eq!(fs::read(path("saved.xpi")).unwrap(), b"PK package");
    assert!(!fs::exists(path("ran")).unwrap() && !fs::exists(path("escaped")).unwrap());
}

#[test]
fn open_and_replay_need_no_node_and_the_others_say_that_they_do() {
    let dir = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str]| wolfpack(dir.path(), arguments).current_dir(&dir).output().unwrap();
    assert!(failure(run(&["state"])).contains("waypost serve --wolfpack-api"));

    let (sender, recipient) = (SecretKey::generate(), SecretKey::from([7; 32]));
    let mut clock = VectorClock::default();
    clock.increment("a").unwrap();
    let tab = Event::TabSent { to_device: "b".into(), url: "https://example.org/".into(), title: None };
    let envelopes = json!([Envelope::new("a", clock, SystemTime::now(), &tab).unwrap()]);
    let (secret, nonce) =
        (sender.agree(&recipient.public()).unwrap(), Nonce::derive(Cipher::XChaCha, "a", 1));
    let sealed = Sealed::seal(&secret, sender.public(), nonce, envelopes.to_string().as_bytes());
    fs::write(dir.path().join("0001.evt"), sealed.to_file(Layout::Reference)).unwrap();
    fs::write(dir.path().join("right"), "07".repeat(32) + "\r\n").unwrap();
    fs::write(dir.path().join("wrong"), "08".repeat(32)).unwrap();

    assert!(failure(run(&["open", "0001.evt", "--key-file", "wrong"])).contains("authentication failed"));
    let other = recipient.public().to_string();
    assert!(failure(run(&["open", "0001.evt", "--key-file", "right", "--from", &other])).contains("--from"));
    let opened = success(run(&["open", "0001.evt", "--key-file", "right"]));
    assert_eq!(opened.parse::<Value>().unwrap(), envelopes);

    fs::write(dir.path().join("events.json"), opened).unwrap();
    for (device, tabs) in [("b", 1), ("c", 0)] {
        let state: Value = success(run(&["replay", "events.json", "--device", device])).parse().unwrap();
        assert_eq!(state["pending_tabs"].as_object().unwrap().len(), tabs);
    }
}
