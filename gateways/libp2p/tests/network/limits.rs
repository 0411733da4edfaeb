//! Connections and streams, up to their limits and one past.

use tokio::sync::mpsc::Receiver;
use tokio::task::JoinSet;
use waypost_libp2p::{Endpoint, Incoming, Multiaddr, NetworkOptions, Service};
use waypost_testkit::{PATIENCE, soon};

async fn endpoint(seed: u16, listens: bool) -> (Endpoint, Receiver<Incoming>) {
    let mut options = NetworkOptions::default();
    options.listen.truncate(listens.into());
    let seed = std::array::from_fn(|index| seed.to_be_bytes()[index % 2]);
    Endpoint::bind(seed, &Service::WOLFPACK, &options).await.unwrap()
}

async fn next(incoming: &mut Receiver<Incoming>) -> Incoming {
    soon("an event", incoming.recv()).await.unwrap()
}

/// Connects as each seed in turn, and returns how many were taken before the first refusal.
async fn taken(seeds: impl Iterator<Item = u16>) -> usize {
    let ((server, mut incoming), mut clients) = (endpoint(0, true).await, Vec::new());
    let address: Multiaddr = server.addresses().remove(0);
    for seed in seeds {
        let client = endpoint(seed, false).await.0;
        let _ = client.connect(&address).await;
        match next(&mut incoming).await {
            Incoming::Connected(_) => clients.push(client),
            Incoming::Dropped("connection_limit") => break,
            other => panic!("{other:?}"),
        }
    }
    clients.len()
}

#[tokio::test]
async fn a_peer_gets_4_connections_and_all_get_256() {
    assert_eq!(taken([1; 10].into_iter()).await, 4);
    assert_eq!(taken(1..300).await, 256);
}

#[tokio::test]
async fn a_connection_carries_8_requests_at_once() {
    let ((server, mut incoming), client) = (endpoint(0, true).await, endpoint(1, false).await.0);
    let peer = client.connect(&server.addresses()[0]).await.unwrap();
    let (mut requests, mut replies) = (JoinSet::new(), Vec::new());
    next(&mut incoming).await;
    for _ in 0..8 {
        let client = client.clone();
        requests.spawn(async move { client.request(peer, b"ask".into(), PATIENCE).await });
        let Incoming::Request { reply, .. } = next(&mut incoming).await else { panic!("not a request") };
        replies.push(reply);
    }
    assert!(client.request(peer, b"one more".into(), PATIENCE).await.is_err());
    replies.into_iter().for_each(|reply| reply.send(b"answer".into()).unwrap());
    assert!(
        requests.join_all().await.iter().all(|answer| answer.as_ref().is_ok_and(|bytes| bytes == b"answer"))
    );
}
