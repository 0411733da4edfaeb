//! A peer inside the process.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::{StreamExt, sink, stream};
use parking_lot::Mutex;
use tokio::time::Sleep;

use super::Session;
use crate::{Close, Message, WireReceiver, WireSender};

/// A connection without a socket, from [`Runtime::connect`](crate::Runtime::connect) or
/// [`Runtime::join`](crate::Runtime::join). It has a remote peer's credit and outbox.
///
/// Its gate runs only while [`send`](Self::send) or [`recv`](Self::recv) is awaited. Both may be
/// awaited at once, but from one task, as in `select!` or `join!`. Dropping it leaves its rooms.
pub struct LocalClient(Mutex<Inner>);

struct Inner {
    session: Session,
    timer: Option<Pin<Box<Sleep>>>,
}

impl LocalClient {
    pub(crate) fn new(session: Session) -> Self {
        Self(Mutex::new(Inner { session, timer: None }))
    }

    /// Sends a message, first waiting for credit. Returns false if the connection has ended.
    pub async fn send(&self, message: impl Into<Message>) -> bool {
        let mut message = Some(message.into());
        poll_fn(|task| {
            let mut inner = self.0.lock();
            inner.poll(task);
            if !inner.session.wants_input() {
                return if inner.session.is_ending() { Poll::Ready(false) } else { Poll::Pending };
            }
            message.take().into_iter().for_each(|message| inner.session.handle_message(message));
            inner.poll(task);
            Poll::Ready(true)
        })
        .await
    }

    /// The next message, or how the connection ended. Cancelling it loses nothing.
    pub async fn recv(&self) -> Result<Message, Close> {
        poll_fn(|task| {
            let mut inner = self.0.lock();
            inner.poll(task);
            let mut next = None;
            let close = inner.session.take_output(|message| next.replace(message.clone()).is_some());
            next.map(Ok).or(close.map(Err)).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// The halves that a [`Dial`](crate::Dial) returns. Use both from one task.
    pub fn into_wire(self) -> (WireSender, WireReceiver) {
        let client = Arc::new(self);
        let sender = sink::unfold(client.clone(), async |client: Arc<Self>, message: Message| {
            if client.send(message).await { Ok(client) } else { Err(ErrorKind::BrokenPipe.into()) }
        });
        let receiver = stream::unfold(Some(client), async |client| {
            let next = client.as_ref()?.recv().await;
            let client = client.filter(|_| next.is_ok());
            Some((next, client))
        });
        (Box::pin(sender), receiver.fuse().boxed())
    }
}

impl Inner {
    fn poll(&mut self, task: &mut Context<'_>) {
        self.session.poll(task);
        self.session.flush();
        let Some(deadline) = self.session.deadline() else { return };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline.into())));
        timer.as_mut().reset(deadline.into());
        if timer.as_mut().poll(task).is_ready() {
            task.waker().wake_by_ref();
        }
    }
}
