//! The lifeline protocol in a node.

use waypost_runtime::RoomKind;

use crate::assembly::Assembly;
use crate::{Config, NodeError};

/// What this protocol adds to the crate's root.
pub(crate) mod exports {}

/// The `[lifeline]` settings.
#[derive(Clone, Debug, Default, serde::Deserialize, serde::Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {}

pub(super) fn rooms(_config: &Config) -> Vec<RoomKind> {
    Vec::new()
}

pub(super) async fn start(_node: &mut Assembly<'_>) -> Result<(), NodeError> {
    Ok(())
}
