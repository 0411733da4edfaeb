//! The `dmesh-msg`: a NaCl box from an ephemeral key, signed by the sender.
//!
//! `msgId`, `exp` and `relay` are outside the signature, so anyone on the way can change them.

use std::time::Duration;

use x25519_dalek::StaticSecret;

use crate::crypto::{self, Nonce, Secret};
use crate::ids::{encode, sized};
use crate::json::{Fields, MAX_INTEGER};
use crate::message::Body;
use crate::refusal::require;
use crate::{BoxKey, Identity, Message, MessageId, Payload, Reason, Refusal, SignKey};

/// How long a message without an `exp` is valid, and the usual lifetime of one with it.
pub const DEFAULT_TTL: Duration = Duration::from_secs(7 * 24 * 60 * 60);

const DOMAIN: &[u8] = b"DMESH_MSG_V1";

impl Identity {
    /// Encrypts and signs a message that expires `ttl` after `now_ms`, which counts from the Unix epoch.
    pub fn seal(
        &self,
        to: &BoxKey,
        payload: &Payload,
        now_ms: u64,
        ttl: Duration,
    ) -> Result<Message, Refusal> {
        let exp = (u128::from(now_ms) + ttl.as_millis()).min(MAX_INTEGER.into()) as u64;
        let ephemeral = StaticSecret::from(*Secret::random().0);
        Direct::seal(
            self,
            to,
            payload.plaintext(now_ms)?.as_bytes(),
            (now_ms, exp),
            &ephemeral,
            rand::random(),
        )
    }

    /// Checks a direct message's expiry, id, recipient and signature, and decrypts it.
    ///
    /// This remembers nothing, so it notices neither a replay nor a changed key.
    /// [`Endpoint::open`](crate::Endpoint::open) does.
    pub fn open(&self, message: &Message, now_ms: u64) -> Result<Payload, Refusal> {
        let Body::Direct(direct) = &message.body else {
            return Err(
                Reason::UnknownGroup.because("a group message opens only at an endpoint in the group")
            );
        };
        direct.check_expiry_and_id(now_ms)?;
        direct.check_recipient(self)?;
        direct.check_signature()?;
        direct.decrypt(self)
    }
}

#[derive(Clone)]
pub(crate) struct Direct {
    pub(crate) id: MessageId,
    id_matches: bool,
    pub(crate) ts: u64,
    pub(crate) exp: Option<u64>,
    pub(crate) sender: SignKey,
    pub(crate) sender_box: BoxKey,
    pub(crate) recipient: BoxKey,
    ephemeral: BoxKey,
    nonce: Nonce,
    ciphertext: Vec<u8>,
    signature: [u8; 64],
}

impl Direct {
    pub(crate) fn parse(fields: &Fields<'_>) -> Result<Self, Refusal> {
        fields.require_v1()?;
        let (ts, exp) = (fields.integer("ts")?, fields.optional_integer("exp")?);
        // Every field decodes before any length is looked at.
        let (sender, sender_box) = (fields.bytes("senderSignPK")?, fields.bytes("senderBoxPK")?);
        let (recipient, ephemeral) = (fields.bytes("recipientBoxPK")?, fields.bytes("ephPK")?);
        let (nonce, ciphertext) = (fields.bytes("nonce")?, fields.bytes("ciphertext")?);
        let signature = fields.bytes("signature")?;
        let id = MessageId::of(&ciphertext);
        Ok(Self {
            id,
            id_matches: fields.raw("msgId").is_none() || fields.array("msgId") == Ok(id.0),
            ts,
            exp,
            sender: SignKey(sized("senderSignPK", &sender)?),
            sender_box: BoxKey(sized("senderBoxPK", &sender_box)?),
            recipient: BoxKey(sized("recipientBoxPK", &recipient)?),
            ephemeral: BoxKey(sized("ephPK", &ephemeral)?),
            nonce: sized("nonce", &nonce)?,
            ciphertext,
            signature: sized("signature", &signature)?,
        })
    }

    pub(crate) fn seal(
        from: &Identity,
        to: &BoxKey,
        plaintext: &[u8],
        (ts, exp): (u64, u64),
        ephemeral: &StaticSecret,
        nonce: Nonce,
    ) -> Result<Message, Refusal> {
        let weak =
            || Reason::BadFormat.because("the recipient's box key is weak: anyone could read the message");
        let ciphertext = Secret::shared(ephemeral, to).ok_or_else(weak)?.seal(&nonce, plaintext);
        let mut direct = Self {
            id: MessageId::of(&ciphertext),
            id_matches: true,
            ts,
            exp: Some(exp),
            sender: from.sign_key(),
            sender_box: from.box_key(),
            recipient: *to,
            ephemeral: crypto::box_key(ephemeral),
            nonce,
            ciphertext,
            signature: [0; 64],
        };
        direct.signature = from.sign(&direct.signed_bytes());
        let Self { id, sender, sender_box, ephemeral, .. } = &direct;
        let [nonce, ciphertext, signature] = [&nonce[..], &direct.ciphertext, &direct.signature].map(encode);
        let json = format!(
            "{{\"v\":1,\"kind\":\"dmesh-msg\",\"msgId\":\"{id}\",\"ts\":{ts},\"exp\":{exp},\
             \"senderSignPK\":\"{sender}\",\"senderBoxPK\":\"{sender_box}\",\"recipientBoxPK\":\"{to}\",\
             \"ephPK\":\"{ephemeral}\",\"nonce\":\"{nonce}\",\"ciphertext\":\"{ciphertext}\",\
             \"signature\":\"{signature}\"}}"
        );
        Message::sealed(json, Body::Direct(direct.into()))
    }

    /// The last millisecond at which the message is valid.
    pub(crate) fn valid_until(&self) -> u64 {
        self.exp.unwrap_or(self.ts + DEFAULT_TTL.as_millis() as u64)
    }

    pub(crate) fn check_expiry_and_id(&self, now: u64) -> Result<(), Refusal> {
        let late = now.saturating_sub(self.valid_until());
        let ago = humantime::format_duration(Duration::from_secs(late.div_ceil(1000)));
        require!(late == 0, Expired, "the message expired {ago} ago");
        require!(self.id_matches, MsgIdMismatch, "msgId is not the hash of the ciphertext");
        Ok(())
    }

    pub(crate) fn check_recipient(&self, us: &Identity) -> Result<(), Refusal> {
        require!(
            self.recipient == us.box_key(),
            WrongRecipient,
            "the message is for the box key {}",
            self.recipient
        );
        Ok(())
    }

    pub(crate) fn check_signature(&self) -> Result<(), Refusal> {
        crypto::verify(&self.sender, &self.signed_bytes(), &self.signature)
    }

    pub(crate) fn decrypt(&self, us: &Identity) -> Result<Payload, Refusal> {
        let weak = || Reason::DecryptFailed.because("the ephemeral key is weak");
        Payload::decode(
            &us.shared_with(&self.ephemeral).ok_or_else(weak)?.open(&self.nonce, &self.ciphertext)?,
        )
    }

    pub(crate) fn signed_bytes(&self) -> Vec<u8> {
        [
            DOMAIN,
            &self.sender.0,
            &self.sender_box.0,
            &self.recipient.0,
            &self.ephemeral.0,
            &self.nonce,
            &self.ts.to_be_bytes(),
            &(self.ciphertext.len() as u32).to_be_bytes(),
            &self.ciphertext,
        ]
        .concat()
    }
}
