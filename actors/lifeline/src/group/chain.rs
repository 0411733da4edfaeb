//! The sender-key ratchet and the `dmesh-group-msg` it encrypts.

use serde::{Deserialize, Serialize};

use crate::crypto::{self, Nonce, Secret};
use crate::ids::{encode, sized};
use crate::json::{Fields, MAX_INTEGER};
use crate::message::Body;
use crate::refusal::require;
use crate::{GroupId, Identity, Message, Payload, Refusal, SignKey};

const DOMAIN: &[u8] = b"DMESH_GROUP_V1";
const MESSAGE_KEY_LABEL: &[u8] = b"DMESH_GROUP_MSG_KEY";

/// One sender's key at one version. Each message moves it one hash forward.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Chain {
    pub(crate) version: u64,
    #[serde(rename = "chainKey")]
    pub(crate) key: Secret,
}

impl Chain {
    pub(crate) fn fresh(version: u64) -> Self {
        Self { version, key: Secret::random() }
    }

    pub(crate) fn message_key(&self) -> Secret {
        Secret::new(crypto::hash(&[&*self.key.0, MESSAGE_KEY_LABEL]))
    }

    pub(crate) fn step(&mut self) {
        *self = Self { version: self.version + 1, key: Secret::new(crypto::hash(&[&*self.key.0])) };
    }

    pub(crate) fn seal(
        &mut self,
        from: &Identity,
        group: GroupId,
        plaintext: &[u8],
        ts: u64,
        nonce: Nonce,
    ) -> Result<Message, Refusal> {
        let (sender, version) = (from.sign_key(), self.version);
        require!(version < MAX_INTEGER, VersionMismatch, "this group's sender key has no versions left");
        let ciphertext = self.message_key().seal(&nonce, plaintext);
        let mut sealed = GroupMessage { group, sender, version, nonce, ciphertext, signature: [0; 64] };
        sealed.signature = from.sign(&sealed.signed_bytes());
        let [nonce, ciphertext, signature] = [&nonce[..], &sealed.ciphertext, &sealed.signature].map(encode);
        let json = format!(
            "{{\"v\":1,\"kind\":\"dmesh-group-msg\",\"groupId\":\"{group}\",\"ts\":{ts},\"senderSignPK\":\"{sender}\",\
             \"senderKeyVersion\":{version},\"nonce\":\"{nonce}\",\"ciphertext\":\"{ciphertext}\",\
             \"signature\":\"{signature}\"}}"
        );
        let message = Message::sealed(json, Body::Group(sealed.into()))?;
        self.step();
        Ok(message)
    }

    /// Decrypts a message of this chain's version, and steps only if that worked.
    pub(crate) fn open(&mut self, message: &GroupMessage) -> Result<Payload, Refusal> {
        let payload = Payload::decode(&self.message_key().open(&message.nonce, &message.ciphertext)?)?;
        self.step();
        Ok(payload)
    }
}

/// The outer `ts` is not signed, so it is checked for form and then left behind.
#[derive(Clone)]
pub(crate) struct GroupMessage {
    pub(crate) group: GroupId,
    pub(crate) sender: SignKey,
    pub(crate) version: u64,
    nonce: Nonce,
    pub(crate) ciphertext: Vec<u8>,
    signature: [u8; 64],
}

impl GroupMessage {
    pub(crate) fn parse(fields: &Fields<'_>) -> Result<Self, Refusal> {
        fields.require_v1()?;
        fields.integer("ts")?;
        let version = fields.integer("senderKeyVersion")?;
        let (group, sender, nonce) =
            (fields.bytes("groupId")?, fields.bytes("senderSignPK")?, fields.bytes("nonce")?);
        let (ciphertext, signature) = (fields.bytes("ciphertext")?, fields.bytes("signature")?);
        Ok(Self {
            group: GroupId(sized("groupId", &group)?),
            sender: SignKey(sized("senderSignPK", &sender)?),
            version,
            nonce: sized("nonce", &nonce)?,
            ciphertext,
            signature: sized("signature", &signature)?,
        })
    }

    pub(crate) fn check_signature(&self) -> Result<(), Refusal> {
        crypto::verify(&self.sender, &self.signed_bytes(), &self.signature)
    }

    /// The group id goes in as its base64 text, and only the version's low byte is signed.
    pub(crate) fn signed_bytes(&self) -> Vec<u8> {
        [DOMAIN, self.group.to_string().as_bytes(), &[self.version as u8], &self.nonce, &self.ciphertext]
            .concat()
    }
}
