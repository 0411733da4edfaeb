//! A sealed message of either kind, and the checks on it that need no secret.

use std::fmt;

use crate::direct::Direct;
use crate::group::GroupMessage;
use crate::json::Fields;
use crate::refusal::require;
use crate::{BoxKey, GroupId, HoldKey, MessageId, Reason, Refusal, SignKey, crypto};

/// The most bytes of JSON that one message may have.
pub const MAX_MESSAGE_BYTES: usize = 1_310_720;

pub(crate) const DIRECT_KIND: &str = "dmesh-msg";
pub(crate) const GROUP_KIND: &str = "dmesh-group-msg";

/// A well-formed `dmesh-msg` or `dmesh-group-msg`. It has not been verified, so what it says of itself is a claim.
#[derive(Clone)]
pub struct Message {
    json: String,
    pub(crate) body: Body,
}

impl Message {
    /// Reads one JSON object, checking its format, base64 and field lengths, in that order.
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        check_size(text.len())?;
        let fields = Fields::parse(text)?;
        Ok(Self { body: Body::parse(&fields)?, json: fields.compact_without(&[]) })
    }

    /// The message on one line, with any members unknown to this crate.
    pub fn as_json(&self) -> &str {
        &self.json
    }

    /// The id computed from the ciphertext.
    pub fn id(&self) -> MessageId {
        self.body.id()
    }

    /// The key that relays know this message by, and that [`Client::ack`](crate::Client::ack) takes.
    pub fn hold_key(&self) -> HoldKey {
        self.body.hold_key()
    }

    /// The key that it claims to be signed by.
    pub fn sender(&self) -> SignKey {
        match &self.body {
            Body::Direct(direct) => direct.sender,
            Body::Group(group) => group.sender,
        }
    }

    /// Whom it is for.
    pub fn address(&self) -> Address {
        self.body.address()
    }

    pub(crate) fn sealed(json: String, body: Body) -> Result<Self, Refusal> {
        check_size(json.len())?;
        Ok(Self { json, body })
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Message").field(&self.id()).finish()
    }
}

/// Whom a message is for, and so which mailbox holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Address {
    /// The owner of this key.
    #[serde(rename = "boxPK")]
    Person(BoxKey),
    /// The members of this group.
    #[serde(rename = "groupId")]
    Group(GroupId),
}

#[derive(Clone)]
pub(crate) enum Body {
    Direct(Box<Direct>),
    Group(Box<GroupMessage>),
}

impl Body {
    pub(crate) fn parse(fields: &Fields<'_>) -> Result<Self, Refusal> {
        match &*fields.kind() {
            DIRECT_KIND => Ok(Self::Direct(Direct::parse(fields)?.into())),
            GROUP_KIND => Ok(Self::Group(GroupMessage::parse(fields)?.into())),
            _ => Err(Reason::BadFormat.because("not a message: kind must be dmesh-msg or dmesh-group-msg")),
        }
    }

    pub(crate) fn id(&self) -> MessageId {
        match self {
            Self::Direct(direct) => direct.id,
            Self::Group(group) => MessageId::of(&group.ciphertext),
        }
    }

    pub(crate) fn address(&self) -> Address {
        match self {
            Self::Direct(direct) => Address::Person(direct.recipient),
            Self::Group(group) => Address::Group(group.group),
        }
    }

    /// The sender key version of a group message.
    pub(crate) fn version(&self) -> Option<u64> {
        match self {
            Self::Direct(_) => None,
            Self::Group(group) => Some(group.version),
        }
    }

    /// Neither the JSON text nor the signature goes in: both can be varied without the sender's key.
    pub(crate) fn hold_key(&self) -> HoldKey {
        HoldKey(match self {
            Self::Direct(direct) => crypto::hash(&[&direct.signed_bytes()]),
            Self::Group(group) => {
                crypto::hash(&[&group.signed_bytes(), &group.sender.0, &group.version.to_be_bytes()])
            }
        })
    }
}

pub(crate) fn check_size(bytes: usize) -> Result<(), Refusal> {
    require!(
        bytes <= MAX_MESSAGE_BYTES,
        TooLarge,
        "the message has {bytes} bytes; the limit is {MAX_MESSAGE_BYTES}"
    );
    Ok(())
}
