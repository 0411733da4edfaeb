//! The state of one peer, whatever carries its messages. It touches no socket and no clock.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Weak};

use tokio::sync::{oneshot, watch};

use super::outbox::Outbox;
use super::summary::OpSet;
use super::wire::{self, Draft, Line};
use super::{
    CatchUp, Discrepancy, Error, Event, Op, PeerInfo, Rejection, SessionInfo, Snapshot, SnapshotRequest,
    State, SyncMode, TransportOptions,
};

/// The machine, between a transport's handle and its actor.
pub(super) struct Shared {
    pub(super) options: Arc<TransportOptions>,
    machine: watch::Sender<Machine>,
}

impl Shared {
    pub(super) fn new(options: TransportOptions) -> Arc<Self> {
        let options = Arc::new(options);
        Arc::new(Self { machine: watch::Sender::new(Machine::new(options.clone())), options })
    }

    pub(super) fn read<T>(&self, look: impl FnOnce(&Machine) -> T) -> T {
        look(&self.machine.borrow())
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Machine) -> T) -> T {
        let mut output = None;
        self.machine.send_modify(|machine| output = Some(change(machine)));
        output.expect("the closure has run")
    }

    /// Waits until `attempt` gives a value. It must change nothing unless it does.
    pub(super) async fn take<T>(&self, mut attempt: impl FnMut(&mut Machine) -> Option<T>) -> T {
        let (mut changes, mut output) = (self.machine.subscribe(), None);
        loop {
            self.machine.send_if_modified(|machine| {
                output = attempt(machine);
                output.is_some()
            });
            if let Some(output) = output.take() {
                return output;
            }
            let _ = changes.changed().await;
        }
    }

    pub(super) async fn until(&self, is_reached: impl FnMut(&Machine) -> bool) {
        let _ = self.machine.subscribe().wait_for(is_reached).await;
    }
}

pub(super) struct Machine {
    options: Arc<TransportOptions>,
    pub(super) state: State,
    /// Whether the actor is there.
    pub(super) is_running: bool,
    pub(super) session: SessionInfo,
    members: BTreeMap<String, Member>,
    pub(super) outbox: Outbox,
    events: VecDeque<(Event, usize)>,
    event_bytes: usize,
    pub(super) applied: OpSet,
    pub(super) watermark: Option<u64>,
    snapshots: HashMap<String, PendingSnapshot>,
    pub(super) replay: Option<Replay>,
    /// Catch-ups to run, each with the peer to ask first.
    pub(super) wanted: VecDeque<Option<String>>,
}

struct Member {
    info: PeerInfo,
    watermark: Option<u64>,
    /// Whether its summary has set off a catch-up in this round of gossip.
    has_caused_catch_up: bool,
}

struct PendingSnapshot {
    from: String,
    reply: oneshot::Sender<Result<Snapshot, Error>>,
}

pub(super) struct Replay {
    id: String,
    pub(super) received: u64,
    pub(super) outcome: Option<Result<(), Error>>,
}

impl Machine {
    fn new(options: Arc<TransportOptions>) -> Self {
        Self {
            options,
            state: State::Idle,
            is_running: false,
            session: SessionInfo::default(),
            members: BTreeMap::new(),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            event_bytes: 0,
            applied: OpSet::default(),
            watermark: None,
            snapshots: HashMap::new(),
            replay: None,
            wanted: VecDeque::new(),
        }
    }

    pub(super) fn set_state(&mut self, state: State) {
        if self.state == state || self.closure().is_some() {
            return;
        }
        self.state = state.clone();
        if matches!(state, State::Reconnecting | State::Closed(_)) {
            self.peers().iter().for_each(|peer| self.remove_peer(&peer.public_key));
            self.snapshots.clear();
            self.outbox.rewind();
        }
        self.emit(Event::State(state), 0);
        if self.state == State::Connected {
            self.gossip_watermark(None);
            self.want_catch_up(None);
        }
    }

    pub(super) fn closure(&self) -> Option<Error> {
        match &self.state {
            State::Closed(reason) => Some(reason.clone()),
            _ => None,
        }
    }

    pub(super) fn emit(&mut self, event: Event, bytes: usize) {
        self.event_bytes += bytes + EVENT_OVERHEAD;
        self.events.push_back((event, bytes + EVENT_OVERHEAD));
    }

    pub(super) fn poll_event(&mut self) -> Option<Event> {
        let (event, bytes) = self.events.pop_front()?;
        self.event_bytes -= bytes;
        Some(event)
    }

    /// Carriers read only while this holds, which bounds the events.
    pub(super) fn wants_input(&self) -> bool {
        self.event_bytes < MAX_EVENT_BYTES
    }

    pub(super) fn peers(&self) -> Vec<PeerInfo> {
        let mut peers: Vec<_> = self.members.values().map(|member| member.info.clone()).collect();
        peers.sort_by_key(|peer| peer.joined_at);
        peers
    }

    pub(super) fn add_peer(&mut self, info: PeerInfo) {
        self.remove_peer(&info.public_key);
        let is_other = info.public_key != self.options.public_key;
        if is_other && self.members.len() < MAX_MEMBERS && self.closure().is_none() {
            self.emit(Event::PeerJoined(info.clone()), info.public_key.len() + info.transport_id.len());
            self.members.insert(
                info.public_key.clone(),
                Member { info, watermark: None, has_caused_catch_up: false },
            );
        }
    }

    pub(super) fn remove_peer(&mut self, key: &str) {
        if self.members.remove(key).is_some() {
            self.snapshots.retain(|_, pending| pending.from != key);
            self.emit(Event::PeerLeft(key.into()), key.len());
        }
    }

    pub(super) fn min_watermark(&self) -> Option<u64> {
        // `None` is less than any value, so one silent peer makes the minimum unknown.
        self.members.values().map(|member| member.watermark).chain([self.watermark]).min().flatten()
    }

    pub(super) fn send_op(&mut self, op: &Op) -> Result<(), Error> {
        self.closure().map_or(Ok(()), Err)?;
        if self.options.sync_mode != SyncMode::Collaborative {
            return Ok(());
        }
        let text = Draft::new("op").raw("op", op).finish();
        if text.len() > self.options.max_message_bytes {
            return Err(Error::TooLarge(self.options.max_message_bytes));
        }
        if !self.has_room() {
            return Err(Error::QueueFull);
        }
        self.outbox.push_op(text);
        Ok(())
    }

    pub(super) fn has_room(&self) -> bool {
        self.outbox.op_bytes < self.options.max_queued_bytes
    }

    /// Queues a message that is not worth keeping for a later connection.
    pub(super) fn send(&mut self, to: Option<&str>, draft: Draft) {
        let text = draft.finish();
        if text.len() <= self.options.max_message_bytes {
            self.outbox.push_other(to, text);
        }
    }

    pub(super) fn gossip(&mut self) {
        self.members.values_mut().for_each(|member| member.has_caused_catch_up = false);
        self.gossip_watermark(None);
        self.gossip_summary(None);
    }

    pub(super) fn gossip_watermark(&mut self, to: Option<&str>) {
        if let Some(hlc) = self.watermark {
            self.send(to, Draft::new("watermark").text("fromPeer", &self.options.public_key).raw("hlc", hlc));
        }
    }

    pub(super) fn gossip_summary(&mut self, to: Option<&str>) {
        if self.options.sync_mode == SyncMode::Collaborative && !self.applied.is_empty() {
            let draft = Draft::new("op-set-summary").text("fromPeer", &self.options.public_key);
            self.send(to, draft.raw("summary", wire::canonical(&self.applied.summary())));
        }
    }

    /// Does nothing if the caller has kept catching up to itself.
    pub(super) fn want_catch_up(&mut self, from: Option<&str>) {
        let from = from.map(str::to_owned);
        if self.options.catch_up != CatchUp::Manual
            && !self.wanted.contains(&from)
            && self.wanted.len() < MAX_WANTED
        {
            self.wanted.push_back(from);
        }
    }

    /// The reply is dropped if the peer or the connection goes.
    pub(super) fn request_snapshot(
        &mut self,
        from: &str,
        at_hlc: Option<u64>,
    ) -> oneshot::Receiver<Result<Snapshot, Error>> {
        let (reply, receiver) = oneshot::channel();
        self.snapshots.retain(|_, pending| !pending.reply.is_closed());
        if self.members.contains_key(from) {
            let draft = Draft::new("snapshot-request").text("requestedBy", &self.options.public_key);
            self.snapshots.insert(draft.id.clone(), PendingSnapshot { from: from.into(), reply });
            self.send(Some(from), draft.maybe("atHlc", at_hlc));
        }
        receiver
    }

    pub(super) fn answer_snapshot(&mut self, to: &str, request: &str, answer: Result<&Snapshot, &str>) {
        let draft = Draft::new("snapshot-response").text("inReplyTo", request);
        let Snapshot { state, tail } = match answer {
            Ok(snapshot) => snapshot,
            Err(error) => return self.send(Some(to), draft.text("error", error)),
        };
        let tail: Vec<_> = tail.iter().map(Op::as_str).collect();
        let text = draft.raw("snapshot", state).raw("tail", format!("[{}]", tail.join(","))).finish();
        if text.len() > self.options.max_message_bytes {
            return self.answer_snapshot(to, request, Err("load-shedding"));
        }
        self.outbox.push_other(Some(to), text);
    }

    /// Always the whole log: it is not sorted by clock, so `fromHlc` could pass over a late op.
    pub(super) fn request_replay(&mut self) {
        let draft = Draft::new("log-replay-request").text("requestedBy", &self.options.public_key);
        self.replay = Some(Replay { id: draft.id.clone(), received: 0, outcome: None });
        self.send(None, draft.raw("fromHlc", "null"));
    }

    /// `via` is the peer at the other end of a mesh's channel, or `None` for a relay. What is
    /// malformed, unknown or not this sender's to say is dropped.
    pub(super) fn handle_line(&mut self, via: Option<&str>, line: &Line<'_>) -> Option<()> {
        let sender = |name| line.text(name).filter(|key| via.is_none_or(|via| via == key)).map(String::from);
        let event = match (&*line.kind, via) {
            _ if self.closure().is_some() => return None,
            ("op", _) => Event::Op(Op::received(line.raw("op")?)?),
            ("watermark", _) => {
                let (peer, hlc) = (sender("fromPeer")?, line.number("hlc")?);
                self.members.get_mut(&peer)?.watermark = Some(hlc);
                Event::Watermark { peer, hlc }
            }
            ("op-set-summary", _) => self.handle_summary(sender("fromPeer")?, line)?,
            ("rejection", _) if line.text("toPeer")? == self.options.public_key => {
                Event::Rejected(Rejection::new(line.value("opId")?, line.value("reason")?))
            }
            ("snapshot-request", _) => {
                let (from, id) = (sender("requestedBy")?, line.text("messageId")?.into_owned());
                if self.options.sync_mode != SyncMode::Collaborative {
                    self.answer_snapshot(&from, &id, Err("refused"));
                    return None;
                }
                Event::SnapshotRequested(SnapshotRequest {
                    from,
                    id,
                    at_hlc: line.number("atHlc"),
                    transport: Weak::new(),
                })
            }
            ("snapshot-response", _) => {
                let id = line.text("inReplyTo")?;
                self.snapshots.get(&*id).filter(|pending| via.is_none_or(|via| via == pending.from))?;
                return self.snapshots.remove(&*id)?.reply.send(line.snapshot()).ok();
            }
            ("peer-join", None) => return line.value("peer").map(|peer| self.add_peer(peer)),
            ("peer-leave", None) => return line.text("peerPublicKey").map(|key| self.remove_peer(&key)),
            ("log-replay-chunk" | "log-replay-end", None) => self.handle_replay(line)?,
            _ => return None,
        };
        self.emit(event, line.bytes);
        Some(())
    }

    fn handle_summary(&mut self, peer: String, line: &Line<'_>) -> Option<Event> {
        let (summary, member) = (line.value("summary")?, self.members.get_mut(&peer)?);
        let discrepancies = self.applied.compare(&summary);
        // A caller that records no ids would seem to lag for ever.
        let may_lack_ops = !self.applied.is_empty()
            && discrepancies.iter().any(|found| !matches!(found, Discrepancy::Ahead(_)));
        if may_lack_ops && !std::mem::replace(&mut member.has_caused_catch_up, true) {
            self.want_catch_up(Some(&peer));
        }
        Some(Event::Summary { peer, summary, discrepancies })
    }

    fn handle_replay(&mut self, line: &Line<'_>) -> Option<Event> {
        let id = line.text("inReplyTo")?;
        let replay = self.replay.as_mut().filter(|replay| replay.id == id && replay.outcome.is_none())?;
        let is_end = line.kind == "log-replay-end";
        if line.number(if is_end { "totalSent" } else { "seqInReplay" }) != Some(replay.received) {
            replay.outcome = Some(Err(Error::IncompleteReplay));
            return None;
        }
        if is_end {
            replay.outcome = Some(Ok(()));
            return None;
        }
        replay.received += 1;
        Op::received(line.raw("op")?).map(Event::Replayed)
    }
}

const EVENT_OVERHEAD: usize = 256;
const MAX_EVENT_BYTES: usize = 4 << 20;
const MAX_MEMBERS: usize = 65_536;
const MAX_WANTED: usize = 16;

#[cfg(test)]
mod tests;
