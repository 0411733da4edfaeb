use waypost_lifeline::{
    Address, Courier, DEFAULT_TTL, Endpoint, GroupId, Identity, Message, Reason, Received, Refusal,
};

use crate::support::{Node, edited, reason, say, soon, text};

/// Endpoints of which the first knows everybody's card, and the others know none.
async fn endpoints<const N: usize>(node: &Node) -> [Endpoint; N] {
    let all: [Endpoint; N] = std::array::from_fn(|_| node.endpoint(&Identity::generate()));
    for other in &all[1..] {
        all[0].add_contact(other.identity().card("")).await.unwrap();
    }
    all
}

async fn create(members: &[&Endpoint]) -> GroupId {
    let others = members[1..].iter().map(|member| member.identity().fingerprint()).collect();
    members[0].create_group("ward", others).await.unwrap().group.id
}

async fn take_outbox(endpoint: &Endpoint) -> Vec<Message> {
    let queued = endpoint.outbox().await.unwrap();
    endpoint.dequeue(queued.iter().map(|queued| queued.number).collect()).await.unwrap();
    queued.into_iter().map(|queued| queued.message).collect()
}

fn addressed_to(endpoint: &Endpoint, messages: &[Message]) -> Vec<Message> {
    messages
        .iter()
        .filter(|message| message.address() == Address::Person(endpoint.identity().box_key()))
        .cloned()
        .collect()
}

/// Hands envelopes around until none is left.
async fn settle(members: &[&Endpoint]) {
    loop {
        let mut messages = Vec::new();
        for member in members {
            messages.extend(take_outbox(member).await);
        }
        if messages.is_empty() {
            return;
        }
        for member in members {
            for outcome in member.open_all(addressed_to(member, &messages)).await.unwrap() {
                outcome.unwrap();
            }
        }
    }
}

async fn assert_all_hear_all(group: GroupId, members: &[&Endpoint]) {
    for (index, speaker) in members.iter().enumerate() {
        let message = say(speaker, Address::Group(group), "roll call").await;
        for listener in members[..index].iter().chain(&members[index + 1..]) {
            assert_eq!(listener.open(message.clone()).await.unwrap().payload.content(), "roll call");
        }
    }
}

/// Gives `spy` every chain that `member` knows now, and none that comes later.
async fn eavesdropper(node: &Node, member: &Endpoint, group: GroupId) -> Endpoint {
    let spy = node.endpoint(&Identity::generate());
    spy.accept_envelope(&member.onboarding_envelope(group).await.unwrap()).await.unwrap();
    spy
}

#[tokio::test]
async fn every_member_rotates_on_every_change() {
    let node = Node::new();
    let [alice, bob, carol, dave] = &endpoints(&node).await;
    let group = create(&[alice, bob, carol]).await;
    settle(&[alice, bob, carol]).await;
    assert_all_hear_all(group, &[alice, bob, carol]).await;

    let (before, spy) =
        (say(bob, Address::Group(group), "before").await, eavesdropper(&node, carol, group).await);
    spy.open(before.clone()).await.unwrap();
    alice.change_group(group, vec![dave.identity().fingerprint()], vec![]).await.unwrap();
    settle(&[alice, bob, carol, dave]).await;
    for member in [alice, bob, carol] {
        let message = say(member, Address::Group(group), "after").await;
        assert_eq!(reason(spy.open(message.clone()).await), Reason::VersionMismatch);
        dave.open(message).await.unwrap();
    }
    carol.open(before).await.expect("an old chain outlives its successor's arrival");

    let old_roster = bob.onboarding_envelope(group).await.unwrap();
    alice.change_group(group, vec![], vec![carol.identity().fingerprint()]).await.unwrap();
    settle(&[alice, bob, carol, dave]).await;
    assert_all_hear_all(group, &[alice, bob, dave]).await;
    for member in [alice, bob, dave] {
        assert_eq!(
            reason(carol.open(say(member, Address::Group(group), "secret").await).await),
            Reason::VersionMismatch
        );
        assert_eq!(
            reason(member.open(say(carol, Address::Group(group), "hey").await).await),
            Reason::NotMember
        );
    }
    assert_eq!(alice.accept_envelope(&old_roster).await.unwrap().group.members.len(), 3);
    assert_eq!(
        reason(alice.accept_envelope(&carol.onboarding_envelope(group).await.unwrap()).await),
        Reason::NotMember
    );
}

#[tokio::test]
async fn a_refused_message_does_not_step_the_chain() {
    let node = Node::new();
    let [alice, bob] = &endpoints(&node).await;
    let group = create(&[alice, bob]).await;
    settle(&[alice, bob]).await;
    let stale = alice.sync_envelope(group).await.unwrap();
    let (first, second) =
        (say(alice, Address::Group(group), "1").await, say(alice, Address::Group(group), "2").await);
    let version = crate::support::json(&first)["senderKeyVersion"].as_u64().unwrap();

    assert_eq!(reason(bob.open(second.clone()).await), Reason::VersionMismatch);
    assert_eq!(reason(bob.open(edited(&second, "senderKeyVersion", version)).await), Reason::BadSignature);
    assert_eq!(
        reason(bob.open(edited(&first, "senderKeyVersion", version + 256)).await),
        Reason::VersionMismatch
    );
    assert!(bob.open_all(vec![second, first.clone()]).await.unwrap().iter().all(Result::is_ok));
    assert_eq!(reason(bob.accept_envelope(&stale).await), Reason::VersionMismatch);
    assert_eq!(reason(bob.open(first).await), Reason::VersionMismatch);

    say(alice, Address::Group(group), "lost").await;
    alice.rotate_group(group).await.unwrap();
    settle(&[alice, bob]).await;
    assert_all_hear_all(group, &[alice, bob]).await;
    let history = bob.history(100).await.unwrap();
    assert!(history.iter().all(|received| !received.payload.as_json().contains("chainKey")));
}

#[tokio::test]
async fn envelopes_pass_by_hand_when_no_box_key_is_known() {
    let node = Node::new();
    let [alice, bob] = &[(); 2].map(|()| node.endpoint(&Identity::generate()));
    let created = alice.create_group("ward", vec![bob.identity().fingerprint()]).await.unwrap();
    assert_eq!(created.unreachable, [bob.identity().fingerprint()]);
    let group = created.group.id;
    let onboarding = alice.onboarding_envelope(group).await.unwrap();
    assert_eq!(reason(bob.accept_envelope(&onboarding.replace("ward", "wart")).await), Reason::BadSignature);
    assert_eq!(
        reason(bob.accept_envelope(&alice.sync_envelope(group).await.unwrap()).await),
        Reason::UnknownGroup
    );
    assert!(bob.accept_envelope(&onboarding).await.unwrap().rotated);
    alice.accept_envelope(&bob.sync_envelope(group).await.unwrap()).await.unwrap();
    assert_all_hear_all(group, &[alice, bob]).await;

    bob.leave_group(group).await.unwrap();
    assert_eq!(reason(bob.open(say(alice, Address::Group(group), "").await).await), Reason::UnknownGroup);
}

#[tokio::test]
async fn a_member_who_was_away_reads_everything_once_whatever_overtook_what() {
    let node = Node::new();
    let [alice, bob, carol] = &endpoints(&node).await;
    let group = create(&[alice, bob, carol]).await;
    let invitations = take_outbox(alice).await;
    bob.open_all(addressed_to(bob, &invitations)).await.unwrap();
    for round in ["1", "2"] {
        bob.send(Address::Group(group), text(round), DEFAULT_TTL).await.unwrap();
        bob.rotate_group(group).await.unwrap();
    }
    bob.send(Address::Group(group), text("3"), DEFAULT_TTL).await.unwrap();
    let mut client = node.client().await;
    assert!(client.send_outbox(bob).await.unwrap().is_empty());

    let fetch = async || {
        let mut courier = Courier::start(node.client().await, carol.identity()).await.unwrap();
        let mut read = Vec::new();
        while !courier.is_caught_up() {
            courier.wait().await.unwrap();
            let show = |_: &Message, outcome: Result<&Received, &_>| {
                read.extend(
                    outcome.ok().filter(|it| it.group.is_some()).map(|it| it.payload.content().to_owned()),
                );
            };
            courier.deliver(carol, show).await.unwrap();
        }
        read
    };
    assert!(fetch().await.is_empty(), "Bob's keys came before the invitation");
    client.send(&addressed_to(carol, &invitations)[0]).await.unwrap();
    assert_eq!(fetch().await, ["1", "2", "3"]);
    assert!(fetch().await.is_empty());
    assert!(node.held_for(carol.identity()).await.is_empty());
}

#[tokio::test]
async fn a_follower_reads_an_early_message_once_the_gap_is_filled() {
    let node = Node::new();
    let [alice, bob] = &endpoints(&node).await;
    let group = Address::Group(create(&[alice, bob]).await);
    settle(&[alice, bob]).await;
    let (first, second) = (say(alice, group, "1").await, say(alice, group, "2").await);
    let mut courier = Courier::start(node.client().await, bob.identity()).await.unwrap();
    let mut shown = Vec::new();
    for (message, count) in [(second, 1), (first, 3)] {
        node.client().await.send(&message).await.unwrap();
        while shown.len() < count {
            soon(courier.wait()).await.unwrap();
            let words = |it: &Received| it.payload.content().to_owned();
            courier.deliver(bob, |_, it| shown.push(it.map(words).map_err(Refusal::reason))).await.unwrap();
        }
    }
    assert_eq!(shown, [Err(Reason::VersionMismatch), Ok("1".into()), Ok("2".into())]);
}

#[tokio::test]
async fn strangers_cannot_take_every_place_for_groups() {
    let node = Node::new();
    let [mallory, bob] = &endpoints(&node).await;
    for _ in 0..33 {
        create(&[mallory, bob]).await;
    }
    let invitations = take_outbox(mallory).await;
    let outcomes = bob.open_all(invitations.clone()).await.unwrap();
    assert_eq!(reason(outcomes[32].clone()), Reason::Quota);
    assert_eq!(bob.groups().await.unwrap().len(), 32);
    bob.add_contact(mallory.identity().card("")).await.unwrap();
    bob.open(invitations[32].clone()).await.expect("the refusal left no replay record");
}
