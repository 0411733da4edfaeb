//! Finding a device by its peer id alone. Nothing here leaves loopback; mDNS is tested in `interop`.

use waypost_libp2p::NetworkOptions;

use crate::support::{Node, converge, eventually, pair, pref};

#[test]
fn by_default_nothing_leaves_the_machine() {
    let mut network = NetworkOptions::default();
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

pub(crate) async fn pair_by_peer_id(a: &Node, b: &Node) {
    let id = a.endpoint().peer_id();
    let address = format!("/p2p/{id}").parse().unwrap();
    eventually("discovery finds the peer", async || b.endpoint().connect(&address).await.is_ok()).await;
    pair(a, b, &id.to_string()).await;
    a.emit([pref("found", "you")]).await.unwrap();
    converge(&[a, b], 1).await;
}
