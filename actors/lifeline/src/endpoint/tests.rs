//! The tables' limits, which are too large to fill: their counts are set instead.

use std::sync::Arc;

use waypost_runtime::store::{Kv, MemoryStore};

use super::store::{Profile, Table};
use super::{EndpointOptions, Machine};
use crate::{DEFAULT_TTL, Error, Identity, Message, Payload, Reason};

const NOW: u64 = 1 << 40;

fn machine(fill: fn(&mut Profile)) -> Machine {
    let kv = Kv::new(Arc::new(MemoryStore::default()), "test");
    let mut machine = Machine::new(kv, Identity::generate(), EndpointOptions::default());
    machine.txn.edit_profile(fill).unwrap();
    machine
}

fn strangers_letter(machine: &Machine) -> Message {
    Identity::generate()
        .seal(&machine.identity.box_key(), &Payload::text("").unwrap(), NOW, DEFAULT_TTL)
        .unwrap()
}

#[test]
fn each_table_takes_its_last_entry_and_refuses_the_next() {
    type Fill = fn(&mut Profile);
    type Add = fn(&mut Machine) -> Result<(), Error>;
    let open: Add = |machine| machine.open(&strangers_letter(machine), NOW).map(drop);
    let cases: [(Fill, Add); _] = [
        (
            |full| full.contacts = 99_999,
            |machine| machine.add_contact(Identity::generate().card(""), false, NOW).map(drop),
        ),
        (|full| full.contacts = 89_999, open),
        (|full| full.seen = 9_999_999, open),
        (|full| full.groups = 255, |machine| machine.create_group("", &[], NOW).map(drop)),
        (|full| full.outbox_len = 9_999, |machine| machine.enqueue(strangers_letter(machine)).map(drop)),
    ];
    for (fill, add) in cases {
        let mut machine = machine(fill);
        add(&mut machine).unwrap();
        assert_eq!(add(&mut machine).unwrap_err().refusal().unwrap().reason(), Reason::Quota);
    }
}

#[test]
fn the_inbox_keeps_the_latest_10_000() {
    let mut machine = machine(|profile| profile.inbox_next = 9_999);
    machine.txn.put(Table::Inbox, 0u64.to_be_bytes(), &());
    for has_first in [true, false] {
        machine.open(&strangers_letter(&machine), NOW).unwrap();
        assert_eq!(machine.txn.get::<()>(Table::Inbox, 0u64.to_be_bytes()).unwrap().is_some(), has_first);
    }
}

#[test]
fn a_group_has_256_members_at_most() {
    let others: Vec<_> = (0..256).map(|_| Identity::generate().fingerprint()).collect();
    let create = |others| machine(|_| {}).create_group("", others, NOW);
    assert_eq!(create(&others[1..]).unwrap().group.members.len(), 256);
    assert_eq!(create(&others).unwrap_err().refusal().unwrap().reason(), Reason::TooLarge);
}
