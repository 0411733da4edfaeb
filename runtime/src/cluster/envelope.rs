//! The messages on a link. Nodes of neighbouring releases share a cluster during an upgrade, so add
//! fields and never renumber one.

use bytes::Bytes;
use prost::Message as _;

use crate::room::frame::{Action, Attach, Body, Delivery, Effect, Frame, Input, Span};
use crate::trace::Parent;
use crate::{Close, MemberId, Message, NodeId, RoomId};

#[derive(Debug, PartialEq)]
pub(super) enum Note {
    /// Sent ahead of any frame that rests on it, so the receiver's view is never the older.
    View(Bytes),
    /// The sender's edges have all attached for the view of this epoch.
    Attached(u64),
    Frame(RoomId, Frame),
}

impl Note {
    pub(super) fn parse(bytes: Bytes) -> Option<Self> {
        let Envelope { room, attach, content } = Envelope::decode(bytes).ok()?;
        let body = match content? {
            Content::View(view) => return Some(Self::View(view)),
            Content::Attached(epoch) => return Some(Self::Attached(epoch)),
            Content::Attach(WireAttach { epoch, position, seats, roster }) => {
                let roster = roster.into_iter().map(|item| (item.member(), item.ticket())).collect();
                Body::Attach(Attach { epoch, position, seats, roster })
            }
            Content::Inputs(Items { items }) => {
                Body::Inputs(items.into_iter().map(Item::into_input).collect::<Option<_>>()?)
            }
            Content::Detach(_) => Body::Detach,
            Content::Delivery(WireDelivery { position, settled, is_ready, logged, effects }) => {
                let effects = effects.into_iter().map(Item::into_effect).collect::<Option<_>>()?;
                Body::Delivery(Delivery { position, settled, ready: is_ready.then_some(logged), effects })
            }
            Content::Reattach(poison) => Body::Reattach { poison: (poison != 0).then_some(poison) },
            Content::Refuse(item) => Body::Refuse(item.into_close()?),
        };
        Some(Self::Frame(RoomId::from_name(&room), Frame { attach, body }))
    }

    pub(super) fn into_envelope(self) -> Envelope {
        let bare = |content| Envelope { content: Some(content), ..Envelope::default() };
        let (room, Frame { attach, body }) = match self {
            Self::View(view) => return bare(Content::View(view)),
            Self::Attached(epoch) => return bare(Content::Attached(epoch)),
            Self::Frame(room, frame) => (room, frame),
        };
        let content = match body {
            Body::Attach(Attach { epoch, position, seats, roster }) => {
                let roster = roster
                    .into_iter()
                    .map(|(member, data)| Item { data, ..Item::about(0, member) })
                    .collect();
                Content::Attach(WireAttach { epoch, position, seats, roster })
            }
            Body::Inputs(inputs) => {
                Content::Inputs(Items { items: inputs.into_iter().map(Item::from_input).collect() })
            }
            Body::Detach => Content::Detach(true),
            Body::Delivery(Delivery { position, settled, ready, effects }) => {
                let effects = effects.into_iter().map(Item::from_effect).collect();
                Content::Delivery(WireDelivery {
                    position,
                    settled,
                    is_ready: ready.is_some(),
                    logged: ready.unwrap_or_default(),
                    effects,
                })
            }
            Body::Reattach { poison } => Content::Reattach(poison.unwrap_or(0)),
            Body::Refuse(close) => Content::Refuse(Item::default().with_close(&close)),
        };
        Envelope { room: room.name().to_owned(), attach, content: Some(content) }
    }
}

#[derive(prost::Message)]
pub(super) struct Envelope {
    #[prost(string, tag = "1")]
    room: String,
    #[prost(uint64, tag = "2")]
    attach: u64,
    #[prost(oneof = "Content", tags = "3, 4, 5, 6, 7, 8, 9, 10")]
    content: Option<Content>,
}

#[derive(prost::Oneof)]
enum Content {
    #[prost(bytes = "bytes", tag = "3")]
    View(Bytes),
    #[prost(uint64, tag = "4")]
    Attached(u64),
    #[prost(message, tag = "5")]
    Attach(WireAttach),
    #[prost(message, tag = "6")]
    Inputs(Items),
    #[prost(bool, tag = "7")]
    Detach(bool),
    #[prost(message, tag = "8")]
    Delivery(WireDelivery),
    #[prost(uint64, tag = "9")]
    Reattach(u64),
    #[prost(message, tag = "10")]
    Refuse(Item),
}

#[derive(prost::Message)]
struct WireAttach {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(uint64, optional, tag = "2")]
    position: Option<u64>,
    #[prost(uint64, repeated, tag = "3")]
    seats: Vec<u64>,
    #[prost(message, repeated, tag = "4")]
    roster: Vec<Item>,
}

#[derive(prost::Message)]
struct WireDelivery {
    #[prost(uint64, tag = "1")]
    position: u64,
    #[prost(uint64, tag = "2")]
    settled: u64,
    #[prost(bool, tag = "3")]
    is_ready: bool,
    #[prost(uint64, repeated, tag = "4")]
    logged: Vec<u64>,
    #[prost(message, repeated, tag = "5")]
    effects: Vec<Item>,
}

#[derive(prost::Message)]
struct Items {
    #[prost(message, repeated, tag = "1")]
    items: Vec<Item>,
}

/// An input or an effect; `kind` says which fields it uses.
#[derive(prost::Message)]
struct Item {
    #[prost(uint32, tag = "1")]
    kind: u32,
    #[prost(fixed64, tag = "2")]
    node: u64,
    #[prost(uint64, tag = "3")]
    seat: u64,
    #[prost(bytes = "bytes", tag = "4")]
    data: Bytes,
    #[prost(bool, tag = "5")]
    flag: bool,
    #[prost(uint64, tag = "6")]
    number: u64,
    #[prost(uint64, tag = "7")]
    from_seq: u64,
    #[prost(uint64, tag = "8")]
    end_seq: u64,
    #[prost(bytes = "vec", tag = "9")]
    trace: Vec<u8>,
}

const JOIN: u32 = 1;
const MESSAGE: u32 = 2;
const LEAVE: u32 = 3;
const REQUEST: u32 = 4;
const DELETE: u32 = 5;
const BROADCAST: u32 = 16;
const ADMITTED: u32 = 17;
const REMOVED: u32 = 18;
const SEND: u32 = 19;
const NOTIFY: u32 = 20;
const CLOSE: u32 = 21;
const REPLAY: u32 = 22;
const ANSWER: u32 = 23;

impl Item {
    fn about(kind: u32, member: MemberId) -> Self {
        Self { kind, node: member.node.0, seat: member.seat, ..Self::default() }
    }

    fn member(&self) -> MemberId {
        MemberId { node: NodeId(self.node), seat: self.seat }
    }

    /// A ticket or hello may live as long as its member, so it must not pin the frame that brought it.
    fn ticket(&self) -> Bytes {
        Bytes::copy_from_slice(&self.data)
    }

    fn with_message(self, message: &Message) -> Self {
        Self { data: message.as_bytes().clone(), flag: message.as_text().is_some(), ..self }
    }

    fn into_message(self) -> Message {
        Message::from_parts(self.data, self.flag)
    }

    fn with_close(self, close: &Close) -> Self {
        Self { number: close.code().into(), data: close.reason().to_owned().into(), ..self }
    }

    fn into_close(self) -> Option<Close> {
        Some(Close::received(self.number.try_into().ok()?, String::from_utf8(self.data.into()).ok()?))
    }

    fn from_input(Input { counter, seat, action, trace }: Input) -> Self {
        let trace = trace.map_or(Vec::new(), |parent| parent.0.to_vec());
        let item = |kind, data| Self { kind, seat, number: counter, data, trace, ..Self::default() };
        match action {
            Action::Join(hello) => item(JOIN, hello),
            Action::Message(message) => item(MESSAGE, Bytes::new()).with_message(&message),
            Action::Leave => item(LEAVE, Bytes::new()),
            Action::Request(request) => item(REQUEST, request),
            Action::Delete => item(DELETE, Bytes::new()),
        }
    }

    fn into_input(self) -> Option<Input> {
        let (counter, seat) = (self.number, self.seat);
        let trace = self.trace[..].try_into().ok().map(|ids| Parent(Box::new(ids)));
        let action = match self.kind {
            JOIN => Action::Join(self.ticket()),
            MESSAGE => Action::Message(self.into_message()),
            LEAVE => Action::Leave,
            REQUEST => Action::Request(self.data),
            DELETE => Action::Delete,
            _ => return None,
        };
        Some(Input { counter, seat, action, trace })
    }

    fn from_effect(effect: Effect) -> Self {
        match effect {
            Effect::Broadcast { except, message } => {
                Self::about(BROADCAST, except.unwrap_or(MemberId { node: NodeId(0), seat: 0 }))
                    .with_message(&message)
            }
            Effect::Admitted { member, ticket, is_announced } => {
                Self { data: ticket, flag: is_announced, ..Self::about(ADMITTED, member) }
            }
            Effect::Removed { member, is_announced } => {
                Self { flag: is_announced, ..Self::about(REMOVED, member) }
            }
            Effect::Send(member, message) => Self::about(SEND, member).with_message(&message),
            Effect::Notify(member, data) => Self { data, ..Self::about(NOTIFY, member) },
            Effect::Close(member, close) => Self::about(CLOSE, member).with_close(&close),
            Effect::Replay(member, span) => {
                let Span { base, from_seq, end_seq, request } = *span;
                Self { number: base, from_seq, end_seq, data: request, ..Self::about(REPLAY, member) }
            }
            Effect::Answer { member, counter, answer } => Self {
                number: counter,
                flag: answer.is_some(),
                data: answer.unwrap_or_default(),
                ..Self::about(ANSWER, member)
            },
        }
    }

    fn into_effect(self) -> Option<Effect> {
        let member = self.member();
        Some(match self.kind {
            BROADCAST => Effect::Broadcast {
                except: (member.node.0 != 0).then_some(member),
                message: self.into_message(),
            },
            ADMITTED => Effect::Admitted { member, ticket: self.ticket(), is_announced: self.flag },
            REMOVED => Effect::Removed { member, is_announced: self.flag },
            SEND => Effect::Send(member, self.into_message()),
            NOTIFY => Effect::Notify(member, self.data),
            CLOSE => Effect::Close(member, self.into_close()?),
            REPLAY => {
                let Self { number: base, from_seq, end_seq, data: request, .. } = self;
                Effect::Replay(member, Box::new(Span { base, from_seq, end_seq, request }))
            }
            ANSWER => Effect::Answer { member, counter: self.number, answer: self.flag.then_some(self.data) },
            _ => return None,
        })
    }
}

/// One of every kind.
#[cfg(any(test, feature = "__fuzz"))]
pub(super) fn samples() -> Vec<Note> {
    let (member, data) = (MemberId { node: NodeId(7), seat: 9 }, Bytes::from("data"));
    let close = Close::new(4001, "displaced");
    let actions = [
        Action::Join(data.clone()),
        Action::Message("text".into()),
        Action::Message(vec![0xff].into()),
        Action::Leave,
        Action::Request(data.clone()),
        Action::Delete,
    ];
    let effects = vec![
        Effect::Broadcast { except: None, message: "all".into() },
        Effect::Broadcast { except: Some(member), message: "most".into() },
        Effect::Admitted { member, ticket: data.clone(), is_announced: true },
        Effect::Removed { member, is_announced: false },
        Effect::Send(member, "".into()),
        Effect::Notify(member, data.clone()),
        Effect::Close(member, close.clone()),
        Effect::Replay(member, Box::new(Span { base: 1, from_seq: 2, end_seq: 3, request: data.clone() })),
        Effect::Answer { member, counter: 4, answer: Some(Bytes::new()) },
        Effect::Answer { member, counter: 5, answer: None },
    ];
    let bodies = [
        Body::Attach(Attach {
            epoch: 3,
            position: Some(0),
            seats: vec![9],
            roster: vec![(member, data.clone())],
        }),
        Body::Inputs(
            actions
                .into_iter()
                .map(|action| Input { counter: 1, seat: 2, action, trace: Some(Parent(Box::new([7; 24]))) })
                .collect(),
        ),
        Body::Detach,
        Body::Delivery(Delivery { position: 5, settled: 6, ready: Some(vec![]), effects }),
        Body::Delivery(Delivery::default()),
        Body::Reattach { poison: Some(8) },
        Body::Reattach { poison: None },
        Body::Refuse(close),
    ];
    let frames =
        bodies.into_iter().map(|body| Note::Frame(RoomId::new("kind", "key"), Frame { attach: 11, body }));
    frames.chain([Note::View(data), Note::Attached(0)]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_note_survives_the_wire() {
        for (note, expected) in samples().into_iter().zip(samples()) {
            assert_eq!(Note::parse(note.into_envelope().encode_to_vec().into()), Some(expected));
        }
    }
}
