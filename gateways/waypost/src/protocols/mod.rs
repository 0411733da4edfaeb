//! Wires each protocol that is compiled in into a node.
//!
//! A module has `start`, which runs once the runtime is up, and `rooms` if it has any to register.

#[cfg(feature = "lifeline")]
pub(crate) mod lifeline;
#[cfg(feature = "localbolt")]
mod localbolt;
#[cfg(feature = "openfile")]
mod openfile;
#[cfg(feature = "peernet")]
pub(crate) mod peernet;
#[cfg(feature = "wolfpack")]
pub(crate) mod wolfpack;

use waypost_runtime::RoomKind;

use crate::assembly::Assembly;
use crate::{Config, NodeError};

/// What the protocols add to the crate's root.
pub(crate) mod exports {
    #![allow(unused_imports, unreachable_pub)]
    #[cfg(feature = "lifeline")]
    pub use super::lifeline::exports::*;
    #[cfg(feature = "peernet")]
    pub use super::peernet::exports::*;
    #[cfg(feature = "wolfpack")]
    pub use super::wolfpack::exports::*;
}

#[allow(unused, reason = "every protocol may be compiled out")]
pub(crate) fn rooms(config: &Config) -> Vec<RoomKind> {
    let mut rooms = Vec::new();
    #[cfg(feature = "localbolt")]
    rooms.extend(localbolt::rooms(config));
    #[cfg(feature = "openfile")]
    rooms.extend(openfile::rooms(config));
    #[cfg(feature = "lifeline")]
    rooms.extend(lifeline::rooms(config));
    #[cfg(feature = "peernet")]
    rooms.extend(peernet::rooms(config));
    rooms
}

#[allow(unused, reason = "every protocol may be compiled out")]
pub(crate) async fn start(node: &mut Assembly<'_>) -> Result<(), NodeError> {
    #[cfg(feature = "localbolt")]
    localbolt::start(node);
    #[cfg(feature = "openfile")]
    openfile::start(node);
    #[cfg(feature = "lifeline")]
    lifeline::start(node).await?;
    #[cfg(feature = "peernet")]
    peernet::start(node).await?;
    #[cfg(feature = "wolfpack")]
    wolfpack::start(node).await?;
    Ok(())
}
