//! A group as one member sees it: the roster, our sending chain and everyone else's.
//!
//! Every change of the roster, made here or learned from an envelope, replaces our chain with a
//! random one. Someone who left cannot follow it, and someone who joined cannot go back.

mod chain;
pub(crate) mod envelope;
mod sender;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub(crate) use self::chain::{Chain, GroupMessage};
use self::envelope::{Content, Envelope, Roster, SenderKey};
pub(crate) use self::sender::Sender;
use crate::identity::short_name;
use crate::json::MAX_INTEGER;
use crate::refusal::require;
use crate::{BoxKey, Fingerprint, GroupId, Identity, Message, Payload, Reason, Refusal, SignKey};

pub(crate) const MAX_MEMBERS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Group {
    pub(crate) id: GroupId,
    pub(crate) name: String,
    created_at: u64,
    created_by: Option<Fingerprint>,
    pub(crate) members: BTreeSet<Fingerprint>,
    /// When the roster was last changed. An older envelope cannot bring back a removed member.
    roster_at: u64,
    pub(crate) own: Chain,
    pub(crate) senders: BTreeMap<SignKey, Sender>,
    /// Box keys on another member's word, for members who are not contacts. They are never pinned.
    pub(crate) introductions: BTreeMap<Fingerprint, BoxKey>,
}

impl Group {
    pub(crate) fn create(us: &Identity, name: &str, now: u64) -> Self {
        Self {
            id: GroupId(rand::random()),
            name: short_name(name),
            created_at: now,
            created_by: Some(us.fingerprint()),
            members: [us.fingerprint()].into(),
            roster_at: now,
            own: Chain::fresh(1),
            senders: BTreeMap::new(),
            introductions: BTreeMap::new(),
        }
    }

    /// Joins by an onboarding envelope, with a chain of our own instead of the one it offers to everybody.
    pub(crate) fn join(us: &Identity, envelope: &Envelope) -> Result<Self, Refusal> {
        let Content::Onboarding { group: roster, sender_states } = &envelope.content else {
            return Err(unknown(envelope.group()));
        };
        // After a restore the others remember a version of ours, and refuse any key below it.
        let remembered = sender_states.iter().filter(|key| key.sender == us.sign_key());
        let version = remembered.map(|key| key.state.chain.version).fold(roster.sender_key.version, u64::max);
        let mut group = Self {
            id: roster.id,
            name: short_name(&roster.name),
            created_at: roster.created_at,
            created_by: roster.created_by,
            members: signed_members(roster, &envelope.signer)?,
            roster_at: envelope.exported_at,
            own: Chain::fresh(version + 1),
            senders: BTreeMap::new(),
            introductions: BTreeMap::new(),
        };
        group.learn_all(us, &envelope.signer, sender_states);
        Ok(group)
    }

    /// Takes a member's envelope. Returns whether our chain was replaced, and so must be announced.
    pub(crate) fn apply(&mut self, us: &Identity, envelope: &Envelope) -> Result<bool, Refusal> {
        if let Content::Sync { sender, .. } = &envelope.content {
            require!(
                sender.sender == envelope.signer,
                SenderKeyMismatch,
                "only its owner may sign a sender key"
            );
        }
        self.require_member(&envelope.signer)?;
        match &envelope.content {
            Content::Sync { sender, .. } => self.learn(sender).map(|()| false),
            Content::Onboarding { group: roster, sender_states } => {
                let members = signed_members(roster, &envelope.signer)?;
                // Comparing the members too makes everyone pick the same of two simultaneous changes.
                let newer = (envelope.exported_at, &members) > (self.roster_at, &self.members);
                let changed = newer && members != self.members;
                if changed {
                    self.replace_members(members);
                }
                self.roster_at = self.roster_at.max(envelope.exported_at);
                // Even an outdated roster brings its signer's new key.
                self.learn_all(us, &envelope.signer, sender_states);
                Ok(changed)
            }
        }
    }

    pub(crate) fn set_members(
        &mut self,
        us: &Identity,
        members: BTreeSet<Fingerprint>,
        now: u64,
    ) -> Result<(), Refusal> {
        self.require_member(&us.sign_key())?;
        require!(
            members.contains(&us.fingerprint()),
            BadFormat,
            "you cannot remove yourself; leave the group instead"
        );
        require!(members.len() <= MAX_MEMBERS, TooLarge, "a group has at most {MAX_MEMBERS} members");
        self.replace_members(members);
        self.roster_at = now.max(self.roster_at + 1).min(MAX_INTEGER);
        Ok(())
    }

    pub(crate) fn rotate(&mut self) {
        self.own = Chain::fresh(self.own.version + 1);
    }

    pub(crate) fn seal(&mut self, us: &Identity, payload: &Payload, now: u64) -> Result<Message, Refusal> {
        self.require_member(&us.sign_key())?;
        self.own.seal(us, self.id, payload.plaintext(now)?.as_bytes(), now, rand::random())
    }

    /// Opens a message whose signature has been checked.
    pub(crate) fn open(&mut self, us: &Identity, message: &GroupMessage) -> Result<Payload, Refusal> {
        require!(message.sender != us.sign_key(), Replay, "this identity sent the message");
        self.require_member(&message.sender)?;
        let no_key = || {
            let detail = format!("no sender key has arrived from {}", message.sender.fingerprint());
            Reason::VersionMismatch.because(detail).temporary()
        };
        self.senders.get_mut(&message.sender).ok_or_else(no_key)?.open(message)
    }

    /// The roster and every current sender key. It bears the roster's date, so that exporting it
    /// again cannot undo a change that has not reached us yet.
    pub(crate) fn onboarding(&self, us: &Identity) -> String {
        let group = Roster {
            id: self.id,
            name: self.name.clone(),
            created_at: self.created_at,
            created_by: self.created_by,
            members: self.members.iter().copied().collect(),
            sender_key: Chain::fresh(self.own.version),
        };
        let others = self.senders.iter().map(|(key, sender)| SenderKey::new(*key, sender.current.clone()));
        let sender_states = others.chain([SenderKey::new(us.sign_key(), self.own.clone())]).collect();
        Envelope::seal(us, &Content::Onboarding { group, sender_states }, self.roster_at)
    }

    pub(crate) fn sync(&self, us: &Identity, now: u64) -> String {
        let sender = SenderKey::new(us.sign_key(), self.own.clone());
        Envelope::seal(us, &Content::Sync { group_id: self.id, sender }, now)
    }

    pub(crate) fn require_member(&self, key: &SignKey) -> Result<(), Refusal> {
        let fingerprint = key.fingerprint();
        require!(
            self.members.contains(&fingerprint),
            NotMember,
            "{fingerprint} is not in the group {}",
            self.id
        );
        Ok(())
    }

    fn replace_members(&mut self, members: BTreeSet<Fingerprint>) {
        self.senders.retain(|key, _| members.contains(&key.fingerprint()));
        self.introductions.retain(|member, _| members.contains(member));
        self.members = members;
        self.rotate();
    }

    fn learn(&mut self, key: &SenderKey) -> Result<(), Refusal> {
        self.senders.entry(key.sender).or_insert_with(|| Sender::new(&key.state, true)).update(&key.state)
    }

    fn learn_all(&mut self, us: &Identity, signer: &SignKey, keys: &[SenderKey]) {
        for key in keys {
            if key.sender == us.sign_key() || self.require_member(&key.sender).is_err() {
                continue;
            }
            if key.sender == *signer {
                // A key that we have moved past does not spoil the roster it came with.
                let _ = self.learn(key);
            } else {
                self.senders.entry(key.sender).or_insert_with(|| Sender::new(&key.state, false));
            }
        }
    }
}

fn signed_members(roster: &Roster, signer: &SignKey) -> Result<BTreeSet<Fingerprint>, Refusal> {
    require!(roster.members.len() <= MAX_MEMBERS, TooLarge, "a group has at most {MAX_MEMBERS} members");
    require!(
        roster.members.contains(&signer.fingerprint()),
        NotMember,
        "the envelope's signer is not among its members"
    );
    Ok(roster.members.iter().copied().collect())
}

pub(crate) fn unknown(id: GroupId) -> Refusal {
    Reason::UnknownGroup.because(format!("this identity has not joined the group {id}"))
}
