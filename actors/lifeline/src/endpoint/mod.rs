//! One person's side of the mesh: contacts, the replay guard, groups, an inbox and an outbox.
//!
//! [`Machine`] holds the rules and is handed the time. [`Endpoint`] fronts the actor that runs it.

mod actor;
mod contacts;
mod groups;
mod mail;
mod replay;
mod store;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use waypost_runtime::Runtime;
use waypost_runtime::store::{Kv, StoreError};

pub use self::contacts::Contact;
pub use self::groups::{GroupInfo, GroupUpdate};
pub use self::mail::{Queued, Received};
use self::store::{Table, Txn};
use crate::group::envelope::Envelope;
use crate::identity::short_name;
use crate::{Address, Card, Error, Fingerprint, GroupId, Identity, Message, Payload, Reason, Refusal};

/// An identity and all that it remembers.
///
/// Every method returns only once its changes are on disk, and one that fails has changed nothing.
/// The actor stops when the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint {
    actor: Arc<actor::Handle>,
    identity: Arc<Identity>,
}

/// How an [`Endpoint`] judges messages.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EndpointOptions {
    /// Refuse a direct message whose `ts` is over ten minutes from the clock, as protocol v1.0 does.
    pub strict_skew: bool,
}

impl Endpoint {
    /// Starts the actor over `kv`, which no other endpoint may be using.
    pub fn start(runtime: &Runtime, kv: Kv, identity: Identity, options: EndpointOptions) -> Self {
        let actor = Arc::new(actor::Handle::start(runtime, kv, identity.clone(), options));
        Self { actor, identity: Arc::new(identity) }
    }

    /// The endpoint's keys.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The card to hand to other people.
    pub async fn card(&self) -> Result<Card, Error> {
        self.actor.run(|machine, _| Ok(machine.identity.card(&machine.txn.profile()?.name))).await
    }

    /// Sets the name on the card.
    pub async fn set_name(&self, name: &str) -> Result<(), Error> {
        let name = short_name(name);
        self.actor.run(|machine, _| Ok(machine.txn.edit_profile(|profile| profile.name = name)?)).await
    }

    /// Whether a stranger's first valid message pins them as a contact. It does until turned off.
    pub async fn trusts_on_first_use(&self) -> Result<bool, Error> {
        self.actor.run(|machine, _| Ok(!machine.txn.profile()?.contacts_only)).await
    }

    /// Turns trust on first use on or off, for good. While it is off, strangers get `unknown-sender`.
    pub async fn set_trust_on_first_use(&self, on: bool) -> Result<(), Error> {
        self.actor
            .run(move |machine, _| Ok(machine.txn.edit_profile(|profile| profile.contacts_only = !on)?))
            .await
    }

    /// Pins a card, or renames its contact. A card that would change a pinned key is refused.
    pub async fn add_contact(&self, card: Card) -> Result<Contact, Error> {
        self.actor.run(|machine, now| machine.add_contact(card, false, now)).await
    }

    /// Pins a card even if another box key is pinned for its owner.
    pub async fn replace_contact(&self, card: Card) -> Result<Contact, Error> {
        self.actor.run(|machine, now| machine.add_contact(card, true, now)).await
    }

    /// Forgets a contact. Their messages stay in the inbox and the replay guard.
    pub async fn remove_contact(&self, contact: Fingerprint) -> Result<(), Error> {
        self.actor.run(move |machine, _| machine.remove_contact(&contact)).await
    }

    /// Every contact.
    pub async fn contacts(&self) -> Result<Vec<Contact>, Error> {
        self.actor.run(|machine, _| Ok(machine.txn.all(Table::Contacts)?)).await
    }

    /// The one contact with this name, or whose fingerprint starts with these four or more characters.
    pub async fn find_contact(&self, query: &str) -> Result<Contact, Error> {
        let query = query.to_owned();
        self.actor.run(move |machine, _| machine.find_contact(&query)).await
    }

    /// Seals a message for the caller to carry. `ttl` applies to direct messages only.
    ///
    /// Sealing for a group steps our chain, and the members can read no later message until they
    /// have this one. [`send`](Self::send) makes sure that it is not lost.
    pub async fn seal(&self, to: Address, payload: Payload, ttl: Duration) -> Result<Message, Error> {
        self.actor.run(move |machine, now| machine.seal(&to, &payload, ttl, now)).await
    }

    /// Seals a message and puts it in the outbox.
    pub async fn send(&self, to: Address, payload: Payload, ttl: Duration) -> Result<Queued, Error> {
        self.actor
            .run(move |machine, now| machine.seal(&to, &payload, ttl, now).and_then(|m| machine.enqueue(m)))
            .await
    }

    /// The messages that wait to be sent, oldest first. Group changes add to them.
    pub async fn outbox(&self) -> Result<Vec<Queued>, Error> {
        self.actor.run(|machine, _| machine.outbox()).await
    }

    /// Takes messages out of the outbox, once a relay or a carrier has them.
    pub async fn dequeue(&self, numbers: Vec<u64>) -> Result<(), Error> {
        self.actor.run(|machine, _| numbers.into_iter().try_for_each(|number| machine.dequeue(number))).await
    }

    /// Checks and decrypts a message, records it against replay and keeps it in the inbox.
    pub async fn open(&self, message: Message) -> Result<Received, Error> {
        self.actor.run(move |machine, now| machine.open(&message, now)).await
    }

    /// Opens many messages with one write to disk, and returns an outcome for each, in order.
    ///
    /// A message that needed a later one, such as its sender's key, is tried again after it.
    pub async fn open_all(&self, messages: Vec<Message>) -> Result<Vec<Result<Received, Refusal>>, Error> {
        self.actor.run(move |machine, now| machine.open_all(&messages, now)).await
    }

    /// The latest `limit` messages opened, oldest first. The inbox keeps 10,000.
    pub async fn history(&self, limit: usize) -> Result<Vec<Received>, Error> {
        self.actor.run(move |machine, _| machine.history(limit)).await
    }

    /// Every group joined.
    pub async fn groups(&self) -> Result<Vec<GroupInfo>, Error> {
        self.actor.run(|machine, _| machine.groups()).await
    }

    /// The one group with this name, or whose id starts with these four or more characters.
    pub async fn find_group(&self, query: &str) -> Result<GroupInfo, Error> {
        let query = query.to_owned();
        self.actor.run(move |machine, _| machine.find_group(&query)).await
    }

    /// Creates a group of us and `members`, and queues an onboarding envelope for each of them.
    pub async fn create_group(&self, name: &str, members: Vec<Fingerprint>) -> Result<GroupUpdate, Error> {
        let name = name.to_owned();
        self.actor.run(move |machine, now| machine.create_group(&name, &members, now)).await
    }

    /// Changes the members, replaces our sender key and queues the new roster for those who remain.
    pub async fn change_group(
        &self,
        group: GroupId,
        add: Vec<Fingerprint>,
        remove: Vec<Fingerprint>,
    ) -> Result<GroupUpdate, Error> {
        self.actor.run(move |machine, now| machine.change_group(&group, &add, &remove, now)).await
    }

    /// Replaces our sender key and queues it for every member. This also gets them past a lost message.
    pub async fn rotate_group(&self, group: GroupId) -> Result<GroupUpdate, Error> {
        self.actor.run(move |machine, now| machine.rotate_group(&group, now)).await
    }

    /// Forgets a group and its keys. The other members are not told.
    pub async fn leave_group(&self, group: GroupId) -> Result<(), Error> {
        self.actor.run(move |machine, _| machine.leave_group(&group)).await
    }

    /// A signed onboarding envelope to pass by hand. Whoever sees it can read the group.
    pub async fn onboarding_envelope(&self, group: GroupId) -> Result<String, Error> {
        self.actor.run(move |machine, _| Ok(machine.group(&group)?.onboarding(&machine.identity))).await
    }

    /// Our sender key in a signed envelope to pass by hand. Whoever sees it can read our next messages.
    pub async fn sync_envelope(&self, group: GroupId) -> Result<String, Error> {
        self.actor.run(move |machine, now| Ok(machine.group(&group)?.sync(&machine.identity, now))).await
    }

    /// Takes an envelope passed by hand: joins its group, or updates the roster or a sender key.
    pub async fn accept_envelope(&self, envelope: &str) -> Result<GroupUpdate, Error> {
        let envelope = Envelope::verify(envelope)?;
        self.actor.run(move |machine, now| machine.accept(&envelope, BTreeMap::new(), now)).await
    }
}

pub(crate) struct Machine {
    identity: Identity,
    options: EndpointOptions,
    txn: Txn,
}

impl Machine {
    pub(crate) fn new(kv: Kv, identity: Identity, options: EndpointOptions) -> Self {
        Self { identity, options, txn: Txn::new(kv) }
    }

    /// Runs one operation, and undoes whatever it wrote if it fails.
    pub(crate) fn attempt<T>(
        &mut self,
        operation: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let outcome = operation(self);
        self.txn.settle(outcome)
    }

    pub(crate) async fn commit(&mut self) -> Result<(), StoreError> {
        self.txn.commit().await
    }

    fn seal(&mut self, to: &Address, payload: &Payload, ttl: Duration, now: u64) -> Result<Message, Error> {
        match to {
            Address::Person(key) => Ok(self.identity.seal(key, payload, now, ttl)?),
            Address::Group(id) => self.seal_group(id, payload, now),
        }
    }

    fn open_all(&mut self, messages: &[Message], now: u64) -> Result<Vec<Result<Received, Refusal>>, Error> {
        let mut outcomes: Vec<Option<Result<Received, Refusal>>> = vec![None; messages.len()];
        // Envelopes come before the group messages that need them, and each sender's are in version order.
        let mut order: Vec<usize> = (0..messages.len()).collect();
        order.sort_by_key(|index| messages[*index].body.version());
        let (mut order, mut early) = (VecDeque::from(order), Vec::new());
        while let Some(index) = order.pop_front() {
            let outcome = match self.attempt(|machine| machine.open(&messages[index], now)) {
                Ok(received) => Ok(received),
                Err(Error::Refused(refusal)) => Err(refusal),
                Err(failure) => {
                    self.txn.abandon();
                    return Err(failure);
                }
            };
            match &outcome {
                Err(refusal) if matches!(refusal.reason(), Reason::UnknownGroup | Reason::NotMember) => {
                    early.push(index)
                }
                Ok(Received { group_update: Some(GroupUpdate { rotated: true, .. }), .. }) => {
                    early.drain(..).rev().for_each(|index| order.push_front(index));
                }
                _ => {}
            }
            outcomes[index] = Some(outcome);
        }
        Ok(outcomes.into_iter().flatten().collect())
    }
}
