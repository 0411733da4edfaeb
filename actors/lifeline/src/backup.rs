//! Password-protected key backups in the Lifeline app's format, version 2.
//!
//! The cost of each key derivation is fixed. A file's own `kdfParams` are ignored, so a file cannot
//! make its reader spend gigabytes or hours.

use std::time::{Duration, UNIX_EPOCH};

use argon2::{Algorithm, Argon2, Params, Version};
use serde_json::json;
use zeroize::Zeroizing;

use crate::crypto::{Nonce, Secret};
use crate::json::{Fields, to_text};
use crate::refusal::require;
use crate::{Identity, Reason, Refusal, ids};

const PBKDF2_ROUNDS: u32 = 600_000;
const ARGON2_KIB: u32 = 65_536;
const ARGON2_PASSES: u32 = 3;
const ARGON2_LANES: u32 = 4;
const END_OF_YEAR_9999_MS: u64 = 253_402_300_799_999;

/// How a backup's key is derived from its password.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kdf {
    /// Argon2id with 64 MiB: the harder one to guess at.
    Argon2id,
    /// PBKDF2-HMAC-SHA-256, which every JavaScript runtime opens without an add-on.
    Pbkdf2,
}

impl Kdf {
    fn derive(self, password: &str, salt: &[u8; 16]) -> Secret {
        let mut key = Secret::new([0; 32]);
        match self {
            Self::Pbkdf2 => {
                pbkdf2::pbkdf2_hmac::<sha2::Sha256>(password.as_bytes(), salt, PBKDF2_ROUNDS, &mut *key.0)
            }
            Self::Argon2id => Params::new(ARGON2_KIB, ARGON2_PASSES, ARGON2_LANES, Some(32))
                .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
                .and_then(|argon2| argon2.hash_password_into(password.as_bytes(), salt, &mut *key.0))
                .expect("the parameters and the salt's length are constants that Argon2 accepts"),
        }
        key
    }
}

impl Identity {
    /// Encrypts the keys under `password`. This takes a good part of a second, on purpose.
    pub fn to_backup(&self, password: &str, kdf: Kdf, now_ms: u64) -> String {
        self.lock(kdf, now_ms, |salt| kdf.derive(password, salt))
    }

    /// Opens a backup made here or by the Lifeline app.
    pub fn from_backup(text: &str, password: &str) -> Result<Self, Refusal> {
        Self::unlock(text, |kdf, salt| kdf.derive(password, salt))
    }

    pub(crate) fn lock(&self, kdf: Kdf, now_ms: u64, derive: impl FnOnce(&[u8; 16]) -> Secret) -> String {
        let (salt, nonce): ([u8; 16], Nonce) = rand::random();
        let (name, params) = match kdf {
            Kdf::Pbkdf2 => {
                ("pbkdf2", json!({"iterations": PBKDF2_ROUNDS, "hash": "SHA-256", "keyLength": 32}))
            }
            Kdf::Argon2id => (
                "argon2id",
                json!({"type": 2, "timeCost": ARGON2_PASSES, "memoryCost": ARGON2_KIB,
                       "parallelism": ARGON2_LANES, "hashLength": 32}),
            ),
        };
        let exported = UNIX_EPOCH + Duration::from_millis(now_ms.min(END_OF_YEAR_9999_MS));
        to_text(&json!({
            "version": 2,
            "kdf": name,
            "kdfParams": params,
            "salt": ids::encode(salt),
            "nonce": ids::encode(nonce),
            "ciphertext": ids::encode(derive(&salt).seal(&nonce, self.to_secret_json().as_bytes())),
            "exported": humantime::format_rfc3339_millis(exported).to_string(),
        }))
    }

    pub(crate) fn unlock(text: &str, derive: impl FnOnce(Kdf, &[u8; 16]) -> Secret) -> Result<Self, Refusal> {
        let fields = Fields::parse(text)?;
        let version = fields.integer("version").ok();
        require!(version != Some(1), BadFormat, "version 1 backups are not authenticated; export a new one");
        require!(version == Some(2), BadFormat, "not a version 2 key backup");
        let kdf = match fields.string("kdf").as_deref() {
            Some("argon2id") => Kdf::Argon2id,
            Some("pbkdf2") => Kdf::Pbkdf2,
            _ => return Err(Reason::BadFormat.because("kdf must be argon2id or pbkdf2")),
        };
        let (salt, nonce, ciphertext) =
            (fields.array("salt")?, fields.array("nonce")?, fields.bytes("ciphertext")?);
        let wrong = |_| Reason::DecryptFailed.because("wrong password, or a damaged backup");
        let keys = Zeroizing::new(derive(kdf, &salt).open(&nonce, &ciphertext).map_err(wrong)?);
        Self::from_secret_json(
            str::from_utf8(&keys).map_err(|_| Reason::BadPayload.because("the keys are not text"))?,
        )
    }
}
