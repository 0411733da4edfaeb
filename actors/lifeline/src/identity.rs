//! A person's two key pairs, and the card that publishes them.

use std::fmt;
use std::path::Path;

use ed25519_dalek::{Signer, SigningKey};
use serde::{Deserialize, Serialize};
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use crate::crypto::{self, Secret};
use crate::json::{self, Fields};
use crate::refusal::require;
use crate::{BoxKey, Error, Fingerprint, Reason, Refusal, SignKey, ids};

const MAX_NAME_CHARS: usize = 128;
const MAX_KEY_FILE_BYTES: u64 = 4096;

/// An Ed25519 pair for signing and an X25519 pair for receiving.
#[derive(Clone)]
pub struct Identity {
    signing: SigningKey,
    box_secret: StaticSecret,
    box_key: BoxKey,
}

impl Identity {
    /// Makes new keys.
    pub fn generate() -> Self {
        Self::from_secrets(&Secret::random().0, &Secret::random().0)
    }

    /// The identity with this Ed25519 seed and X25519 secret.
    pub fn from_secrets(sign_seed: &[u8; 32], box_secret: &[u8; 32]) -> Self {
        let box_secret = StaticSecret::from(*box_secret);
        Self { signing: SigningKey::from_bytes(sign_seed), box_key: crypto::box_key(&box_secret), box_secret }
    }

    /// The public signing key.
    pub fn sign_key(&self) -> SignKey {
        SignKey(self.signing.verifying_key().to_bytes())
    }

    /// The public key that messages to this identity are encrypted to.
    pub fn box_key(&self) -> BoxKey {
        self.box_key
    }

    /// The fingerprint of the signing key.
    pub fn fingerprint(&self) -> Fingerprint {
        self.sign_key().fingerprint()
    }

    /// The card to hand to other people.
    pub fn card(&self, name: &str) -> Card {
        Card::new(name, self.sign_key(), self.box_key)
    }

    /// Reads a key file that [`save`](Self::save) wrote.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = Zeroizing::new(waypost_runtime::text::read(path, MAX_KEY_FILE_BYTES)?);
        // The parser's own words could quote a key.
        let damaged = || Reason::BadFormat.because(format!("{} is not a version 1 key file", path.display()));
        let fields =
            Fields::parse(&text).ok().filter(|fields| fields.require_v1().is_ok()).ok_or_else(damaged)?;
        Ok(Self::from_secret_json(fields.raw("keys").unwrap_or_default()).map_err(|_| damaged())?)
    }

    /// Replaces `path` with the unencrypted keys, readable by its owner alone.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        let text = Zeroizing::new(format!("{{\"v\":1,\"keys\":{}}}\n", *self.to_secret_json()));
        Ok(waypost_runtime::files::write_secret(path, text.as_bytes())?)
    }

    /// The secret keys as the JSON that a backup encrypts: `{signPK, signSK, boxPK, boxSK}`.
    pub(crate) fn to_secret_json(&self) -> Zeroizing<String> {
        let sign_secret = Zeroizing::new(ids::encode(&Zeroizing::new(self.signing.to_keypair_bytes())[..]));
        let box_secret = Zeroizing::new(ids::encode(self.box_secret.as_bytes()));
        Zeroizing::new(format!(
            r#"{{"signPK":"{}","signSK":"{}","boxPK":"{}","boxSK":"{}"}}"#,
            self.sign_key(),
            *sign_secret,
            self.box_key,
            *box_secret
        ))
    }

    pub(crate) fn from_secret_json(text: &str) -> Result<Self, Refusal> {
        let fields = Fields::parse(text)?;
        let pair = Zeroizing::new(fields.array::<64>("signSK")?);
        let seed = Zeroizing::new(ids::sized("signSK", &pair[..32])?);
        let identity = Self::from_secrets(&seed, &Zeroizing::new(fields.array("boxSK")?));
        let signs = identity.sign_key().0;
        let matches = signs == fields.array("signPK")?
            && signs == pair[32..]
            && identity.box_key.0 == fields.array("boxPK")?;
        require!(matches, BadPayload, "the public keys do not belong to the secret keys");
        Ok(identity)
    }

    pub(crate) fn sign(&self, bytes: &[u8]) -> [u8; 64] {
        self.signing.sign(bytes).to_bytes()
    }

    pub(crate) fn shared_with(&self, key: &BoxKey) -> Option<Secret> {
        Secret::shared(&self.box_secret, key)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.fingerprint()).finish()
    }
}

/// A `dmesh-id`: someone's public keys and the name they gave.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Card {
    /// Chosen by whoever made the card, and not authenticated.
    pub name: String,
    /// The key that signs their messages.
    #[serde(rename = "signPK")]
    pub sign_key: SignKey,
    /// The key that messages to them are encrypted to.
    #[serde(rename = "boxPK")]
    pub box_key: BoxKey,
}

impl Card {
    /// A card for these keys. The name is cut to 128 characters.
    pub fn new(name: &str, sign_key: SignKey, box_key: BoxKey) -> Self {
        Self { name: short_name(name), sign_key, box_key }
    }

    /// Reads a card. Only the two keys are required, and a stated `fp` is ignored.
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let fields = Fields::parse(text)?;
        require!(fields.raw("signPK").is_some(), BadFormat, "not a contact card: it has no signPK");
        let (sign_key, box_key) = (SignKey(fields.array("signPK")?), BoxKey(fields.array("boxPK")?));
        Ok(Self::new(&fields.string("name").unwrap_or_default(), sign_key, box_key))
    }

    /// The fingerprint of the signing key.
    pub fn fingerprint(&self) -> Fingerprint {
        self.sign_key.fingerprint()
    }

    /// The card as the Lifeline app writes it.
    pub fn to_json(&self) -> String {
        format!(
            r#"{{"v":1,"kind":"dmesh-id","name":{},"fp":"{}","signPK":"{}","boxPK":"{}"}}"#,
            json::to_text(&self.name),
            self.fingerprint(),
            self.sign_key,
            self.box_key
        )
    }
}

pub(crate) fn short_name(name: &str) -> String {
    name.trim().chars().take(MAX_NAME_CHARS).collect()
}
