use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::UdpSocket;
use waypost_peernet::{Announce, PeerNet};
use waypost_tcp::{Announcements, Discovery};

use crate::support::*;

fn discover(node: &PeerNet, announce_to: &[SocketAddr], port: Option<u16>) -> SocketAddr {
    let mut discovery = Discovery::default();
    discovery.listen = ([127, 0, 0, 1], 0).into();
    discovery.announce_to = announce_to.to_vec();
    discovery.interval = Duration::from_millis(50);
    discovery.start(node, port).unwrap()
}

#[tokio::test]
async fn a_trusted_peer_that_announces_itself_is_dialed() {
    let (hearer, announcer) = (node(), node());
    introduce(&hearer, &announcer);
    let onlooker = Announcements::bind(([127, 0, 0, 1], 0).into()).await.unwrap();
    let port = listen(&announcer).port();
    let targets = [discover(&hearer, &[], None), onlooker.local_addr().unwrap()];
    let source = discover(&announcer, &targets, Some(port));

    let session = soon(hearer.connected(announcer.public_key())).await;
    assert!(session.dialed());
    assert_echoes(&session).await;
    let expected = (Some(Announce { key: announcer.public_key(), port }), source);
    for _ in 0..2 {
        assert_eq!(soon(onlooker.receive()).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn junk_and_strangers_are_counted_and_not_dialed() {
    let hearer = node();
    let target = discover(&hearer, &[], None);
    let stranger = node();
    let announce = Announce { key: stranger.public_key(), port: listen(&stranger).port() }.to_bytes();
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    for datagram in [&[][..], &[&announce[..], &[0; 100]].concat(), &announce] {
        socket.send_to(datagram, target).await.unwrap();
    }
    until(|| (drops(&hearer, "bad_announce"), drops(&hearer, "untrusted_announce")) == (2, 1)).await;
    assert!(hearer.runtime().supervisor("peernet").report().iter().all(|role| role.role == "discovery"));
}

#[tokio::test]
async fn an_announcement_cannot_redirect_a_manual_address() {
    let (client, server, impostor) = (node(), node(), node());
    introduce(&client, &server);
    client.peer_discovered(server.public_key(), listen(&server)).unwrap();
    let forged = listen(&impostor);
    client.handle_announce(Announce { key: server.public_key(), port: forged.port() }, forged.ip());
    assert_eq!(client.call(server.public_key(), "echo", 1).await.unwrap(), 1.into());
    assert_eq!(drops(&client, "wrong_peer"), 0);
}
