//! Sealed events inside messages.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use super::dialect::{Dialect, Tagged};
use crate::crypto::{Cipher, Sealed};
use crate::{Envelope, Error};

/// Sealed envelopes, as `PushEvents` and `Events` list them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EncryptedEvent {
    pub(crate) sealed: Sealed,
    pub(crate) hint: Hint,
}

/// What the reference dialect says in the clear about the last envelope. It is never relied on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Hint {
    pub(crate) id: String,
    pub(crate) device_id: String,
    pub(crate) counter: u64,
}

impl EncryptedEvent {
    /// Wraps `sealed`, whose last envelope is `last`.
    pub fn new(sealed: Sealed, last: &Envelope) -> Self {
        let hint =
            Hint { id: last.id().to_string(), device_id: last.device().to_owned(), counter: last.counter() };
        Self { sealed, hint }
    }

    /// The sealed envelopes.
    pub fn sealed(&self) -> &Sealed {
        &self.sealed
    }
}

pub(super) fn encode(dialect: Dialect, kind: &str, events: &[EncryptedEvent]) -> Vec<u8> {
    let events = events.iter();
    match dialect {
        Dialect::Spec => dialect.tagged(kind, &List { events: events.map(SpecForm::from).collect() }),
        Dialect::Reference => {
            dialect.tagged(kind, &List { events: events.map(ReferenceForm::from).collect() })
        }
    }
}

pub(super) fn decode(tagged: &Tagged) -> Result<Vec<EncryptedEvent>, Error> {
    match tagged.dialect {
        Dialect::Spec => tagged.fields::<List<SpecForm>>()?.events.into_iter().map(SpecForm::check).collect(),
        Dialect::Reference => {
            tagged.fields::<List<ReferenceForm>>()?.events.into_iter().map(ReferenceForm::check).collect()
        }
    }
}

#[derive(Serialize, Deserialize)]
struct List<T> {
    events: Vec<T>,
}

#[derive(Serialize, Deserialize)]
struct SpecForm {
    version: u8,
    cipher: u8,
    public_key: String,
    nonce: String,
    ciphertext: String,
    tag: String,
}

impl From<&EncryptedEvent> for SpecForm {
    fn from(EncryptedEvent { sealed, .. }: &EncryptedEvent) -> Self {
        let (ciphertext, tag) = sealed.ciphertext_and_tag();
        Self {
            version: Sealed::VERSION,
            cipher: sealed.nonce().cipher() as u8,
            public_key: BASE64_STANDARD.encode(sealed.sender().0),
            nonce: BASE64_STANDARD.encode(sealed.nonce().as_bytes()),
            ciphertext: BASE64_STANDARD.encode(ciphertext),
            tag: BASE64_STANDARD.encode(tag),
        }
    }
}

impl SpecForm {
    fn check(self) -> Result<EncryptedEvent, Error> {
        if self.version != Sealed::VERSION {
            return Err(Error::Version(self.version));
        }
        let bytes = |text: &str| BASE64_STANDARD.decode(text).map_err(Error::malformed);
        let cipher = Cipher::try_from(self.cipher)?;
        let mut body = bytes(&self.ciphertext)?;
        body.extend(bytes(&self.tag)?);
        let sealed = Sealed::from_parts(cipher, &bytes(&self.public_key)?, &bytes(&self.nonce)?, body)?;
        Ok(EncryptedEvent { sealed, hint: Hint::default() })
    }
}

#[derive(Serialize, Deserialize)]
struct ReferenceForm {
    id: String,
    device_id: String,
    counter: u64,
    ciphertext: Vec<u8>,
    public_key: Vec<u8>,
    cipher: u8,
    nonce: Vec<u8>,
}

impl From<&EncryptedEvent> for ReferenceForm {
    fn from(EncryptedEvent { sealed, hint }: &EncryptedEvent) -> Self {
        Self {
            id: hint.id.clone(),
            device_id: hint.device_id.clone(),
            counter: hint.counter,
            ciphertext: sealed.body().to_vec(),
            public_key: sealed.sender().0.to_vec(),
            cipher: sealed.nonce().cipher() as u8,
            nonce: sealed.nonce().as_bytes().to_vec(),
        }
    }
}

impl ReferenceForm {
    fn check(self) -> Result<EncryptedEvent, Error> {
        let sealed =
            Sealed::from_parts(self.cipher.try_into()?, &self.public_key, &self.nonce, self.ciphertext)?;
        let hint = Hint { id: self.id, device_id: self.device_id, counter: self.counter };
        Ok(EncryptedEvent { sealed, hint })
    }
}
