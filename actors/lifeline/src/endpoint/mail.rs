//! Opening messages into the inbox, and queueing sealed ones in the outbox.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Machine;
use super::groups::{ENVELOPE_PAYLOAD, GroupUpdate};
use super::store::Table;
use crate::direct::Direct;
use crate::group::GroupMessage;
use crate::json::MAX_INTEGER;
use crate::message::Body;
use crate::refusal::require;
use crate::{BoxKey, Error, Fingerprint, GroupId, Message, MessageId, Payload};

const MAX_SKEW_MS: u64 = 10 * 60 * 1000;
const INBOX_MESSAGES: u64 = 10_000;
const MAX_OUTBOX: u64 = 10_000;

/// A message that passed every check.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Received {
    /// The id to quote in an acknowledgement.
    #[serde(rename = "msgId")]
    pub id: MessageId,
    /// Who signed it.
    #[serde(rename = "senderFp")]
    pub sender: Fingerprint,
    /// Their name, if they were a contact when it was opened.
    pub sender_name: Option<String>,
    /// The group it was sent to, if any.
    #[serde(rename = "groupId")]
    pub group: Option<GroupId>,
    /// When the sender says it was written, in milliseconds since 1970. This value is signed.
    pub ts: u64,
    /// What it says.
    #[serde(with = "payload_text")]
    pub payload: Payload,
    /// The sender was unknown, and has now been pinned.
    pub first_use: bool,
    /// Another sender has signed the same ciphertext, so one of the two is not its author.
    pub contested: bool,
    /// It carried a group envelope, which has been applied. Such messages are not kept in the inbox.
    #[serde(skip)]
    pub group_update: Option<GroupUpdate>,
}

/// A sealed message that waits in the outbox.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Queued {
    /// Its place in the queue, for [`Endpoint::dequeue`](crate::Endpoint::dequeue).
    pub number: u64,
    /// The message.
    pub message: Message,
}

impl Machine {
    pub(crate) fn open(&mut self, message: &Message, now: u64) -> Result<Received, Error> {
        let received = match &message.body {
            Body::Direct(direct) => self.open_direct(direct, now)?,
            Body::Group(group) => self.open_group(group, now)?,
        };
        // An envelope holds chain keys, which must not outlive the ratchet.
        if received.group_update.is_none() {
            let number = self.txn.edit_profile(|profile| post_increment(&mut profile.inbox_next))?;
            self.txn.put(Table::Inbox, number.to_be_bytes(), &received);
            if let Some(oldest) = number.checked_sub(INBOX_MESSAGES) {
                self.txn.delete(Table::Inbox, oldest.to_be_bytes());
            }
        }
        Ok(received)
    }

    /// The checks that follow format, base64 and lengths, in the protocol's order.
    fn open_direct(&mut self, message: &Direct, now: u64) -> Result<Received, Error> {
        let skewed = self.options.strict_skew && now.abs_diff(message.ts) > MAX_SKEW_MS;
        require!(!skewed, ClockSkew, "the message's time is more than ten minutes from this clock");
        message.check_expiry_and_id(now)?;
        message.check_recipient(&self.identity)?;
        let known = self.check_sender(message)?;
        message.check_signature()?;
        self.check_replay(message)?;
        let payload = message.decrypt(&self.identity)?;

        let first_use = known.is_none();
        let contact = known.map_or_else(|| self.pin_on_first_use(message, now), Ok)?;
        let contested = self.record_seen(message, now)?;
        let carries_envelope = payload.type_name() == ENVELOPE_PAYLOAD;
        let group_update =
            carries_envelope.then(|| self.accept_carried(&payload, &message.sender, now)).transpose()?;
        Ok(Received {
            id: message.id,
            sender: contact.card.fingerprint(),
            sender_name: Some(contact.card.name),
            group: None,
            ts: message.ts,
            payload,
            first_use,
            contested,
            group_update,
        })
    }

    fn open_group(&mut self, message: &GroupMessage, now: u64) -> Result<Received, Error> {
        message.check_signature()?;
        let mut group = self.group(&message.group)?;
        let payload = group.open(&self.identity, message)?;
        self.save_group(&group);
        let sender = message.sender.fingerprint();
        Ok(Received {
            id: MessageId::of(&message.ciphertext),
            sender,
            sender_name: self.contact(&sender)?.map(|contact| contact.card.name),
            group: Some(group.id),
            ts: payload
                .fields()
                .get("ts")
                .and_then(|ts| ts.as_u64())
                .filter(|ts| *ts <= MAX_INTEGER)
                .unwrap_or(now),
            payload,
            first_use: false,
            contested: false,
            group_update: None,
        })
    }

    pub(super) fn history(&self, limit: usize) -> Result<Vec<Received>, Error> {
        let from = self.txn.profile()?.inbox_next.saturating_sub(limit as u64).to_be_bytes();
        self.txn.committed(Table::Inbox, &from).map(|pair| Ok(pair?.1)).collect()
    }

    pub(super) fn send(
        &mut self,
        to: &BoxKey,
        payload: &Payload,
        ttl: Duration,
        now: u64,
    ) -> Result<Queued, Error> {
        self.enqueue(self.identity.seal(to, payload, now, ttl)?)
    }

    pub(super) fn enqueue(&mut self, message: Message) -> Result<Queued, Error> {
        require!(
            self.txn.profile()?.outbox_len < MAX_OUTBOX,
            Quota,
            "{MAX_OUTBOX} messages are waiting to be sent"
        );
        let number = self.txn.edit_profile(|profile| {
            profile.outbox_len += 1;
            post_increment(&mut profile.outbox_next)
        })?;
        self.txn.put(Table::Outbox, number.to_be_bytes(), &(number, message.as_json()));
        Ok(Queued { number, message })
    }

    pub(super) fn outbox(&self) -> Result<Vec<Queued>, Error> {
        let queued = |(number, json): (u64, String)| Ok(Queued { number, message: Message::parse(&json)? });
        self.txn.all(Table::Outbox)?.into_iter().map(queued).collect()
    }

    pub(super) fn dequeue(&mut self, number: u64) -> Result<(), Error> {
        if self.txn.get::<serde::de::IgnoredAny>(Table::Outbox, number.to_be_bytes())?.is_some() {
            self.txn.delete(Table::Outbox, number.to_be_bytes());
            self.txn.edit_profile(|profile| profile.outbox_len -= 1)?;
        }
        Ok(())
    }
}

fn post_increment(counter: &mut u64) -> u64 {
    std::mem::replace(counter, *counter + 1)
}

/// A payload is written as its sender's own JSON, so that no number is rounded on the way.
mod payload_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
    use serde_json::value::RawValue;

    use crate::Payload;

    pub(super) fn serialize<S: Serializer>(payload: &Payload, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<&RawValue>(payload.as_json())
            .map_err(ser::Error::custom)?
            .serialize(serializer)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Payload, D::Error> {
        Payload::decode(Box::<RawValue>::deserialize(deserializer)?.get().as_bytes())
            .map_err(de::Error::custom)
    }
}
