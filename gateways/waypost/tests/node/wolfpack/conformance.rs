//! The black-box pairing suite, and the vectors through `open` and `replay`.

use std::fs;
use std::process::Command;

use serde_json::Value;
use waypost_testkit::shared;

use super::{Machine, failure, success, wolfpack};

fn vectors(name: &str) -> Value {
    fs::read_to_string(shared().join("vectors/wolfpack").join(name)).unwrap().parse().unwrap()
}

fn cases(list: &Value) -> &[Value] {
    list.as_array().filter(|cases| !cases.is_empty()).expect("a list of cases")
}

#[test]
#[ignore = "run by make conformance"]
fn the_pairing_suite_passes() {
    let machine = Machine::start("server");
    let mut suite = Command::new("node");
    suite.arg(shared().join("conformance/wolfpack-pairing.mjs"));
    let report = success(
        suite
            .arg(format!("http://{}", machine.file("api.address")))
            .arg(machine.file("api.token"))
            .output()
            .unwrap(),
    );
    assert!(report.ends_with(" passed, 0 failed\n"), "{report}");
    print!("{report}");
}

#[test]
#[ignore = "run by make conformance"]
fn open_reads_the_good_files_and_refuses_the_others() {
    let (files, secrets, dir) =
        (vectors("event-files.json"), vectors("secrets.json"), tempfile::tempdir().unwrap());
    let open = |case: &Value| {
        let key = &secrets["devices"][case["recipient"].as_str().unwrap()]["private_key"];
        fs::write(dir.path().join("key"), key.as_str().unwrap()).unwrap();
        fs::write(dir.path().join("file"), hex::decode(case["file"].as_str().unwrap()).unwrap()).unwrap();
        let mut command = wolfpack(dir.path(), &["open", "file", "--key-file", "key"]);
        for keys in secrets["devices"].as_object().unwrap().values() {
            command.args(["--from", keys["public_key"].as_str().unwrap()]);
        }
        command.current_dir(&dir).output().unwrap()
    };
    for case in cases(&files["files"]) {
        assert_eq!(
            success(open(case)).parse::<Value>().unwrap(),
            files["batches"][case["batch"].as_str().unwrap()]
        );
    }
    for case in cases(&files["invalid"]) {
        assert_eq!(failure(open(case)).lines().count(), 1, "{}", case["name"]);
    }
}

#[test]
#[ignore = "run by make conformance"]
fn replay_gives_the_state_of_every_history() {
    let dir = tempfile::tempdir().unwrap();
    for history in cases(&vectors("histories.json")["histories"]) {
        fs::write(dir.path().join("events"), history["events"].to_string()).unwrap();
        for (device, state) in history["state"].as_object().unwrap() {
            let output =
                wolfpack(dir.path(), &["replay", "events", "--device", device]).current_dir(&dir).output();
            assert_eq!(success(output.unwrap()).parse::<Value>().unwrap(), *state, "{}", history["name"]);
        }
    }
}
