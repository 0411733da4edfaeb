//! One relay session.

use prost::Message as _;
use waypost_runtime::{
    Bytes, Close, Entry, Env, MemberId, Message, Presence, Room, RoomContext, RoomError, json,
};

use super::history::{History, OpNote, Seed};
use super::members::{self, Hello, Members, Ticket};
use super::replay::LogReplay;
use super::snapshots::Snapshots;
use super::wire;
use crate::hlc;

pub(super) const KIND: &str = "openfile.relay";

pub(super) struct Relay {
    history: History,
    members: Members,
    snapshots: Snapshots,
}

impl Relay {
    pub(super) fn new(max_peers: usize) -> Self {
        Self {
            history: History::default(),
            members: Members::new(max_peers),
            snapshots: Snapshots::default(),
        }
    }

    /// An error is why the line is dropped.
    fn route(
        &mut self,
        cx: &mut RoomContext,
        sender: MemberId,
        message: &Message,
    ) -> Result<(), &'static str> {
        let line = message.as_text().unwrap_or_default();
        let names = ["type", "messageId", "op", "fromPeer", "requestedBy", "toPeer", "inReplyTo", "fromHlc"];
        let [kind, id, op, from_peer, requested_by, to_peer, in_reply_to, from_hlc] =
            json::members(line, names).map_err(|_| MALFORMED)?;
        let check_own =
            |key| if self.members.find(key) == Some(sender) { Ok(()) } else { Err("spoofed_sender") };
        match &*kind.and_then(json::string).ok_or(MALFORMED)? {
            "op" => {
                let op = op.ok_or(MALFORMED)?;
                let [clock] = json::members(op, ["hlc"]).map_err(|_| MALFORMED)?;
                let note = OpNote::new(line, op, hlc::parse(clock));
                match cx.publish(message.clone(), note.encode_to_vec()) {
                    Ok(_) => self.history.count_op(note.hlc),
                    Err(_) => self.expel(cx, sender, LOG_FULL),
                }
            }
            "watermark" | "op-set-summary" => {
                check_own(from_peer)?;
                cx.broadcast(Some(sender), message.clone());
            }
            "rejection" => cx.send(self.members.find(to_peer).ok_or("no_such_peer")?, message.clone()),
            "snapshot-request" => {
                check_own(requested_by)?;
                let request = wire::request_id(id).ok_or(MALFORMED)?;
                self.snapshots.handle_request(cx, &self.members, sender, request, message.clone());
            }
            "snapshot-response" => self.snapshots.handle_response(cx, sender, in_reply_to, message.clone()),
            "log-replay-request" => {
                let request = wire::request_id(id).ok_or(MALFORMED)?.to_owned();
                let replay = LogReplay {
                    request,
                    after_hlc: hlc::parse(from_hlc),
                    watermark: self.history.watermark,
                    sent: 0,
                };
                cx.replay(sender, replay.encode_to_vec());
            }
            _ => return Err("unknown_type"),
        }
        Ok(())
    }

    fn seed(&mut self, cx: &mut RoomContext, seed: Seed) -> Result<(), Close> {
        cx.append(seed.encode_to_vec(), Bytes::new()).map_err(|_| LOG_FULL)?;
        self.history.seed = Some(seed);
        let locked_out = self.members.iter().filter(|(_, ticket)| !self.history.admits(&ticket.secret));
        for member in locked_out.map(|(member, _)| member).collect::<Vec<_>>() {
            self.expel(cx, member, AUTH_FAILED);
        }
        Ok(())
    }

    fn expel(&mut self, cx: &mut RoomContext, member: MemberId, close: Close) {
        cx.close(member, close);
        self.handle_leave(cx, member);
    }
}

impl Room for Relay {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        let Ok(mut hello) = Hello::decode(hello) else { return };
        if !self.history.admits(&hello.secret) {
            cx.send(member, wire::refusal(cx, &hello.request, "auth-failed"));
            return cx.close(member, AUTH_FAILED);
        }
        if !self.members.has_room(cx, member, &hello.key) {
            return;
        }
        if let Some(meta) = hello.seed.take().filter(|_| self.history.seed.is_none())
            && let Err(close) = self.seed(cx, Seed::new(meta, &hello.secret))
        {
            return cx.close(member, close);
        }
        let History { seed, ops, watermark, .. } = &self.history;
        let meta = seed.as_ref().map(|seed| &*seed.meta);
        let welcome =
            |env: &Env, peers: &str| wire::welcome(env, &hello.request, peers, meta, *ops, *watermark);
        if let Some(displaced) = self.members.admit(cx, member, &hello, welcome) {
            self.snapshots.handle_leave(cx, displaced);
        }
    }

    fn handle_rejoin(&mut self, cx: &mut RoomContext, member: MemberId, ticket: Bytes) {
        let Some(ticket) = Ticket::decode(ticket).ok().filter(|ticket| self.history.admits(&ticket.secret))
        else {
            return cx.close(member, AUTH_FAILED);
        };
        if let Some(displaced) = self.members.readmit(cx, member, ticket) {
            self.snapshots.handle_leave(cx, displaced);
        }
    }

    fn handle_message(&mut self, cx: &mut RoomContext, member: MemberId, message: Message) {
        if let Err(reason) = self.route(cx, member, &message) {
            cx.dropped(reason);
        }
    }

    fn handle_leave(&mut self, cx: &mut RoomContext, member: MemberId) {
        self.members.remove(member);
        self.snapshots.handle_leave(cx, member);
    }

    fn handle_timer(&mut self, cx: &mut RoomContext) {
        self.snapshots.handle_timer(cx);
    }

    fn announce(&self, env: &Env, presence: Presence, ticket: &Bytes) -> Option<Message> {
        members::announce(env, presence, ticket)
    }

    fn apply(&mut self, entry: &Entry) -> Result<(), RoomError> {
        self.history.apply(entry)
    }

    fn checkpoint(&self) -> Option<Bytes> {
        Some(self.history.checkpoint())
    }

    fn restore(&mut self, checkpoint: &Bytes) -> Result<(), RoomError> {
        self.history = History::restore(checkpoint)?;
        Ok(())
    }
}

const MALFORMED: &str = "malformed";
const AUTH_FAILED: Close = Close::new(Close::POLICY, "auth_failed");
const LOG_FULL: Close = Close::new(Close::POLICY, "log_full");
