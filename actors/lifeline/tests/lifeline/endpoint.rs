use waypost_lifeline::{Address, Card, DEFAULT_TTL, Endpoint, EndpointOptions, Identity, Reason};

use crate::support::{DAY, Node, START, edited, letter, people, reason, text};

#[tokio::test]
async fn a_stranger_is_pinned_only_by_a_message_that_opens() {
    let (node, [alice, bob, mallory]) = (Node::new(), people());
    let (endpoint, message) = (node.endpoint(&bob), letter(&alice, &bob, "hello"));
    for (wrong, expected) in [
        (edited(&message, "senderBoxPK", mallory.box_key().to_string()), Reason::BadSignature),
        (edited(&message, "exp", START - 1), Reason::Expired),
        (edited(&message, "msgId", ""), Reason::MsgIdMismatch),
        (letter(&alice, &mallory, "hello"), Reason::WrongRecipient),
    ] {
        assert_eq!(reason(endpoint.open(wrong).await), expected);
    }
    assert_eq!(node.kv(&bob).scan([]).count(), 0, "a refusal wrote something");

    assert!(endpoint.open(message).await.unwrap().first_use);
    assert!(!endpoint.open(letter(&alice, &bob, "again")).await.unwrap().first_use);
    let name = format!("TOFU-{}", &alice.fingerprint().to_string()[..8]);
    assert_eq!(endpoint.find_contact(&name).await.unwrap().card, alice.card(&name));
    let history = endpoint.history(1).await.unwrap();
    assert_eq!(history.iter().map(|received| received.payload.content()).collect::<Vec<_>>(), ["again"]);
}

#[tokio::test]
async fn with_first_use_off_only_contacts_are_heard() {
    let (node, [alice, bob]) = (Node::new(), people());
    node.endpoint(&bob).set_trust_on_first_use(false).await.unwrap();
    let (endpoint, message) = (node.endpoint(&bob), letter(&alice, &bob, "hello"));
    assert_eq!(reason(endpoint.open(message.clone()).await), Reason::UnknownSender);
    endpoint.add_contact(alice.card("Alice")).await.unwrap();
    assert_eq!(endpoint.open(message).await.unwrap().sender_name.as_deref(), Some("Alice"));
}

#[tokio::test]
async fn a_pinned_key_changes_only_when_asked() {
    let (node, [bob]) = (Node::new(), people());
    let [old, new] = [2, 3].map(|box_secret| Identity::from_secrets(&[1; 32], &[box_secret; 32]));
    let (endpoint, message) = (node.endpoint(&bob), letter(&new, &bob, "new phone"));
    endpoint.add_contact(old.card("Alice")).await.unwrap();
    assert_eq!(reason(endpoint.add_contact(new.card("Alice")).await), Reason::SenderKeyMismatch);
    assert_eq!(reason(endpoint.open(message.clone()).await), Reason::SenderKeyMismatch);
    endpoint.replace_contact(new.card("")).await.unwrap();
    assert_eq!(endpoint.open(message).await.unwrap().sender_name.as_deref(), Some("Alice"));
}

#[tokio::test]
async fn a_name_cannot_pass_for_another_contact() {
    let (node, [alice, bob, mallory]) = (Node::new(), people());
    let (endpoint, fingerprint) = (node.endpoint(&bob), alice.fingerprint().to_string());
    endpoint.add_contact(alice.card("Alice")).await.unwrap();
    endpoint.add_contact(Card::new(&fingerprint, mallory.sign_key(), mallory.box_key())).await.unwrap();
    assert_eq!(endpoint.find_contact(&fingerprint).await.unwrap().card.name, "Alice");
    endpoint.add_contact(mallory.card("alice")).await.unwrap();
    assert_eq!(reason(endpoint.find_contact("Alice").await), Reason::NotFound);
    endpoint.remove_contact(mallory.fingerprint()).await.unwrap();
    assert_eq!(endpoint.find_contact("ALICE").await.unwrap().card.box_key, alice.box_key());
}

#[tokio::test]
async fn the_strict_skew_is_an_option() {
    let (node, [alice, bob]) = (Node::new(), people());
    let mut options = EndpointOptions::default();
    options.strict_skew = true;
    let strict = Endpoint::start(&node.runtime, node.kv(&bob), bob.clone(), options);
    let at = |ts| alice.seal(&bob.box_key(), &text(""), ts, DEFAULT_TTL).unwrap();
    let (old, early) = (at(START - 600_001), at(START + 3_600_000));
    assert_eq!(reason(strict.open(old.clone()).await), Reason::ClockSkew);
    assert_eq!(reason(strict.open(early.clone()).await), Reason::ClockSkew);
    strict.open(at(START + 600_000)).await.unwrap();
    drop(strict);
    assert!(node.endpoint(&bob).open_all(vec![old, early]).await.unwrap().iter().all(Result::is_ok));
}

#[tokio::test]
async fn the_replay_guard_survives_restarts_and_its_own_pruning() {
    let (node, [alice, bob]) = (Node::new(), people());
    let at = |ts| {
        edited(&alice.seal(&bob.box_key(), &text(""), ts, DEFAULT_TTL).unwrap(), "exp", START + 9999 * DAY)
    };
    let (message, from_a_wrong_clock) = (at(START), at(START + 900 * DAY));
    let outcomes = node
        .endpoint(&bob)
        .open_all(vec![message.clone(), message.clone(), from_a_wrong_clock.clone()])
        .await;
    assert_eq!(outcomes.unwrap().iter().map(Result::is_ok).collect::<Vec<_>>(), [true, false, true]);
    let records = |node: &Node| node.kv(&bob).scan("s").count();

    let node = node.restart_at(START + 29 * DAY).await;
    assert_eq!(reason(node.endpoint(&bob).open(message.clone()).await), Reason::Replay);
    assert_eq!(records(&node), 2);

    let node = node.restart_at(START + 31 * DAY).await;
    let endpoint = node.endpoint(&bob);
    assert_eq!(reason(endpoint.open(message).await), Reason::Replay);
    assert_eq!(records(&node), 1);
    assert_eq!(reason(endpoint.open(from_a_wrong_clock).await), Reason::Replay);
    endpoint.open(at(START + 1)).await.unwrap();
}

#[tokio::test]
async fn the_outbox_keeps_what_a_relay_has_no_room_for() {
    let (node, [alice, bob]) = (Node::with(|settings| settings.mailbox_messages = 1), people());
    let endpoint = node.endpoint(&alice);
    for content in ["first", "second"] {
        endpoint.send(Address::Person(bob.box_key()), text(content), DEFAULT_TTL).await.unwrap();
    }
    let refused = node.client().await.send_outbox(&endpoint).await.unwrap();
    assert_eq!(refused.iter().map(|(_, refusal)| refusal.reason()).collect::<Vec<_>>(), [Reason::Quota]);
    let left = endpoint.outbox().await.unwrap();
    assert!(left.len() == 1 && bob.open(&left[0].message, START).unwrap().content() == "second");
}
