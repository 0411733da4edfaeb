//! The `/mesh` framing: one JSON object per text frame, told apart by `kind`.
//!
//! Messages and chunks travel as they are. Everything else is a [`Control`] frame.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::admit::Terms;
use super::shelf::Item;
use crate::crypto::{self, Secret};
use crate::{Address, BoxKey, GroupId, HoldKey, MessageId, Reason, Refusal, SignKey, ids, json};

/// The most keys in one `mesh-ack`, `mesh-offer` or `mesh-want`.
pub(crate) const MAX_KEYS: usize = 512;
/// The most bytes in a control frame.
const MAX_CONTROL_BYTES: usize = 128 * 1024;
const PROOF_DOMAIN: &[u8] = b"WAYPOST_MESH_PROOF_V1";

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
pub(crate) enum Control {
    #[serde(rename = "mesh-hello")]
    Hello {
        v: u32,
        relay: String,
        #[serde(rename = "challengePK")]
        challenge: BoxKey,
    },
    #[serde(rename = "mesh-ok")]
    Ok {
        #[serde(rename = "msgId", skip_serializing_if = "Option::is_none")]
        id: Option<MessageId>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        duplicate: bool,
    },
    #[serde(rename = "mesh-refused")]
    Refused { reason: String, detail: String },
    #[serde(rename = "mesh-collect")]
    Collect {
        #[serde(rename = "boxPK")]
        recipient: BoxKey,
        host: String,
        proof: String,
    },
    #[serde(rename = "mesh-follow")]
    Follow {
        #[serde(rename = "groupId")]
        group: GroupId,
        #[serde(default)]
        from: BTreeMap<SignKey, u64>,
    },
    #[serde(rename = "mesh-caught-up")]
    CaughtUp(Address),
    #[serde(rename = "mesh-ack")]
    Ack {
        #[serde(rename = "boxPK")]
        recipient: BoxKey,
        keys: Vec<HoldKey>,
    },
    #[serde(rename = "mesh-link")]
    Link {
        role: Role,
        #[serde(skip_serializing_if = "Option::is_none")]
        token: Option<String>,
    },
    #[serde(rename = "mesh-offer")]
    Offer { held: Vec<Offered> },
    #[serde(rename = "mesh-want")]
    Want { keys: Vec<HoldKey> },
    #[serde(rename = "mesh-synced")]
    Synced,
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    /// Is offered what has hops left.
    Relay,
    /// Is offered everything, as it may meet the recipient.
    Carrier,
}

/// A held message, in enough detail for the other side to tell whether its own copy is as good.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Offered {
    #[serde(flatten)]
    pub(crate) address: Address,
    pub(crate) key: HoldKey,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) exp: Option<u64>,
    pub(crate) hops_left: u8,
}

impl Offered {
    pub(super) fn new(address: Address, item: &Item) -> Self {
        Self { address, key: item.key, exp: item.terms.valid_until(), hops_left: item.terms.hops_left() }
    }

    /// Enough of the item that we would hold to compare it, or `None` if we would refuse the message.
    pub(super) fn as_received(&self, now: u64) -> Option<Item> {
        let max_hops = self.hops_left.checked_sub(1).filter(|_| self.exp.is_none_or(|exp| now <= exp))?;
        let terms = Terms::new(self.exp, true, 0, max_hops);
        Some(Item { key: self.key, terms, limit: 0, size: 0, order: None, mark: Default::default() })
    }
}

impl Control {
    pub(crate) const OK: Self = Self::Ok { id: None, duplicate: false };

    /// Reads a frame whose `kind` is neither a message's nor a chunk's.
    pub(crate) fn parse(kind: &str, text: &str) -> Result<Self, Refusal> {
        if !kind.starts_with("mesh-") {
            return Ok(Self::Unknown);
        }
        if text.len() > MAX_CONTROL_BYTES {
            return Err(
                Reason::TooLarge.because(format!("a control frame has at most {MAX_CONTROL_BYTES} bytes"))
            );
        }
        serde_json::from_str(text).map_err(|error| json::malformed("a control frame", &error))
    }

    pub(crate) fn refused(refusal: &Refusal) -> Self {
        Self::Refused { reason: refusal.reason().to_string(), detail: refusal.detail().to_owned() }
    }

    pub(crate) fn to_text(&self) -> String {
        json::to_text(self)
    }
}

/// Shows possession of a box secret. Hashing keeps the shared key from a relay that sends a captured
/// message's `ephPK` as its challenge, and `host` keeps it from passing the proof on to another relay.
pub(crate) fn proof(shared: &Secret, challenge: &BoxKey, recipient: &BoxKey, host: &str) -> String {
    ids::encode(crypto::hash::<32>(&[PROOF_DOMAIN, &*shared.0, &challenge.0, &recipient.0, host.as_bytes()]))
}
