//! The handle to a connection's actor.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout};

use crate::envelope::{Envelope, Request, WINDOW, unwrap_result};
use crate::frame::MAX_PLAINTEXT;
use crate::{CloseReason, Error, PublicKey, Term};

/// One authenticated connection. Clones share it, and dropping them leaves it open.
///
/// Calls may run concurrently. Beyond 1,024 calls or 4 MiB unanswered, further ones wait their turn.
#[derive(Clone)]
pub struct Session {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    peer: PublicKey,
    dialed: bool,
    since: Instant,
    mailbox: mpsc::Sender<Envelope>,
    window: Semaphore,
    waiting: Mutex<Waiting>,
    /// Set once, by whoever ends the session first. It bypasses the mailbox, which may be full.
    stop: OnceLock<CloseReason>,
    actor: AtomicWaker,
    ended: Notify,
}

#[derive(Default)]
struct Waiting {
    last_id: u64,
    answers: HashMap<u64, oneshot::Sender<Term>>,
}

impl Session {
    pub(crate) fn new(peer: PublicKey, dialed: bool, timeout: Duration) -> (Self, mpsc::Receiver<Envelope>) {
        let (mailbox, mail) = mpsc::channel(MAILBOX);
        let shared = Shared {
            peer,
            dialed,
            since: Instant::now(),
            mailbox,
            window: Semaphore::new(WINDOW),
            waiting: Mutex::default(),
            stop: OnceLock::new(),
            actor: AtomicWaker::new(),
            ended: Notify::new(),
        };
        (Self { shared: Arc::new(shared), timeout }, mail)
    }

    /// The key that the peer proved.
    pub fn peer(&self) -> PublicKey {
        self.shared.peer
    }

    /// Whether this node dialed the peer.
    pub fn dialed(&self) -> bool {
        self.shared.dialed
    }

    /// The time since the handshake.
    pub fn age(&self) -> Duration {
        self.shared.since.elapsed()
    }

    /// A handle to the same session whose calls, sends and pings wait this long.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout }
    }

    /// Runs the peer's `handle` and returns its value.
    pub async fn call(&self, handle: &str, args: impl Into<Term>) -> Result<Term, Error> {
        unwrap_result(self.call_raw(Term::atom(handle)?, args.into()).await?)
    }

    /// Queues a message for the peer's `handle`. Nothing comes back; a [`Session::ping`] after it shows that
    /// the peer has read it.
    pub async fn send(&self, handle: &str, args: impl Into<Term>) -> Result<(), Error> {
        let request = Request { id: None, handle: Term::atom(handle)?, args: args.into() };
        self.in_time(self.post(Envelope::Request(request))).await
    }

    /// Measures a round trip.
    pub async fn ping(&self) -> Result<Duration, Error> {
        let start = Instant::now();
        let ticket = Ticket::new(&self.shared);
        let ping = Envelope::Ping(Term::binary(ticket.id.to_be_bytes()));
        self.in_time(self.exchange(ping, ticket)).await?;
        Ok(start.elapsed())
    }

    /// Writes what is queued, for a second at most, and closes. A peer with a known address is dialed again.
    pub async fn close(&self) {
        self.stop(CloseReason::Local);
        self.shared.mailbox.closed().await;
    }

    /// Waits for the session to end.
    pub async fn closed(&self) -> CloseReason {
        let ended = self.shared.ended.notified();
        if self.shared.stop.get().is_none() {
            ended.await;
        }
        self.reason()
    }

    /// Returns the reply's `{ok, _}` or `{error, _}` as it came.
    pub(crate) async fn call_raw(&self, handle: Term, args: Term) -> Result<Term, Error> {
        let ticket = Ticket::new(&self.shared);
        let request = Request { id: Some(ticket.id.into()), handle, args };
        let weight = request.weight().min(WINDOW) as u32;
        self.in_time(async {
            let _turn = self.shared.window.acquire_many(weight).await.map_err(|_| self.reason())?;
            self.exchange(Envelope::Request(request), ticket).await
        })
        .await
    }

    /// Hands a reply or pong to whoever waits for it. Returns false if nobody does.
    pub(crate) fn answer(&self, id: Option<u64>, answer: Term) -> bool {
        let waiter = id.and_then(|id| self.shared.waiting.lock().answers.remove(&id));
        waiter.is_some_and(|waiter| waiter.send(answer).is_ok())
    }

    /// Ends the session and fails its calls. Returns the first reason given.
    pub(crate) fn stop(&self, reason: CloseReason) -> CloseReason {
        let reason = *self.shared.stop.get_or_init(|| reason);
        self.shared.window.close();
        self.shared.waiting.lock().answers.clear();
        self.shared.actor.wake();
        self.shared.ended.notify_waiters();
        reason
    }

    pub(crate) fn poll_stop(&self, cx: &Context<'_>) -> Poll<CloseReason> {
        self.shared.actor.register(cx.waker());
        self.shared.stop.get().copied().map_or(Poll::Pending, Poll::Ready)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.shared.stop.get().is_none()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    async fn exchange(&self, envelope: Envelope, mut ticket: Ticket<'_>) -> Result<Term, Error> {
        self.post(envelope).await?;
        Ok((&mut ticket.answer).await.map_err(|_| self.reason())?)
    }

    async fn post(&self, envelope: Envelope) -> Result<(), Error> {
        if envelope.encoded_len() > MAX_PLAINTEXT {
            return Err(Error::TooLarge);
        }
        if !self.is_open() || self.shared.mailbox.send(envelope).await.is_err() {
            return Err(self.reason().into());
        }
        Ok(())
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        timeout(self.timeout, work).await.unwrap_or(Err(Error::Timeout))
    }

    fn reason(&self) -> CloseReason {
        self.shared.stop.get().copied().unwrap_or(CloseReason::Crashed)
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session").field("peer", &self.shared.peer).finish_non_exhaustive()
    }
}

/// A place in the table of awaited answers, given up on every exit path.
struct Ticket<'a> {
    shared: &'a Shared,
    id: u64,
    answer: oneshot::Receiver<Term>,
}

impl<'a> Ticket<'a> {
    fn new(shared: &'a Shared) -> Self {
        let (sender, answer) = oneshot::channel();
        let mut waiting = shared.waiting.lock();
        // Cannot wrap: the frame counter ends the session first.
        waiting.last_id += 1;
        let id = waiting.last_id;
        waiting.answers.insert(id, sender);
        Self { shared, id, answer }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.shared.waiting.lock().answers.remove(&self.id);
    }
}

const MAILBOX: usize = 128;
