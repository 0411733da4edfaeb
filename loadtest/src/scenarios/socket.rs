//! Clients that are one WebSocket each, and differ only in what their messages look like.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use waypost_runtime::{Bytes, Close, Dial, Message, WireReceiver, WireSender};

use super::{Client, Step};
use crate::Letter;
use crate::engine::Seat;

/// One connection's side of a WebSocket protocol. The tester does the pacing, checking and timing.
pub trait Dialect: 'static {
    /// The path to dial, if the URL has none.
    fn path(&self) -> String {
        "/".into()
    }

    /// A header for the upgrade request.
    fn header(&self) -> Option<(&'static str, String)> {
        None
    }

    /// The first message. When the server has answered it, [`read`](Self::read) calls [`Inbox::welcome`].
    fn greeting(&self) -> Message;

    /// The message to send, and what receivers must pass to [`Inbox::deliver`]. Build on [`Letter::text`].
    fn compose(&self, letter: &Letter) -> (Message, Bytes);

    /// May join messages that are about to leave in one write.
    fn pack(&self, _batch: &mut Vec<Message>) {}

    /// Interprets a message from the server.
    fn read(&mut self, message: &[u8], inbox: &mut Inbox<'_>);
}

/// Where a [`Dialect`] reports what it has read.
pub struct Inbox<'a> {
    pub(super) seat: &'a Seat,
    is_welcome: bool,
    refusal: Option<String>,
    outgoing: Vec<Message>,
}

impl Inbox<'_> {
    /// The client is in its room, and will get every later broadcast.
    pub fn welcome(&mut self) {
        self.is_welcome = true;
        self.seat.joined();
    }

    /// Another client's message has arrived. JSON may differ in layout and have members added.
    pub fn deliver(&mut self, content: &[u8]) {
        self.seat.received(content);
    }

    /// The server has answered with an error.
    pub fn refuse(&mut self, reason: &str) {
        if self.is_welcome {
            self.seat.refused(reason)
        } else {
            self.refusal = Some(format!("refused: {reason}"))
        }
    }

    /// Sends a message of the protocol's own, such as the answer to a ping.
    pub fn reply(&mut self, message: Message) {
        if self.outgoing.len() < MAX_BATCH {
            self.outgoing.push(message);
        }
    }
}

pub(super) struct Talker<F>(pub(super) F);

impl<F: Fn(&Seat) -> Box<dyn Dialect>> Client for Talker<F> {
    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            let mut socket = Socket::join(seat, self.0(seat)).await?;
            poll_fn(|task| socket.poll_talk(task)).await?;
            socket.leave().await;
            Ok(())
        })
    }
}

pub(super) struct Socket<'a> {
    pub(super) sender: WireSender,
    pub(super) receiver: WireReceiver,
    dialect: Box<dyn Dialect>,
    inbox: Inbox<'a>,
    /// Composed, and waiting for the sender to take them.
    batch: std::vec::IntoIter<Message>,
    is_flushed: bool,
}

impl<'a> Socket<'a> {
    /// Dials, greets and waits for the welcome.
    pub(super) async fn join(seat: &'a Seat, dialect: Box<dyn Dialect>) -> Result<Self, String> {
        let dialer = dialect
            .header()
            .into_iter()
            .fold(seat.dialer(), |to, (name, value)| to.with_header(name, &value));
        let failed = |error: std::io::Error| error.to_string();
        let (mut sender, receiver) =
            dialer.dial(&with_path(seat.url(), &dialect.path())).await.map_err(failed)?;
        sender.send(dialect.greeting()).await.map_err(failed)?;
        let inbox = Inbox { seat, is_welcome: false, refusal: None, outgoing: Vec::new() };
        let mut socket =
            Self { sender, receiver, dialect, inbox, batch: Vec::new().into_iter(), is_flushed: true };
        while !socket.inbox.is_welcome {
            socket.read().await?;
            socket.inbox.refusal.take().map_or(Ok(()), Err)?;
        }
        Ok(socket)
    }

    pub(super) async fn read(&mut self) -> Result<(), String> {
        poll_fn(|task| self.poll_read(task)).await
    }

    /// Waits for the server's goodbye, so that a client that comes straight back does not meet itself.
    pub(super) async fn leave(mut self) {
        let goodbye = async {
            let _ = self.sender.close().await;
            while let Some(Ok(_)) = self.receiver.next().await {}
        };
        let _ = tokio::time::timeout(TIME_TO_CLOSE, goodbye).await;
    }

    /// Ready when it is time to leave. Reading comes first, as it makes room for more to send.
    fn poll_talk(&mut self, task: &mut Context<'_>) -> Poll<Result<(), String>> {
        while self.poll_read(task)?.is_ready() {}
        self.poll_write(task).map_err(|error| format!("cannot send: {error}"))
    }

    fn poll_read(&mut self, task: &mut Context<'_>) -> Poll<Result<(), String>> {
        let message = opened(ready!(self.receiver.poll_next_unpin(task)))?;
        self.dialect.read(message.as_bytes(), &mut self.inbox);
        Poll::Ready(Ok(()))
    }

    /// Everything that is due leaves in one write.
    fn poll_write(&mut self, task: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        loop {
            while self.batch.len() > 0 {
                ready!(self.sender.poll_ready_unpin(task))?;
                self.batch.next().map_or(Ok(()), |message| self.sender.start_send_unpin(message))?;
            }
            if !self.is_flushed {
                ready!(self.sender.poll_flush_unpin(task))?;
                self.is_flushed = true;
            }
            let (seat, mut batch) = (self.inbox.seat, std::mem::take(&mut self.inbox.outgoing));
            while batch.len() < MAX_BATCH {
                match seat.poll_next(task) {
                    Poll::Ready(Some(letter)) => {
                        let (message, expected) = self.dialect.compose(&letter);
                        seat.expect(&letter, expected);
                        batch.push(message);
                    }
                    Poll::Ready(None) => return Poll::Ready(Ok(())),
                    Poll::Pending if batch.is_empty() => return Poll::Pending,
                    Poll::Pending => break,
                }
            }
            self.dialect.pack(&mut batch);
            (self.batch, self.is_flushed) = (batch.into_iter(), false);
        }
    }
}

/// A receiver's item, or how the connection ended.
pub(super) fn opened(item: Option<Result<Message, Close>>) -> Result<Message, String> {
    match item {
        Some(Ok(message)) => Ok(message),
        Some(Err(close)) if close.code() != Close::DROPPED => {
            Err(format!("closed with {} {}", close.code(), close.reason()).trim_end().into())
        }
        _ => Err("the connection was lost".into()),
    }
}

/// Gives a URL that has no path this one.
pub(super) fn with_path(url: &str, path: &str) -> String {
    let (place, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    let root = place.strip_suffix('/').unwrap_or(place);
    if root.matches('/').count() > 2 { url.into() } else { format!("{root}{path}{query}") }
}

const MAX_BATCH: usize = 256;
const TIME_TO_CLOSE: Duration = Duration::from_secs(2);

#[cfg(test)]
mod tests {
    use super::with_path;

    #[test]
    fn only_a_bare_url_gets_the_usual_path() {
        assert_eq!(with_path("ws://host:1", "/signal"), "ws://host:1/signal");
        assert_eq!(with_path("wss://host/?token=a/b", "/signal"), "wss://host/signal?token=a/b");
        assert_eq!(with_path("wss://host/relay/", "/signal"), "wss://host/relay/");
    }
}
