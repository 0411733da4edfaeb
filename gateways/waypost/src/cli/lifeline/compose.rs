//! The flags that describe a message to seal.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Map, Value, json};
use waypost_lifeline::{Address, Endpoint, Payload};

use super::read_input;

#[derive(clap::Args)]
#[group(skip)]
#[command(group(clap::ArgGroup::new("address")))]
#[command(group(clap::ArgGroup::new("body").multiple(true).requires("address")))]
pub(super) struct Compose {
    /// The contact: a name, or the start of a fingerprint
    #[arg(long, value_name = "CONTACT", group = "address")]
    to: Option<String>,
    /// The group: a name, or the start of its id
    #[arg(long, group = "address")]
    group: Option<String>,
    /// The words [default: standard input, for a text]
    #[arg(group = "body")]
    text: Option<String>,
    /// The payload type [default: text, or ack with --ref]
    #[arg(long = "type", value_name = "TYPE", group = "body",
          value_parser = ["text", "im_safe", "need_help", "shelter_info", "medical", "supplies", "ack"])]
    kind: Option<String>,
    /// For need_help and medical
    #[arg(long, group = "body", value_parser = ["low", "medium", "high", "critical"])]
    urgency: Option<String>,
    /// Where, in degrees, with an optional accuracy in metres
    #[arg(long, group = "body", value_name = "LAT,LNG[,M]", allow_hyphen_values = true, value_parser = location)]
    location: Option<Value>,
    /// How many people
    #[arg(long, group = "body", value_name = "N")]
    people: Option<u32>,
    /// For shelter_info: how many it takes
    #[arg(long, group = "body", value_name = "N")]
    capacity: Option<u32>,
    /// For need_help: what is needed, separated by commas
    #[arg(long, group = "body", value_name = "LIST", value_delimiter = ',')]
    needs: Vec<String>,
    /// For medical: injuries or illnesses, separated by commas
    #[arg(long, group = "body", value_name = "LIST", value_delimiter = ',')]
    conditions: Vec<String>,
    /// For shelter_info and supplies: any of water, food, power, medical, shelter, communication, transport
    #[arg(long, group = "body", value_name = "LIST", value_delimiter = ',')]
    resources: Vec<String>,
    /// For ack: the msgId to acknowledge
    #[arg(long = "ref", group = "body", value_name = "MSGID")]
    reference: Option<String>,
    /// Take the whole payload, of any type, from this JSON file
    #[arg(long, value_name = "FILE", conflicts_with = "body", requires = "address")]
    payload: Option<PathBuf>,
    /// How long a direct message stays valid
    #[arg(long, default_value = "7days", value_parser = humantime::parse_duration)]
    pub(super) ttl: Duration,
}

impl Compose {
    /// `None` if no recipient was named.
    pub(super) fn payload(&self) -> anyhow::Result<Option<Payload>> {
        if self.to.is_none() && self.group.is_none() {
            return Ok(None);
        }
        if let Some(file) = &self.payload {
            return Ok(Some(Payload::from_json(&read_input(file)?)?));
        }
        let kind = self.kind.as_deref().unwrap_or(if self.reference.is_some() { "ack" } else { "text" });
        let content = match &self.text {
            None if kind == "text" => {
                let typed = read_input("-".as_ref())?;
                typed.strip_suffix('\n').unwrap_or(&typed).to_owned()
            }
            text => text.clone().unwrap_or_default(),
        };
        // A list that the type requires is sent even when empty.
        let list = |items: &[String], types: &[&str]| {
            let items: Vec<_> = items.iter().map(|item| item.trim()).collect();
            json!((!items.is_empty() || types.contains(&kind)).then_some(items))
        };
        let fields = [
            ("type", json!(kind)),
            ("content", json!(content)),
            ("urgency", json!(self.urgency)),
            ("location", json!(self.location)),
            ("people", json!(self.people)),
            ("capacity", json!(self.capacity)),
            ("needs", list(&self.needs, &["need_help"])),
            ("conditions", list(&self.conditions, &["medical"])),
            ("resources", list(&self.resources, &["shelter_info", "supplies"])),
            ("refMsgId", json!(self.reference)),
        ];
        let given = fields.into_iter().filter(|(_, value)| !value.is_null());
        let object: Map<_, _> = given.map(|(name, value)| (name.to_owned(), value)).collect();
        Ok(Some(Payload::from_json(&Value::from(object).to_string())?))
    }

    pub(super) async fn address(&self, endpoint: &Endpoint) -> anyhow::Result<Address> {
        Ok(match &self.group {
            Some(group) => Address::Group(endpoint.find_group(group).await?.id),
            None => Address::Person(
                endpoint.find_contact(self.to.as_deref().unwrap_or_default()).await?.card.box_key,
            ),
        })
    }
}

fn location(text: &str) -> Result<Value, &'static str> {
    let number = |part: &str| part.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    match text.split(',').map(number).collect::<Option<Vec<_>>>().as_deref() {
        Some([lat, lng]) => Ok(json!({ "lat": lat, "lng": lng })),
        Some([lat, lng, accuracy]) => Ok(json!({ "lat": lat, "lng": lng, "accuracy": accuracy })),
        _ => Err("write it like 35.6812,139.7671"),
    }
}
