//! This node's place in the cluster: its copy of the view, and its links to the others.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::engine::Engine;
use super::envelope::Note;
use super::link::{self, Link, Packet};
use super::liveness::Liveness;
use super::report::NodeReport;
use super::view::View;
use crate::room::frame::{Body, Frame};
use crate::room::{Event, Placement, Route};
use crate::runtime::Core;
use crate::store::{Pending, StoreError};
use crate::{Close, NodeId, RoomId};

pub(super) struct ClusterNode {
    pub(super) id: NodeId,
    pub(super) name: String,
    pub(super) engine: Arc<dyn Engine>,
    pub(super) view: RwLock<Arc<View>>,
    pub(super) links: Mutex<BTreeMap<NodeId, Link>>,
    pub(super) liveness: Mutex<Liveness>,
    pub(super) heard_own_beat_at: Mutex<Instant>,
    gathering: Mutex<Gathering>,
    /// Shards that were got up to this epoch need wait for no more attaches.
    gathered_epoch: AtomicU64,
    pub(super) has_packets: Notify,
    pub(super) view_is_due: Notify,
    pub(super) edges_have_attached: Arc<Notify>,
    pub(super) is_draining: AtomicBool,
    pub(super) has_left: AtomicBool,
}

#[derive(Default)]
struct Gathering {
    /// Views that this node's edges are still acting on.
    rerouting: VecDeque<(u64, Weak<Rerouting>)>,
    /// The epoch up to which each node, this one too, has said that its edges are attached.
    attached: BTreeMap<NodeId, u64>,
    /// When to stop waiting for that.
    deadlines: VecDeque<(u64, Instant)>,
}

/// Shared by the events of one view; it drops when the last has been handled.
struct Rerouting(Arc<Notify>);

impl Drop for Rerouting {
    fn drop(&mut self) {
        self.0.notify_one();
    }
}

impl ClusterNode {
    pub(super) fn new(id: NodeId, name: String, engine: Arc<dyn Engine>) -> Self {
        Self {
            id,
            name,
            engine,
            view: RwLock::new(Arc::new(View::empty())),
            links: Mutex::default(),
            liveness: Mutex::new(Liveness::new(id)),
            heard_own_beat_at: Mutex::new(Instant::now()),
            gathering: Mutex::default(),
            gathered_epoch: AtomicU64::new(0),
            has_packets: Notify::new(),
            view_is_due: Notify::new(),
            edges_have_attached: Arc::default(),
            is_draining: AtomicBool::new(false),
            has_left: AtomicBool::new(false),
        }
    }

    pub(super) fn current(&self) -> Arc<View> {
        self.view.read().clone()
    }

    /// Whether every node has acted on the current view.
    pub(super) fn is_settled(&self) -> bool {
        self.gathered_epoch.load(Ordering::Acquire) >= self.view.read().epoch
    }

    /// Acts on a committed view, unless it is old news. Only the cluster's own task calls this.
    pub(super) fn adopt(&self, core: &Arc<Core>, view: View) {
        let (before, view) = (self.current(), Arc::new(view));
        if view.epoch <= before.epoch {
            return;
        }
        let entry = |view: &View| view.node(self.id).map(|node| node.joined);
        let (new_links, nodes_changed) = (self.relink(&view), view.nodes != before.nodes);
        *self.view.write() = view.clone();
        self.liveness.lock().handle_view(&view);
        if nodes_changed {
            tracing::info!(
                epoch = view.epoch,
                nodes = view.nodes.len(),
                is_member = entry(&view).is_some(),
                "the cluster changed"
            );
        }
        let gauge = |name, help, value: usize| core.metrics.gauge(name, help, &[]).set(value as i64);
        gauge("shards", "Shards that this node owns", view.shards_of(self.id));
        gauge("cluster_nodes", "Nodes in the cluster's view", view.nodes.len());

        let rerouting = Arc::new(Rerouting(self.edges_have_attached.clone()));
        let mut gathering = self.gathering.lock();
        gathering.rerouting.push_back((view.epoch, Arc::downgrade(&rerouting)));
        gathering.deadlines.push_back((view.epoch, Instant::now() + GATHER_TIMEOUT));
        gathering.attached.retain(|node, _| view.node(*node).is_some());
        drop(gathering);
        for cell in core.rooms.cells() {
            // Before the reroute, which then finds the edge attaching and leaves it be.
            new_links.iter().for_each(|node| drop(cell.post(Event::LinkReset(*node))));
            if nodes_changed || view.route(cell.id.shard()) != before.route(cell.id.shard()) {
                cell.post(Event::Reroute(rerouting.clone()));
            }
        }
        self.view_is_due.notify_one();
    }

    /// Returns the nodes whose links are new.
    fn relink(&self, view: &View) -> Vec<NodeId> {
        let own = view.node(self.id);
        let link_id = |peer: NodeId| Some(own?.joined.max(view.node(peer)?.joined));
        let (mut links, mut new_links) = (self.links.lock(), Vec::new());
        links.retain(|peer, link| link_id(*peer) == Some(link.id));
        let announcement = Note::View(view.to_bytes()).into_envelope();
        for (peer, id) in view
            .nodes
            .iter()
            .filter(|node| node.id() != self.id)
            .filter_map(|node| Some((node.id(), link_id(node.id())?)))
        {
            let link = links.entry(peer).or_insert_with(|| {
                new_links.push(peer);
                Link::new(self.id, id, Instant::now().into_std())
            });
            link.send(&announcement, false);
        }
        self.has_packets.notify_one();
        new_links
    }

    pub(super) fn handle_packet(&self, core: &Arc<Core>, packet: Packet) {
        let (from, link_id) = (NodeId(packet.from), packet.link);
        if packet.version != link::VERSION {
            return core.metrics.dropped(PROTOCOL, "link_version");
        }
        match self.links.lock().get_mut(&from).filter(|link| link.id == link_id) {
            Some(link) => link.handle_packet(packet, Instant::now().into_std()),
            // The sender knows of a join that this node does not, and will send the packet again.
            None if link_id > self.view.read().epoch => return self.view_is_due.notify_one(),
            None => return,
        }
        self.has_packets.notify_one();
        let next = || self.links.lock().get_mut(&from).filter(|link| link.id == link_id)?.poll_message();
        while let Some(message) = next() {
            match Note::parse(message) {
                Some(Note::View(view)) => {
                    View::parse(view).into_iter().for_each(|view| self.adopt(core, view))
                }
                Some(Note::Attached(epoch)) => {
                    self.gathering.lock().attached.insert(from, epoch);
                    self.review_gathering(core);
                }
                Some(Note::Frame(room, frame)) => self.dispatch(core, from, &room, frame),
                None => core.metrics.dropped(PROTOCOL, "unreadable_frame"),
            }
        }
    }

    fn dispatch(&self, core: &Arc<Core>, from: NodeId, room: &RoomId, frame: Frame) {
        let attach = frame.attach;
        let (activates, if_absent) = match frame.body {
            Body::Attach(_) => (true, Some(Body::Refuse(Close::new(Close::TRY_LATER, "room_unavailable")))),
            Body::Inputs(_) => (false, Some(Body::Reattach { poison: None })),
            Body::Delivery(_) | Body::Reattach { .. } => (false, Some(Body::Detach)),
            Body::Detach | Body::Refuse(_) => (false, None),
        };
        let event = Event::Frame(from, Box::new(frame));
        let is_posted = match activates {
            true => core.rooms.post(core, room, event).is_ok(),
            false => core.rooms.find(room).is_some_and(|cell| cell.post(event).is_none()),
        };
        if let Some(body) = if_absent.filter(|_| !is_posted) {
            self.send(from, room, Frame { attach, body });
        }
    }

    /// Tells the others when this node's edges have attached, and lets its own rooms serve when all have.
    pub(super) fn review_gathering(&self, core: &Arc<Core>) {
        let (view, mut gathering) = (self.current(), self.gathering.lock());
        while let Some((epoch, _)) =
            gathering.rerouting.pop_front_if(|(_, rerouting)| rerouting.strong_count() == 0)
        {
            gathering.attached.insert(self.id, epoch);
            let note = Note::Attached(epoch).into_envelope();
            for link in self.links.lock().values_mut() {
                link.send(&note, false);
            }
            self.has_packets.notify_one();
        }
        let reports = view.nodes.iter().map(|node| gathering.attached.get(&node.id()).copied().unwrap_or(0));
        let mut epoch = reports.min().unwrap_or(0).min(view.epoch);
        while let Some((due, _)) =
            gathering.deadlines.pop_front_if(|(due, at)| *due <= epoch || *at <= Instant::now())
        {
            epoch = epoch.max(due);
        }
        drop(gathering);

        let before = self.gathered_epoch.fetch_max(epoch, Ordering::AcqRel);
        if epoch > before {
            let was_waiting = |route: Route| route.owner == self.id && route.epoch > before;
            let cells = core
                .rooms
                .cells()
                .into_iter()
                .filter(|cell| view.route(cell.id.shard()).is_some_and(was_waiting));
            cells.for_each(|cell| drop(cell.post(Event::Gathered)));
            self.view_is_due.notify_one();
        }
    }

    /// Reads the view, and replaces it with what `change` makes of it, if anything.
    pub(super) async fn amend(&self, change: impl FnOnce(&View) -> Option<View>) -> Result<View, StoreError> {
        let (revision, view) = match self.engine.read_view().await? {
            Some((revision, bytes)) => (revision, View::parse(bytes)?),
            None => (0, View::empty()),
        };
        let Some(next) = (view.epoch >= self.current().epoch).then(|| change(&view)).flatten() else {
            return Ok(view);
        };
        self.engine.swap_view(revision, next.to_bytes()).await?;
        for departed in view.nodes.iter().filter(|node| next.node(node.id()).is_none()) {
            let (engine, departed) = (self.engine.clone(), departed.id());
            // A heartbeat that stays behind is harmless, so this is tried only once.
            tokio::spawn(async move { engine.forget(departed).await });
        }
        Ok(next)
    }
}

impl Placement for ClusterNode {
    fn route(&self, shard: u8) -> Option<Route> {
        let view = self.view.read();
        view.node(self.id).and(view.route(shard))
    }

    fn has_all_attaches(&self, shard: u8) -> bool {
        self.route(shard).is_some_and(|route| route.epoch <= self.gathered_epoch.load(Ordering::Acquire))
    }

    fn is_live(&self, node: NodeId) -> bool {
        self.view.read().node(node).is_some()
    }

    fn send(&self, to: NodeId, room: &RoomId, frame: Frame) -> bool {
        let may_refuse = matches!(frame.body, Body::Delivery(_));
        let envelope = Note::Frame(room.clone(), frame).into_envelope();
        let is_queued = self.links.lock().get_mut(&to).is_none_or(|link| link.send(&envelope, may_refuse));
        self.has_packets.notify_one();
        is_queued
    }

    fn sweep(&self, shard: u8) -> Pending<'_, ()> {
        self.engine.sweep(shard)
    }

    fn problem(&self) -> Option<String> {
        let silence = self.heard_own_beat_at.lock().elapsed();
        if silence >= UNREADY_AFTER {
            return Some(format!("NATS has been unreachable or leaderless for {} s", silence.as_secs()));
        }
        (!self.is_live(self.id)).then(|| "the node is not in the cluster's view".into())
    }

    fn hand_over(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.is_draining.store(true, Ordering::Relaxed);
            self.view_is_due.notify_one();
            let is_done = || self.is_settled() && self.current().rebalanced_by(self.id, true).is_none();
            while !is_done() && self.problem().is_none() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        })
    }

    fn leave(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.has_left.store(true, Ordering::Relaxed);
            let depart = |view: &View| view.node(self.id).map(|_| view.without(&[self.id]));
            let attempts = async {
                while self.amend(depart).await.is_err() {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                self.engine.forget(self.id).await
            };
            // If it fails, the others notice the silence.
            let _ = tokio::time::timeout(Duration::from_secs(2), attempts).await;
        })
    }

    fn report(&self) -> Vec<NodeReport> {
        let (view, liveness) = (self.current(), self.liveness.lock());
        view.nodes.iter().map(|node| NodeReport::new(&view, node, liveness.last_beat(node.id()))).collect()
    }
}

pub(super) const PROTOCOL: &str = "cluster";
pub(super) const UNREADY_AFTER: Duration = Duration::from_secs(10);
const GATHER_TIMEOUT: Duration = Duration::from_secs(5);
