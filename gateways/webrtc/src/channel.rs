//! The handle of a channel, and the queues between it and its driver.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::sync::{Notify, watch};
use waypost_runtime::{Close, DataChannel, Message};

use crate::sdp::MAX_SDP_BYTES;

pub(crate) struct Channel(pub(crate) Arc<Shared>);

/// Only the driver announces changes of `state`; the handle calls it through `attention`.
#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) state: watch::Sender<State>,
    pub(crate) attention: Notify,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) answer: Option<String>,
    pub(crate) candidates: Vec<String>,
    pub(crate) outbox: Queue,
    pub(crate) inbox: Queue,
    /// Whether SCTP holds bytes that the other side has not acknowledged.
    pub(crate) is_in_flight: bool,
    /// Set once the channel is open.
    pub(crate) max_message_bytes: Option<usize>,
    pub(crate) is_closing: bool,
    pub(crate) end: Option<Close>,
}

impl State {
    pub(crate) fn is_drained(&self) -> bool {
        self.outbox.weight == 0 && !self.is_in_flight
    }

    pub(crate) fn is_inbox_full(&self) -> bool {
        self.inbox.weight >= INBOX_LIMIT
    }
}

impl Shared {
    /// Changes the state without waking those who wait for it.
    pub(crate) fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut output = None;
        self.state.send_if_modified(|state| output.replace(change(state)).is_some());
        output.expect("the closure has run")
    }

    fn request<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let output = self.with(change);
        self.attention.notify_one();
        output
    }

    /// Waits until `probe` gives a value or the channel has ended.
    async fn until<T>(&self, mut probe: impl FnMut(&mut State) -> Option<T>) -> Result<T, Close> {
        let mut changes = self.state.subscribe();
        loop {
            if let Some(outcome) = self.with(|state| probe(state).map(Ok).or(state.end.clone().map(Err))) {
                return outcome;
            }
            let _ = changes.changed().await;
        }
    }
}

impl DataChannel for Channel {
    fn handle_answer(&self, answer: &str) {
        let kept = &answer[..answer.ceil_char_boundary(MAX_SDP_BYTES + 1)];
        self.0.request(|state| state.answer = state.answer.take().or_else(|| Some(kept.to_owned())));
    }

    fn handle_candidate(&self, candidate: &str) {
        self.0.request(|state| {
            if state.candidates.len() < MAX_CANDIDATES && candidate.len() <= MAX_CANDIDATE_BYTES {
                state.candidates.push(candidate.to_owned());
            }
        });
    }

    fn opened(&self) -> BoxFuture<'_, Result<usize, Close>> {
        Box::pin(self.0.until(|state| state.max_message_bytes))
    }

    fn send(&self, message: Message) -> io::Result<()> {
        self.0.request(|state| {
            let limit = state.max_message_bytes.filter(|_| state.end.is_none() && !state.is_closing);
            let limit =
                limit.ok_or_else(|| io::Error::new(ErrorKind::NotConnected, "the channel is not open"))?;
            if message.as_bytes().len() > limit {
                let problem = format!("the other side takes no message over {limit} bytes");
                return Err(io::Error::new(ErrorKind::InvalidInput, problem));
            }
            if state.outbox.weight >= OUTBOX_LIMIT {
                return Err(io::Error::new(ErrorKind::WouldBlock, "the other side is not reading"));
            }
            state.outbox.push(message);
            Ok(())
        })
    }

    fn writable(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let _ = self.0.until(|state| (state.outbox.weight < OUTBOX_LOW).then_some(())).await;
        })
    }

    fn drained(&self) -> BoxFuture<'_, Result<(), Close>> {
        Box::pin(self.0.until(|state| state.is_drained().then_some(())))
    }

    fn recv(&self) -> BoxFuture<'_, Result<Message, Close>> {
        Box::pin(self.0.until(|state| {
            if state.is_inbox_full() {
                self.0.attention.notify_one();
            }
            state.inbox.pop()
        }))
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.0.request(begin_closing);
        Box::pin(async {
            let _ = self.0.until(|_| None::<()>).await;
        })
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.0.request(begin_closing);
    }
}

fn begin_closing(state: &mut State) {
    state.is_closing = true;
    state.inbox = Queue::default();
}

/// Messages, and the memory that they take.
#[derive(Default)]
pub(crate) struct Queue {
    messages: VecDeque<Message>,
    weight: usize,
}

impl Queue {
    pub(crate) fn push(&mut self, message: Message) {
        self.weight += message.as_bytes().len() + MESSAGE_OVERHEAD;
        self.messages.push_back(message);
    }

    pub(crate) fn pop(&mut self) -> Option<Message> {
        self.messages
            .pop_front()
            .inspect(|message| self.weight -= message.as_bytes().len() + MESSAGE_OVERHEAD)
    }
}

pub(crate) const MAX_CANDIDATES: usize = 64;
const MAX_CANDIDATE_BYTES: usize = 1024;
const MESSAGE_OVERHEAD: usize = 64;
const INBOX_LIMIT: usize = 1 << 20;
const OUTBOX_LOW: usize = 256 << 10;
const OUTBOX_LIMIT: usize = 8 << 20;
