//! Servers and streams that are wrong, and what the operator is told.

use std::process::Command;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use waypost_testkit::{Nats, NodeProcess, Process, nats_server, soon, workspace};

use crate::WAYPOST;
use crate::support::{error_of, join, output_of, waypost};

fn serve(urls: &str) -> (Command, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let mut command = NodeProcess::command(WAYPOST, directory.path());
    command.args(["--nats", urls]).env("WAYPOST_LOG_LEVEL", "error");
    (command, directory)
}

/// One server on a port of its choosing, with its URL and monitoring address.
fn lone_server(binary: &std::path::Path, config: &str) -> (Process, String, String, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("conf");
    std::fs::write(
        &path,
        format!("server_name: lone\nlisten: \"127.0.0.1:-1\"\nhttp: \"127.0.0.1:-1\"\n{config}"),
    )
    .unwrap();
    let mut server = Process::spawn(
        Command::new(binary)
            .arg("-c")
            .arg(&path)
            .args(["-P", "pid", "--ports_file_dir", "."])
            .current_dir(&directory),
    );
    let url = format!("nats://{}", server.wait_for("Listening for client connections on"));
    server.wait_for("Server is ready");
    let ports = loop {
        let file = directory.path().join(format!("nats-server_{}.ports", server.id()));
        match std::fs::read(file)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<serde_json::Value>(&bytes).ok())
        {
            Some(ports) => break ports,
            None => std::thread::yield_now(),
        }
    };
    (server, url, ports["monitoring"][0].as_str().unwrap().to_owned(), directory)
}

/// Calls the JetStream API as another tool would, and waits for the answer.
async fn call(nats: &Nats, verb: &str, body: serde_json::Value) -> serde_json::Value {
    let mut stream = tokio::net::TcpStream::connect(nats.address(0)).await.unwrap();
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let request = format!(
        "CONNECT {{\"verbose\":false}}\r\nSUB answer 1\r\nPUB $JS.API.{verb} answer {}\r\n{body}\r\n",
        body.len()
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut lines = BufReader::new(stream).lines();
    loop {
        if let Ok(answer) =
            serde_json::from_str(&soon("an answer", lines.next_line()).await.unwrap().unwrap())
        {
            return answer;
        }
    }
}

#[test]
fn unusable_servers_are_refused_with_what_to_do() {
    let error = error_of(&mut serve("nats://me:hunter2@127.0.0.1:1").0);
    assert!(
        error.contains("cannot connect to NATS at nats://127.0.0.1:1") && !error.contains("hunter2"),
        "{error}"
    );
    assert_eq!(serve("http://127.0.0.1:1").0.output().unwrap().status.code(), Some(2));
    assert!(error_of(&mut waypost(&["cluster", "status"])).contains("pass --nats"));

    let (old, current) = (workspace().join("target/tools/old/bin/nats-server"), nats_server());
    for (binary, config, expected) in [
        (
            &old,
            "jetstream { store_dir: . }",
            "the NATS server lone is version 2.10.26, and Waypost needs 2.15.1",
        ),
        (&current, "max_payload: 64KB", "set `max_payload: 1MB`"),
        (&current, "jetstream { store_dir: . }", "set `sync_interval: always`"),
        (&current, "jetstream { store_dir: ., sync_interval: always }", "set `ping_interval"),
    ] {
        let (_server, url, monitor, _directory) = lone_server(binary, &config.replace(": .", ": \".\""));
        let error = error_of(serve(&url).0.env("WAYPOST_CLUSTER_MONITORS", monitor));
        assert!(error.contains(expected), "{error}");
    }
    for (config, expected) in [
        ("", "JetStream turned off"),
        ("jetstream { store_dir: \".\" }", "three clustered JetStream servers"),
    ] {
        let (_server, url, _, _directory) = lone_server(&current, config);
        let error = error_of(&mut waypost(&["cluster", "init", "--nats", &url]));
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn streams_are_made_only_by_init_and_a_node_stops_when_one_is_lost() {
    let nats = Nats::start().await;
    assert!(error_of(&mut serve(&nats.urls()).0).contains("run `waypost cluster init`"));
    nats.init(WAYPOST);

    let mut config = call(&nats, "STREAM.INFO.WAYPOST_LOG_1", json!(null)).await["config"].take();
    config["discard"] = "old".into();
    assert!(call(&nats, "STREAM.UPDATE.WAYPOST_LOG_1", config).await["error"].is_null());
    assert!(
        error_of(&mut serve(&nats.urls()).0)
            .contains("WAYPOST_LOG_1 has discard = \"old\" and needs \"new\"")
    );
    nats.init(WAYPOST);

    let (mut command, _directory) = serve(&nats.urls());
    let mut node = NodeProcess::spawn(
        command.env("WAYPOST_CLUSTER_MONITORS", nats.monitor(0)).env("WAYPOST_CLUSTER_NAME", "first"),
    );
    let (mut client, _) = join(&node.url, "s", "a").await;
    nats.wait_for_balance(WAYPOST, 1).await;
    let status = waypost(&["cluster", "status", "--nats", &nats.urls()]).output().unwrap().stdout;
    let status = String::from_utf8(status).unwrap();
    assert!(
        ["serving      256", "first", "NATS 2.15.1", "WAYPOST_LOG_3"]
            .iter()
            .all(|part| status.contains(part)),
        "{status}"
    );

    call(&nats, "STREAM.DELETE.WAYPOST_LOG_2", json!(null)).await;
    assert_eq!((client.rest().await.1, node.wait().code()), (1011, Some(1)));
    assert!(node.output().contains("WAYPOST_LOG_2 has been deleted"));
    assert!(
        error_of(&mut waypost(&["cluster", "init", "--nats", &nats.urls()]))
            .contains("missing from a cluster that has been used")
    );
}

#[tokio::test]
async fn credentials_and_tls_are_used_and_checked() {
    let directory = tempfile::tempdir().unwrap();
    let (certificate, key) = (directory.path().join("cert.pem"), directory.path().join("key.pem"));
    let nats = Nats::start_with(|config| {
        let host = config.split('"').nth(1).unwrap().split(':').next().unwrap();
        let issued = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
        std::fs::write(&certificate, issued.cert.pem()).and(std::fs::write(&key, issued.signing_key.serialize_pem())).unwrap();
        format!("{config}tls {{ cert_file: {certificate:?}, key_file: {key:?} }}\nauthorization {{ user: me, password: \"p@ss\" }}\n")
    })
    .await;
    let init = |urls: &str| waypost(&["cluster", "init", "--max-size", "64MiB", "--nats", urls]);
    let (trust, urls) = (("WAYPOST_CLUSTER_TLS_AUTHORITIES", &certificate), nats.urls());
    assert!(error_of(&mut init(&urls)).contains("cluster.tls_authorities"));
    assert!(error_of(init(&urls).env(trust.0, trust.1)).contains("cluster.user and password"));
    output_of(init(&urls.replace("nats://", "tls://me:p%40ss@")).env(trust.0, trust.1));

    let (mut command, _directory) = serve(&urls);
    let node = NodeProcess::spawn(
        command
            .env(trust.0, trust.1)
            .env("WAYPOST_CLUSTER_USER", "me")
            .env("WAYPOST_CLUSTER_PASSWORD", "p@ss"),
    );
    assert_eq!(join(&node.url, "s", "a").await.1["sessionMeta"]["by"], "a");
}
