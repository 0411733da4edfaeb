//! The rooms that are active on this node.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Cell, Event, RoomKind};
use crate::runtime::Core;
use crate::{Counter, Gauge, Metrics, NodeEvent, RoomId, Supervisor};

/// Why a room could not be joined or asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RoomUnavailable {
    /// No [`RoomKind`] of that name is registered.
    #[error("no such kind of room")]
    UnknownKind,
    /// The node has as many rooms of this kind as it [may](RoomKind::max_rooms).
    #[error("too many rooms")]
    TooManyRooms,
    /// The connection's access is limited to another room, and it has been closed.
    #[error("access to this room is not allowed")]
    NotAllowed,
    /// The room could not load or write its log, or panicked, or the runtime has stopped.
    #[error("the room failed")]
    Failed,
}

/// A registered [`RoomKind`] and what its rooms share.
pub(crate) struct Kind {
    pub(crate) spec: RoomKind,
    pub(crate) supervisor: Supervisor,
    pub(crate) metrics: Metrics,
    pub(crate) received: Counter,
    pub(crate) delivered: Counter,
    active: Gauge,
    cells: Mutex<Option<BTreeMap<RoomId, Arc<Cell>>>>,
}

impl Kind {
    pub(crate) fn new(spec: RoomKind, supervisor: Supervisor, metrics: &Metrics) -> Self {
        let labels = [("kind", spec.name)];
        Self {
            received: metrics.counter("messages_received", "Messages that members sent to rooms", &labels),
            delivered: metrics.counter("messages_delivered", "Messages that rooms sent to members", &labels),
            active: metrics.gauge("rooms", "Rooms with members or their owner on this node", &labels),
            metrics: metrics.clone(),
            cells: Mutex::new(Some(BTreeMap::new())),
            spec,
            supervisor,
        }
    }
}

pub(crate) struct Registry(pub(crate) Vec<Arc<Kind>>);

impl Registry {
    pub(crate) fn kind(&self, name: &str) -> Option<&Arc<Kind>> {
        self.0.iter().find(|kind| kind.spec.name == name)
    }

    /// Posts to a room, activating it if need be.
    pub(crate) fn post(
        &self,
        core: &Arc<Core>,
        id: &RoomId,
        event: Event,
    ) -> Result<Arc<Cell>, RoomUnavailable> {
        let kind = self.kind(id.kind()).ok_or(RoomUnavailable::UnknownKind)?;
        let mut guard = kind.cells.lock();
        let cells = guard.as_mut().ok_or(RoomUnavailable::Failed)?;
        if let Some(cell) = cells.get(id) {
            cell.post(event);
            return Ok(cell.clone());
        }
        if cells.len() >= kind.spec.max_rooms {
            return Err(RoomUnavailable::TooManyRooms);
        }
        let cell = Cell::new(core.clone(), kind.clone(), id.clone());
        cell.post(event);
        cells.insert(id.clone(), cell.clone());
        kind.active.add(1);
        kind.metrics.events.emit(NodeEvent::RoomOpened(id.clone()));
        drop(guard);
        cell.start();
        Ok(cell)
    }

    pub(crate) fn find(&self, id: &RoomId) -> Option<Arc<Cell>> {
        self.kind(id.kind())?.cells.lock().as_ref()?.get(id).cloned()
    }

    pub(crate) fn cells(&self) -> Vec<Arc<Cell>> {
        let of_kind = |kind: &Arc<Kind>| {
            kind.cells.lock().iter().flat_map(BTreeMap::values).cloned().collect::<Vec<_>>()
        };
        self.0.iter().flat_map(of_kind).collect()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.iter().map(|kind| kind.cells.lock().as_ref().map_or(0, BTreeMap::len)).sum()
    }

    /// Forgets an idle room, unless something has just been posted to it.
    pub(super) fn release(&self, cell: &Cell) -> bool {
        let mut cells = cell.kind.cells.lock();
        let is_retired = cell.retire();
        if is_retired && cells.as_mut().and_then(|cells| cells.remove(&cell.id)).is_some() {
            cell.kind.active.add(-1);
            cell.kind.metrics.events.emit(NodeEvent::RoomClosed(cell.id.clone()));
        }
        is_retired
    }

    pub(crate) fn close(&self, close: &crate::Close) {
        for kind in &self.0 {
            let cells = kind.cells.lock().take();
            cells.into_iter().flat_map(BTreeMap::into_values).for_each(|cell| cell.dismantle(close));
            kind.active.set(0);
        }
    }
}
