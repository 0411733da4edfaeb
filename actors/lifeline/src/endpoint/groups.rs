//! The endpoint's groups, and the direct messages that carry their envelopes.
//!
//! A new chain and the messages that announce it are stored together, so no crash can leave the
//! other members without our key.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::json;

use super::store::Table;
use super::{Machine, contacts};
use crate::group::envelope::Envelope;
use crate::group::{self, Group};
use crate::refusal::require;
use crate::{BoxKey, DEFAULT_TTL, Error, Fingerprint, GroupId, Message, Payload, Reason, SignKey};

/// The `type` of a direct message whose `content` is an envelope.
pub(super) const ENVELOPE_PAYLOAD: &str = "group_envelope";
const MAX_GROUPS: u64 = 256;
/// Invitations from people whose card was never imported cannot take every place.
const MAX_BY_STRANGERS: u64 = 32;

/// A group that this endpoint has joined.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupInfo {
    /// Its id.
    pub id: GroupId,
    /// The name its creator gave it.
    pub name: String,
    /// Its members.
    pub members: Vec<Fingerprint>,
    /// For each member whose sender key is known, the next version that can be opened or sent.
    pub versions: BTreeMap<SignKey, u64>,
}

/// The outcome of creating, changing or joining a group, or of taking an envelope.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupUpdate {
    /// The group as it now is.
    pub group: GroupInfo,
    /// Our sender key is new, and envelopes for the other members are in the outbox.
    pub rotated: bool,
    /// Members who got no envelope because no box key is known for them.
    pub unreachable: Vec<Fingerprint>,
}

impl Machine {
    pub(crate) fn group(&self, id: &GroupId) -> Result<Group, Error> {
        Ok(self.txn.get(Table::Groups, id)?.ok_or_else(|| group::unknown(*id))?)
    }

    pub(crate) fn save_group(&mut self, group: &Group) {
        self.txn.put(Table::Groups, group.id, group);
    }

    pub(super) fn groups(&self) -> Result<Vec<GroupInfo>, Error> {
        Ok(self.txn.all(Table::Groups)?.iter().map(|group| self.describe(group)).collect())
    }

    pub(super) fn find_group(&self, query: &str) -> Result<GroupInfo, Error> {
        Ok(contacts::find("group", query, self.groups()?, |group| (&group.name, group.id.to_string()))?)
    }

    pub(super) fn create_group(
        &mut self,
        name: &str,
        members: &[Fingerprint],
        now: u64,
    ) -> Result<GroupUpdate, Error> {
        self.count_group(MAX_GROUPS)?;
        let mut group = Group::create(&self.identity, name, now);
        group.set_members(&self.identity, group.members.iter().chain(members).copied().collect(), now)?;
        self.announce(&group, &group.onboarding(&self.identity), now)
    }

    pub(super) fn change_group(
        &mut self,
        id: &GroupId,
        add: &[Fingerprint],
        remove: &[Fingerprint],
        now: u64,
    ) -> Result<GroupUpdate, Error> {
        let mut group = self.group(id)?;
        let mut members = group.members.clone();
        for member in remove {
            require!(members.remove(member), NotMember, "{member} is not in the group");
        }
        members.extend(add);
        group.set_members(&self.identity, members, now)?;
        self.announce(&group, &group.onboarding(&self.identity), now)
    }

    pub(super) fn rotate_group(&mut self, id: &GroupId, now: u64) -> Result<GroupUpdate, Error> {
        let mut group = self.group(id)?;
        group.require_member(&self.identity.sign_key())?;
        group.rotate();
        self.announce(&group, &group.sync(&self.identity, now), now)
    }

    pub(super) fn leave_group(&mut self, id: &GroupId) -> Result<(), Error> {
        self.group(id)?;
        self.txn.delete(Table::Groups, id);
        Ok(self.txn.edit_profile(|profile| profile.groups -= 1)?)
    }

    pub(super) fn seal_group(&mut self, id: &GroupId, payload: &Payload, now: u64) -> Result<Message, Error> {
        let mut group = self.group(id)?;
        let message = group.seal(&self.identity, payload, now)?;
        self.save_group(&group);
        Ok(message)
    }

    pub(super) fn accept_carried(
        &mut self,
        payload: &Payload,
        sender: &SignKey,
        now: u64,
    ) -> Result<GroupUpdate, Error> {
        let envelope = Envelope::verify(payload.content())?;
        // The box keys are outside the envelope's signature, so only the message's can vouch for them.
        require!(envelope.signer == *sender, SenderKeyMismatch, "the envelope was signed by someone else");
        let introductions = payload.fields().get("boxKeys").and_then(|keys| BTreeMap::deserialize(keys).ok());
        self.accept(&envelope, introductions.unwrap_or_default(), now)
    }

    pub(crate) fn accept(
        &mut self,
        envelope: &Envelope,
        introductions: BTreeMap<Fingerprint, BoxKey>,
        now: u64,
    ) -> Result<GroupUpdate, Error> {
        let (mut group, rotated) = match self.txn.get::<Group>(Table::Groups, envelope.group())? {
            Some(mut group) => group.apply(&self.identity, envelope).map(|rotated| (group, rotated))?,
            None => {
                // A signer who is no contact at all can only have come by hand.
                let is_known =
                    self.contact(&envelope.signer.fingerprint())?.is_none_or(|contact| contact.imported);
                self.count_group(if is_known { MAX_GROUPS } else { MAX_BY_STRANGERS })?;
                (Group::join(&self.identity, envelope)?, true)
            }
        };
        if rotated && group.members.contains(&self.identity.fingerprint()) {
            let introduced = introductions.into_iter().filter(|(member, _)| group.members.contains(member));
            group.introductions.extend(introduced);
            return self.announce(&group, &group.sync(&self.identity, now), now);
        }
        self.save_group(&group);
        Ok(GroupUpdate { group: self.describe(&group), rotated: false, unreachable: Vec::new() })
    }

    /// Saves the group and queues `envelope` for each other member, with everyone's box keys.
    fn announce(&mut self, group: &Group, envelope: &str, now: u64) -> Result<GroupUpdate, Error> {
        let (mut box_keys, mut unreachable) = (BTreeMap::new(), Vec::new());
        let us = self.identity.fingerprint();
        for member in group.members.iter().filter(|member| **member != us) {
            let pinned = self.contact(member)?.map(|contact| contact.card.box_key);
            match pinned.or_else(|| group.introductions.get(member).copied()) {
                Some(key) => drop(box_keys.insert(*member, key)),
                None => unreachable.push(*member),
            }
        }
        let payload = json!({ "type": ENVELOPE_PAYLOAD, "content": envelope, "boxKeys": box_keys });
        let payload = Payload::from_json(&payload.to_string())?;
        for (member, key) in &box_keys {
            match self.send(key, &payload, DEFAULT_TTL, now) {
                // One member's weak key must not stop the others from getting ours.
                Err(Error::Refused(refusal)) if refusal.reason() == Reason::BadFormat => {
                    unreachable.push(*member)
                }
                queued => drop(queued?),
            }
        }
        self.save_group(group);
        Ok(GroupUpdate { group: self.describe(group), rotated: true, unreachable })
    }

    fn describe(&self, group: &Group) -> GroupInfo {
        let others = group.senders.iter().map(|(key, sender)| (*key, sender.awaited()));
        GroupInfo {
            id: group.id,
            name: group.name.clone(),
            members: group.members.iter().copied().collect(),
            versions: others.chain([(self.identity.sign_key(), group.own.version)]).collect(),
        }
    }

    fn count_group(&mut self, limit: u64) -> Result<(), Error> {
        require!(
            self.txn.profile()?.groups < limit,
            Quota,
            "this identity is in {limit} groups or more already"
        );
        Ok(self.txn.edit_profile(|profile| profile.groups += 1)?)
    }
}
