use waypost_testkit::{NodeProcess, Process, eventually};

use super::User;

async fn wait_until_stored(relay: &NodeProcess, count: f64) {
    eventually("messages", async || {
        (relay.metric("waypost_lifeline_stored_total", &[]).await == count).then_some(())
    })
    .await;
}

fn mesh(relay: &NodeProcess) -> String {
    format!("{}/mesh", relay.url)
}

/// The sender meets only the first relay, and the recipient only the third, which has no network to the second.
#[tokio::test]
async fn a_message_survives_kill_9_a_link_and_a_file_and_arrives_once() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    let [first, second, third] = [(); 3].map(|()| User::empty());
    let mut relay = first.serve(&[]);
    alice.run(&["send", "--to", "Bob", "--url", &relay.url, "We are safe"]);
    relay.kill();

    let mut relay = first.serve(&[]);
    let mut linked = second.serve(&["--lifeline-link", &mesh(&relay)]);
    wait_until_stored(&linked, 1.0).await;
    assert!(second.refused(&["export", "stick"]).contains("--url"));
    relay.kill();
    linked.kill();

    assert_eq!(second.run(&["export", "stick"]), "1 exported\n");
    let stick = std::fs::read_to_string(second.path().join("stick")).unwrap();
    assert!(stick.contains(r#""hops":2,"maxHops":4"#), "{stick}");
    third.write("stick", &stick);
    assert_eq!(third.run(&["import", "stick"]), "1 stored, 0 already known, 0 refused\n");
    let mut last = third.serve(&[]);
    assert_eq!(bob.inbox(&last), ["We are safe"]);
    last.kill();

    let last = third.serve(&[]);
    assert_eq!(third.run(&["import", "stick", "--url", &last.url]), "0 stored, 1 already known, 0 refused\n");
    assert_eq!(third.run(&["export", "again", "--url", &last.url]), "0 exported\n");
    assert!(bob.inbox(&last).is_empty());
    assert!(bob.inbox(&first.serve(&[])).is_empty(), "the first relay's copy was shown too");
}

#[test]
fn import_keeps_what_is_sound_in_a_damaged_file() {
    let ([alice], [first, second]) = (User::acquainted(["Alice"]), [(); 2].map(|()| User::empty()));
    first.write("sealed", ["1", "2", "3"].map(|words| alice.run(&["seal", "--to", "Alice", words])).concat());
    first.run(&["import", "sealed"]);
    first.run(&["export", "stick"]);
    let stick = std::fs::read_to_string(first.path().join("stick")).unwrap();

    second.write("cut", stick.split_inclusive('\n').take(2).collect::<String>());
    assert!(second.refused(&["import", "cut"]).contains("incomplete"));
    second.write("forged", stick.replacen(r#""ts":1"#, r#""ts":2"#, 2));
    assert!(second.refused(&["import", "forged"]).contains("2 refused like this: bad-signature"));
    second.write(
        "saved",
        stick.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    assert_eq!(second.run(&["import", "saved"]), "1 stored, 2 already known, 0 refused\n");
}

#[tokio::test]
async fn a_ring_of_three_relays_delivers_once_and_falls_silent() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    let homes = [(); 3].map(|()| User::empty());
    let a = homes[0].serve(&[]);
    let b = homes[1].serve(&["--lifeline-link", &mesh(&a)]);
    let c = homes[2].serve(&["--lifeline-link", &mesh(&a), "--lifeline-link", &mesh(&b)]);
    let ring = [&a, &b, &c];
    for (sent, entry) in (1..).zip(ring) {
        alice.run(&["send", "--to", "Bob", "--url", &entry.url, &sent.to_string()]);
        for relay in ring {
            wait_until_stored(relay, sent.into()).await;
        }
    }
    let mut handed_on = 0.0;
    for relay in ring {
        handed_on += relay.metric("waypost_lifeline_handed_on_total", &[]).await;
    }
    // Each message goes to two relays, and at most twice more where offers cross.
    assert!((6.0..=12.0).contains(&handed_on), "{handed_on}");
    assert_eq!(ring.map(|relay| bob.inbox(relay)).concat(), ["1", "2", "3"]);
}

#[test]
fn mail_waits_in_the_outbox_and_is_acknowledged_while_following() {
    let [alice, bob] = User::acquainted(["Alice", "Bob"]);
    // The node shares Alice's data directory.
    let relay = alice.serve(&[]);
    let not_a_relay = format!("ws://{}", relay.admin);
    assert!(alice.refused(&["send", "--to", "Bob", "--url", &not_a_relay, "first"]).contains("outbox"));

    let mut following =
        Process::spawn(&mut bob.command(&["inbox", "--follow", "--ack", "--url", &relay.url]));
    let id = alice.run(&["send", "--to", "Bob", "--url", &relay.url, "second"]);
    following.wait_for("  first");
    following.wait_for("  second");
    // This has the store only once the follower has sent its acks.
    bob.run(&["send", "--to", "Alice", "--url", &relay.url, "meanwhile"]);
    let inbox = alice.run(&["inbox", "--url", &relay.url]);
    assert!(
        inbox.contains(&format!("[refMsgId: {}]", id.trim())) && inbox.contains("  meanwhile"),
        "{inbox}"
    );
    assert!(!inbox.contains("second"), "an ack quoted the message");
}

#[test]
fn a_group_changes_its_members_through_a_relay() {
    let [alice, bob, carol] = User::acquainted(["Alice", "Bob", "Carol"]);
    let relay = alice.serve(&[]);
    let say = |user: &User, words| user.run(&["send", "--group", "ward", "--url", &relay.url, words]);
    alice.run(&["group", "create", "ward", "Bob", "Carol", "--url", &relay.url]);
    say(&alice, "welcome");
    assert_eq!(bob.inbox(&relay), ["welcome"]);
    say(&bob, "thanks");
    assert_eq!(carol.inbox(&relay), ["welcome", "thanks"]);

    alice.run(&["group", "remove", "ward", "Carol"]);
    say(&alice, "just us");
    assert_eq!(bob.inbox(&relay), ["just us"]);
    say(&bob, "good");
    assert_eq!(alice.inbox(&relay), ["thanks", "good"]);
    assert!(carol.inbox(&relay).is_empty());
}

#[cfg(feature = "cluster")]
#[tokio::test]
async fn mailboxes_and_links_work_across_a_cluster_and_outlive_a_node() {
    use waypost::lifeline::{Client, DEFAULT_TTL, Event, Identity, Payload};
    use waypost_testkit::{Nats, soon};

    let nats = Nats::start().await;
    nats.init(crate::WAYPOST);
    let (mut doomed, survivor) = (nats.node(crate::WAYPOST, &[]), nats.node(crate::WAYPOST, &[]));
    let home = User::empty();
    let linked = home.serve(&["--lifeline-link", &mesh(&survivor)]);
    let connect = async |node| Client::connect(&waypost::web::Dialer::default(), &mesh(node)).await.unwrap();
    // With this many recipients, each node all but surely owns some of the mailboxes.
    let people: Vec<_> = (0..24).map(|_| Identity::generate()).collect();
    let now = waypost::runtime::Env::default().unix_millis();
    let send_to_all = async |mut client: Client, words| {
        let payload = Payload::text(words).unwrap();
        let letters: Vec<_> = people
            .iter()
            .map(|to| people[0].seal(&to.box_key(), &payload, now, DEFAULT_TTL).unwrap())
            .collect();
        for letter in &letters {
            client.send(letter).await.unwrap();
        }
        letters.iter().map(|letter| letter.id()).collect::<std::collections::BTreeSet<_>>()
    };
    let receive_all = async |client: &mut Client| {
        let mut ids = std::collections::BTreeSet::new();
        while ids.len() < people.len() {
            if let Event::Message(message) = soon("a delivery", client.next()).await.unwrap() {
                assert!(ids.insert(message.id()), "delivered twice");
            }
        }
        ids
    };
    let collector = async || {
        let mut client = connect(&survivor).await;
        for person in &people {
            client.collect(person).await.unwrap();
        }
        client
    };

    let mut waiting = collector().await;
    let before = send_to_all(
        Client::connect(&waypost::web::Dialer::default(), &mesh(&doomed)).await.unwrap(),
        "before",
    )
    .await;
    assert_eq!(receive_all(&mut waiting).await, before);
    wait_until_stored(&linked, 24.0).await;

    doomed.kill();
    assert_eq!(receive_all(&mut collector().await).await, before);
    let after = send_to_all(connect(&survivor).await, "after").await;
    assert_eq!(receive_all(&mut waiting).await, after, "the connection outlived the failover");
    wait_until_stored(&linked, 48.0).await;
}
