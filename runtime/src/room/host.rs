//! The half of a room that runs its machine and writes its log. It does no I/O.
//!
//! Effects gather in *stages*. Stages are released in order, each only once its entries are
//! durable, with one append in flight. Feed the host through `handle_*`, then empty `poll_output`.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::attach::Arrival;
use super::context::Command;
use super::frame::{Action, Body, Delivery, Effect, Frame, Input};
use super::{Kind, Presence, Room, RoomContext};
use crate::env::millis;
use crate::log::{Opened, RECORD_WEIGHT, Record, StoredEntry, touch_interval};
use crate::store::StoreError;
use crate::trace::Parent;
use crate::{Close, Env, Mark, MemberId, NodeId};

pub(super) struct Host {
    pub(super) room: Box<dyn Room>,
    pub(super) cx: RoomContext,
    pub(super) roster: BTreeMap<MemberId, Member>,
    /// The attach that each edge's inputs must carry.
    pub(super) accepted: Edges,
    /// The edges that get effects. It trails `accepted` by the stages still to be released.
    pub(super) served: Edges,
    /// Edges whose link was replaced, so that inputs may be missing until they attach again.
    pub(super) severed: Vec<NodeId>,
    /// The empty record that would come next; its `prev` is the committed position.
    pub(super) next: Record,
    pub(super) open: Stage,
    pub(super) sealed: VecDeque<Stage>,
    pub(super) outputs: VecDeque<Output>,
    /// The input inside the machine, which is to blame if it panics.
    pub(super) handling: Option<(NodeId, u64)>,
    in_flight: Option<Box<Record>>,
    pub(super) is_reading: bool,
    released_position: u64,
    sealed_end: Mark,
    sealed_kept: Mark,
    since_checkpoint: u64,
    checkpoint_bytes: u64,
    touched_at: u64,
    is_deleted: bool,
}

/// Node and attach; there are few enough for a list.
pub(super) type Edges = Vec<(NodeId, u64)>;

pub(super) struct Member {
    pub(super) ticket: Bytes,
    pub(super) is_announced: bool,
}

#[derive(Default)]
pub(super) struct Stage {
    pub(super) effects: Vec<Effect>,
    settled: Vec<(NodeId, u64)>,
    write: Option<Box<Write>>,
    /// Of the sampled inputs that wrote.
    traces: Vec<Parent>,
    /// Dealt with once the effects are out.
    pub(super) arrival: Option<Box<Arrival>>,
    ends_room: bool,
}

struct Write {
    entries: Vec<StoredEntry>,
    kept: Mark,
    checkpoint: Option<Bytes>,
}

pub(super) enum Output {
    Frame(NodeId, Frame),
    /// Answer with `handle_appended`.
    Append {
        prev: u64,
        record: Bytes,
        traces: Vec<Parent>,
    },
    /// Answer with `handle_read`.
    Read {
        after: u64,
        through: u64,
    },
    /// The log is buried and every edge is gone.
    Deleted,
}

impl Host {
    pub(super) fn new(env: Env, kind: Arc<Kind>, Opened { room, next, since_checkpoint }: Opened) -> Self {
        Self {
            room,
            cx: RoomContext::new(env, kind, &next),
            roster: BTreeMap::new(),
            accepted: Vec::new(),
            served: Vec::new(),
            severed: Vec::new(),
            open: Stage::default(),
            sealed: VecDeque::new(),
            outputs: VecDeque::new(),
            handling: None,
            in_flight: None,
            is_reading: false,
            released_position: next.prev,
            sealed_end: next.first,
            sealed_kept: next.kept,
            since_checkpoint,
            checkpoint_bytes: 0,
            touched_at: next.used_at,
            is_deleted: false,
            next,
        }
    }

    pub(super) fn accepts(&self, node: NodeId, attach: u64) -> bool {
        self.accepted.contains(&(node, attach))
    }

    pub(super) fn handle_input(&mut self, node: NodeId, Input { counter, seat, action, trace }: Input) {
        if self.is_deleted {
            return;
        }
        let member = MemberId { node, seat };
        let traced = trace.map(|parent| (parent.room_span(self.cx.kind.spec.name), self.cx.end));
        self.handling = Some((node, counter));
        self.cx.author = Some((member, if matches!(action, Action::Message(_)) { counter } else { 0 }));
        match action {
            Action::Message(message) if self.roster.contains_key(&member) => {
                self.room.handle_message(&mut self.cx, member, message);
            }
            Action::Message(_) => {}
            Action::Join(hello) => {
                self.room.handle_join(&mut self.cx, member, hello);
                let decides = |command: &Command| matches!(command, Command::Admit(who, _) | Command::Close(who, _) if *who == member);
                if !self.cx.commands.iter().any(decides) {
                    self.cx.close(member, Close::new(Close::POLICY, "not_admitted"));
                }
            }
            Action::Leave => self.leave(member),
            Action::Request(request) => {
                let answer = Some(self.room.handle_request(&mut self.cx, request));
                self.cx.commands.push(Command::Effect(Effect::Answer { member, counter, answer }));
            }
            Action::Delete => {
                self.seal();
                self.open.effects.push(Effect::Answer { member, counter, answer: Some(Bytes::new()) });
                (self.open.ends_room, self.is_deleted) = (true, true);
            }
        }
        self.run_commands();
        (self.handling, self.cx.author) = (None, None);
        if let Some((span, _)) = traced.filter(|(_, end)| *end != self.cx.end) {
            self.open.traces.extend(Parent::of(&span));
        }
        set(&mut self.open.settled, node, counter);
        if self.is_deleted || self.cx.end.offset - self.sealed_end.offset >= STAGE_BYTES {
            self.seal();
        }
    }

    pub(super) fn handle_timer(&mut self) {
        if !self.is_deleted && self.cx.timer.take_if(|deadline| *deadline <= Env::default().now()).is_some() {
            self.room.handle_timer(&mut self.cx);
            self.run_commands();
        }
        if self.touch_due().is_some_and(|due| due <= self.cx.unix_millis()) {
            self.seal_writing(true);
        }
    }

    /// An error means that the machine has run ahead of its log and must be dropped.
    pub(super) fn handle_appended(&mut self, outcome: Result<u64, StoreError>) -> Result<(), StoreError> {
        let Some(record) = self.in_flight.take() else { return Ok(()) };
        let ends_room = self.sealed.front().is_some_and(|stage| stage.ends_room);
        match outcome {
            Ok(position) => self.next = record.successor(position),
            Err(StoreError::Fenced) => return Err(StoreError::Fenced),
            // Deleting is how a full store is mended, and the purge that follows needs no room.
            Err(StoreError::Full(_)) if ends_room => self.next.bury_predecessors(),
            // A room that only said it is in use can go on being read.
            Err(_) if record.entries.is_empty() && !ends_room => {}
            Err(error) => {
                self.refuse_writers(&record.entries);
                return Err(error);
            }
        }
        Ok(())
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        while self.outputs.is_empty() && self.in_flight.is_none() && !self.is_reading {
            if self.sealed.is_empty() {
                self.seal();
            }
            let Some(stage) = self.sealed.front_mut() else {
                // An idle room holds no buffers.
                (self.sealed, self.outputs, self.cx.commands) = Default::default();
                break;
            };
            let (ends_room, traces) = (stage.ends_room, take(&mut stage.traces));
            match stage.write.take() {
                Some(write) => return Some(self.start_append(*write, ends_room, traces)),
                None => self.release(),
            }
        }
        self.outputs.pop_front()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let touch = self.touch_due().and_then(|due| {
            self.cx
                .now()
                .checked_add(std::time::Duration::from_millis(due.saturating_sub(self.cx.unix_millis())))
        });
        self.cx.timer.into_iter().chain(touch).min()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.accepted.is_empty() && self.sealed.is_empty()
    }

    /// Where the log ends, if there are records but none of them holds a live entry.
    pub(super) fn empty_log_end(&self) -> Option<u64> {
        (self.next.first.seq == 0 && self.next.prev > 0).then_some(self.next.prev)
    }

    pub(super) fn leave(&mut self, member: MemberId) {
        if self.roster.contains_key(&member) {
            self.remove(member, true);
            self.room.handle_leave(&mut self.cx, member);
            self.run_commands();
        }
    }

    pub(super) fn run_commands(&mut self) {
        let mut commands = take(&mut self.cx.commands);
        for command in commands.drain(..) {
            match command {
                Command::Effect(effect) => self.open.effects.push(effect),
                Command::Admit(member, ticket) => self.admit(member, ticket),
                Command::Close(member, close) => {
                    self.open.effects.push(Effect::Close(member, close));
                    self.remove(member, true);
                }
                Command::Dismiss(member) => self.remove(member, false),
            }
        }
        self.cx.commands = commands;
    }

    pub(super) fn admit(&mut self, member: MemberId, ticket: Bytes) {
        let announcement = self.room.announce(&self.cx, Presence::Joined, &ticket);
        let is_announced = announcement.is_some();
        let is_new = self.roster.insert(member, Member { ticket: ticket.clone(), is_announced }).is_none();
        self.open.effects.push(Effect::Admitted { member, ticket, is_announced });
        if let Some(message) = announcement.filter(|_| is_new) {
            self.open.effects.push(Effect::Broadcast { except: Some(member), message });
        }
    }

    fn remove(&mut self, member: MemberId, announces: bool) {
        let Some(Member { ticket, is_announced }) = self.roster.remove(&member) else { return };
        self.open.effects.push(Effect::Removed { member, is_announced });
        if announces && let Some(message) = self.room.announce(&self.cx, Presence::Left, &ticket) {
            self.open.effects.push(Effect::Broadcast { except: None, message });
        }
    }

    pub(super) fn seal(&mut self) {
        self.seal_writing(false);
    }

    fn seal_writing(&mut self, is_touch: bool) {
        let buries = self.open.ends_room && self.cx.kind.spec.retention.is_some();
        if is_touch || buries || self.cx.end != self.sealed_end || self.cx.kept != self.sealed_kept {
            self.since_checkpoint += self.cx.end.offset - self.sealed_end.offset + RECORD_WEIGHT;
            // A large state is written only once several times as much has been logged.
            let interval = (16 * self.checkpoint_bytes).clamp(CHECKPOINT_BYTES, 8 * CHECKPOINT_BYTES);
            let is_due = !buries && self.since_checkpoint >= interval.max(4 * self.checkpoint_bytes);
            let checkpoint = is_due.then(|| self.room.checkpoint()).flatten();
            if is_due {
                (self.since_checkpoint, self.checkpoint_bytes) =
                    (0, checkpoint.as_ref().map_or(0, Bytes::len) as u64);
            }
            (self.sealed_end, self.sealed_kept, self.touched_at) =
                (self.cx.end, self.cx.kept, self.cx.unix_millis());
            self.open.write =
                Some(Box::new(Write { entries: take(&mut self.cx.entries), kept: self.cx.kept, checkpoint }));
        }
        let Stage { effects, settled, write, arrival, .. } = &self.open;
        if !effects.is_empty() || !settled.is_empty() || write.is_some() || arrival.is_some() {
            self.sealed.push_back(take(&mut self.open));
        }
    }

    fn start_append(
        &mut self,
        Write { entries, kept, checkpoint }: Write,
        buries: bool,
        traces: Vec<Parent>,
    ) -> Output {
        let mut record = Record { entries, kept, checkpoint, used_at: self.touched_at, ..self.next.clone() };
        if record.checkpoint.is_some() {
            record.checkpoint_after = Some(record.prev);
        }
        if buries {
            record.bury_predecessors();
        }
        let output = Output::Append { prev: record.prev, record: record.to_bytes(), traces };
        self.in_flight = Some(Box::new(record));
        output
    }

    fn release(&mut self) {
        let Some(Stage { mut effects, settled, arrival, ends_room, .. }) = self.sealed.pop_front() else {
            return;
        };
        let has_advanced = std::mem::replace(&mut self.released_position, self.next.prev) != self.next.prev;
        let mut edges = self.served.iter().peekable();
        while let Some(&(node, attach)) = edges.next() {
            let concerns = |effect: &Effect| effect.addressee().is_none_or(|member| member.node == node);
            let effects: Vec<_> = match edges.peek() {
                Some(_) => effects.iter().filter(|effect| concerns(effect)).cloned().collect(),
                None => take(&mut effects).into_iter().filter(concerns).collect(),
            };
            let settled = settled.iter().find(|(edge, _)| *edge == node).map_or(0, |&(_, counter)| counter);
            // Even with nothing to show, an edge follows a log, lest its place there be purged.
            if settled > 0 || !effects.is_empty() || has_advanced {
                let delivery = Delivery { position: self.next.prev, settled, ready: None, effects };
                self.outputs.push_back(Output::Frame(node, Frame { attach, body: Body::Delivery(delivery) }));
            }
        }
        if ends_room {
            self.sealed.clear();
            for (node, attach) in take(&mut self.accepted) {
                let body = Body::Refuse(Close::new(Close::POLICY, "room_deleted"));
                self.outputs.push_back(Output::Frame(node, Frame { attach, body }));
            }
            self.outputs.push_back(Output::Deleted);
        } else if let Some(arrival) = arrival {
            self.start_catch_up(arrival);
        }
    }

    /// Tells those whose entries were not stored, so that they do not send them again.
    fn refuse_writers(&mut self, failed: &[StoredEntry]) {
        let queued =
            self.sealed.iter().filter_map(|stage| stage.write.as_ref()).flat_map(|write| &write.entries);
        let writers: std::collections::BTreeSet<_> =
            failed.iter().chain(queued).chain(&self.cx.entries).filter_map(StoredEntry::author).collect();
        let closes = writers
            .into_iter()
            .map(|member| Effect::Close(member, Close::new(Close::TRY_LATER, "not_stored")));
        let unreleased = self.sealed.iter().chain([&self.open]).flat_map(|stage| &stage.effects);
        let failures = unreleased.filter_map(|effect| match *effect {
            Effect::Answer { member, counter, .. } => Some(Effect::Answer { member, counter, answer: None }),
            _ => None,
        });
        self.sealed =
            VecDeque::from([Stage { effects: closes.chain(failures).collect(), ..Stage::default() }]);
        self.release();
    }

    fn touch_due(&self) -> Option<u64> {
        let retention = self.cx.kind.spec.retention?;
        let is_in_use = self.cx.end.seq > 0 && !self.roster.is_empty() && !self.is_deleted;
        is_in_use.then(|| self.touched_at.saturating_add(millis(touch_interval(retention))))
    }
}

pub(super) fn set(pairs: &mut Vec<(NodeId, u64)>, node: NodeId, value: u64) {
    match pairs.iter_mut().find(|(known, _)| *known == node) {
        Some((_, slot)) => *slot = value,
        None => pairs.push((node, value)),
    }
}

/// Leaves room below a cluster's record size for the input that crosses the line.
const STAGE_BYTES: u64 = 384 * 1024;
const CHECKPOINT_BYTES: u64 = 128 * 1024;
