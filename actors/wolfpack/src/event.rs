//! The sixteen event types.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Error, xpi};

/// A change to browser state. In JSON it is `{"type": …, "data": {…}}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", content = "data")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are the protocol's, and each variant says what they mean")]
pub enum Event {
    /// Lists an extension, optionally with the address it comes from.
    ExtensionAdded { id: String, name: String, url: Option<String> },
    /// Unlists an extension and keeps its package.
    ExtensionRemoved { id: String },
    /// Lists an extension with its package; [`xpi::compress`] makes `xpi_data`.
    ExtensionInstalled {
        id: String,
        name: String,
        version: String,
        source: ExtensionSource,
        xpi_data: String,
    },
    /// Unlists an extension and drops its package.
    ExtensionUninstalled { id: String },
    /// Adds or replaces a container.
    ContainerAdded { id: String, name: String, color: String, icon: String },
    /// Removes a container.
    ContainerRemoved { id: String },
    /// Changes the given fields of a container, if it exists.
    ContainerUpdated { id: String, name: Option<String>, color: Option<String>, icon: Option<String> },
    /// Sets the handler of a URL scheme.
    HandlerSet { protocol: String, handler: String },
    /// Removes the handler of a URL scheme.
    HandlerRemoved { protocol: String },
    /// Adds or replaces a search engine, which is then not the default.
    SearchEngineAdded { id: String, name: String, url: String },
    /// Removes a search engine.
    SearchEngineRemoved { id: String },
    /// Makes a search engine the only default.
    SearchEngineDefault { id: String },
    /// Sets a preference.
    PrefSet { key: String, value: PrefValue },
    /// Removes a preference.
    PrefRemoved { key: String },
    /// Puts a tab in the pending list of the device whose id is `to_device`.
    TabSent { to_device: String, url: String, title: Option<String> },
    /// Takes the tab that the event `event_id` sent off the pending list.
    TabReceived { event_id: Uuid },
}

/// Where an extension's package came from. This is only a record: nothing is fetched, read or run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are the protocol's")]
pub enum ExtensionSource {
    /// Built from a Git repository.
    Git { url: String, ref_spec: String, build_cmd: Option<String> },
    /// Downloaded from addons.mozilla.org.
    Amo { amo_slug: String },
    /// Read from a file on the sending device.
    Local { original_path: String },
}

/// The value of a preference.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a preference must be true, false, a signed 64-bit integer or a string")]
pub enum PrefValue {
    /// `true` or `false`.
    Bool(bool),
    /// A whole number.
    Int(i64),
    /// Text.
    Text(String),
}

impl Event {
    /// The checks on this device's own events. Those of other devices are taken as they come.
    pub(crate) fn check(&self) -> Result<(), Error> {
        match self {
            Self::ContainerAdded { color, icon, .. } => check_look(Some(color), Some(icon)),
            Self::ContainerUpdated { color, icon, .. } => check_look(color.as_ref(), icon.as_ref()),
            Self::ExtensionInstalled { xpi_data, .. } => xpi::decompress(xpi_data).map(drop),
            Self::TabSent { url, .. } => check_web_url(url),
            _ => Ok(()),
        }
    }
}

pub(crate) fn check_web_url(url: &str) -> Result<(), Error> {
    let is_web = url.split_once("://").is_some_and(|(scheme, rest)| {
        ["http", "https"].iter().any(|web| scheme.eq_ignore_ascii_case(web)) && !rest.is_empty()
    });
    if !is_web || url.contains(char::is_control) {
        return Err(Error::Invalid("a tab's URL must start with http:// or https://".into()));
    }
    Ok(())
}

fn check_look(color: Option<&String>, icon: Option<&String>) -> Result<(), Error> {
    for (field, value, allowed) in [("color", color, COLORS), ("icon", icon, ICONS)] {
        if value.is_some_and(|value| !allowed.split(", ").any(|choice| choice == value)) {
            return Err(Error::Invalid(format!("a container's {field} must be one of {allowed}")));
        }
    }
    Ok(())
}

const COLORS: &str = "blue, green, orange, pink, purple, red, turquoise, yellow";
const ICONS: &str =
    "briefcase, cart, chill, circle, dollar, fence, fingerprint, food, fruit, gift, pet, tree, vacation";
