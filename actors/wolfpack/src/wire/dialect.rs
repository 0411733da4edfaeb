//! The two ways of saying which type a message has.
//!
//! serde's tagged enums buffer a whole message as a tree, many times its size. Here the type is found first,
//! and the fields are then read straight from the text.

use std::fmt;

use serde::de::{DeserializeOwned, MapAccess, Visitor};
use serde::{Deserializer as _, Serialize};
use serde_json::value::RawValue;

use crate::Error;
use crate::limits::MAX_MESSAGE_BYTES;

/// The JSON shape of messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// The specification's: `{"type":"Ack","count":5}`, with bytes in base64.
    Spec,
    /// The original daemon's: `{"Ack":{"count":5}}`, with bytes as arrays of numbers.
    Reference,
}

impl Dialect {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Spec => Self::Reference,
            Self::Reference => Self::Spec,
        }
    }

    /// Whether a message has room for this much plaintext, which may take four characters a byte.
    pub(crate) fn carries(self, plaintext_bytes: usize) -> bool {
        self == Self::Spec || plaintext_bytes < MAX_MESSAGE_BYTES / 4 - 1024
    }

    /// The likely dialect of a message of which only the start was kept. Only types begin with a capital.
    pub(crate) fn guess(start: &[u8]) -> Self {
        match start.split(|byte| *byte == b'"').nth(1).and_then(<[u8]>::first) {
            Some(letter) if letter.is_ascii_uppercase() => Self::Reference,
            _ => Self::Spec,
        }
    }

    pub(super) fn bare(self, kind: &str) -> Vec<u8> {
        match self {
            Self::Spec => format!(r#"{{"type":"{kind}"}}"#),
            Self::Reference => format!(r#""{kind}""#),
        }
        .into_bytes()
    }

    pub(super) fn tagged<T: Serialize>(self, kind: &str, fields: &T) -> Vec<u8> {
        #[derive(Serialize)]
        struct Typed<'a, T> {
            r#type: &'a str,
            #[serde(flatten)]
            fields: &'a T,
        }
        match self {
            Self::Spec => serde_json::to_vec(&Typed { r#type: kind, fields }),
            Self::Reference => serde_json::to_vec(&std::collections::BTreeMap::from([(kind, fields)])),
        }
        .expect("messages have only string keys")
    }
}

/// A message whose type is known and whose fields are still text.
pub(super) struct Tagged<'a> {
    pub(super) dialect: Dialect,
    pub(super) kind: String,
    fields: &'a str,
}

impl<'a> Tagged<'a> {
    pub(super) fn read(message: &'a [u8]) -> Result<Self, Error> {
        let text = str::from_utf8(message).map_err(Error::malformed)?;
        let mut json = serde_json::Deserializer::from_str(text);
        let tagged = json.deserialize_any(FindType(text)).map_err(Error::malformed)?;
        json.end().map_err(Error::malformed)?;
        tagged.ok_or_else(|| Error::malformed("the message has no type"))
    }

    pub(super) fn fields<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_str(self.fields).map_err(Error::malformed)
    }

    pub(super) fn no_fields(&self) -> Result<(), Error> {
        if self.dialect == Dialect::Reference && self.fields != "null" {
            return Err(Error::malformed("this type of message has no fields"));
        }
        Ok(())
    }
}

struct FindType<'a>(&'a str);

impl<'a> Visitor<'a> for FindType<'a> {
    type Value = Option<Tagged<'a>>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string or an object")
    }

    fn visit_str<E>(self, kind: &str) -> Result<Self::Value, E> {
        Ok(Some(Tagged { dialect: Dialect::Reference, kind: kind.to_owned(), fields: "null" }))
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (mut spec, mut reference, mut members) = (None, None, 0_usize);
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            members += 1;
            if key == "type" {
                let kind = serde_json::from_str(value.get()).unwrap_or_default();
                spec = Some(Tagged { dialect: Dialect::Spec, kind, fields: self.0 });
            } else {
                reference = Some(Tagged { dialect: Dialect::Reference, kind: key, fields: value.get() });
            }
        }
        Ok(spec.or(reference.filter(|_| members == 1)))
    }
}
