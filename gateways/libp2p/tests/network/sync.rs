//! Initial sync, push on change and repair.

use std::time::Duration;

use waypost_wolfpack::{Change, Event, PrefValue};

use crate::support::{Node, authored, converge, eventually, pair, pref};

#[tokio::test]
async fn histories_of_many_pages_are_exchanged_over_tcp_and_over_quic() {
    for address in [Node::tcp, Node::quic] {
        let (a, b) = (Node::start().await, Node::start().await);
        for (node, name) in [(&a, "a"), (&b, "b")] {
            node.emit((0..60).map(|n| pref(&format!("{name}.{n}"), &"x".repeat(9000)))).await.unwrap();
        }
        pair(&a, &b, &address(&a)).await;
        assert_eq!(converge(&[&a, &b], 120).await.prefs.len(), 120);
    }
}

#[tokio::test]
async fn a_change_is_pushed_through_the_server_without_waiting_for_repair() {
    let (server, laptop, desktop) = (Node::start().await, Node::start().await, Node::start().await);
    pair(&server, &laptop, &server.tcp()).await;
    pair(&server, &desktop, &server.quic()).await;
    laptop.emit([pref("first", "settles the initial sync")]).await.unwrap();
    converge(&[&server, &laptop, &desktop], 1).await;

    let mut changes = desktop.subscribe().await.unwrap();
    let (to_device, url) = (desktop.info().device_id.clone(), "https://example.org/".to_owned());
    let ids =
        laptop.emit([pref("theme", "dark"), Event::TabSent { to_device, url, title: None }]).await.unwrap();
    eventually("the desktop has both", async || desktop.progress().events == 3).await;
    assert_eq!(changes.next().await, Ok(Change::Pref("theme".into(), Some(PrefValue::Text("dark".into())))));
    assert!(matches!(changes.next().await, Ok(Change::Tab(id, Some(_))) if id == ids[1].to_string()));
    assert!(server.pending_tabs().await.unwrap().is_empty());
}

#[tokio::test]
async fn paging_passes_a_gap_and_repair_fills_it_later() {
    let repairing = || Node::with(|options, _| options.repair_interval = Duration::from_millis(200));
    let (a, b) = (repairing().await, repairing().await);
    let big = |counter| authored("gone", counter, &pref(&format!("k{counter}"), &"x".repeat(100_000)));
    a.import((2..=7).map(big).collect()).await.unwrap();
    pair(&a, &b, &a.tcp()).await;
    converge(&[&a, &b], 6).await;
    assert_eq!((b.progress().frontier.get("gone"), b.progress().clock.get("gone")), (0, 7));

    // This is below everything already sent, so no push covers it.
    a.import(vec![big(1)]).await.unwrap();
    converge(&[&a, &b], 7).await;
    assert_eq!(b.progress().frontier.get("gone"), 7);
}

#[tokio::test]
async fn an_event_too_large_for_the_reference_dialect_travels_in_the_other() {
    let (a, b) = (Node::start().await, Node::start().await);
    a.emit([pref("huge", &"x".repeat(9 << 20)), pref("next", "small")]).await.unwrap();
    pair(&a, &b, &a.tcp()).await;
    assert_eq!(converge(&[&a, &b], 2).await.prefs.len(), 2);
}

#[tokio::test]
async fn two_nodes_cannot_share_a_port() {
    let first = Node::start().await;
    let mut network = waypost_libp2p::NetworkOptions::default();
    network.listen = vec![first.tcp().split_once("/p2p/").unwrap().0.parse().unwrap()];
    let second = waypost_libp2p::Endpoint::bind([1; 32], &waypost_libp2p::Service::WOLFPACK, &network).await;
    assert!(second.err().unwrap().to_string().starts_with("cannot listen on"));
}
