//! The effects that a room can have.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::Kind;
use super::frame::{Effect, Span};
use crate::log::{Record, StoredEntry};
use crate::{Close, Env, Mark, MemberId, Message};

/// Collects a room's effects. It also dereferences to the [`Env`] for time and randomness.
///
/// An effect that names somebody who has left does nothing.
pub struct RoomContext {
    env: Env,
    pub(super) kind: Arc<Kind>,
    pub(super) commands: Vec<Command>,
    pub(super) entries: Vec<StoredEntry>,
    pub(super) base: u64,
    pub(super) end: Mark,
    pub(super) kept: Mark,
    pub(super) timer: Option<Instant>,
    /// Whose input is being handled, and its counter if it is a message.
    pub(super) author: Option<(MemberId, u64)>,
}

/// Changes of membership wait until the machine has returned, as announcing them calls it again.
pub(super) enum Command {
    Effect(Effect),
    Admit(MemberId, Bytes),
    Close(MemberId, Close),
    Dismiss(MemberId),
}

impl RoomContext {
    pub(super) fn new(env: Env, kind: Arc<Kind>, next: &Record) -> Self {
        let (commands, entries) = (Vec::new(), Vec::new());
        Self {
            env,
            kind,
            commands,
            entries,
            base: next.base,
            end: next.first,
            kept: next.kept,
            timer: None,
            author: None,
        }
    }

    /// Makes the joiner a member and [announces](crate::Room::announce) it. `ticket` is all that a
    /// later machine will know of the member. It is never stored, but other nodes may see it.
    pub fn admit(&mut self, member: MemberId, ticket: impl Into<Bytes>) {
        self.commands.push(Command::Admit(member, ticket.into()));
    }

    /// Sends to one member, or to the joiner.
    pub fn send(&mut self, member: MemberId, message: impl Into<Message>) {
        self.effect(Effect::Send(member, message.into()));
    }

    /// Sends to every member but `except`, without logging. A failover may lose or repeat it.
    pub fn broadcast(&mut self, except: Option<MemberId>, message: impl Into<Message>) {
        self.effect(Effect::Broadcast { except, message: message.into() });
    }

    /// Logs a message and then sends it to every member but the one whose input is being handled.
    /// Each gets it exactly once and in log order, even across a failover.
    ///
    /// `note` is stored beside it for [`Room::apply`](crate::Room::apply) and replays.
    pub fn publish(&mut self, message: impl Into<Message>, note: impl Into<Bytes>) -> Result<Mark, LogFull> {
        let message = message.into();
        let mark = self.log(message.as_bytes().clone(), note.into(), Some(message.as_text().is_some()))?;
        self.broadcast(self.author.map(|(member, _)| member), message);
        Ok(mark)
    }

    /// Logs an entry that nobody is sent. All appends of one input are stored together or not at all.
    pub fn append(&mut self, data: impl Into<Bytes>, note: impl Into<Bytes>) -> Result<Mark, LogFull> {
        self.log(data.into(), note.into(), None)
    }

    /// The place that the next entry will take.
    pub fn log_end(&self) -> Mark {
        self.end
    }

    /// Gives up the entries before `mark`. They stop counting against the log's limit at once, are
    /// left out of replays, and are purged some minutes later.
    pub fn trim(&mut self, mark: Mark) {
        self.kept = mark.clamp(self.kept, self.end);
    }

    /// Streams the log as it now stands to a member at the pace it reads, through the kind's
    /// [`Replay`](crate::Replay) for `request`. Later effects may overtake the stream.
    pub fn replay(&mut self, member: MemberId, request: impl Into<Bytes>) {
        let span =
            Span { base: self.base, from_seq: self.kept.seq, end_seq: self.end.seq, request: request.into() };
        self.effect(Effect::Replay(member, Box::new(span)));
    }

    /// Passes bytes to the member's [`Gate`](crate::Gate::handle_notice) rather than to its peer.
    pub fn notify(&mut self, member: MemberId, notice: impl Into<Bytes>) {
        self.effect(Effect::Notify(member, notice.into()));
    }

    /// Ends a member's or the joiner's connection, and announces a member's departure.
    pub fn close(&mut self, member: MemberId, close: Close) {
        self.commands.push(Command::Close(member, close));
    }

    /// Removes a member without announcing it or closing its connection.
    pub fn dismiss(&mut self, member: MemberId) {
        self.commands.push(Command::Dismiss(member));
    }

    /// Replaces the room's one timer. It does not keep an unused room in memory or survive a restart.
    pub fn set_timer(&mut self, deadline: Option<Instant>) {
        self.timer = deadline;
    }

    /// Counts a discarded message in `waypost_drops_total`.
    pub fn dropped(&mut self, reason: &'static str) {
        self.kind.metrics.dropped(self.kind.spec.protocol(), reason);
    }

    fn effect(&mut self, effect: Effect) {
        self.commands.push(Command::Effect(effect));
    }

    fn log(&mut self, data: Bytes, note: Bytes, published_text: Option<bool>) -> Result<Mark, LogFull> {
        let (node, seat, counter) =
            self.author.map_or((0, 0, 0), |(member, counter)| (member.node.0, member.seat, counter));
        let entry = StoredEntry { data, note, published_text, node, seat, counter };
        let end = self.end.past(&entry);
        let spec = &self.kind.spec;
        if spec.retention.is_none() || end.offset.saturating_sub(self.kept.offset) > spec.max_log_bytes {
            return Err(LogFull);
        }
        self.entries.push(entry);
        Ok(std::mem::replace(&mut self.end, end))
    }
}

impl Deref for RoomContext {
    type Target = Env;

    fn deref(&self) -> &Env {
        &self.env
    }
}

/// The entry would take the log past its [limit](crate::RoomKind::max_log_bytes), or the room's
/// kind is not durable. Nothing was logged or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the room's log is full")]
#[non_exhaustive]
pub struct LogFull;
