//! Other devices, as a rendezvous shows them.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::excerpt;
use crate::PeerCode;
use crate::rendezvous::network::is_private;

/// A device's own account of itself. Nothing in it is proved.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    /// Its code.
    pub code: PeerCode,
    /// Its name, with control codes escaped. Empty if we were not told.
    pub name: String,
    /// Its kind, if we were told one that we know.
    pub device_type: Option<DeviceType>,
    /// Where it was found.
    pub scope: Scope,
}

impl Device {
    pub(super) fn new(code: PeerCode, name: &Value, device_type: &Value, scope: Scope) -> Self {
        let (name, device_type) = (name.as_str().unwrap_or_default(), DeviceType::deserialize(device_type));
        Self { code, name: excerpt(name), device_type: device_type.ok(), scope }
    }
}

/// The code and scope come first, so that a name cannot pass itself off as either.
impl fmt::Display for Device {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} [{}]", self.code, self.scope)?;
        if self.name.is_empty() { Ok(()) } else { write!(formatter, " \"{}\"", self.name) }
    }
}

/// The kinds of device that a rendezvous knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it all")]
pub enum DeviceType {
    Phone,
    Tablet,
    Laptop,
    Desktop,
}

impl fmt::Display for DeviceType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// How far away a device may be. It is judged from addresses, and is no proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// Listed by a rendezvous on a private network.
    Local,
    /// Found through a rendezvous elsewhere, or reached by its code from outside our room.
    Internet,
}

impl Scope {
    /// A name is local only if public DNS cannot hold it.
    pub(super) fn of_url(url: &str) -> Self {
        let url = url.parse::<http::Uri>().unwrap_or_default();
        let host = url.host().unwrap_or_default().trim_matches(['[', ']', '.']).to_ascii_lowercase();
        let is_local = match host.parse() {
            Ok(address) => is_private(address),
            Err(_) => {
                let is_bare = !host.contains('.') && host.starts_with(char::is_alphabetic);
                is_bare
                    || [".localhost", ".local", ".home.arpa", ".internal"]
                        .iter()
                        .any(|end| host.ends_with(end))
            }
        };
        if is_local { Self::Local } else { Self::Internet }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Local => "local",
            Self::Internet => "internet",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_private_places_are_local() {
        for host in ["127.0.0.1:1", "192.168.1.2", "100.64.0.1", "[fd00::1]:1", "localhost", "NAS.local./x"] {
            assert_eq!(Scope::of_url(&format!("ws://{host}")), Scope::Local, "{host}");
        }
        for host in ["203.0.113.1", "[2001:db8::1]", "a.example/x.local", "10.0.0.1@a.example", "3405803777"]
        {
            assert_eq!(Scope::of_url(&format!("wss://{host}")), Scope::Internet, "{host}");
        }
    }
}
