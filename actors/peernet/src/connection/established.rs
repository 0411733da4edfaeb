//! A connection after its handshake.
//!
//! Each turn gives every source of work a bounded share, then writes all that was queued at once. Requests
//! wait in a backlog while the peer's handlers are at their limit or the peer is slow to read; replies and
//! pings are handled meanwhile. A full backlog pauses reading, which slows a fast sender. If handlers do not
//! clear it soon, reading resumes and the excess is refused, so that slow handlers cannot hold up pongs.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep, sleep_until, timeout};

use super::{Opened, Stream};
use crate::envelope::{Envelope, Failure, Request, WINDOW, wrap_result};
use crate::frame::Channel;
use crate::handles::{Finished, Running};
use crate::handshake::Established;
use crate::liveness::Liveness;
use crate::node::Node;
use crate::{CloseReason, Session, Term};

pub(super) struct Connection {
    node: Arc<Node>,
    stream: Box<dyn Stream>,
    channel: Channel,
    session: Session,
    mail: mpsc::Receiver<Envelope>,
    opened: Option<Opened>,
    liveness: Liveness,
    timer: Pin<Box<Sleep>>,
    running: Running,
    backlog: VecDeque<Request>,
    backlog_weight: usize,
    /// From when the backlog overflows until it is half empty: the time left before refusing requests.
    patience: Option<Pin<Box<Sleep>>>,
}

/// Whether anything happened, or why the connection must close.
type Progress = Result<bool, CloseReason>;

impl Connection {
    pub(super) fn accepted(node: Arc<Node>, stream: Box<dyn Stream>, established: Established) -> Box<Self> {
        let liveness = Liveness::resting(Instant::now(), &node.options);
        let connection = Self::new(node, stream, established, liveness, None);
        if let Err(reason) = connection.node.register(&connection.session) {
            connection.session.stop(reason);
        }
        connection
    }

    pub(super) fn dialed(
        node: Arc<Node>,
        stream: Box<dyn Stream>,
        established: Established,
        give_up: Instant,
        opened: Opened,
    ) -> Box<Self> {
        let liveness = Liveness::dialed(Instant::now(), give_up, rand::random());
        Self::new(node, stream, established, liveness, Some(opened))
    }

    fn new(
        node: Arc<Node>,
        stream: Box<dyn Stream>,
        established: Established,
        liveness: Liveness,
        opened: Option<Opened>,
    ) -> Box<Self> {
        let (session, mail) = Session::new(established.peer, opened.is_some(), node.options.call_timeout);
        Box::new(Self {
            node,
            stream,
            channel: established.channel,
            session,
            mail,
            opened,
            timer: Box::pin(sleep_until(liveness.deadline())),
            liveness,
            running: Running::default(),
            backlog: VecDeque::new(),
            backlog_weight: 0,
            patience: None,
        })
    }

    pub(super) async fn run(mut self: Box<Self>) {
        let reason = match self.ping_first() {
            Ok(()) => poll_fn(|cx| self.poll(cx)).await,
            Err(reason) => reason,
        };
        let refused = reason == CloseReason::PeerClosed && self.liveness.is_opening();
        match self.session.stop(if refused { CloseReason::Refused } else { reason }) {
            CloseReason::Local => drop(Box::pin(timeout(LINGER, self.say_goodbye())).await),
            CloseReason::PeerClosed => {
                let limit = self.node.options.handler_timeout;
                drop(Box::pin(timeout(limit, self.run_remaining_sends())).await);
            }
            _ => {}
        }
    }

    /// Without this a dialer's first ping would wait for the timer's next tick.
    fn ping_first(&mut self) -> Result<(), CloseReason> {
        if self.liveness.is_opening() { self.handle_deadline() } else { Ok(()) }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<CloseReason> {
        for _ in 0..TURNS_BEFORE_YIELDING {
            match self.turn(cx) {
                Ok(true) => {}
                Ok(false) => {
                    self.channel.rest();
                    self.backlog.shrink_to(self.backlog.len().max(4));
                    return Poll::Pending;
                }
                Err(reason) => return Poll::Ready(reason),
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> Progress {
        if let Poll::Ready(reason) = self.session.poll_stop(cx) {
            return Err(reason);
        }
        let mut progress = self.timer.as_mut().poll(cx).is_ready();
        if progress {
            self.handle_deadline()?;
        }
        progress |= self.read(cx)?;
        if self.channel.unsent().len() < OUTBOX_FULL {
            progress |= self.share(cx, Self::finish_one)?;
            progress |= self.share(cx, Self::start_one)?;
            progress |= self.share(cx, Self::post_one)?;
        }
        Ok(self.write(cx)? | progress)
    }

    /// Repeats `step` until it has nothing to do or has queued its share of bytes.
    fn share(&mut self, cx: &mut Context<'_>, step: fn(&mut Self, &mut Context<'_>) -> Progress) -> Progress {
        let limit = self.channel.unsent().len() + OUTBOX_SHARE;
        let mut progress = false;
        while self.channel.unsent().len() < limit && step(self, cx)? {
            progress = true;
        }
        Ok(progress)
    }

    fn handle_deadline(&mut self) -> Result<(), CloseReason> {
        let nonce = self.liveness.handle_deadline(Instant::now(), rand::random(), &self.node.options)?;
        self.timer.as_mut().reset(self.liveness.deadline());
        self.queue(&Envelope::Ping(Term::binary(nonce))).map(drop)
    }

    /// Handles the frames at hand, reading at most once for more.
    fn read(&mut self, cx: &mut Context<'_>) -> Progress {
        let mut progress = false;
        while self.may_read(cx) {
            if let Some(plaintext) = self.channel.poll_plaintext()? {
                self.handle(Envelope::parse(plaintext)?)?;
                progress = true;
            } else if progress {
                break;
            } else {
                match pin!(self.stream.read_buf(self.channel.read_buffer()?)).poll(cx) {
                    Poll::Ready(Ok(1..)) => progress = true,
                    Poll::Ready(_) => return Err(CloseReason::PeerClosed),
                    Poll::Pending => break,
                }
            }
        }
        Ok(progress)
    }

    fn may_read(&mut self, cx: &mut Context<'_>) -> bool {
        if self.backlog_weight > WINDOW {
            self.patience.get_or_insert_with(|| Box::pin(sleep(PATIENCE)));
        } else if self.backlog_weight <= WINDOW / 2 {
            self.patience = None;
        }
        let unsent = self.channel.unsent().len();
        match &mut self.patience {
            None => unsent < OUTBOX_LIMIT,
            Some(patience) if unsent < OUTBOX_FULL => patience.as_mut().poll(cx).is_ready(),
            // The peer is slow to read, which is no reason to refuse it anything.
            Some(_) => {
                self.patience = Some(Box::pin(sleep(PATIENCE)));
                false
            }
        }
    }

    fn handle(&mut self, envelope: Envelope) -> Result<(), CloseReason> {
        match envelope {
            Envelope::Request(Request { id, .. }) if self.backlog_weight > WINDOW => {
                self.finish(Finished { id, outcome: Err(Failure::Busy) })?;
            }
            Envelope::Request(request) => {
                self.backlog_weight += request.weight();
                self.backlog.push_back(request);
            }
            Envelope::Reply { id, result } => {
                if !self.session.answer(id.as_u64(), result) {
                    self.node.metrics.dropped("late_reply");
                }
            }
            Envelope::Ping(nonce) => {
                if !self.queue(&Envelope::Pong(nonce))? {
                    self.node.metrics.dropped(Failure::ReplyTooLarge.label());
                }
            }
            Envelope::Pong(nonce) => self.handle_pong(nonce.as_binary().unwrap_or_default())?,
        }
        Ok(())
    }

    fn handle_pong(&mut self, nonce: &[u8]) -> Result<(), CloseReason> {
        if !self.liveness.handle_pong(nonce, Instant::now(), &self.node.options) {
            if !self.session.answer(nonce.try_into().ok().map(u64::from_be_bytes), Term::nil()) {
                self.node.metrics.dropped("late_pong");
            }
            return Ok(());
        }
        self.timer.as_mut().reset(self.liveness.deadline());
        if self.opened.is_some() {
            self.node.register(&self.session)?;
        }
        if let Some(opened) = self.opened.take() {
            let _ = opened.send(Ok(self.session.clone()));
        }
        Ok(())
    }

    fn start_one(&mut self, _: &mut Context<'_>) -> Progress {
        // Until a session is registered, removing its key could not stop it.
        if self.backlog.is_empty() || self.opened.is_some() || !self.running.has_room(&self.node.options) {
            return Ok(false);
        }
        self.start_next().map_or(Ok(true), |finished| self.finish(finished))
    }

    fn start_next(&mut self) -> Option<Finished> {
        let request = self.backlog.pop_front()?;
        self.backlog_weight -= request.weight();
        self.node.metrics.request();
        self.running.start(&self.node.handles, &self.node.options, self.session.peer(), request)
    }

    fn finish_one(&mut self, cx: &mut Context<'_>) -> Progress {
        match self.running.poll_finished(cx) {
            Poll::Ready(finished) => self.finish(finished),
            Poll::Pending => Ok(false),
        }
    }

    fn finish(&mut self, Finished { id, outcome }: Finished) -> Progress {
        if let Err(failure) = outcome {
            self.node.metrics.dropped(failure.label());
        }
        let Some(id) = id else { return Ok(true) };
        if !self.queue(&Envelope::Reply { id: id.clone(), result: wrap_result(outcome) })? {
            self.node.metrics.dropped(Failure::ReplyTooLarge.label());
            self.queue(&Envelope::Reply { id, result: wrap_result(Err(Failure::ReplyTooLarge)) })?;
        }
        Ok(true)
    }

    fn post_one(&mut self, cx: &mut Context<'_>) -> Progress {
        match self.mail.poll_recv(cx) {
            Poll::Ready(Some(envelope)) => self.queue(&envelope),
            _ => Ok(false),
        }
    }

    /// Returns false if the envelope does not fit a frame.
    fn queue(&mut self, envelope: &Envelope) -> Progress {
        self.channel.send(|out| envelope.write(out))
    }

    fn write(&mut self, cx: &mut Context<'_>) -> Progress {
        let stream = Pin::new(&mut *self.stream);
        if self.channel.unsent().is_empty() {
            let failed = matches!(stream.poll_flush(cx), Poll::Ready(Err(_)));
            return if failed { Err(CloseReason::PeerClosed) } else { Ok(false) };
        }
        match stream.poll_write(cx, self.channel.unsent()) {
            Poll::Ready(Ok(count @ 1..)) => self.channel.handle_written(count),
            Poll::Ready(_) => return Err(CloseReason::PeerClosed),
            Poll::Pending => return Ok(false),
        }
        Ok(true)
    }

    async fn say_goodbye(&mut self) -> std::io::Result<()> {
        loop {
            self.stream.write_all(self.channel.unsent()).await?;
            self.channel.handle_written(self.channel.unsent().len());
            if !self.mail.try_recv().is_ok_and(|envelope| self.queue(&envelope).is_ok()) {
                return self.stream.shutdown().await;
            }
        }
    }

    /// A peer may hang up straight after its last `send`.
    async fn run_remaining_sends(&mut self) {
        self.mail.close();
        while !self.backlog.is_empty() && self.node.peers.admit(&self.session.peer()).is_ok() {
            if self.backlog.pop_front_if(|request| request.id.is_some()).is_some() {
                self.node.metrics.dropped("session_ended");
                continue;
            }
            let finished = match self.running.has_room(&self.node.options) {
                true => self.start_next(),
                false => Some(poll_fn(|cx| self.running.poll_finished(cx)).await),
            };
            if let Some(Finished { outcome: Err(failure), .. }) = finished {
                self.node.metrics.dropped(failure.label());
            }
        }
    }
}

/// Here rather than in `run`, so that a panic or a cancelled task also frees the peer's place.
impl Drop for Connection {
    fn drop(&mut self) {
        let reason = self.session.stop(CloseReason::Crashed);
        self.node.metrics.closed(reason, self.session.peer());
        self.node.peers.unregister(&self.session);
        let unsent = std::iter::from_fn(|| self.mail.try_recv().ok()).count();
        (0..self.backlog.len() + unsent).for_each(|_| self.node.metrics.dropped("session_ended"));
        if let Some(opened) = self.opened.take() {
            let _ = opened.send(Err(reason.into()));
        }
    }
}

/// Above this many unsent bytes, nothing new is started.
const OUTBOX_FULL: usize = 256 * 1024;
const OUTBOX_SHARE: usize = 64 * 1024;
/// Above this many, not even pings are read. A peer that never reads then fails the liveness check.
const OUTBOX_LIMIT: usize = 4 << 20;
const PATIENCE: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(1);
const TURNS_BEFORE_YIELDING: usize = 8;
