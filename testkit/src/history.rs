//! Checks what a room's clients saw against the room's log.

use std::collections::{BTreeMap, BTreeSet};

/// An op: its author, and the author's count of earlier ops.
pub type Op = (String, u64);

/// All that one client did and saw, from its welcome on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Witness {
    /// The client's name, which is the author of its ops.
    pub name: String,
    /// The length of the log when it was welcomed.
    pub start: usize,
    /// How many ops it has sent.
    pub sent: u64,
    /// The ops that it has received.
    pub received: Vec<Op>,
    /// Who it believes is present.
    pub roster: BTreeSet<String>,
    /// Announcements that contradicted its roster.
    pub contradictions: Vec<String>,
    /// Who has been announced as leaving, whether or not they came back.
    pub departures: BTreeSet<String>,
    /// Whether it still has its connection.
    pub is_connected: bool,
}

impl Witness {
    /// Notes that somebody was announced as joining.
    pub fn saw_join(&mut self, name: &str) {
        if name == self.name || !self.roster.insert(name.to_owned()) {
            self.contradictions.push(format!("{name} joined twice"));
        }
    }

    /// Notes that somebody was announced as leaving.
    pub fn saw_leave(&mut self, name: &str) {
        self.departures.insert(name.to_owned());
        if !self.roster.remove(name) {
            self.contradictions.push(format!("{name} left without being there"));
        }
    }
}

/// Checks a room that has come to rest: no loss, no repeat, one order, and true rosters.
pub fn check_history(log: &[Op], witnesses: &[Witness]) -> Result<(), String> {
    let mut logged = BTreeMap::<&str, u64>::new();
    for (author, count) in log {
        let expected = logged.entry(author).or_default();
        if count != expected {
            return Err(format!("the log has op {count} of {author} where op {expected} belongs"));
        }
        *expected += 1;
    }
    let present: BTreeSet<_> =
        witnesses.iter().filter(|witness| witness.is_connected).map(|witness| &witness.name).collect();
    for Witness { name, start, sent, received, roster, contradictions, is_connected, .. } in witnesses {
        let since_welcome =
            log.get(*start..).ok_or(format!("{name} was welcomed to more ops than the log has"))?;
        let due: Vec<_> = since_welcome.iter().filter(|(author, _)| author != name).collect();
        if let Some(index) = (0..received.len()).find(|&index| due.get(index) != Some(&&received[index])) {
            return Err(format!("{name} saw {:?} where the log has {:?}", received[index], due.get(index)));
        }
        if let Some(contradiction) = contradictions.first() {
            return Err(format!("{name} was told that {contradiction}"));
        }
        if !is_connected {
            continue;
        }
        let stored = logged.get(&**name).copied().unwrap_or(0);
        if stored != *sent || received.len() != due.len() {
            return Err(format!(
                "{name} has {stored} of its {sent} ops stored, and saw {} of {}",
                received.len(),
                due.len()
            ));
        }
        if !roster.iter().eq(present.iter().copied().filter(|other| *other != name)) {
            return Err(format!("{name} lists {roster:?} of {present:?}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_fault_is_caught() {
        let op = |count| ("a".to_owned(), count);
        let witness = |name: &str, other: &str| Witness {
            name: name.into(),
            roster: [other.into()].into(),
            is_connected: true,
            ..Witness::default()
        };
        let history = || {
            (
                vec![op(0), op(1)],
                [
                    Witness { sent: 2, ..witness("a", "b") },
                    Witness { received: vec![op(0), op(1)], ..witness("b", "a") },
                ],
            )
        };
        type Fault = fn(&mut Vec<Op>, &mut [Witness; 2]);
        let faults: [Fault; 7] = [
            |log, _| log.push(log[1].clone()),
            |log, _| log.truncate(1),
            |_, [a, _]| a.sent = 3,
            |_, [_, b]| b.received.reverse(),
            |_, [_, b]| b.received.truncate(1),
            |_, [_, b]| b.saw_leave("a"),
            |_, [_, b]| b.saw_join("a"),
        ];
        let (log, witnesses) = history();
        assert_eq!(check_history(&log, &witnesses), Ok(()));
        for (index, fault) in faults.iter().enumerate() {
            let (mut log, mut witnesses) = history();
            fault(&mut log, &mut witnesses);
            assert!(check_history(&log, &witnesses).is_err(), "fault {index}");
        }
    }
}
