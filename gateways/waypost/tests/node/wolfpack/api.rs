//! The HTTP API's guards, and what the black-box suite does not reach.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};
use waypost::wolfpack::crypto::SecretKey;
use waypost_testkit::{NodeProcess, eventually, http};

use super::{Machine, failure, success};
use crate::WAYPOST;

const ROUTES: [&str; 13] = [
    "GET /status",
    "POST /pair/initiate",
    "POST /pair/join",
    "GET /pair/pending",
    "POST /pair/respond",
    "POST /pair/cancel",
    "POST /pair/connect",
    "GET /device",
    "GET /devices",
    "POST /devices/remove",
    "GET /state",
    "GET /tabs",
    "POST /events",
];

fn joiner(code: &Value, public_key: &str) -> Value {
    json!({"code": code, "device_id": "../phone", "device_name": "Phone\u{1b}[2J\u{9b}", "public_key": public_key})
}

async fn until_pending(machine: &Machine, pending: bool) {
    let probe =
        async || (machine.call("GET /pair/pending", Value::Null).await.1["pending"] == pending).then_some(());
    eventually("the pending request to change", probe).await;
}

#[tokio::test]
async fn every_route_needs_the_token_and_refuses_web_pages() {
    let machine = Machine::start("server");
    let (api, token) = (machine.file("api.address"), machine.file("api.token"));
    assert_eq!(http(&api, "GET /health", &[("Origin", "null")], "").await, (200, "OK".into()));
    for route in ROUTES {
        assert_eq!(
            http(&api, route, &[("X-Wolfpack-Token", &token[1..])], "").await,
            (401, "".into()),
            "{route}"
        );
        let from_a_page = [("X-Wolfpack-Token", token.as_str()), ("Origin", "http://localhost")];
        assert_eq!(http(&api, route, &from_a_page, "").await.0, 403, "{route}");
    }
    let from_an_extension = [("X-Wolfpack-Token", token.as_str()), ("Origin", "moz-extension://id")];
    assert_eq!(http(&api, "GET /status", &from_an_extension, "").await.0, 200);
    assert_eq!(
        machine.node.as_ref().unwrap().metric("waypost_drops_total", &["wolfpack", "token"]).await,
        13.0
    );
}

#[tokio::test]
async fn a_join_is_checked_withdrawn_on_hang_up_and_stored_on_accept() {
    let mut machine = Machine::start("server");
    let code = machine.call("POST /pair/initiate", Value::Null).await.1["code"].clone();
    for (key, reason) in [("zz".to_owned(), "64 hex digits"), ("00".repeat(32), "low-order")] {
        let (status, answer) = machine.call("POST /pair/join", joiner(&code, &key)).await;
        assert!(status == 422 && answer["error"].as_str().unwrap().contains(reason), "{answer}");
    }

    let request = joiner(&code, &SecretKey::generate().public().to_string());
    let (token, body) = (machine.file("api.token"), request.to_string());
    let mut socket = std::net::TcpStream::connect(machine.file("api.address")).unwrap();
    let length = body.len();
    write!(socket, "POST /pair/join HTTP/1.1\r\nHost: localhost\r\nX-Wolfpack-Token: {token}\r\nContent-Length: {length}\r\n\r\n{body}").unwrap();
    until_pending(&machine, true).await;
    drop(socket);
    until_pending(&machine, false).await;

    let accept = async {
        until_pending(&machine, true).await;
        machine.call("POST /pair/respond", json!({"accept": true})).await
    };
    assert_eq!(
        tokio::join!(machine.call("POST /pair/join", request.clone()), accept).0.1["status"],
        "accepted"
    );
    machine.kill();
    machine.boot();
    assert_eq!(machine.file("api.token"), token);
    assert_eq!(machine.json(&["devices", "--json"])[0]["device_name"], request["device_name"]);
    for listing in [machine.run(&["devices"]), machine.run(&["devices", "--json"])] {
        assert!(listing.contains("../phone") && !listing.contains(['\u{1b}', '\u{9b}']), "{listing}");
    }
}

#[test]
fn without_a_data_dir_the_token_is_where_other_wolfpack_software_looks() {
    let home = tempfile::tempdir().unwrap();
    let waypost = |arguments: &[&str]| {
        let mut command = Command::new(WAYPOST);
        command.args(arguments).env_remove("WAYPOST_DATA_DIR").env("XDG_DATA_HOME", home.path());
        command
    };
    let any = "127.0.0.1:0";
    let node = NodeProcess::spawn(&mut waypost(&[
        "serve",
        "--listen",
        any,
        "--admin-listen",
        any,
        "--wolfpack-api",
        any,
    ]));
    for secret in ["wolfpack/api.token", "waypost/wolfpack/device.key", "waypost/wolfpack/peer.key"] {
        let path = home.path().join(secret);
        assert_eq!(
            (path.metadata().unwrap().permissions().mode() & 0o777, path.metadata().unwrap().len()),
            (0o600, 64)
        );
        assert!(!node.output().contains(&std::fs::read_to_string(path).unwrap()));
    }
    let status: Value =
        success(waypost(&["wolfpack", "status", "--json"]).output().unwrap()).parse().unwrap();
    let addresses = status["addresses"].as_array().unwrap();
    assert_eq!(
        addresses.iter().filter(|address| address.as_str().unwrap().starts_with("/ip4/127.0.0.1/")).count(),
        2
    );
    assert_eq!(addresses.len(), 2);
}

#[test]
fn the_api_refuses_to_listen_beyond_loopback() {
    let dir = tempfile::tempdir().unwrap();
    let output =
        NodeProcess::command(WAYPOST, dir.path()).args(["--wolfpack-api", "0.0.0.0:0"]).output().unwrap();
    assert!(failure(output).contains("must be on loopback"));
}
