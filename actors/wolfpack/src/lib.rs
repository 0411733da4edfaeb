//! A Wolfpack device: it pairs with others and keeps browser settings in step with them, as end-to-end
//! encrypted events.
//!
//! [`Device`] is the running device. It opens no socket and reaches its peers through a [`Transport`];
//! `waypost-libp2p` supplies the real one. The formats can also be used without a device:
//!
//! ```
//! use std::time::SystemTime;
//! use waypost_wolfpack::{Envelope, Event, PrefValue, State, VectorClock};
//!
//! let set_theme = |device: &str, counter, theme: &str| {
//!     let mut clock = VectorClock::default();
//!     clock.raise(device, counter);
//!     let event = Event::PrefSet { key: "theme".into(), value: PrefValue::Text(theme.into()) };
//!     Envelope::new(device, clock, SystemTime::now(), &event)
//! };
//! // Of two concurrent writes, the one with the higher clock sum wins, whichever arrives last.
//! let history = [set_theme("laptop", 2, "dark")?, set_theme("desktop", 1, "light")?];
//! assert_eq!(State::replay(&history, "server").prefs["theme"], PrefValue::Text("dark".into()));
//! # Ok::<(), waypost_wolfpack::Error>(())
//! ```

mod clock;
pub mod crypto;
mod device;
mod envelope;
mod error;
mod event;
pub mod limits;
mod options;
mod pairing;
mod shared;
mod state;
mod store;
mod subscription;
mod sync;
mod transport;
pub mod wire;
pub mod xpi;

pub use clock::{Causality, VectorClock};
pub use device::{Device, Progress};
pub use envelope::Envelope;
pub use error::Error;
pub use event::{Event, ExtensionSource, PrefValue};
pub use options::DeviceOptions;
pub use pairing::actor::PairingFlow;
pub use pairing::{DeviceInfo, JoinOutcome, JoinRequest, Pairing};
pub use state::{Change, Container, Extension, Package, SearchEngine, State, Tab};
pub use subscription::{Interrupted, Subscription};
pub use transport::{PeerId, Transport};
