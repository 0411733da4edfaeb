//! The OpenFile relay and signaling server in a node.

use waypost_openfile::server;
use waypost_runtime::RoomKind;

use crate::Config;
use crate::assembly::Assembly;

pub(super) fn rooms(config: &Config) -> Vec<RoomKind> {
    if config.openfile.enabled { server::rooms(&config.openfile) } else { Vec::new() }
}

pub(super) fn start(node: &mut Assembly<'_>) {
    let settings = &node.config.openfile;
    if settings.enabled {
        node.routes
            .add("/session", server::relay_endpoint(settings))
            .add("/signal", server::signaling_endpoint(settings));
        node.announce("OpenFile relay at /session/ID, signaling at /signal");
    }
}
