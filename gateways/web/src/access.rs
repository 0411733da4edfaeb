//! Optional access tokens for the public listener.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::{Deserialize, Serialize};
use waypost_runtime::{Secret, text};

/// The `[access]` settings. With none of them set, anybody may connect.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AccessSettings {
    /// Tokens that open every room.
    pub tokens: Vec<Secret>,
    /// Tokens that open one room each, by the room's key.
    pub room_tokens: BTreeMap<String, Secret>,
    /// Accepts JWTs signed with this HS256 secret. They need `exp`, and may be limited by `room`.
    pub jwt_secret: Option<Secret>,
    /// Accepts JWTs signed for this PEM public key: RS256, ES256 or EdDSA.
    pub jwt_public_key: Option<PathBuf>,
    /// The `aud` that JWTs must have.
    pub jwt_audience: Option<String>,
    /// The `iss` that JWTs must have.
    pub jwt_issuer: Option<String>,
}

impl AccessSettings {
    /// Reads the key file, and says what is wrong with it or with the tokens.
    pub fn check(&self) -> io::Result<()> {
        Access::new(self).map(drop)
    }
}

pub(crate) struct Access {
    tokens: Vec<(Secret, Option<String>)>,
    verifiers: Vec<(DecodingKey, Validation)>,
}

/// What a token allows.
pub(crate) struct Grant {
    pub(crate) room: Option<String>,
}

#[derive(Deserialize)]
struct Claims {
    room: Option<String>,
}

impl Access {
    pub(crate) fn new(settings: &AccessSettings) -> io::Result<Self> {
        let unscoped = settings.tokens.iter().map(|token| (token.clone(), None));
        let scoped = settings.room_tokens.iter().map(|(room, token)| (token.clone(), Some(room.clone())));
        let tokens: Vec<_> = unscoped.chain(scoped).collect();
        if tokens
            .iter()
            .map(|(token, _)| token)
            .chain(&settings.jwt_secret)
            .any(|secret| secret.expose().is_empty())
        {
            return Err(io::Error::other("an access token or secret is empty"));
        }

        let mut keys = Vec::new();
        if let Some(secret) = &settings.jwt_secret {
            keys.push((DecodingKey::from_secret(secret.expose().as_bytes()), Algorithm::HS256));
        }
        if let Some(path) = &settings.jwt_public_key {
            let pem = text::read(path, 1 << 20)?.into_bytes();
            let key = (DecodingKey::from_rsa_pem(&pem).map(|key| (key, Algorithm::RS256)))
                .or_else(|_| DecodingKey::from_ec_pem(&pem).map(|key| (key, Algorithm::ES256)))
                .or_else(|_| DecodingKey::from_ed_pem(&pem).map(|key| (key, Algorithm::EdDSA)));
            keys.push(
                key.map_err(|_| io::Error::other(format!("{} holds no PEM public key", path.display())))?,
            );
        }
        let verifiers =
            keys.into_iter().map(|(key, algorithm)| (key, validation(settings, algorithm))).collect();
        Ok(Self { tokens, verifiers })
    }

    pub(crate) fn check(&self, token: Option<&str>) -> Option<Grant> {
        if self.tokens.is_empty() && self.verifiers.is_empty() {
            return Some(Grant { room: None });
        }
        let token = token?;
        let listed = self.tokens.iter().find(|(known, _)| known.matches(token)).map(|(_, room)| room.clone());
        let signed = || {
            let verify =
                |(key, validation): &(_, _)| jsonwebtoken::decode::<Claims>(token, key, validation).ok();
            self.verifiers.iter().find_map(verify).map(|verified| verified.claims.room)
        };
        listed.or_else(signed).map(|room| Grant { room })
    }
}

fn validation(settings: &AccessSettings, algorithm: Algorithm) -> Validation {
    let mut validation = Validation::new(algorithm);
    (validation.validate_nbf, validation.leeway) = (true, 5);
    if let Some(audience) = &settings.jwt_audience {
        validation.set_audience(&[audience]);
        validation.required_spec_claims.insert("aud".into());
    }
    if let Some(issuer) = &settings.jwt_issuer {
        validation.set_issuer(&[issuer]);
        validation.required_spec_claims.insert("iss".into());
    }
    validation
}
