//! What the first release stored, which every later one must open. Never write the archive again; add others beside it.

use waypost_lifeline::{Address, Identity, Message, Reason};
use waypost_testkit::unpack;

use crate::support::{Node, START, backlog, reason, say};

#[tokio::test]
async fn the_mailboxes_and_endpoints_of_format_1_open() {
    let directory = unpack(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-1.tar.gz"));
    let [alice, bob] =
        ["alice.json", "bob.json"].map(|name| Identity::load(&directory.path().join(name)).unwrap());
    let collected =
        Message::parse(&std::fs::read_to_string(directory.path().join("collected.json")).unwrap()).unwrap();
    let node = Node::in_directory(directory, |_| {});

    // Enough for a checkpoint, after one message that Bob has opened and acknowledged.
    let lengths =
        node.held_for(&bob).await.into_iter().map(|held| bob.open(&held, START).unwrap().content().len());
    assert_eq!(Vec::from_iter(lengths), [4, 100_000, 4]);
    let mut client = node.client().await;
    assert!(client.send(&collected).await.unwrap().duplicate);

    let (alices, bobs) = (node.endpoint(&alice), node.endpoint(&bob));
    assert_eq!(bobs.card().await.unwrap(), bob.card("Bob"));
    assert_eq!(bobs.find_contact("Alice").await.unwrap().card, alice.card("Alice"));
    assert_eq!(bobs.history(1).await.unwrap()[0].payload.content(), "collected");
    assert_eq!(reason(bobs.open(collected).await), Reason::Replay);
    assert_eq!(alice.open(&bobs.outbox().await.unwrap()[0].message, START).unwrap().content(), "waiting");

    let group = bobs.find_group("Ward 3").await.unwrap().id;
    client.follow(group, Default::default()).await.unwrap();
    assert_eq!(bobs.open(backlog(&mut client).await.remove(0)).await.unwrap().payload.content(), "to all");
    alices.open(say(&bobs, Address::Group(group), "and back").await).await.unwrap();
}
