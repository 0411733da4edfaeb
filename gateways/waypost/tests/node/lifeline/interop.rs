use std::process::Command;

use waypost_testkit::{Process, workspace};

use super::User;
use crate::WAYPOST;

/// Runs one scene of `peer.mjs`, which plays against a Waypost user through a real relay.
fn play(scene: &str) {
    let ([user], home) = (User::acquainted(["Rust"]), User::empty());
    let relay = home.serve(&[]);
    let mut node = Command::new("node");
    node.arg(workspace().join("gateways/waypost/tests/node/lifeline/peer.mjs")).current_dir(user.path());
    assert!(Process::spawn(node.args([scene, WAYPOST, &format!("{}/mesh", relay.url)])).wait().success());
}

#[test]
#[ignore = "run by make interop"]
fn direct_messages_pass_both_ways() {
    play("direct");
}

#[test]
#[ignore = "run by make interop"]
fn chunked_messages_pass_both_ways() {
    play("chunked");
}

#[test]
#[ignore = "run by make interop"]
fn group_messages_pass_both_ways_whoever_made_the_group() {
    play("groups");
}

#[test]
#[ignore = "run by make interop"]
fn a_javascript_carrier_takes_a_copy() {
    play("carrier");
}

#[test]
#[ignore = "run by make interop"]
fn qr_codes_scan() {
    play("qr");
}

#[test]
#[ignore = "run by make interop"]
fn a_backup_opens_in_javascript() {
    play("backup");
}

#[test]
#[ignore = "run by make interop"]
fn the_documented_example_works() {
    play("example");
}
