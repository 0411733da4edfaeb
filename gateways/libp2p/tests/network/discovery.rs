//! Finding a device by its peer id alone. Nothing here leaves loopback or a network namespace of its own.

use std::process::Command;

use waypost_libp2p::NetworkConfig;

use crate::support::{Node, converge, eventually, pair, pref};

#[test]
fn by_default_nothing_leaves_the_machine() {
    let mut network = NetworkConfig::default();
    assert!(network.listen.iter().all(|address| address.to_string().starts_with("/ip4/127.0.0.1/")));
    assert!(!network.mdns && !network.kademlia && network.peers.is_empty() && network.bootstrap.is_empty());
    network.mdns = true;
    assert!(network.check().unwrap_err().to_string().contains("beyond loopback"));
}

#[tokio::test]
async fn kademlia_finds_a_device_through_a_third() {
    let hub = Node::with(|_, network| network.kademlia = true).await;
    let member = || {
        Node::with(|_, network| {
            network.kademlia = true;
            network.bootstrap = vec![hub.tcp().parse().unwrap()];
        })
    };
    pair_by_peer_id(&member().await, &member().await).await;
    assert_eq!(hub.progress().events, 0);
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
            .args(["--ignored", "--exact", "discovery::mdns_finds_a_device_on_the_link"])
            .env(OUTSIDE, namespace)
            .output()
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

async fn pair_by_peer_id(a: &Node, b: &Node) {
    let id = a.endpoint().peer_id();
    let address = format!("/p2p/{id}").parse().unwrap();
    eventually("discovery finds the peer", async || b.endpoint().connect(&address).await.is_ok()).await;
    pair(a, b, &id.to_string()).await;
    a.emit([pref("found", "you")]).await.unwrap();
    converge(&[a, b], 1).await;
}
