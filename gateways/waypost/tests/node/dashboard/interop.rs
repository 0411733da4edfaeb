//! The dashboard in headless Chromium.

use std::process::Stdio;

use tokio::process::Command;
use waypost::Node;
use waypost_testkit::{Nats, workspace};

use super::{alone, cause_a_restart, embedded};
use crate::WAYPOST;

/// Runs `browser.mjs`, which ends by draining the node, and does the embedder's part of that.
async fn browse(node: Node, flags: &[&str]) {
    cause_a_restart(&node).await;
    let mut script = Command::new("node");
    script.arg(workspace().join("gateways/waypost/tests/node/dashboard/browser.mjs")).args(flags);
    script.args(["--url", node.url().unwrap(), "--admin", &node.admin_address().unwrap().to_string()]);
    let browsed = async {
        let output = script.stdin(Stdio::null()).output().await.expect("Node.js must be installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    };
    let hosted = async {
        node.drain_requested().await;
        node.shutdown().await;
    };
    tokio::join!(browsed, hosted);
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn a_lone_node_without_a_token() {
    let directory = tempfile::tempdir().unwrap();
    browse(alone(directory.path()).start().await.unwrap(), &[]).await;
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn a_cluster_with_a_token() {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let _other = nats.node(WAYPOST, &[]);
    let node = embedded(&nats).configure(|config| {
        (config.admin.token, config.cluster.name) = (Some("sesame".into()), Some("<b>north</b>".into()));
    });
    browse(node.start().await.unwrap(), &["--token", "sesame", "--name", "<b>north</b>"]).await;
}
