//! Another libp2p stack, with Wolfpack written again on top of it.

use std::time::Duration;

use serde_json::json;
use tokio::process::Command;

use crate::support::{Node, accept_next, pref};

#[tokio::test]
#[ignore = "run by make interop"]
async fn js_libp2p_syncs_in_both_dialects() {
    for dialect in ["spec", "reference"] {
        let node = Node::start().await;
        node.emit([pref("from.rust", "héllo")]).await.unwrap();
        let code = node.pairing().initiate().await.unwrap();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/js-peer/peer.mjs");
        let peer =
            Command::new("node").args([script, &node.tcp(), dialect, &code]).kill_on_drop(true).status();
        let status = tokio::select! {
            status = tokio::time::timeout(Duration::from_secs(180), peer) => status,
            _ = async { (accept_next(&node).await, std::future::pending::<()>().await) } => unreachable!(),
        };
        assert!(status.expect("the peer hung").expect("node must be installed").success(), "{dialect}");

        let state = node.state().await.unwrap();
        let prefs = json!({"from.rust": "héllo", "js.pulled": true, "js.aes": 1, "js.xchacha": 2});
        assert_eq!(json!(state.prefs), prefs);
        let tabs = Vec::from_iter(state.pending_tabs.values());
        assert_eq!(
            json!(tabs),
            json!([{"url": "https://example.org/js", "title": null, "from_device": "js-device"}])
        );
        assert_eq!(node.progress().frontier.get("js-device"), 4);
    }
}
