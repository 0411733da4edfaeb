//! `JoinPairing` between two nodes.

use waypost_wolfpack::{Error, JoinOutcome};

use crate::support::{Node, converge, eventually, pair, pref, until_pending};

#[tokio::test]
async fn both_sides_store_the_pairing_and_find_each_other_after_a_restart() {
    let (server, laptop) = (Node::start().await, Node::start().await);
    pair(&server, &laptop, &server.tcp()).await;
    let (address, server_info, laptop_info) = (server.tcp(), server.info().clone(), laptop.info().clone());

    let (server, laptop) = (server.restart().await, laptop.restart().await);
    assert_eq!((server.tcp(), server.info()), (address, &server_info));
    assert_eq!(server.pairings()[0].device, laptop_info);
    assert_eq!(laptop.pairings()[0].device, server_info);
    server.emit([pref("after", "restart")]).await.unwrap();
    converge(&[&server, &laptop], 1).await;
    assert!(server.is_connected(&laptop_info));
}

#[tokio::test]
async fn a_rejected_or_mistyped_join_pairs_nobody() {
    let (server, laptop) = (Node::start().await, Node::start().await);
    let (code, address) = (server.pairing().initiate().await.unwrap(), server.tcp());
    assert_eq!(laptop.join(&address, "000000").await, Ok(JoinOutcome::InvalidCode));
    let reject = async {
        until_pending(&server).await;
        server.pairing().cancel().await.unwrap();
    };
    assert_eq!(tokio::join!(laptop.join(&address, &code), reject).0, Ok(JoinOutcome::Rejected));
    assert_eq!((server.pairings(), laptop.pairings()), (vec![], vec![]));
}

#[tokio::test]
async fn five_wrong_codes_from_the_network_end_the_session() {
    let (server, guesser) = (Node::start().await, Node::start().await);
    let code = server.pairing().initiate().await.unwrap();
    for guess in ["1", "22", "333", "4444", "55555", &code] {
        assert_eq!(guesser.join(&server.tcp(), guess).await, Ok(JoinOutcome::InvalidCode));
    }
}

#[tokio::test]
async fn a_joiner_that_gives_up_is_no_longer_pending() {
    let (server, laptop) = (Node::start().await, Node::start().await);
    let (code, address) = (server.pairing().initiate().await.unwrap(), server.tcp());
    tokio::select! {
        outcome = laptop.join(&address, &code) => panic!("answered early: {outcome:?}"),
        _ = until_pending(&server) => {}
    }
    eventually("the request is withdrawn", async || server.pairing().pending().await.unwrap().is_none())
        .await;
    let fingerprint = laptop.info().public_key.fingerprint();
    assert!(matches!(server.pairing().accept(Some(fingerprint)).await, Err(Error::Invalid(_))));
    assert_eq!(server.pairings(), []);
}

#[tokio::test]
async fn the_code_goes_only_to_the_peer_that_the_address_names() {
    let (server, other, laptop) = (Node::start().await, Node::start().await, Node::start().await);
    let address = server.tcp();
    let (socket, _) = address.split_once("/p2p/").unwrap();
    assert_eq!(laptop.join(socket, "123456").await.unwrap_err().reason(), "invalid");
    let misnamed = format!("{socket}/p2p/{}", other.endpoint().peer_id());
    assert!(laptop.join(&misnamed, "123456").await.unwrap_err().to_string().contains("another peer"));
}

#[tokio::test]
async fn a_removed_device_exchanges_nothing_more() {
    let (server, laptop) = (Node::start().await, Node::start().await);
    pair(&server, &laptop, &server.tcp()).await;
    laptop.emit([pref("before", "kept")]).await.unwrap();
    converge(&[&server, &laptop], 1).await;

    server.unpair(&laptop.info().device_id).await.unwrap();
    let server = server.restart().await;
    server.emit([pref("secret", "of the server")]).await.unwrap();
    laptop.emit([pref("after", "refused")]).await.unwrap();
    let refusals = laptop.drops("refused");
    eventually("the laptop has tried twice", async || laptop.drops("refused") >= refusals + 2).await;
    assert_eq!(Vec::from_iter(server.state().await.unwrap().prefs.into_keys()), ["before", "secret"]);
    assert_eq!(Vec::from_iter(laptop.state().await.unwrap().prefs.into_keys()), ["after", "before"]);
}
