//! The actor that owns one WebSocket.
//!
//! Reads and writes go through one buffer per thread, so an idle connection holds none, and all
//! that is queued for a peer leaves in one write.

use std::cell::RefCell;
use std::io;
use std::mem::take;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFuture, AsyncContext};
use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};
use waypost_runtime::{Close, Endpoint, Session};

use crate::admission::AddressSlot;
use crate::codec::{self, Decoder, Incoming};
use crate::stream::Stream;

thread_local! {
    static READ_BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; BUFFER_BYTES].into());
    static WRITE_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    session: Session,
    decoder: Decoder,
    /// Read, but not yet taken by the session: part of a header, or whatever found no credit.
    unread: Bytes,
    unwritten: Bytes,
    /// Pings and pongs, which go ahead of queued messages.
    control: Vec<u8>,
    writer: Writer,
    /// Whether `unread` may hold whole frames, which go before anything new.
    is_paused: bool,
    /// Whether the socket is too full to write to.
    is_blocked: bool,
    is_at_home: bool,
    ping_interval: Duration,
    max_silence: Duration,
    /// The last sign of life: bytes from the peer, or room in a socket that was full.
    heard_at: Instant,
    pinged_at: Instant,
    timer: Option<Pin<Box<Sleep>>>,
    /// When the timer will wake this task, if it is set.
    alarm_at: Option<Instant>,
    _address: Option<AddressSlot>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    Open,
    /// The close frame is on its way.
    Closing,
    /// All is written. Reading on until the peer hangs up keeps a reset from destroying it.
    Closed,
    /// Output is discarded, but what the peer sent before it went still counts.
    Broken,
}

enum Exit {
    Ended,
    MoveTo(Handle),
}

impl Connection {
    pub(crate) fn new(
        stream: Box<dyn Stream>,
        session: Session,
        endpoint: &Endpoint,
        ping_interval: Duration,
        address: Option<AddressSlot>,
        unread: &[u8],
    ) -> Self {
        Self {
            stream,
            session,
            decoder: Decoder::new(endpoint.max_message_bytes()),
            unread: Bytes::copy_from_slice(unread),
            unwritten: Bytes::new(),
            control: Vec::new(),
            writer: Writer::Open,
            is_paused: false,
            is_blocked: false,
            is_at_home: false,
            ping_interval: ping_interval.min(endpoint.max_silence() / 3),
            max_silence: endpoint.max_silence(),
            heard_at: Instant::now(),
            pinged_at: Instant::now(),
            timer: None,
            alarm_at: None,
            _address: address,
        }
    }

    /// Call it on a worker.
    pub(crate) fn start(self: Box<Self>) {
        ConnectionActor(Some(self)).start();
    }

    fn poll(&mut self, task: &mut Context<'_>) -> Poll<Exit> {
        self.session.poll(task);
        let is_open = self.read(task);
        self.session.flush();
        if !is_open {
            return Poll::Ready(Exit::Ended);
        }
        if !self.is_at_home
            && let Some(home) = self.session.home()
        {
            self.is_at_home = true;
            if home.id() != Handle::current().id() {
                return Poll::Ready(Exit::MoveTo(home.clone()));
            }
        }
        if self.write(task).is_err() {
            (self.writer, self.unwritten, self.is_blocked) = (Writer::Broken, Bytes::new(), false);
            task.waker().wake_by_ref();
        }
        self.keep_time(task)
    }

    /// Returns false once the peer has hung up.
    fn read(&mut self, task: &mut Context<'_>) -> bool {
        let is_lingering = self.writer == Writer::Closed;
        if !is_lingering && !self.unread.is_empty() {
            let unread = take(&mut self.unread);
            self.unread = unread.slice_ref(self.consume(&unread));
        }
        READ_BUFFER.with_borrow_mut(|buffer| {
            for _ in 0..READS_PER_TURN {
                if !is_lingering && (self.is_paused || !self.session.wants_input()) {
                    return !(self.writer == Writer::Broken && self.session.is_ending());
                }
                let carried = if is_lingering { 0 } else { self.unread.len() };
                buffer[..carried].copy_from_slice(&self.unread[..carried]);
                let mut space = ReadBuf::new(&mut buffer[carried..]);
                let filled = match Pin::new(&mut self.stream).poll_read(task, &mut space) {
                    Poll::Pending => return true,
                    Poll::Ready(Ok(())) if !space.filled().is_empty() => carried + space.filled().len(),
                    Poll::Ready(_) => return false,
                };
                if !is_lingering {
                    self.heard_at = Instant::now();
                    self.unread = Bytes::copy_from_slice(self.consume(&buffer[..filled]));
                }
            }
            task.waker().wake_by_ref();
            true
        })
    }

    /// Returns the bytes that have to wait.
    fn consume<'a>(&mut self, mut input: &'a [u8]) -> &'a [u8] {
        loop {
            self.is_paused = !input.is_empty() && !self.session.wants_input();
            if input.is_empty() || self.is_paused {
                break;
            }
            match self.decoder.decode(&mut input) {
                Ok(None) => break,
                Ok(Some(Incoming::Message(message))) => self.session.handle_message(message),
                Ok(Some(Incoming::Ping(payload))) => {
                    // Of pings that pile up, only the latest needs an answer.
                    if self.control.len() > MAX_CONTROL_BYTES {
                        self.control.clear();
                    }
                    codec::encode_pong(&payload, &mut self.control);
                }
                Ok(Some(Incoming::Pong)) => {}
                Ok(Some(Incoming::Close(code))) => self.session.finish(Close::new(code, "")),
                Err(close) => self.session.close(close),
            }
        }
        input
    }

    fn write(&mut self, task: &mut Context<'_>) -> io::Result<()> {
        if self.writer == Writer::Broken {
            self.control = Vec::new();
            self.session.take_output(|_| true);
        }
        if matches!(self.writer, Writer::Broken | Writer::Closed) {
            return Ok(());
        }
        if !self.unwritten.is_empty() {
            let mut unwritten = take(&mut self.unwritten);
            unwritten.advance(self.send(task, &unwritten)?);
            if !unwritten.is_empty() {
                self.unwritten = unwritten;
                return Ok(());
            }
        }
        if self.writer == Writer::Open {
            WRITE_BUFFER.with_borrow_mut(|buffer| self.write_queued(task, buffer))?;
        }
        if self.unwritten.is_empty() {
            let stream = Pin::new(&mut self.stream);
            let done = if self.writer == Writer::Closing {
                stream.poll_shutdown(task)?
            } else {
                stream.poll_flush(task)?
            };
            self.is_blocked = done.is_pending();
            if done.is_ready() && self.writer == Writer::Closing {
                (self.writer, self.heard_at, self.unread) = (Writer::Closed, Instant::now(), Bytes::new());
                task.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    fn write_queued(&mut self, task: &mut Context<'_>, buffer: &mut Vec<u8>) -> io::Result<()> {
        buffer.clear();
        buffer.append(&mut take(&mut self.control));
        let close = self.session.take_output(|message| {
            codec::encode_message(message, buffer);
            buffer.len() < BUFFER_BYTES
        });
        if let Some(close) = close {
            codec::encode_close(&close, buffer);
            (self.writer, self.heard_at) = (Writer::Closing, Instant::now());
        }
        if buffer.is_empty() {
            return Ok(());
        }
        let written = self.send(task, buffer)?;
        if written == buffer.len() && written >= BUFFER_BYTES {
            task.waker().wake_by_ref();
        }
        // The buffer goes with a large message, rather than staying that large.
        let is_oversized = buffer.capacity() > 4 * BUFFER_BYTES;
        let rest = if is_oversized {
            Bytes::from(take(buffer)).slice(written..)
        } else {
            Bytes::copy_from_slice(&buffer[written..])
        };
        self.unwritten = rest;
        Ok(())
    }

    /// Writes until the socket is full, and returns how much it took.
    fn send(&mut self, task: &mut Context<'_>, bytes: &[u8]) -> io::Result<usize> {
        let mut written = 0;
        while written < bytes.len() {
            match Pin::new(&mut self.stream).poll_write(task, &bytes[written..])? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(count) => written += count,
                Poll::Pending => break,
            }
        }
        if self.is_blocked && written > 0 {
            self.heard_at = Instant::now();
        }
        self.is_blocked = written < bytes.len();
        Ok(written)
    }

    /// The timer is moved only when a deadline comes closer; firing early costs one look.
    fn keep_time(&mut self, task: &mut Context<'_>) -> Poll<Exit> {
        loop {
            let is_ending = (self.is_blocked || self.writer != Writer::Open) && self.session.is_ending();
            let give_up_at = self.heard_at + if is_ending { CLOSE_TIMEOUT } else { self.max_silence };
            let ping_at = self.heard_at.max(self.pinged_at) + self.ping_interval;
            let due = self
                .session
                .deadline()
                .map_or(ping_at, |deadline| ping_at.min(deadline.into()))
                .min(give_up_at);

            if self.alarm_at.is_some_and(|alarm_at| alarm_at <= due && Instant::now() < alarm_at) {
                return Poll::Pending;
            }
            let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(due)));
            if due < timer.deadline() {
                timer.as_mut().reset(due);
            }
            // Out of budget, the timer would be left without this task's waker.
            let fired = pin!(unconstrained(timer.as_mut())).poll(task);
            self.alarm_at = fired.is_pending().then(|| timer.deadline());
            std::task::ready!(fired);
            let now = Instant::now();
            if due > now {
                timer.as_mut().reset(due);
                continue;
            }

            if is_ending && give_up_at <= now {
                return Poll::Ready(Exit::Ended);
            }
            // A peer cannot be heard while it is not being read.
            if !is_ending && !self.is_blocked && !self.session.wants_input() {
                self.heard_at = now;
            } else if give_up_at <= now {
                self.session.close(Close::new(Close::POLICY, "silent"));
            }
            if ping_at <= now && self.control.is_empty() {
                codec::encode_ping(&mut self.control);
            }
            self.pinged_at = if ping_at <= now { now } else { self.pinged_at };
            task.waker().wake_by_ref();
            return Poll::Pending;
        }
    }
}

/// Empty once the connection has left for another worker.
struct ConnectionActor(Option<Box<Connection>>);

impl Actor for ConnectionActor {
    type Context = actix::Context<Self>;

    fn started(&mut self, context: &mut Self::Context) {
        // Unlike `spawn`, this spares every wake-up a look at the mailbox, which nobody writes to.
        context.wait(Drive);
    }
}

struct Drive;

impl ActorFuture<ConnectionActor> for Drive {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        ConnectionActor(slot): &mut ConnectionActor,
        context: &mut actix::Context<ConnectionActor>,
        task: &mut Context<'_>,
    ) -> Poll<()> {
        let Some(connection) = slot else { return Poll::Ready(()) };
        let exit = std::task::ready!(connection.poll(task));
        if let (Exit::MoveTo(worker), Some(mut connection)) = (exit, slot.take())
            && connection.stream.move_to(&worker).is_ok()
        {
            (connection.timer, connection.alarm_at) = (None, None);
            worker.spawn(async move { connection.start() });
        }
        context.stop();
        Poll::Ready(())
    }
}

const BUFFER_BYTES: usize = 64 * 1024;
const READS_PER_TURN: usize = 2;
const MAX_CONTROL_BYTES: usize = 4096;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
