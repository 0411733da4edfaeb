//! Routes each snapshot request to one member, and that member's first answer back.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use waypost_runtime::{MemberId, Message, RoomContext, json};

use super::members::Members;
use super::wire;

#[derive(Default)]
pub(super) struct Snapshots {
    /// Oldest first.
    pending: VecDeque<Pending>,
    /// Whom each member asked last, so that a retry reaches somebody else.
    last_asked: BTreeMap<MemberId, MemberId>,
}

struct Pending {
    asker: MemberId,
    responder: MemberId,
    request: Box<str>,
    expires: Instant,
}

impl Snapshots {
    pub(super) fn handle_request(
        &mut self,
        cx: &mut RoomContext,
        members: &Members,
        asker: MemberId,
        request: &str,
        line: Message,
    ) {
        let previous = self.last_asked.get(&asker).copied().unwrap_or(asker);
        let Some(responder) = members.next_after(previous, asker) else {
            return cx.send(asker, wire::snapshot_failure(cx, request, NO_SNAPSHOT));
        };
        if self.pending.len() >= MAX_PENDING
            || self.pending.iter().filter(|pending| pending.asker == asker).count() >= MAX_PER_ASKER
        {
            cx.dropped("too_many_snapshot_requests");
            return cx.send(asker, wire::snapshot_failure(cx, request, "load-shedding"));
        }
        self.last_asked.insert(asker, responder);
        self.pending.push_back(Pending {
            asker,
            responder,
            request: request.into(),
            expires: cx.now() + PATIENCE,
        });
        self.handle_timer(cx);
        cx.send(responder, line);
    }

    pub(super) fn handle_response(
        &mut self,
        cx: &mut RoomContext,
        responder: MemberId,
        request: Option<&str>,
        line: Message,
    ) {
        // The responder may spell the id with other escapes than the asker did.
        let request = wire::request_id(request).unwrap_or_default();
        let value = json::string(request);
        let is_answered = |pending: &Pending| {
            pending.responder == responder
                && (*pending.request == *request
                    || value.is_some() && json::string(&pending.request) == value)
        };
        match self.pending.iter().position(is_answered).and_then(|index| self.pending.remove(index)) {
            Some(pending) => cx.send(pending.asker, line),
            None => cx.dropped("unrequested_snapshot"),
        }
    }

    pub(super) fn handle_leave(&mut self, cx: &mut RoomContext, member: MemberId) {
        self.last_asked.remove(&member);
        self.pending.retain(|pending| {
            if pending.responder == member {
                cx.send(pending.asker, wire::snapshot_failure(cx, &pending.request, NO_SNAPSHOT));
            }
            pending.responder != member && pending.asker != member
        });
    }

    pub(super) fn handle_timer(&mut self, cx: &mut RoomContext) {
        while self.pending.pop_front_if(|pending| pending.expires <= cx.now()).is_some() {}
        cx.set_timer(self.pending.front().map(|oldest| oldest.expires));
    }
}

const NO_SNAPSHOT: &str = "no-snapshot-at-hlc";
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_PER_ASKER: usize = 256;
const MAX_PENDING: usize = 4096;
