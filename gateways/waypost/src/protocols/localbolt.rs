//! The LocalBolt rendezvous in a node.

use waypost_localbolt::rendezvous;
use waypost_runtime::RoomKind;

use crate::Config;
use crate::assembly::Assembly;

pub(super) fn rooms(config: &Config) -> Vec<RoomKind> {
    if config.localbolt.enabled { rendezvous::rooms(&config.localbolt) } else { Vec::new() }
}

pub(super) fn start(node: &mut Assembly<'_>) {
    if node.config.localbolt.enabled {
        node.routes.add("/", rendezvous::endpoint(&node.config.localbolt));
        node.announce("LocalBolt rendezvous at /");
    }
}
