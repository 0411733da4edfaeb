//! What the fuzzer needs of key backups. A fixed key stands in for the slow derivation.

use crate::crypto::Secret;
use crate::{Identity, Kdf};

/// A backup of each kind, and the keys inside them.
pub fn backup_seeds() -> Vec<String> {
    let backup = |kdf| owner().lock(kdf, 0, |_| key());
    vec![backup(Kdf::Argon2id), backup(Kdf::Pbkdf2), owner().to_secret_json().to_string()]
}

/// No edit makes a backup give other keys, and keys that parse are written back the same.
pub fn check_backup(text: &str) {
    if let Ok(identity) = Identity::unlock(text, |_, _| key()) {
        assert_eq!(identity.to_secret_json(), owner().to_secret_json());
    }
    if let Ok(written) = Identity::from_secret_json(text).map(|identity| identity.to_secret_json()) {
        assert_eq!(Identity::from_secret_json(&written).expect("our own keys").to_secret_json(), written);
    }
}

fn owner() -> Identity {
    Identity::from_secrets(&[1; 32], &[2; 32])
}

fn key() -> Secret {
    Secret::new([3; 32])
}
