use serde_json::Value;

use super::{User, succeed};

fn vectors(file: &str) -> Value {
    std::fs::read_to_string(waypost_testkit::shared().join("vectors/lifeline").join(file))
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
#[ignore = "run by make conformance"]
fn the_apps_backup_restores_and_opens_the_apps_message() {
    let (bob, backup, case) =
        (User::empty(), &vectors("identities.json")["backups"][1], &vectors("direct.json")["valid"][0]);
    bob.write("backup", backup["backup"].to_string());
    succeed(
        bob.command(&["restore", "backup"]).env("WAYPOST_PASSWORD", backup["password"].as_str().unwrap()),
    );

    // `exp` is not signed, so it can be moved to either side of the real clock.
    let mut message = case["message"].clone();
    message["exp"] = 1.into();
    bob.write("late", message.to_string());
    assert!(bob.refused(&["open", "late"]).contains("expired"));
    message["exp"] = (1_u64 << 52).into();
    assert_eq!(bob.open(message.to_string()), case["payload"]);
}
