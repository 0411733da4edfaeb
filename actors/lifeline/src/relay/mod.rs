//! The store-carry-forward relay. It has no secret and can read nothing that it holds.
//!
//! A gate verifies each message and asks its mailbox, a room, to hold it. Mailboxes tell the
//! connections that collect from them, and gates tell the links through the hub.

pub(crate) mod admit;
mod dial;
mod feed;
pub(crate) mod frames;
mod gate;
mod hub;
mod link;
mod mailbox;
mod quota;
mod records;
mod settings;
mod shared;
pub(crate) mod shelf;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use waypost_runtime::{Dial, Restart, RoomKind, Runtime};

use self::gate::{MeshGate, Side};
pub use self::settings::RelaySettings;
use self::shared::{Failure, Shared, Task, send, unavailable};
use crate::{MAX_MESSAGE_BYTES, PROTOCOL};

/// How long an unused mailbox keeps its index in memory.
const LINGER: Duration = Duration::from_secs(5);

/// A running relay. It runs until its runtime shuts down.
#[derive(Clone)]
pub struct Relay(Arc<Shared>);

impl Relay {
    /// The rooms that every node of a relay must register.
    pub fn rooms(settings: &RelaySettings) -> Vec<RoomKind> {
        let settings = settings.clone();
        // A mailbox bounds its own log: one that was refused an append could not even take an ack.
        let mailboxes = RoomKind::new(mailbox::KIND, move |key| mailbox::Mailbox::new(key, &settings))
            .durable(Duration::from_millis(shelf::SPENT_MS))
            .max_log_bytes(u64::MAX)
            .linger(LINGER);
        vec![mailboxes, RoomKind::new(hub::KIND, |_| hub::Hub::default())]
    }

    /// Starts the relay on a runtime that has its [rooms](Self::rooms). It fails as [`RelaySettings::check`] does.
    pub fn start(runtime: &Runtime, settings: RelaySettings) -> Result<Self, String> {
        settings.check()?;
        let shared = Arc::new(Shared::new(runtime, settings));
        let swept = shared.clone();
        runtime
            .supervisor(PROTOCOL)
            .spawn_task("sweeper", Restart::Always, move || sweep::sweep_forever(swept.clone()));
        Ok(Self(shared))
    }

    /// Links to each relay in [`RelaySettings::links`], and dials again whenever a link ends.
    pub fn start_links(&self, dialer: Arc<dyn Dial>) {
        for url in self.0.settings.links.clone() {
            let (relay, dialer) = (self.clone(), dialer.clone());
            let stay_linked = move || relay.clone().stay_linked(dialer.clone(), url.clone());
            self.0.runtime.supervisor(PROTOCOL).spawn_task("dialer", Restart::Always, stay_linked);
        }
    }

    /// What a gateway serves at `/mesh`.
    pub fn endpoint(&self) -> waypost_runtime::Endpoint {
        self.side(Side::Accepted)
    }

    fn side(&self, side: Side) -> waypost_runtime::Endpoint {
        let shared = self.0.clone();
        waypost_runtime::Endpoint::new(PROTOCOL, move |_| MeshGate::new(shared.clone(), side))
            .with_max_message_bytes(MAX_MESSAGE_BYTES)
    }
}
