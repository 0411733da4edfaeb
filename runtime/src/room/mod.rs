//! Rooms: keyed machines with members.
//!
//! A room has two halves. Its *host* runs the [`Room`] machine and writes its log, on the one node
//! that owns it. An *edge*, on each node with members, holds their outboxes and keeps their input
//! until the host has settled it. A crash, a failover and a lost link are all mended the same way:
//! the edge attaches again. A *station* is what one node has of one room, driven by one actor.

mod actor;
mod attach;
mod context;
mod edge;
pub(crate) mod frame;
mod host;
mod kind;
mod placement;
mod registry;
mod replay;
mod station;

use bytes::Bytes;

pub(crate) use self::actor::{Cell, Event};
pub use self::context::{LogFull, RoomContext};
pub(crate) use self::edge::Asker;
pub use self::kind::RoomKind;
pub(crate) use self::kind::protocol_of;
pub(crate) use self::placement::{Alone, Placement, Route};
pub use self::registry::RoomUnavailable;
pub(crate) use self::registry::{Kind, Registry};
pub use self::replay::Replay;
pub(crate) use self::replay::ReplayJob;
use crate::{Entry, Env, MemberId, Message};

/// A synchronous state machine with members. It touches no socket, clock or disk, and cannot tell
/// which node a member is on.
///
/// Effects take place in the order they were issued, each only after all earlier appends are
/// durable. After a panic or a failover a new machine is given [`restore`](Self::restore) if there
/// is a checkpoint, [`apply`](Self::apply) for each later entry, and then
/// [`handle_rejoin`](Self::handle_rejoin) for each member. Messages that had not reached the log
/// are handled again; those that had are not.
#[allow(unused_variables, reason = "the names document the default methods")]
pub trait Room: Send + 'static {
    /// A connection asks to join, with what its [`Gate`](crate::Gate) passed along.
    /// [Admit](RoomContext::admit) it, or it is closed. By default everybody is admitted.
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        cx.admit(member, hello);
    }

    /// A member that an earlier machine admitted is still connected. It stays unless it is closed or
    /// dismissed here. Members come in no particular order, and may include one that was replaced.
    fn handle_rejoin(&mut self, cx: &mut RoomContext, member: MemberId, ticket: Bytes) {}

    /// A member has sent a message.
    fn handle_message(&mut self, cx: &mut RoomContext, member: MemberId, message: Message);

    /// A member has gone, other than by this room's own `close` or `dismiss`.
    fn handle_leave(&mut self, cx: &mut RoomContext, member: MemberId) {}

    /// Answers somebody who need not be a member. The answer is released like any other effect.
    /// A request whose answer is lost in a failover is handled again, so make it safe to repeat.
    fn handle_request(&mut self, cx: &mut RoomContext, request: Bytes) -> Bytes {
        Bytes::new()
    }

    /// The time given to [`RoomContext::set_timer`] has come.
    fn handle_timer(&mut self, cx: &mut RoomContext) {}

    /// What to tell the other members when the holder of `ticket` comes or goes. The runtime sends
    /// it, also for what members missed during a failover, so their rosters stay true.
    fn announce(&self, env: &Env, presence: Presence, ticket: &Bytes) -> Option<Message> {
        None
    }

    /// Rebuilds state from an entry while the log is loaded. It is not called on appending.
    fn apply(&mut self, entry: &Entry) -> Result<(), RoomError> {
        Ok(())
    }

    /// The state that the entries so far have built, so that loading can skip them.
    fn checkpoint(&self) -> Option<Bytes> {
        None
    }

    /// Takes its state from a [`checkpoint`](Self::checkpoint).
    fn restore(&mut self, checkpoint: &Bytes) -> Result<(), RoomError> {
        Ok(())
    }
}

/// Why a room cannot load its log. The room is then out of service and the log is left untouched.
pub type RoomError = Box<dyn std::error::Error + Send + Sync>;

/// A change of membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// The member was admitted.
    Joined,
    /// The member left or was closed.
    Left,
}
