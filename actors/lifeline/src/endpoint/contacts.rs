//! Contacts: keys pinned by importing a card, or on first use.

use serde::{Deserialize, Serialize};

use super::Machine;
use super::store::Table;
use crate::direct::Direct;
use crate::refusal::require;
use crate::{Card, Error, Fingerprint, Reason, Refusal};

const MAX_CONTACTS: u64 = 100_000;
/// Strangers cannot take the places left for imported cards.
const MAX_BY_FIRST_USE: u64 = 90_000;

/// Someone whose keys are pinned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Contact {
    /// Their name and keys.
    #[serde(flatten)]
    pub card: Card,
    /// When they were pinned, in milliseconds since 1970.
    pub added_at: u64,
    /// True if their card was imported, false if they were trusted on first use.
    pub imported: bool,
}

impl Machine {
    pub(super) fn contact(&self, fingerprint: &Fingerprint) -> Result<Option<Contact>, Error> {
        Ok(self.txn.get(Table::Contacts, fingerprint)?)
    }

    pub(crate) fn add_contact(&mut self, mut card: Card, replace: bool, now: u64) -> Result<Contact, Error> {
        let fingerprint = card.fingerprint();
        let known = self.contact(&fingerprint)?;
        if let Some(known) = known.as_ref().filter(|known| known.card.box_key != card.box_key) {
            let pinned = known.card.box_key;
            require!(replace, SenderKeyMismatch, "{fingerprint} is pinned to another box key, {pinned}");
        }
        if card.name.is_empty() {
            card.name = known.as_ref().map_or_else(|| short(&fingerprint), |known| known.card.name.clone());
        }
        let contact =
            Contact { card, added_at: known.as_ref().map_or(now, |known| known.added_at), imported: true };
        if known.is_none() {
            self.count_contact(MAX_CONTACTS)?;
        }
        self.txn.put(Table::Contacts, fingerprint, &contact);
        Ok(contact)
    }

    pub(super) fn remove_contact(&mut self, fingerprint: &Fingerprint) -> Result<(), Error> {
        require!(self.contact(fingerprint)?.is_some(), NotFound, "{fingerprint} is not a contact");
        self.txn.delete(Table::Contacts, fingerprint);
        Ok(self.txn.edit_profile(|profile| profile.contacts -= 1)?)
    }

    pub(super) fn find_contact(&self, query: &str) -> Result<Contact, Error> {
        let contacts = self.txn.all(Table::Contacts)?;
        Ok(find("contact", query, contacts, |contact: &Contact| {
            (&contact.card.name, contact.card.fingerprint().to_string())
        })?)
    }

    /// Step 6 of opening: the sender's contact, or `None` for a stranger who may be trusted on first use.
    pub(super) fn check_sender(&self, message: &Direct) -> Result<Option<Contact>, Error> {
        let fingerprint = message.sender.fingerprint();
        let Some(contact) = self.contact(&fingerprint)? else {
            let closed = self.txn.profile()?.contacts_only;
            require!(!closed, UnknownSender, "{fingerprint} is not a contact, and trust on first use is off");
            return Ok(None);
        };
        let same = (contact.card.sign_key, contact.card.box_key) == (message.sender, message.sender_box);
        require!(same, SenderKeyMismatch, "the message's keys are not those pinned for {fingerprint}");
        Ok(Some(contact))
    }

    pub(super) fn pin_on_first_use(&mut self, message: &Direct, now: u64) -> Result<Contact, Error> {
        let fingerprint = message.sender.fingerprint();
        let card = Card::new(&format!("TOFU-{}", short(&fingerprint)), message.sender, message.sender_box);
        let contact = Contact { card, added_at: now, imported: false };
        self.count_contact(MAX_BY_FIRST_USE)?;
        self.txn.put(Table::Contacts, fingerprint, &contact);
        Ok(contact)
    }

    fn count_contact(&mut self, limit: u64) -> Result<(), Error> {
        require!(self.txn.profile()?.contacts < limit, Quota, "there are {limit} contacts already");
        Ok(self.txn.edit_profile(|profile| profile.contacts += 1)?)
    }
}

fn short(fingerprint: &Fingerprint) -> String {
    format!("{fingerprint:.8}")
}

/// The one item with this whole id, or else with this name or at least the first four characters of its id.
///
/// Names are chosen by others, so a name that looks like an id never outranks that id.
pub(super) fn find<T>(
    what: &str,
    query: &str,
    mut items: Vec<T>,
    describe: impl Fn(&T) -> (&str, String),
) -> Result<T, Refusal> {
    let query = query.trim();
    if let Some(exact) = items.iter().position(|item| describe(item).1 == query) {
        return Ok(items.swap_remove(exact));
    }
    items.retain(|item| {
        let (name, id) = describe(item);
        name.to_lowercase() == query.to_lowercase() || (query.len() >= 4 && id.starts_with(query))
    });
    let ids = || items.iter().take(8).map(|item| describe(item).1).collect::<Vec<_>>().join(", ");
    require!(items.len() <= 1, NotFound, "{query:?} fits more than one {what}; use one of {}", ids());
    items.pop().ok_or_else(|| Reason::NotFound.because(format!("no {what} is called {query:?}")))
}
