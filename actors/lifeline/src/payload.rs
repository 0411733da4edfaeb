//! What a message says once it is decrypted.
//!
//! Sending is strict and receiving is not: a call for help is shown even when its fields are odd.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::json::{self, Fields};
use crate::refusal::require;
use crate::{MessageId, Reason, Refusal};

const MAX_CONTENT_BYTES: usize = 150 * 1024;
const STANDARD_TYPES: [&str; 7] =
    ["text", "im_safe", "need_help", "shelter_info", "medical", "supplies", "ack"];

/// A JSON object with a `type`, a `content` and the fields of its type.
#[derive(Clone, Debug, PartialEq)]
pub struct Payload {
    json: String,
    fields: Map<String, Value>,
}

impl Payload {
    /// A free-form message of at most 150 KiB.
    pub fn text(content: &str) -> Result<Self, Refusal> {
        Self::new(content, &Report::Text)
    }

    /// A message of one of the standard types.
    pub fn new(content: &str, report: &Report) -> Result<Self, Refusal> {
        let mut fields = serde_json::to_value(report).expect("a report is an object with string keys");
        fields["content"] = content.into();
        Self::from_json(&fields.to_string())
    }

    /// A payload to send, of any type. The fields of a standard type are checked; others are free.
    pub fn from_json(text: &str) -> Result<Self, Refusal> {
        let given = Self::decode(text.as_bytes())?;
        for name in ["type", "content"] {
            require!(
                given.fields.get(name).is_none_or(Value::is_string),
                BadPayload,
                "{name} must be a string"
            );
        }
        // The app shows the raw JSON of a payload that has no content.
        let content = given.fields.get("content").and_then(Value::as_str).unwrap_or_default();
        let size = content.len();
        require!(
            size <= MAX_CONTENT_BYTES,
            TooLarge,
            "the content has {size} bytes; the limit is {MAX_CONTENT_BYTES}"
        );
        if STANDARD_TYPES.contains(&given.type_name()) {
            let invalid = |error| Reason::BadPayload.because(format!("{}: {error}", given.type_name()));
            given.typed().map_err(invalid)?.check()?;
        }
        let head =
            format!(r#""type":{},"content":{}"#, json::to_text(&given.type_name()), json::to_text(&content));
        let rest = Fields::parse(&given.json)?.compact_without(&["v", "ts", "type", "content"]);
        Self::decode(prepend(&head, &rest).as_bytes())
    }

    /// The payload's `type`; `text` if it has none.
    pub fn type_name(&self) -> &str {
        self.fields.get("type").and_then(Value::as_str).unwrap_or("text")
    }

    /// The words to show: `content`, or the whole JSON if there is none.
    pub fn content(&self) -> &str {
        self.fields.get("content").and_then(Value::as_str).unwrap_or(&self.json)
    }

    /// The typed fields, if the type is a standard one and they are as it prescribes.
    pub fn report(&self) -> Option<Report> {
        self.typed().ok()
    }

    /// Every member of the object.
    pub fn fields(&self) -> &Map<String, Value> {
        &self.fields
    }

    /// The object on one line, as its sender wrote it.
    pub fn as_json(&self) -> &str {
        &self.json
    }

    pub(crate) fn decode(plaintext: &[u8]) -> Result<Self, Refusal> {
        let invalid = || Reason::BadPayload.because("the payload is not a JSON object in UTF-8");
        let text = json::mend_surrogates(str::from_utf8(plaintext).map_err(|_| invalid())?);
        let fields = serde_json::from_str(&text).map_err(|_| invalid())?;
        let mut json = String::with_capacity(text.len());
        json::push_compact(&mut json, &text);
        Ok(Self { json, fields })
    }

    /// The bytes to encrypt. A payload that was received and is being passed on gets a new `ts`.
    pub(crate) fn plaintext(&self, ts: u64) -> Result<String, Refusal> {
        Ok(prepend(&format!(r#""v":1,"ts":{ts}"#), &Fields::parse(&self.json)?.compact_without(&["v", "ts"])))
    }

    fn typed(&self) -> Result<Report, serde_json::Error> {
        let mut fields = self.fields.clone();
        fields.insert("type".into(), self.type_name().into());
        serde_json::from_value(fields.into())
    }
}

fn prepend(members: &str, object: &str) -> String {
    format!("{{{members}{}{}", if object == "{}" { "" } else { "," }, &object[1..])
}

/// The standard payload types and their fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Report {
    /// Only words.
    Text,
    /// The sender is safe.
    ImSafe {
        /// Where they are.
        #[serde(skip_serializing_if = "Option::is_none")]
        location: Option<Location>,
        /// How many are with them.
        #[serde(skip_serializing_if = "Option::is_none")]
        people: Option<u32>,
    },
    /// The sender needs assistance.
    NeedHelp {
        /// How soon.
        urgency: Urgency,
        /// What is needed, in free words such as `rescue` or `water`.
        needs: Vec<String>,
        /// Where.
        #[serde(skip_serializing_if = "Option::is_none")]
        location: Option<Location>,
        /// For how many.
        #[serde(skip_serializing_if = "Option::is_none")]
        people: Option<u32>,
    },
    /// A shelter is open.
    ShelterInfo {
        /// Where.
        location: Location,
        /// What it offers.
        resources: Vec<Resource>,
        /// How many it takes.
        #[serde(skip_serializing_if = "Option::is_none")]
        capacity: Option<u32>,
    },
    /// A medical emergency.
    Medical {
        /// How soon help is needed.
        urgency: Urgency,
        /// The injuries or illnesses.
        conditions: Vec<String>,
        /// How many are affected.
        people: u32,
    },
    /// What is in stock.
    Supplies {
        /// The goods.
        resources: Vec<Resource>,
        /// Where.
        #[serde(skip_serializing_if = "Option::is_none")]
        location: Option<Location>,
    },
    /// An earlier message was received.
    Ack {
        /// That message.
        #[serde(rename = "refMsgId")]
        message: MessageId,
    },
}

impl Report {
    fn check(&self) -> Result<(), Refusal> {
        let location = match self {
            Self::ImSafe { location, .. }
            | Self::NeedHelp { location, .. }
            | Self::Supplies { location, .. } => location.as_ref(),
            Self::ShelterInfo { location, .. } => Some(location),
            Self::Text | Self::Medical { .. } | Self::Ack { .. } => None,
        };
        let on_earth = |at: &Location| {
            at.lat.abs() <= 90.0 && at.lng.abs() <= 180.0 && at.accuracy.unwrap_or(0.0) >= 0.0
        };
        require!(
            location.is_none_or(on_earth),
            BadPayload,
            "a location needs a latitude within ±90, a longitude within ±180 and no negative accuracy"
        );
        Ok(())
    }
}

/// A point on the earth.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Location {
    /// Degrees north.
    pub lat: f64,
    /// Degrees east.
    pub lng: f64,
    /// The radius of uncertainty, in metres.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accuracy: Option<f64>,
}

/// How soon help is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Urgency {
    /// It can wait.
    Low,
    /// Soon.
    Medium,
    /// As soon as possible.
    High,
    /// A life depends on it.
    Critical,
}

/// What a shelter or a store can offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Resource {
    /// Drinking water.
    Water,
    /// Food.
    Food,
    /// Electricity.
    Power,
    /// Care or medicine.
    Medical,
    /// A roof.
    Shelter,
    /// A phone, radio or network.
    Communication,
    /// Vehicles.
    Transport,
}
