//! What one node has of one room: always an edge, and the host while the node owns the room.
//!
//! The station carries frames between the two, or to other nodes, and does the host's I/O.

use std::collections::BTreeMap;
use std::mem::{replace, take};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use super::edge::{Edge, Phase};
use super::frame::{Attach, Body, Frame};
use super::host::{Host, Output};
use super::{Cell, Event, ReplayJob, Route};
use crate::log::{self, Opened, Reader};
use crate::store::StoreError;
use crate::{Close, Entry, NodeId};

pub(super) struct Station {
    pub(super) edge: Edge,
    route: Option<Route>,
    hosting: Hosting,
    /// Attaches that wait for the host to open, or for the other edges.
    waiting: BTreeMap<NodeId, (u64, Attach)>,
    /// The edges of a failed host, and how long its successor waits for them.
    awaited: Option<(Vec<NodeId>, Instant)>,
    /// The host's latest I/O, and a number that tells its result from an earlier host's.
    io: Option<JoinHandle<()>>,
    incarnation: u64,
    /// When an attach is repeated, or an empty edge detaches.
    edge_deadline: Option<Instant>,
}

enum Hosting {
    Stopped,
    Opening,
    /// The room is loaded, and waits until its members are known.
    Gathering(Box<Host>),
    Serving(Box<Host>),
    Purging,
}

pub(crate) enum Io {
    Opened(Result<Box<Opened>, StoreError>),
    Appended(Result<u64, StoreError>),
    Read(Result<Vec<Entry>, StoreError>),
    Purged,
}

impl Station {
    pub(super) fn new(node: NodeId) -> Self {
        let (route, waiting, awaited, io, edge_deadline) = Default::default();
        Self {
            edge: Edge::new(node),
            route,
            hosting: Hosting::Stopped,
            waiting,
            awaited,
            io,
            incarnation: 0,
            edge_deadline,
        }
    }

    pub(super) fn handle_event(&mut self, cell: &Arc<Cell>, event: Event) {
        match event {
            Event::Join { seat, port, hello, credit } => self.edge.handle_join(seat, port, hello, credit),
            Event::Messages { seat, messages, credit } => self.edge.handle_messages(seat, messages, credit),
            Event::Leave { seat } => self.edge.handle_leave(seat),
            Event::Request { action, asker, credit } => self.edge.handle_request(action, asker, credit),
            Event::Frame(from, frame) => {
                if matches!(frame.body, Body::Attach(_)) {
                    self.follow_route(cell);
                }
                self.handle_frame(cell, from, *frame);
            }
            Event::Io(incarnation, io) if incarnation == self.incarnation => self.handle_io(cell, io),
            Event::Io(..) => {}
            Event::Timer => self.handle_timer(cell),
            Event::Sweep => {
                self.follow_route(cell);
                self.open(cell);
            }
            Event::Reroute(_done) => {
                self.follow_route(cell);
                self.drop_dead_edges(cell);
                self.attach_if_needed(cell);
            }
            Event::LinkReset(node) => self.handle_link_reset(cell, node),
            Event::Gathered => self.gather(cell),
            Event::Serve(incarnation) if incarnation == self.incarnation => self.serve(),
            Event::Serve(_) => {}
        }
    }

    /// Moves whatever the events have made ready. Returns whether the station is of no more use.
    pub(super) fn settle(&mut self, cell: &Arc<Cell>) -> bool {
        loop {
            self.attach_if_needed(cell);
            self.send_inputs(cell);
            let Hosting::Serving(host) = &mut self.hosting else { break };
            match host.poll_output() {
                Some(output) => self.handle_output(cell, output),
                None => break,
            }
        }
        let linger = self.edge.is_empty() && self.edge.phase != Phase::Detached;
        if linger || self.edge.phase == Phase::Attaching {
            let wait = if linger { cell.kind.spec.linger } else { ATTACH_TIMEOUT };
            self.edge_deadline.get_or_insert_with(|| cell.core.env.now() + wait);
        } else {
            self.edge_deadline = None;
        }
        if matches!(&self.hosting, Hosting::Serving(host) if host.is_idle()) {
            self.close_host(cell);
        }
        matches!(self.hosting, Hosting::Stopped) && self.edge.is_empty() && self.edge.phase == Phase::Detached
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let host = match &self.hosting {
            Hosting::Serving(host) => host.deadline(),
            _ => None,
        };
        [host, self.edge_deadline, self.awaited.as_ref().map(|(_, until)| *until)].into_iter().flatten().min()
    }

    /// Whether the machine was handling a peer's input when the actor failed.
    pub(super) fn has_poison(&self) -> bool {
        matches!(&self.hosting, Hosting::Serving(host) if host.handling.is_some())
    }

    /// Drops the host and has its edges attach again, which loads a new one from the log.
    pub(super) fn restart_host(&mut self, cell: &Arc<Cell>) {
        let (edges, poison) = match self.stop_host() {
            Some(host) => (host.accepted, host.handling),
            None => (Vec::new(), None),
        };
        if !edges.is_empty() {
            self.awaited =
                Some((edges.iter().map(|&(node, _)| node).collect(), cell.core.env.now() + GATHER_TIMEOUT));
        }
        for (node, attach) in edges {
            let poison = poison.filter(|(sender, _)| *sender == node).map(|(_, counter)| counter);
            self.send(cell, node, Frame { attach, body: Body::Reattach { poison } });
        }
        if !self.waiting.is_empty() {
            self.open(cell);
        }
    }

    /// Drops the host and closes everybody that it served.
    pub(super) fn refuse_all(&mut self, cell: &Arc<Cell>, close: &Close) {
        let served = self.stop_host().map(|host| host.accepted).unwrap_or_default();
        let waiting = take(&mut self.waiting).into_iter().map(|(node, (attach, _))| (node, attach));
        self.awaited = None;
        for (node, attach) in served.into_iter().chain(waiting) {
            self.send(cell, node, Frame { attach, body: Body::Refuse(close.clone()) });
        }
    }

    fn send(&mut self, cell: &Arc<Cell>, to: NodeId, frame: Frame) {
        let attach = frame.attach;
        if to == cell.core.node {
            self.handle_frame(cell, to, frame);
        } else if !cell.core.placement.send(to, &cell.id, frame) {
            // Ahead of any later delivery, so that the edge sees an end rather than a gap.
            self.send(
                cell,
                to,
                Frame { attach, body: Body::Refuse(Close::new(Close::RESTART, "node_behind")) },
            );
            if let Hosting::Serving(host) = &mut self.hosting
                && host.accepts(to, attach)
            {
                host.handle_detach(to);
            }
        }
    }

    fn handle_frame(&mut self, cell: &Arc<Cell>, from: NodeId, Frame { attach, body }: Frame) {
        let is_current = attach == self.edge.attach && self.edge.phase != Phase::Detached;
        let host = match &mut self.hosting {
            Hosting::Serving(host) => Some(host),
            _ => None,
        };
        match body {
            // An edge that named another epoch will attach again when it has the same view.
            Body::Attach(request)
                if self.route != Some(Route { owner: cell.core.node, epoch: request.epoch }) => {}
            Body::Attach(request) => match host {
                Some(host) => host.handle_attaches(vec![(from, attach, request)]),
                None => {
                    self.waiting.insert(from, (attach, request));
                    self.open(cell);
                    self.gather(cell);
                }
            },
            Body::Inputs(inputs) => {
                match host.filter(|host| host.accepts(from, attach) && !host.severed.contains(&from)) {
                    Some(host) => inputs.into_iter().for_each(|input| host.handle_input(from, input)),
                    None => self.send(cell, from, Frame { attach, body: Body::Reattach { poison: None } }),
                }
            }
            Body::Detach => {
                self.waiting.retain(|node, (waiting, _)| (*node, *waiting) != (from, attach));
                host.into_iter()
                    .filter(|host| host.accepts(from, attach))
                    .for_each(|host| host.handle_detach(from));
            }
            // Harmless if a newer attach is under way, and it frees a host whose `Detach` was lost.
            Body::Reattach { .. }
                if !is_current && self.edge.phase == Phase::Detached && from != cell.core.node =>
            {
                self.send(cell, from, Frame { attach, body: Body::Detach });
            }
            _ if !is_current => {}
            Body::Delivery(delivery) => {
                let through = delivery.position;
                let delivered = self.edge.handle_delivery(delivery, |port, span| {
                    ReplayJob { kind: cell.kind.clone(), room: cell.id.clone(), span, through }
                        .start(&cell.core, port);
                });
                cell.kind.delivered.add(delivered);
                self.edge_deadline = None;
            }
            Body::Reattach { poison } => {
                if let Some(counter) = poison {
                    cell.core.metrics.dropped(cell.kind.spec.protocol(), "panicking_input");
                    self.edge.handle_poison(counter);
                }
                self.attach(cell);
            }
            Body::Refuse(close) => self.edge.handle_refusal(&close),
        }
    }

    fn follow_route(&mut self, cell: &Arc<Cell>) {
        let route = cell.core.placement.route(cell.id.shard());
        if replace(&mut self.route, route) == route {
            return;
        }
        // The next owner's fence decides the fate of an append that is still in flight.
        self.io.take().inspect(|io| io.abort());
        self.stop_host();
        (self.waiting, self.awaited) = Default::default();
        if self.edge.is_empty() {
            self.edge.detach();
        } else {
            self.attach(cell);
        }
    }

    fn attach_if_needed(&mut self, cell: &Arc<Cell>) {
        if self.edge.phase == Phase::Detached && !self.edge.is_empty() {
            self.follow_route(cell);
            if self.edge.phase == Phase::Detached {
                self.attach(cell);
            }
        }
    }

    fn attach(&mut self, cell: &Arc<Cell>) {
        let frame =
            self.edge.start_attach(cell.core.next_serial(), self.route.map_or(0, |route| route.epoch));
        self.edge_deadline = None;
        if let Some(route) = self.route {
            self.send(cell, route.owner, frame);
        }
    }

    fn send_inputs(&mut self, cell: &Arc<Cell>) {
        let (Some(Route { owner, .. }), attach) = (self.route, self.edge.attach) else { return };
        match &mut self.hosting {
            Hosting::Serving(host) if host.accepts(owner, attach) => {
                self.edge.poll_inputs().for_each(|input| host.handle_input(owner, input));
            }
            _ => {
                let inputs: Vec<_> = self.edge.poll_inputs().collect();
                if !inputs.is_empty() {
                    self.send(cell, owner, Frame { attach, body: Body::Inputs(inputs) });
                }
            }
        }
    }

    fn handle_timer(&mut self, cell: &Arc<Cell>) {
        let now = cell.core.env.now();
        if self.edge_deadline.take_if(|deadline| *deadline <= now).is_some() {
            if self.edge.is_empty() {
                let frame = self.edge.detach();
                if let Some(route) = self.route {
                    self.send(cell, route.owner, frame);
                }
            } else if self.edge.phase == Phase::Attaching {
                self.attach(cell);
            }
        }
        if self.awaited.take_if(|(_, until)| *until <= now).is_some() {
            self.gather(cell);
        }
        if let Hosting::Serving(host) = &mut self.hosting {
            host.handle_timer();
        }
    }

    fn handle_link_reset(&mut self, cell: &Arc<Cell>, node: NodeId) {
        if self.edge.phase != Phase::Detached && self.route.is_some_and(|route| route.owner == node) {
            self.attach(cell);
        }
        if let Hosting::Serving(host) = &mut self.hosting
            && let Some(&(_, attach)) = host.accepted.iter().find(|(edge, _)| *edge == node)
        {
            host.severed.push(node);
            self.send(cell, node, Frame { attach, body: Body::Reattach { poison: None } });
        }
    }

    fn drop_dead_edges(&mut self, cell: &Arc<Cell>) {
        let is_dead = |node: NodeId| node != cell.core.node && !cell.core.placement.is_live(node);
        self.waiting.retain(|node, _| !is_dead(*node));
        if let Hosting::Serving(host) = &mut self.hosting {
            let dead: Vec<_> =
                host.accepted.iter().map(|&(node, _)| node).filter(|node| is_dead(*node)).collect();
            dead.into_iter().for_each(|node| host.handle_detach(node));
        }
    }

    fn open(&mut self, cell: &Arc<Cell>) {
        let Some(Route { epoch, .. }) = self.route.filter(|route| route.owner == cell.core.node) else {
            return;
        };
        if !matches!(self.hosting, Hosting::Stopped) {
            return;
        }
        self.hosting = Hosting::Opening;
        let (earlier, owner) = (self.io.take(), cell.clone());
        self.start_io(cell, async move {
            // A failed host may have left an append in flight, which the new one has to see.
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            let opened = log::open(&owner.core, &owner.kind.spec, &owner.id, epoch).await;
            if matches!(opened, Err(StoreError::Fenced)) {
                // This node's view is stale, and will be replaced within a heartbeat.
                tokio::time::sleep(STALE_VIEW_PAUSE).await;
            }
            Io::Opened(opened.map(Box::new))
        });
    }

    /// Queues the start of service behind any attaches that are still in the mailbox.
    fn gather(&mut self, cell: &Arc<Cell>) {
        if matches!(self.hosting, Hosting::Gathering(_)) && self.is_gathered(cell) {
            cell.post(Event::Serve(self.incarnation));
        }
    }

    fn is_gathered(&self, cell: &Arc<Cell>) -> bool {
        let mut awaited = self.awaited.iter().flat_map(|(nodes, _)| nodes);
        cell.core.placement.has_all_attaches(cell.id.shard())
            && awaited.all(|node| self.waiting.contains_key(node))
    }

    fn serve(&mut self) {
        self.hosting = match replace(&mut self.hosting, Hosting::Stopped) {
            Hosting::Gathering(host) => Hosting::Serving(host),
            other => other,
        };
        if let Hosting::Serving(host) = &mut self.hosting
            && !self.waiting.is_empty()
        {
            self.awaited = None;
            host.handle_attaches(
                take(&mut self.waiting).into_iter().map(|(node, (id, attach))| (node, id, attach)).collect(),
            );
        }
    }

    fn handle_output(&mut self, cell: &Arc<Cell>, output: Output) {
        let owner = || cell.clone();
        match output {
            Output::Frame(node, frame) => self.send(cell, node, frame),
            Output::Append { prev, record, traces } => {
                let spans: Vec<_> = traces.iter().map(|parent| parent.store_span(record.len())).collect();
                let (owner, started) = (owner(), cell.core.env.now());
                self.start_io(cell, async move {
                    let outcome = owner.core.logs.append(owner.id.log(), prev, record).await;
                    owner.core.commit_time.observe(owner.core.env.now() - started);
                    drop(spans);
                    Io::Appended(outcome)
                });
            }
            Output::Read { after, through } => {
                let reader = Reader::new(cell.core.logs.clone(), cell.id.log(), after, through);
                // More than an outbox would close the members as slow readers, who might not come back.
                let limit = cell.core.settings.outbox_size.0.min(MAX_CATCH_UP_BYTES);
                self.start_io(cell, async move { Io::Read(read_missed(reader, limit).await) });
            }
            Output::Deleted => self.close_host(cell),
        }
    }

    fn handle_io(&mut self, cell: &Arc<Cell>, io: Io) {
        self.io = None;
        match (io, &mut self.hosting) {
            (Io::Opened(Ok(opened)), _) => {
                self.hosting =
                    Hosting::Gathering(Box::new(Host::new(cell.core.env, cell.kind.clone(), *opened)));
                self.gather(cell);
            }
            (Io::Opened(Err(StoreError::Fenced)) | Io::Purged, _) => self.restart_host(cell),
            (Io::Opened(Err(error)), _) => {
                tracing::error!(room = %cell.id, %error, "a room is out of service");
                let code =
                    if matches!(error, StoreError::Full(_)) { Close::TRY_LATER } else { Close::INTERNAL };
                self.refuse_all(cell, &Close::new(code, "room_unavailable"));
            }
            (Io::Appended(outcome), Hosting::Serving(host)) => {
                if let Err(error) = host.handle_appended(outcome) {
                    tracing::debug!(room = %cell.id, %error, "a room could not append and reloads");
                    take(&mut host.outputs).into_iter().for_each(|output| self.handle_output(cell, output));
                    self.restart_host(cell);
                }
            }
            (Io::Read(missed), Hosting::Serving(host)) => host.handle_read(missed),
            (Io::Appended(_) | Io::Read(_), _) => {}
        }
    }

    /// Stops an idle host, and removes its log if that holds nothing but fences and buried records.
    fn close_host(&mut self, cell: &Arc<Cell>) {
        let Some(through) = self.stop_host().and_then(|host| host.empty_log_end()) else { return };
        self.hosting = Hosting::Purging;
        let owner = cell.clone();
        self.start_io(cell, async move {
            if let Err(error) = owner.core.logs.purge(owner.id.log(), through).await {
                tracing::warn!(room = %owner.id, %error, "could not purge a log; the next sweep will");
            }
            Io::Purged
        });
    }

    fn stop_host(&mut self) -> Option<Box<Host>> {
        self.incarnation += 1;
        match replace(&mut self.hosting, Hosting::Stopped) {
            Hosting::Gathering(host) | Hosting::Serving(host) => Some(host),
            Hosting::Stopped | Hosting::Opening | Hosting::Purging => None,
        }
    }

    fn start_io(&mut self, cell: &Arc<Cell>, work: impl Future<Output = Io> + Send + 'static) {
        let (cell, incarnation) = (cell.clone(), self.incarnation);
        self.io = Some(tokio::spawn(async move {
            let io = work.await;
            cell.post(Event::Io(incarnation, io));
        }));
    }
}

async fn read_missed(mut reader: Reader, limit: u64) -> Result<Vec<Entry>, StoreError> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    while let Some(page) = reader.next_page().await? {
        let missed = page.into_iter().flat_map(|(_, record)| record.into_entries());
        entries.extend(missed.inspect(|entry| bytes += entry.stored.weight()));
        if bytes > limit {
            return Err(StoreError::Full("an edge is too far behind".into()));
        }
    }
    Ok(entries)
}

const ATTACH_TIMEOUT: Duration = Duration::from_secs(10);
const GATHER_TIMEOUT: Duration = Duration::from_secs(5);
const STALE_VIEW_PAUSE: Duration = Duration::from_millis(250);
const MAX_CATCH_UP_BYTES: u64 = 16 << 20;
