//! What an edge and a host say to each other, within a node or over a link.

use bytes::Bytes;

use crate::trace::Parent;
use crate::{Close, MemberId, Message};

/// Every frame names the attach that it belongs to; those of an older attach are dropped.
#[derive(Debug, PartialEq)]
pub(crate) struct Frame {
    pub(crate) attach: u64,
    pub(crate) body: Body,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Body {
    // From the edge.
    Attach(Attach),
    Inputs(Vec<Input>),
    Detach,
    // From the host.
    Delivery(Delivery),
    /// The host has lost its state. `poison` is the input that it panicked on.
    Reattach {
        poison: Option<u64>,
    },
    /// The host cannot serve this edge: close its members and fail its requests.
    Refuse(Close),
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Attach {
    pub(crate) epoch: u64,
    /// The last log position delivered to the edge, if it has been attached before.
    pub(crate) position: Option<u64>,
    /// The seats of the edge's admitted members.
    pub(crate) seats: Vec<u64>,
    /// Those members, and all others whom they believe present, with their tickets.
    pub(crate) roster: Vec<(MemberId, Bytes)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Input {
    /// Rises with every input of one edge.
    pub(crate) counter: u64,
    /// 0 for a request.
    pub(crate) seat: u64,
    pub(crate) action: Action,
    pub(crate) trace: Option<Parent>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Action {
    Join(Bytes),
    Message(Message),
    Leave,
    Request(Bytes),
    Delete,
}

/// Applied as a whole, so that an edge has either seen an input's effects or still holds the input.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Delivery {
    pub(crate) position: u64,
    /// The edge may forget its inputs up to this counter.
    pub(crate) settled: u64,
    /// Ends an attach, naming the edge's messages that turned out to be in the log.
    pub(crate) ready: Option<Vec<u64>>,
    pub(crate) effects: Vec<Effect>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Effect {
    Broadcast {
        except: Option<MemberId>,
        message: Message,
    },
    /// `is_announced` members are known to every edge, the rest only to their own.
    Admitted {
        member: MemberId,
        ticket: Bytes,
        is_announced: bool,
    },
    Removed {
        member: MemberId,
        is_announced: bool,
    },
    Send(MemberId, Message),
    Notify(MemberId, Bytes),
    Close(MemberId, Close),
    Replay(MemberId, Box<Span>),
    /// `member` only names the asking node. `None` is a failure.
    Answer {
        member: MemberId,
        counter: u64,
        answer: Option<Bytes>,
    },
}

impl Effect {
    /// The one member whose edge needs this effect; `None` if every edge does.
    pub(crate) fn addressee(&self) -> Option<MemberId> {
        match *self {
            Self::Broadcast { .. } => None,
            Self::Admitted { member, is_announced, .. } | Self::Removed { member, is_announced } => {
                (!is_announced).then_some(member)
            }
            Self::Send(member, _)
            | Self::Notify(member, _)
            | Self::Close(member, _)
            | Self::Replay(member, _)
            | Self::Answer { member, .. } => Some(member),
        }
    }
}

/// The entries `from_seq..end_seq`, which lie in the records after position `base`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Span {
    pub(crate) base: u64,
    pub(crate) from_seq: u64,
    pub(crate) end_seq: u64,
    pub(crate) request: Bytes,
}
