//! Starting, stopping, and what the operator is shown.

use waypost_testkit::{Client, NodeProcess, eventually};

use crate::WAYPOST;
use crate::support::{error_of, hello, join, op, replay};

#[tokio::test]
async fn what_stops_a_start_is_said_in_one_line() {
    let (used, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let node = NodeProcess::start(WAYPOST, used.path(), &[]);
    assert_eq!([node.get("/healthz").await.0, node.get("/readyz").await.0], [200; 2]);

    let serve = || NodeProcess::command(WAYPOST, other.path());
    assert!(error_of(serve().args(["--listen", &node.url["ws://".len()..]])).contains("already in use"));
    assert!(error_of(serve().args(["--admin-listen", &node.admin])).contains("already in use"));
    assert!(
        error_of(&mut NodeProcess::command(WAYPOST, used.path()))
            .contains("in use by another waypost process")
    );
    std::fs::write(other.path().join("format"), "2\n").unwrap();
    assert!(error_of(&mut serve()).contains("newer format"));
    assert_eq!(serve().args(["--workers", "0"]).output().unwrap().status.code(), Some(2));
}

#[tokio::test]
async fn sigterm_fails_readiness_commits_what_was_taken_and_closes_with_1012() {
    let directory = tempfile::tempdir().unwrap();
    let mut node =
        NodeProcess::spawn(NodeProcess::command(WAYPOST, directory.path()).env("WAYPOST_DRAIN_DELAY", "3s"));
    let (mut writer, _) = join(&node.url, "s", "a").await;
    node.terminate();
    eventually("readiness to fail", async || (node.get("/readyz").await.0 == 503).then_some(())).await;
    writer.send((0..500).map(|count| op("a", count, 0) + "\n").collect::<String>()).await;
    assert_eq!(writer.rest().await, (vec![], 1012));
    drop(writer);
    assert!(node.wait().success());

    let node = NodeProcess::start(WAYPOST, directory.path(), &[]);
    assert_eq!(join(&node.url, "s", "b").await.1["logSize"], 500);
}

#[tokio::test]
async fn no_token_secret_or_payload_reaches_the_operator() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = NodeProcess::command(WAYPOST, directory.path());
    command.env("WAYPOST_LOG_LEVEL", "debug").env("WAYPOST_ACCESS_TOKENS", "hush-token");
    let node = NodeProcess::spawn(command.env("WAYPOST_ADMIN_TOKEN", "hush-admin"));
    let connect = async |token| {
        Client::connect_with(&format!("{}/session/s?access_token={token}", node.url), &[]).await
    };
    assert!(connect("hush-wrong").await.is_err());

    let mut greeting = hello("a");
    greeting["sessionSecret"] = "hush-secret".into();
    let mut member = connect("hush-token").await.unwrap();
    for line in [greeting.to_string(), op("hush-payload", 0, 0), "{hush-malformed-line".into()] {
        member.send(line).await;
    }
    assert_eq!(replay(&mut member).await.len(), 1);
    greeting["sessionSecret"] = "hush-guess".into();
    let mut stranger = connect("hush-token").await.unwrap();
    stranger.send(greeting).await;
    assert_eq!(stranger.rest().await.1, 1008);

    let mut pages = Vec::new();
    for request in ["GET /metrics", "GET /api/drops"] {
        pages.push(
            waypost_testkit::http(&node.admin, request, &[("Authorization", "Bearer hush-admin")], "")
                .await
                .1,
        );
    }
    for page in pages.into_iter().chain([node.output()]) {
        assert!(page.contains("auth_failed") && !page.contains("hush"), "{page}");
    }
}
