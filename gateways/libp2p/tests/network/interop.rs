//! What needs more than Rust: another libp2p stack, and a network namespace for mDNS.

use std::time::Duration;

use serde_json::json;
use tokio::process::Command;

use crate::discovery::pair_by_peer_id;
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

/// Runs itself again in a new network namespace, whose only link has both its ends inside.
#[tokio::test]
#[ignore = "run by make interop"]
async fn mdns_finds_a_device_on_the_link() {
    const OUTSIDE: &str = "WAYPOST_TEST_OUTER_NAMESPACE";
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    let Some(outside) = std::env::var_os(OUTSIDE) else {
        let setup = "ip link set lo up && ip link add near type veth peer name far && ip link set far up \
            && ip address add 192.0.2.1/24 dev near && ip link set near up && exec \"$@\"";
        let inner = Command::new("unshare")
            .args(["--map-root-user", "--net", "sh", "-c", setup, "sh"])
            .arg(std::env::current_exe().unwrap())
            .args(["--ignored", "--exact", "interop::mdns_finds_a_device_on_the_link"])
            .env(OUTSIDE, namespace)
            .output()
            .await
            .expect("unshare must be installed");
        return assert!(String::from_utf8_lossy(&inner.stdout).contains("ok. 1 passed"), "{inner:?}");
    };
    assert_ne!(namespace, outside);
    let member = || {
        Node::with(|_, network| {
            network.mdns = true;
            network.listen = vec!["/ip4/192.0.2.1/tcp/0".parse().unwrap()];
        })
    };
    pair_by_peer_id(&member().await, &member().await).await;
}
