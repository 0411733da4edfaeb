//! What a session's actor, its transfers and their handles share.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use waypost_runtime::{DataChannel, Supervisor};

use super::transfer::Shared;
use super::wire::{self, Codec, Control, TransferId};
use super::{Dialect, Error, ErrorCode, PeerOptions};

pub(super) struct Link {
    pub(super) channel: Arc<dyn DataChannel>,
    pub(super) codec: Codec,
    pub(super) options: PeerOptions,
    pub(super) supervisor: Supervisor,
    pub(super) max_frame_bytes: usize,
    pub(super) is_initiator: bool,
    pub(super) ledger: Mutex<Ledger>,
    pub(super) status: watch::Sender<Status>,
}

#[derive(Default)]
pub(super) struct Status {
    /// The first reason that anyone had to end the session.
    pub(super) end: Option<Error>,
    /// Whether the other side has been told and the channel is closed.
    pub(super) is_over: bool,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// Every transfer so far. One key serves both directions and nothing counts messages, so only
    /// this keeps a finished transfer, or one of ours, from being played back to us.
    pub(super) seen: HashMap<TransferId, Direction>,
    /// The latest file that we began to send.
    pub(super) outgoing: Option<Arc<Shared>>,
    /// How long a peer that gives no receipts may yet take to object to what we sent.
    pub(super) linger: Duration,
    /// Whether it cancelled a file after the last byte had left.
    pub(super) is_cancelled_late: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Incoming,
    Outgoing,
}

impl Link {
    pub(super) fn is_core(&self) -> bool {
        self.codec.agreed.dialect == Dialect::Core
    }

    pub(super) fn send(&self, inner: String) {
        self.send_frame(self.codec.seal(inner));
    }

    /// A channel that has ended is left to the actor, which may yet read the reason from it.
    pub(super) fn send_frame(&self, frame: String) -> bool {
        match self.channel.send(frame.into()) {
            Ok(()) => return true,
            Err(error) if error.kind() == ErrorKind::NotConnected => {}
            Err(error) => self.end(Error::lost(error)),
        }
        false
    }

    pub(super) fn control(&self, control: Control, id: Option<TransferId>, direction: Direction) {
        let us = match (self.is_core(), direction) {
            (true, _) if self.is_initiator => "initiator",
            (true, _) => "responder",
            (false, Direction::Outgoing) => "sender",
            (false, Direction::Incoming) => "receiver",
        };
        self.send(wire::control(control, id, us));
    }

    pub(super) fn end(&self, reason: Error) {
        self.status.send_modify(|status| status.end = status.end.take().or(Some(reason)));
    }

    /// Waits until the session begins to end.
    pub(super) async fn ending(&self) -> Error {
        self.reason_once(|status| status.end.is_some()).await
    }

    /// Waits until the session has ended.
    pub(super) async fn over(&self) -> Error {
        self.reason_once(|status| status.is_over).await
    }

    /// Like [`ending`](Self::ending), for a transfer, to which even an orderly close is a loss.
    pub(super) async fn interruption(&self) -> Error {
        match self.ending().await {
            Error::Closed => Error::lost("the session was closed before the transfer was complete"),
            reason => reason,
        }
    }

    async fn reason_once(&self, is_reached: fn(&Status) -> bool) -> Error {
        let mut status = self.status.subscribe();
        status.wait_for(is_reached).await.ok().and_then(|status| status.end.clone()).unwrap_or(Error::Closed)
    }
}

impl Ledger {
    pub(super) fn remember(&mut self, id: TransferId, direction: Direction) -> Result<(), Error> {
        if self.seen.len() >= MAX_TRANSFERS {
            return Err(
                ErrorCode::LimitExceeded.because(format!("over {MAX_TRANSFERS} files in one session"))
            );
        }
        self.seen.insert(id, direction);
        Ok(())
    }
}

const MAX_TRANSFERS: usize = 100_000;
