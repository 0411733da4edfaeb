//! The Lifeline Mesh relay in a node.

use std::sync::Arc;

use waypost_lifeline::Relay;
pub use waypost_lifeline::RelaySettings as Settings;
use waypost_runtime::RoomKind;
use waypost_web::Dialer;

use crate::assembly::{Assembly, service_error};
use crate::{Config, Node, NodeError};

/// What this protocol adds to the crate's root.
pub(crate) mod exports {
    pub use waypost_lifeline as lifeline;
}

impl Node {
    /// The Lifeline Mesh relay, unless it is turned off.
    pub fn lifeline(&self) -> Option<&Relay> {
        self.services.get()
    }
}

pub(super) fn rooms(config: &Config) -> Vec<RoomKind> {
    if config.lifeline.enabled { Relay::rooms(&config.lifeline) } else { Vec::new() }
}

pub(super) async fn start(node: &mut Assembly<'_>) -> Result<(), NodeError> {
    if !node.config.lifeline.enabled {
        return Ok(());
    }
    let relay = Relay::start(node.runtime, node.config.lifeline.clone()).map_err(service_error)?;
    relay.start_links(Arc::new(Dialer::default()));
    node.routes.add("/mesh", relay.endpoint());
    node.announce("Lifeline Mesh relay at /mesh");
    node.keep(relay);
    Ok(())
}
