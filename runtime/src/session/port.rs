//! What rooms hold of a connection: its outbox, and the credit that paces its input.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;

use super::Permit;
use super::outbox::{Burst, Outbox};
use crate::room::ReplayJob;
use crate::{Close, Message, RoomId, RoomUnavailable, trace};

pub(crate) struct Port {
    pub(crate) protocol: &'static str,
    pub(crate) address: SocketAddr,
    /// Kept until the connection's last input is settled, so that reconnecting earns no new credit.
    pub(crate) permit: Permit,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    outbox: Outbox,
    spent_credit: usize,
    waker: Option<Waker>,
    signals: Vec<Signal>,
    replays: Option<Box<Replays>>,
    /// Tasks that wait to send through an outlet.
    senders: Vec<Waker>,
    ending: Ending,
}

#[derive(Default)]
enum Ending {
    #[default]
    Open,
    /// Takes no more input, and closes when the input so far is settled.
    Draining(Close),
    /// Takes no more output either.
    Closed(Close),
}

#[derive(Default)]
struct Replays {
    waiting: VecDeque<ReplayJob>,
    waker: Option<Waker>,
}

/// Wakes a connection when it is dropped, so that no path can forget to.
pub(crate) struct Wakeup(Waker);

pub(crate) type Later<'a> = Option<&'a mut VecDeque<Wakeup>>;

impl Drop for Wakeup {
    fn drop(&mut self) {
        self.0.wake_by_ref();
    }
}

/// Something for the gate rather than the peer.
pub(crate) enum Signal {
    Notice(Bytes),
    Answer(u64, Result<Bytes, RoomUnavailable>),
}

impl Port {
    pub(super) fn new(protocol: &'static str, address: SocketAddr, permit: Permit) -> Self {
        Self { protocol, address, permit, state: Mutex::default() }
    }

    /// Queues messages for the peer and returns how many. A peer that has fallen too far behind is
    /// closed instead, so it may miss the end of the stream but never the middle.
    pub(crate) fn push(&self, messages: impl IntoIterator<Item = Message>) -> u64 {
        self.push_later(messages, None)
    }

    /// With `later`, the connection is woken only once its entry there is dropped.
    pub(crate) fn push_later(&self, messages: impl IntoIterator<Item = Message>, later: Later<'_>) -> u64 {
        self.queue(|outbox, limit| outbox.push(messages, limit), later)
    }

    pub(crate) fn share(&self, burst: &Burst, later: Later<'_>) -> u64 {
        self.queue(|outbox, limit| outbox.share(burst, limit), later)
    }

    fn queue(&self, add: impl FnOnce(&mut Outbox, usize) -> Option<u64>, later: Later<'_>) -> u64 {
        let mut state = self.state.lock();
        if matches!(state.ending, Ending::Closed(_)) {
            return 0;
        }
        let was_empty = state.outbox.is_empty();
        let Some(count) = add(&mut state.outbox, self.permit.core.settings.outbox_size.0 as usize) else {
            state.outbox = Outbox::default();
            drop(state);
            self.close(Close::new(Close::POLICY, "slow_reader"));
            return 0;
        };
        if was_empty && count > 0 {
            match later {
                Some(later) => later.extend(state.waker.clone().map(Wakeup)),
                None => state.wake(),
            }
        }
        count
    }

    pub(crate) fn signal(&self, signal: Signal) {
        let mut state = self.state.lock();
        if !matches!(state.ending, Ending::Closed(_)) {
            state.signals.push(signal);
            state.wake();
        }
    }

    /// Closes behind what is queued. Any code but 1000 counts as a dropped client.
    pub(crate) fn close(&self, close: Close) {
        let is_first = self.state.lock().close(close.clone());
        if is_first && close.code() != Close::NORMAL {
            self.permit.core.metrics.dropped_client(self.protocol, close.reason(), self.address);
        }
    }

    pub(crate) fn drain(&self, close: Close) {
        let mut state = self.state.lock();
        if matches!(state.ending, Ending::Open) {
            state.ending = Ending::Draining(close);
            state.wake();
        }
    }

    pub(crate) fn wake(&self) {
        self.state.lock().wake();
    }

    pub(super) fn abandon(&self) {
        let mut state = self.state.lock();
        state.close(Close::new(Close::NORMAL, ""));
        (state.outbox, state.signals, state.waker) = Default::default();
    }

    /// Returns the gate's signals, and whether the port has closed.
    pub(super) fn register(&self, waker: &Waker) -> (Vec<Signal>, bool) {
        let mut state = self.state.lock();
        if !state.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        (std::mem::take(&mut state.signals), matches!(state.ending, Ending::Closed(_)))
    }

    pub(super) fn spend(self: &Arc<Self>, bytes: usize) -> Credit {
        self.state.lock().spent_credit += bytes;
        Credit { port: self.clone(), bytes, span: None }
    }

    /// `unsent` is input that has not been charged yet.
    pub(super) fn takes_input(&self, unsent: usize) -> bool {
        let state = self.state.lock();
        matches!(state.ending, Ending::Open)
            && state.spent_credit + unsent < self.credit()
            && state.replays.as_ref().is_none_or(|replays| replays.waiting.len() < MAX_WAITING_REPLAYS)
    }

    /// Hands out queued messages until `take` declines more. Returns the close once all are out.
    pub(super) fn take_output(&self, is_held: bool, take: impl FnMut(&Message) -> bool) -> Option<Close> {
        let mut state = self.state.lock();
        state.outbox.take(take);
        if state.outbox.bytes() < REPLAY_BACKLOG_BYTES {
            state.wake_replay();
        }
        if !state.outbox.is_empty() {
            return None;
        }
        match &state.ending {
            Ending::Draining(close) if state.spent_credit == 0 && state.signals.is_empty() && !is_held => {
                let close = close.clone();
                state.close(close.clone());
                Some(close)
            }
            Ending::Closed(close) => Some(close.clone()),
            Ending::Open | Ending::Draining(_) => None,
        }
    }

    pub(crate) fn is_ending(&self) -> bool {
        !matches!(self.state.lock().ending, Ending::Open)
    }

    /// Hands the job back if no replay is running, for the caller to start.
    pub(crate) fn queue_replay(&self, job: ReplayJob) -> Option<ReplayJob> {
        let replays = &mut self.state.lock().replays;
        let Some(replays) = replays else {
            *replays = Some(Box::default());
            return Some(job);
        };
        replays.waiting.push_back(job);
        None
    }

    pub(crate) fn next_replay(&self) -> Option<ReplayJob> {
        let mut state = self.state.lock();
        let next = state.replays.as_mut()?.waiting.pop_front();
        if next.is_none() {
            state.replays = None;
        }
        state.wake();
        next
    }

    /// Waits until the peer has read most of its outbox; false if it never will.
    pub(crate) async fn has_room_for_replay(&self) -> bool {
        tokio::task::consume_budget().await;
        std::future::poll_fn(|cx| {
            let state = &mut *self.state.lock();
            match (&state.ending, &mut state.replays) {
                (Ending::Closed(_), _) | (_, None) => Poll::Ready(false),
                _ if state.outbox.bytes() < REPLAY_BACKLOG_BYTES => Poll::Ready(true),
                (_, Some(replays)) => {
                    replays.waker = Some(cx.waker().clone());
                    Poll::Pending
                }
            }
        })
        .await
    }

    /// Like [`has_room_for_replay`](Self::has_room_for_replay), for any number of tasks.
    pub(super) async fn has_room_for_outlet(&self) -> bool {
        tokio::task::consume_budget().await;
        std::future::poll_fn(|cx| {
            let mut state = self.state.lock();
            let is_open = !matches!(state.ending, Ending::Closed(_));
            if !is_open || state.outbox.bytes() < REPLAY_BACKLOG_BYTES {
                return Poll::Ready(is_open);
            }
            if !state.senders.iter().any(|known| known.will_wake(cx.waker())) {
                state.senders.push(cx.waker().clone());
            }
            Poll::Pending
        })
        .await
    }

    fn credit(&self) -> usize {
        self.permit.core.settings.sender_credit.0 as usize
    }
}

impl State {
    fn wake(&self) {
        self.waker.iter().for_each(Waker::wake_by_ref);
    }

    #[inline]
    fn wake_replay(&mut self) {
        if self.senders.is_empty() && self.replays.is_none() {
            return;
        }
        self.senders.drain(..).for_each(Waker::wake);
        self.replays.as_mut().and_then(|replays| replays.waker.take()).into_iter().for_each(Waker::wake);
    }

    /// Returns whether the port was still open.
    fn close(&mut self, close: Close) -> bool {
        if matches!(self.ending, Ending::Closed(_)) {
            return false;
        }
        self.ending = Ending::Closed(close);
        self.wake();
        self.wake_replay();
        true
    }
}

/// Input on its way to a room's log. Dropping it lets the sender send as much again.
pub(crate) struct Credit {
    port: Arc<Port>,
    bytes: usize,
    /// Present if the input is traced.
    pub(crate) span: Option<Box<tracing::Span>>,
}

impl Credit {
    /// Has the last of the `messages` that this pays for traced, if its turn has come.
    pub(super) fn sampled(mut self, room: &RoomId, messages: usize) -> Self {
        self.span = trace::sample(&self.port.permit.core, room, messages);
        self
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Credit {
    fn drop(&mut self) {
        let mut state = self.port.state.lock();
        let was_waiting = state.spent_credit >= self.port.credit() || !matches!(state.ending, Ending::Open);
        state.spent_credit -= self.bytes;
        if was_waiting {
            state.wake();
        }
    }
}

const REPLAY_BACKLOG_BYTES: usize = 128 * 1024;
const MAX_WAITING_REPLAYS: usize = 16;
