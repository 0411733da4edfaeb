//! The half of a room that holds one node's members. It outlives any host.
//!
//! Input stays queued, and its sender's credit stays spent, until the host has settled it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::frame::{Action, Attach, Body, Delivery, Effect, Frame, Input, Span};
use crate::session::{Burst, Credit, Port, Signal, Wakeup};
use crate::trace::Parent;
use crate::{Close, MemberId, Message, NodeId, RoomUnavailable};

pub(super) struct Edge {
    node: NodeId,
    seats: BTreeMap<u64, Seat>,
    /// Whom this edge's members believe present.
    roster: BTreeMap<MemberId, Bytes>,
    pending: VecDeque<Pending>,
    /// Members of a large room whose turn to write has yet to come.
    unwoken: VecDeque<Wakeup>,
    /// Inputs up to this counter have been sent under the current attach.
    sent: u64,
    counter: u64,
    position: Option<u64>,
    pub(super) phase: Phase,
    pub(super) attach: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Detached,
    Attaching,
    Ready,
}

struct Seat {
    port: Arc<Port>,
    is_admitted: bool,
    panics: u8,
}

struct Pending {
    input: Input,
    asker: Option<Box<Asker>>,
    _credit: Option<Credit>,
}

/// Where the answer to a request goes.
pub(crate) enum Asker {
    Gate { port: Arc<Port>, tag: u64 },
    Task(oneshot::Sender<Bytes>),
}

impl Asker {
    fn answer(self, answer: Option<Bytes>) {
        match (self, answer) {
            (Self::Gate { port, tag }, answer) => {
                port.signal(Signal::Answer(tag, answer.ok_or(RoomUnavailable::Failed)))
            }
            (Self::Task(sender), Some(answer)) => drop(sender.send(answer)),
            (Self::Task(_), None) => {}
        }
    }
}

impl Edge {
    pub(super) fn new(node: NodeId) -> Self {
        let (seats, roster, pending) = Default::default();
        Self {
            node,
            seats,
            roster,
            pending,
            unwoken: VecDeque::new(),
            sent: 0,
            counter: 0,
            position: None,
            phase: Phase::Detached,
            attach: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.seats.is_empty() && self.pending.is_empty()
    }

    pub(super) fn ports(&self) -> impl Iterator<Item = &Arc<Port>> {
        self.seats.values().map(|seat| &seat.port)
    }

    pub(super) fn handle_join(&mut self, seat: u64, port: Arc<Port>, hello: Bytes, credit: Credit) {
        self.seats.insert(seat, Seat { port, is_admitted: false, panics: 0 });
        self.queue(seat, Action::Join(hello), None, Some(credit));
    }

    pub(super) fn handle_messages(&mut self, seat: u64, mut messages: Vec<Message>, credit: Credit) {
        if !self.seats.contains_key(&seat) {
            return;
        }
        let last = messages.pop();
        self.pending.reserve(messages.len() + 1);
        messages.into_iter().for_each(|message| self.queue(seat, Action::Message(message), None, None));
        if let Some(last) = last {
            self.queue(seat, Action::Message(last), None, Some(credit));
        }
    }

    pub(super) fn handle_leave(&mut self, seat: u64) {
        if self.seats.contains_key(&seat) {
            self.queue(seat, Action::Leave, None, None);
        }
    }

    pub(super) fn handle_request(&mut self, action: Action, asker: Asker, credit: Option<Credit>) {
        self.queue(0, action, Some(Box::new(asker)), credit);
    }

    pub(super) fn start_attach(&mut self, attach: u64, epoch: u64) -> Frame {
        (self.phase, self.attach) = (Phase::Attaching, attach);
        let seats = self.seats.iter().filter(|(_, seat)| seat.is_admitted).map(|(&seat, _)| seat).collect();
        let roster = self.roster.iter().map(|(&member, ticket)| (member, ticket.clone())).collect();
        Frame { attach, body: Body::Attach(Attach { epoch, position: self.position, seats, roster }) }
    }

    /// Forgets the room; only for an empty edge.
    pub(super) fn detach(&mut self) -> Frame {
        (self.phase, self.position, self.roster) = (Phase::Detached, None, BTreeMap::new());
        Frame { attach: self.attach, body: Body::Detach }
    }

    /// The inputs that the host has not been sent yet.
    pub(super) fn poll_inputs(&mut self) -> impl Iterator<Item = Input> {
        let sent = if self.phase == Phase::Ready {
            std::mem::replace(&mut self.sent, self.counter)
        } else {
            u64::MAX
        };
        let start = self.pending.partition_point(|pending| pending.input.counter <= sent);
        self.pending.range(start..).map(|pending| pending.input.clone())
    }

    /// Returns how many messages went into outboxes.
    pub(super) fn handle_delivery(
        &mut self,
        delivery: Delivery,
        mut replay: impl FnMut(&Arc<Port>, Span),
    ) -> u64 {
        let Delivery { position, settled, ready, effects } = delivery;
        let is_broadcast = |effect: &Effect| matches!(effect, Effect::Broadcast { .. });
        let mut delivered = 0;
        for run in effects.chunk_by(|left, right| is_broadcast(left) && is_broadcast(right)) {
            delivered += match &run[0] {
                Effect::Broadcast { .. } => self.fan_out(run),
                effect => self.apply(effect, &mut replay),
            };
        }
        self.position = Some(position);
        while let Some(Pending { input, .. }) =
            self.pending.pop_front_if(|pending| pending.input.counter <= settled)
        {
            if input.action == Action::Leave {
                self.seats.remove(&input.seat);
            }
        }
        if let Some(mut logged) = ready {
            logged.sort_unstable();
            self.pending.retain(|Pending { input, asker, .. }| match input.seat {
                0 => asker.is_some(),
                seat => self.seats.contains_key(&seat) && logged.binary_search(&input.counter).is_err(),
            });
            (self.phase, self.sent) = (Phase::Ready, 0);
        }
        if self.pending.is_empty() {
            self.pending = VecDeque::new();
        }
        delivered
    }

    /// Drops the input that made the host panic. A member that keeps doing so is closed.
    pub(super) fn handle_poison(&mut self, counter: u64) {
        let Some(Pending { input, asker, .. }) =
            self.index_of(counter).and_then(|index| self.pending.remove(index))
        else {
            return;
        };
        asker.into_iter().for_each(|asker| asker.answer(None));
        let Some(seat) = self.seats.get_mut(&input.seat) else { return };
        seat.panics += 1;
        match input.action {
            Action::Message(_) if seat.panics < MAX_PANICS => {}
            Action::Leave => drop(self.seats.remove(&input.seat)),
            _ => self.close(input.seat, Close::new(Close::INTERNAL, "room_panic")),
        }
    }

    pub(super) fn handle_refusal(&mut self, close: &Close) {
        std::mem::take(&mut self.seats).into_values().for_each(|seat| seat.port.close(close.clone()));
        std::mem::take(&mut self.pending)
            .into_iter()
            .filter_map(|pending| pending.asker)
            .for_each(|asker| asker.answer(None));
        self.detach();
    }

    fn queue(&mut self, seat: u64, action: Action, asker: Option<Box<Asker>>, credit: Option<Credit>) {
        self.counter += 1;
        let trace = credit.as_ref().and_then(|credit| Parent::of(credit.span.as_ref()?));
        self.pending.push_back(Pending {
            input: Input { counter: self.counter, seat, action, trace },
            asker,
            _credit: credit,
        });
    }

    fn index_of(&self, counter: u64) -> Option<usize> {
        self.pending.binary_search_by_key(&counter, |pending| pending.input.counter).ok()
    }

    /// Lets the next few members write. Returns false if none was waiting.
    pub(super) fn wake_some(&mut self) -> bool {
        let count = self.unwoken.len().min(WAKES_PER_TURN);
        self.unwoken.drain(..count);
        if self.unwoken.is_empty() {
            self.unwoken = VecDeque::new();
        }
        count > 0
    }

    pub(super) fn has_unwoken(&self) -> bool {
        !self.unwoken.is_empty()
    }

    /// Takes each outbox's lock once for a whole run of broadcasts.
    fn fan_out(&mut self, run: &[Effect]) -> u64 {
        let broadcasts = || {
            run.iter().filter_map(|effect| match effect {
                Effect::Broadcast { except, message } => Some((
                    except.filter(|member| member.node == self.node).map(|member| member.seat),
                    message,
                )),
                _ => None,
            })
        };
        let shared = (run.len() > 1 && self.seats.len() > 2).then(|| {
            let mut senders: Vec<_> = broadcasts().filter_map(|(except, _)| except).collect();
            senders.sort_unstable();
            (Burst::new(broadcasts().map(|(_, message)| message.clone())), senders)
        });
        let mut delivered = 0;
        for (index, (seat, Seat { port, .. })) in
            self.seats.iter().filter(|(_, seat)| seat.is_admitted).enumerate()
        {
            let later = (index >= WAKES_PER_TURN).then_some(&mut self.unwoken);
            delivered += match &shared {
                Some((burst, senders)) if senders.binary_search(seat).is_err() => port.share(burst, later),
                _ => {
                    let others = broadcasts().filter(|(except, _)| *except != Some(*seat));
                    port.push_later(others.map(|(_, message)| message.clone()), later)
                }
            };
        }
        delivered
    }

    fn apply(&mut self, effect: &Effect, replay: &mut impl FnMut(&Arc<Port>, Span)) -> u64 {
        let (node, seats) = (self.node, &mut self.seats);
        let mut seat = |member: &MemberId| {
            seats.get_mut(&member.seat).filter(|_| member.node == node).map(|seat| seat.port.clone())
        };
        match effect {
            Effect::Broadcast { .. } => {}
            Effect::Send(member, message) => {
                return seat(member).map_or(0, |port| port.push([message.clone()]));
            }
            Effect::Notify(member, notice) => {
                seat(member).into_iter().for_each(|port| port.signal(Signal::Notice(notice.clone())))
            }
            Effect::Replay(member, span) => {
                seat(member).into_iter().for_each(|port| replay(&port, Span::clone(span)))
            }
            Effect::Close(member, close) => self.close(member.seat, close.clone()),
            Effect::Admitted { member, ticket, .. } => {
                self.roster.insert(*member, ticket.clone());
                if let Some(seat) = self.seats.get_mut(&member.seat).filter(|_| member.node == node) {
                    seat.is_admitted = true;
                }
            }
            Effect::Removed { member, .. } => {
                self.roster.remove(member);
                if member.node == node {
                    self.seats.remove(&member.seat);
                }
            }
            Effect::Answer { counter, answer, .. } => {
                if let Some(asker) =
                    self.index_of(*counter).and_then(|index| self.pending[index].asker.take())
                {
                    asker.answer(answer.clone());
                }
            }
        }
        0
    }

    fn close(&mut self, seat: u64, close: Close) {
        if let Some(seat) = self.seats.remove(&seat) {
            seat.port.close(close);
        }
    }
}

const MAX_PANICS: u8 = 3;
/// A write takes as long as routing dozens of messages, so quiet rooms get a turn after this many.
const WAKES_PER_TURN: usize = 16;
