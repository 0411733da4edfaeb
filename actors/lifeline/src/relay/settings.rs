//! What an operator can set.

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use waypost_runtime::Secret;

use super::admit::MAX_HOPS;

/// The `[lifeline]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RelaySettings {
    /// Whether a node serves the relay.
    pub enabled: bool,
    /// The name stamped as `relay.via`: up to 44 letters, digits and `+/=._:-`. Random if not set.
    pub id: Option<String>,
    /// The hop budget of a message that states none, from 1 to 8.
    pub max_hops: u8,
    /// The `/mesh` URLs of relays to stay linked to. One side of a pair is enough.
    pub links: Vec<String>,
    /// If set, relays and carriers must show it to link, and it is shown to those in `links`.
    pub link_token: Option<Secret>,
    /// The host names that clients reach this relay by. If set, a key proof made for another is refused.
    pub hosts: Vec<String>,
    /// The most messages held for one recipient or group.
    pub mailbox_messages: u32,
    /// The most bytes held for one recipient or group.
    pub mailbox_size: ByteSize,
    /// The most messages that one connection may leave in an hour.
    pub link_messages: u64,
    /// The most bytes that one connection may leave in an hour.
    pub link_size: ByteSize,
    /// The most messages held in all.
    pub total_messages: u64,
    /// The most bytes held in all.
    pub total_size: ByteSize,
    /// How often expired messages are removed from idle mailboxes, and links compare all they hold.
    #[serde(with = "humantime_serde")]
    pub sweep_interval: Duration,
}

impl RelaySettings {
    /// Says which setting is wrong, if one is.
    pub fn check(&self) -> Result<(), String> {
        let plain = |c: char| c.is_ascii_alphanumeric() || "+/=._:-".contains(c);
        let problem =
            if self.id.as_ref().is_some_and(|id| !(1..=44).contains(&id.len()) || !id.chars().all(plain)) {
                "id must be 1 to 44 letters, digits or +/=._:-"
            } else if !(1..=MAX_HOPS).contains(&self.max_hops) {
                "max_hops must be from 1 to 8"
            } else if self.mailbox_messages > 100_000 {
                "mailbox_messages must be at most 100000"
            } else if self.links.iter().any(|url| !url.starts_with("ws://") && !url.starts_with("wss://")) {
                "links must be ws:// or wss:// URLs"
            } else if !(1..=30 * 24 * 60 * 60).contains(&self.sweep_interval.as_secs()) {
                "sweep_interval must be from 1s to 30days"
            } else {
                return Ok(());
            };
        Err(format!("lifeline.{problem}"))
    }
}

impl Default for RelaySettings {
    fn default() -> Self {
        Self {
            enabled: true,
            id: None,
            max_hops: 4,
            links: Vec::new(),
            link_token: None,
            hosts: Vec::new(),
            mailbox_messages: 10_000,
            mailbox_size: ByteSize::mib(64),
            link_messages: 1_000_000,
            link_size: ByteSize::gib(2),
            total_messages: 4_000_000,
            total_size: ByteSize::gib(8),
            sweep_interval: Duration::from_secs(60 * 60),
        }
    }
}
