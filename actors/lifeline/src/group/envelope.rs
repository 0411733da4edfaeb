//! Signed envelopes, which carry a group's roster and sender keys between its members.
//!
//! The chain keys inside are in the clear: an envelope travels in a `dmesh-msg` or by hand.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Chain;
use crate::crypto::{self, Secret};
use crate::json::{self, Fields, MAX_INTEGER};
use crate::message::check_size;
use crate::refusal::require;
use crate::{Fingerprint, GroupId, Identity, Refusal, SignKey, ids};

const ENVELOPE_TYPE: &str = "lifeline-signed-envelope-v1";
const DOMAIN: &str = "DMESH_GROUP_PAYLOAD_ENVELOPE_V1";

/// An envelope whose signature has been checked.
pub(crate) struct Envelope {
    pub(crate) signer: SignKey,
    pub(crate) exported_at: u64,
    pub(crate) content: Content,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type")]
pub(crate) enum Content {
    #[serde(rename = "lifeline-group-onboarding-v1", rename_all = "camelCase")]
    Onboarding {
        group: Roster,
        #[serde(default)]
        sender_states: Vec<SenderKey>,
    },
    #[serde(rename = "lifeline-sender-state-sync-v1", rename_all = "camelCase")]
    Sync {
        group_id: GroupId,
        #[serde(flatten)]
        sender: SenderKey,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Roster {
    pub(crate) id: GroupId,
    pub(crate) name: String,
    pub(crate) created_at: u64,
    pub(crate) created_by: Option<Fingerprint>,
    pub(crate) members: Vec<Fingerprint>,
    /// The chain that the app's joiners start sending with.
    pub(crate) sender_key: Chain,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SenderKey {
    #[serde(rename = "senderSignPK")]
    pub(crate) sender: SignKey,
    #[serde(rename = "senderKeyState")]
    pub(crate) state: KeyState,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct KeyState {
    #[serde(flatten)]
    pub(crate) chain: Chain,
    #[serde(skip_serializing_if = "Option::is_none")]
    prev_version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prev_chain_key: Option<Secret>,
}

impl SenderKey {
    pub(crate) fn new(sender: SignKey, chain: Chain) -> Self {
        Self { sender, state: KeyState { chain, prev_version: None, prev_chain_key: None } }
    }
}

impl KeyState {
    /// The step before, which the app adds so that its latest message can still be read.
    pub(crate) fn previous(&self) -> Option<Chain> {
        let version = self.prev_version.filter(|version| *version < self.chain.version)?;
        Some(Chain { version, key: self.prev_chain_key.clone()? })
    }
}

impl Envelope {
    pub(crate) fn seal(signer: &Identity, content: &Content, exported_at: u64) -> String {
        let mut payload = json!(content);
        payload["exportedAt"] = exported_at.into();
        let mut envelope = json!({
            "type": ENVELOPE_TYPE,
            "payloadType": payload["type"],
            "payloadVersion": 1,
            "exportedAt": exported_at,
            "exportedBySignPK": signer.sign_key(),
            "payload": payload,
        });
        envelope["signature"] = ids::encode(signer.sign(signed_text(&envelope).as_bytes())).into();
        envelope.to_string()
    }

    pub(crate) fn verify(text: &str) -> Result<Self, Refusal> {
        check_size(text.len())?;
        let fields = Fields::parse(text)?;
        let signed = fields.string("type").as_deref() == Some(ENVELOPE_TYPE);
        require!(signed, BadFormat, "not a signed group envelope: type must be {ENVELOPE_TYPE}");
        require!(fields.integer("payloadVersion") == Ok(1), BadFormat, "payloadVersion must be 1");
        let exported_at = fields.integer("exportedAt")?;
        let (signer, signature) = (SignKey(fields.array("exportedBySignPK")?), fields.array("signature")?);
        let mut envelope: Value =
            serde_json::from_str(text).map_err(|error| json::malformed("the envelope", &error))?;
        drop_decimal_points(&mut envelope);
        crypto::verify(&signer, signed_text(&envelope).as_bytes(), &signature)?;

        let payload = &envelope["payload"];
        require!(
            payload["type"] == envelope["payloadType"],
            BadFormat,
            "payloadType is not the payload's type"
        );
        let content = Content::deserialize(payload)
            .map_err(|error| json::malformed("the envelope's payload", &error))?;
        let highest = match &content {
            Content::Sync { sender, .. } => sender.state.chain.version,
            Content::Onboarding { group, sender_states } => sender_states
                .iter()
                .map(|key| key.state.chain.version)
                .fold(group.sender_key.version, u64::max),
        };
        require!(highest < MAX_INTEGER, BadFormat, "a sender key's version must be below 2^53-1");
        Ok(Self { signer, exported_at, content })
    }

    pub(crate) fn group(&self) -> GroupId {
        match &self.content {
            Content::Onboarding { group, .. } => group.id,
            Content::Sync { group_id, .. } => *group_id,
        }
    }
}

pub(crate) fn signed_text(envelope: &Value) -> String {
    let mut signed = json!({ "domain": DOMAIN });
    for name in ["exportedAt", "exportedBySignPK", "payload", "payloadType", "payloadVersion"] {
        signed[name] = envelope[name].clone();
    }
    // Another crate in the build may have turned on serde_json's `preserve_order`.
    signed.sort_all_objects();
    signed.to_string()
}

/// JavaScript writes `1.0` as `1`, whichever it read.
fn drop_decimal_points(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_decimal_points),
        Value::Object(members) => members.values_mut().for_each(drop_decimal_points),
        _ => {
            if let Some(whole) = value.as_f64().filter(|n| n.fract() == 0.0 && n.abs() <= MAX_INTEGER as f64)
            {
                *value = (whole as i64).into();
            }
        }
    }
}
