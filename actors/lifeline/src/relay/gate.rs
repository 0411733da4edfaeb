//! One `/mesh` connection: it verifies what the peer sends, asks the mailboxes, and answers in order.
//!
//! Sending held messages to the peer needs the disk and the peer's pace, so [`Feed`] and [`Link`] do that.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use subtle::ConstantTimeEq;
use waypost_runtime::{Close, Gate, GateContext, Message, RoomUnavailable};
use x25519_dalek::StaticSecret;

use super::admit::admit;
use super::feed::Feed;
use super::frames::{self, Control, MAX_KEYS, Offered, Role};
use super::link::Link;
use super::quota::{Amount, LinkUsage};
use super::records::{Op, Record};
use super::{Shared, hub, mailbox};
use crate::chunk::CHUNK_KIND;
use crate::crypto::{self, Secret};
use crate::json::{self, Fields};
use crate::message::{DIRECT_KIND, GROUP_KIND};
use crate::refusal::require;
use crate::{Address, BoxKey, HoldKey, MessageId, Reason, Reassembler, Refusal};

/// Answers that wait behind an unfinished one, before the peer is no longer read.
const MAX_WAITING: usize = 1024;
const HUB_TAG: u64 = u64::MAX;

pub(super) struct MeshGate {
    relay: Arc<Shared>,
    side: Side,
    /// Tells this connection's news from that of others, so that it is not offered back.
    number: u64,
    challenge: StaticSecret,
    /// One for each request not yet answered, oldest first; a slot's tag is `answered` plus its index.
    slots: VecDeque<Slot>,
    answered: u64,
    chunks: Reassembler,
    usage: LinkUsage,
    news: Vec<Offered>,
    feed: Option<Feed>,
    link: Option<Link>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Accepted,
    /// We dialled another relay, and wait for its answer to our `mesh-link`.
    Dialling,
    Linked,
}

enum Slot {
    Ready(Control),
    Holding { id: MessageId, offered: Offered, reserved: Result<Amount, &'static str> },
    Spending(Address),
}

impl MeshGate {
    pub(super) fn new(relay: Arc<Shared>, side: Side) -> Self {
        let (number, challenge) = (rand::random(), StaticSecret::from(*Secret::random().0));
        let (slots, chunks, usage, news) = Default::default();
        Self {
            relay,
            side,
            number,
            challenge,
            slots,
            answered: 0,
            chunks,
            usage,
            news,
            feed: None,
            link: None,
        }
    }

    /// Returns the slot for the frame's answer, if it is a frame that gets one.
    fn handle_text(&mut self, cx: &mut GateContext, text: &str) -> Result<Option<Slot>, Refusal> {
        let fields = Fields::parse(text)?;
        match &*fields.kind() {
            DIRECT_KIND | GROUP_KIND => self.hold(cx, &fields).map(Some),
            CHUNK_KIND => {
                self.expire_chunks(cx);
                cx.set_timer(Some(cx.now()));
                let whole = self.chunks.push_fields(&fields, cx.unix_millis())?;
                let hold = |message: crate::Message| self.hold(cx, &Fields::parse(message.as_json())?);
                whole.map_or(Ok(Slot::Ready(Control::OK)), hold).map(Some)
            }
            kind => self.handle_control(cx, Control::parse(kind, text)?),
        }
    }

    fn handle_control(&mut self, cx: &mut GateContext, frame: Control) -> Result<Option<Slot>, Refusal> {
        match frame {
            Control::Collect { recipient, host, proof } => {
                self.check_proof(&recipient, &host, &proof)?;
                self.feed(cx).subscribe(cx, Address::Person(recipient), Default::default())?;
            }
            Control::Follow { group, from } => self.feed(cx).subscribe(cx, Address::Group(group), from)?,
            Control::Ack { recipient, keys } => {
                return self.spend(cx, Address::Person(recipient), keys).map(Some);
            }
            Control::Link { role, token } => {
                let ours = self.relay.settings.link_token.as_ref();
                let is_allowed = ours.is_none_or(|ours| token.is_some_and(|theirs| ours.matches(&theirs)));
                require!(is_allowed, Unauthorized, "wrong link token");
                self.start_link(cx, role)?;
            }
            unanswered => {
                self.handle_link_frame(cx, unanswered);
                return Ok(None);
            }
        }
        Ok(Some(Slot::Ready(Control::OK)))
    }

    fn handle_link_frame(&mut self, cx: &mut GateContext, frame: Control) {
        let orderly = match (frame, &self.link, self.side) {
            (Control::Hello { v: 1, .. }, None, Side::Dialling) => {
                let token = self.relay.settings.link_token.as_ref().map(|token| token.expose().to_owned());
                cx.send(Control::Link { role: Role::Relay, token }.to_text());
                self.start_link(cx, Role::Relay).is_ok()
            }
            (Control::Hello { .. }, ..) => false,
            (Control::Refused { reason, .. }, _, Side::Dialling) => {
                tracing::warn!(reason = %Reason::from_name(&reason), "a Lifeline relay refused our link");
                return cx.close(Close::new(Close::POLICY, "link_refused"));
            }
            (Control::Ok { .. }, _, Side::Dialling) => return self.side = Side::Linked,
            (Control::Refused { .. }, ..) => return cx.dropped("refused-by-peer"),
            (Control::Offer { held }, Some(link), _) => link.handle_offer(held),
            (Control::Want { keys }, Some(link), _) => link.handle_want(keys),
            (Control::Offer { .. } | Control::Want { .. }, None, _) => return cx.dropped("not-linked"),
            (Control::Unknown, ..) => return cx.dropped(Reason::UnknownKind.as_str()),
            _ => true,
        };
        if !orderly {
            cx.close(Close::new(Close::POLICY, "bad_link_frame"));
        }
    }

    fn hold(&mut self, cx: &mut GateContext, fields: &Fields<'_>) -> Result<Slot, Refusal> {
        let settings = &self.relay.settings;
        let admitted = admit(fields, settings.max_hops, cx.unix_millis())?;
        let (amount, used) = (Amount::one(admitted.item.size), self.usage.at(cx.now()));
        let reserved = if !(*used + amount).fits(settings.link_messages, settings.link_size.0) {
            Err("this connection has used its quota for the hour")
        } else if self.relay.with_ledger(|ledger| ledger.reserve(amount, settings)) {
            *used = *used + amount;
            Ok(amount)
        } else {
            Err("the relay is full")
        };
        let op = if reserved.is_ok() { Op::Hold } else { Op::Improve };
        let request = Record::new(op).with_items([&admitted.item]).with_body(admitted.body);
        cx.ask(&mailbox::room(&admitted.address), request, self.next_tag());
        Ok(Slot::Holding {
            id: admitted.id,
            offered: Offered::new(admitted.address, &admitted.item),
            reserved,
        })
    }

    fn spend(&mut self, cx: &mut GateContext, address: Address, keys: Vec<HoldKey>) -> Result<Slot, Refusal> {
        let proved = self.feed.as_ref().is_some_and(|feed| feed.has(&address));
        require!(proved, Unauthorized, "prove this key with mesh-collect first");
        require!(keys.len() <= MAX_KEYS, TooLarge, "an ack has at most {MAX_KEYS} keys");
        cx.ask(&mailbox::room(&address), Record::new(Op::Spend).with_keys(keys), self.next_tag());
        Ok(Slot::Spending(address))
    }

    fn check_proof(&self, recipient: &BoxKey, host: &str, proof: &str) -> Result<(), Refusal> {
        let hosts = &self.relay.settings.hosts;
        let ours = hosts.is_empty() || hosts.iter().any(|ours| ours.eq_ignore_ascii_case(host));
        require!(ours, Unauthorized, "the proof was made for another host");
        let expected = Secret::shared(&self.challenge, recipient)
            .map(|shared| frames::proof(&shared, &crypto::box_key(&self.challenge), recipient, host));
        let holds = expected.is_some_and(|expected| expected.as_bytes().ct_eq(proof.as_bytes()).into());
        require!(holds, Unauthorized, "the proof does not match this key and this connection's challenge");
        Ok(())
    }

    fn feed(&mut self, cx: &GateContext) -> &mut Feed {
        self.feed.get_or_insert_with(|| Feed::start(self.relay.clone(), cx.outlet()))
    }

    fn start_link(&mut self, cx: &mut GateContext, role: Role) -> Result<(), Refusal> {
        require!(self.link.is_none(), BadFormat, "this connection is a link already");
        cx.join(&hub::room(), Bytes::new()).map_err(|_| super::unavailable())?;
        self.link = Some(Link::start(self.relay.clone(), cx.outlet(), role));
        Ok(())
    }

    fn settle(&mut self, cx: &mut GateContext, slot: Slot, answer: &Record) -> Result<Control, Refusal> {
        let (id, offered, reserved) = match slot {
            Slot::Holding { id, offered, reserved } => (id, offered, reserved),
            Slot::Spending(address) => {
                self.relay.account(&address, answer, Amount::default());
                return if answer.op() == Op::Done { Ok(Control::OK) } else { Err(super::unavailable()) };
            }
            Slot::Ready(answer) => return Ok(answer),
        };
        self.relay.account(&offered.address, answer, reserved.unwrap_or_default());
        if let Some(amount) = reserved.ok().filter(|_| answer.op() != Op::Done) {
            let used = self.usage.at(cx.now());
            *used = *used - amount;
        }
        match answer.op() {
            Op::Done => {
                self.relay.stored.add(1);
                self.news.push(offered);
            }
            Op::Improve => self.news.extend(answer.items().map(|item| Offered::new(offered.address, &item))),
            Op::Duplicate => cx.dropped("duplicate"),
            Op::Full => {
                self.relay.short_of_room.notify_one();
                return Err(Reason::Quota.because(reserved.err().unwrap_or("the mailbox is full")));
            }
            _ => return Err(super::unavailable()),
        }
        // The timer runs once this batch of answers is through, so the links hear of it in one go.
        cx.set_timer(Some(cx.now()));
        Ok(Control::Ok { id: Some(id), duplicate: answer.op() != Op::Done })
    }

    fn send_answers(&mut self, cx: &mut GateContext) {
        while let Some(Slot::Ready(answer)) = self.slots.front() {
            cx.send(answer.to_text());
            self.slots.pop_front();
            self.answered += 1;
        }
        cx.hold(self.slots.len() >= MAX_WAITING);
    }

    fn expire_chunks(&mut self, cx: &mut GateContext) {
        (0..self.chunks.expire(cx.unix_millis())).for_each(|_| cx.dropped(Reason::Incomplete.as_str()));
    }

    fn next_tag(&self) -> u64 {
        self.answered + self.slots.len() as u64
    }

    fn take_news(&mut self) -> Option<Record> {
        let news = Some(std::mem::take(&mut self.news)).filter(|news| !news.is_empty())?;
        Some(Record::new(Op::Offer).with_seq(self.number).with_body(json::to_text(&news)))
    }
}

fn refuse(cx: &mut GateContext, refusal: &Refusal) -> Control {
    cx.dropped(refusal.reason().as_str());
    Control::refused(refusal)
}

impl Gate for MeshGate {
    fn handle_open(&mut self, cx: &mut GateContext) {
        if self.side == Side::Accepted {
            let (relay, challenge) = (self.relay.id.clone(), crypto::box_key(&self.challenge));
            cx.send(Control::Hello { v: 1, relay, challenge }.to_text());
        }
    }

    fn handle_message(&mut self, cx: &mut GateContext, message: Message) {
        let text = message.as_text().ok_or_else(|| Reason::BadFormat.because("frames must be text"));
        let slot = text.and_then(|text| self.handle_text(cx, text));
        self.slots.extend(slot.unwrap_or_else(|refusal| Some(Slot::Ready(refuse(cx, &refusal)))));
        self.send_answers(cx);
    }

    fn handle_answer(&mut self, cx: &mut GateContext, tag: u64, answer: Result<Bytes, RoomUnavailable>) {
        let index = tag.wrapping_sub(self.answered) as usize;
        let Some(slot) =
            self.slots.get_mut(index).map(|slot| std::mem::replace(slot, Slot::Ready(Control::OK)))
        else {
            return;
        };
        let answer = answer.ok().and_then(Record::parse).unwrap_or_else(|| Record::new(Op::Failed));
        self.slots[index] =
            Slot::Ready(self.settle(cx, slot, &answer).unwrap_or_else(|refusal| refuse(cx, &refusal)));
        self.send_answers(cx);
    }

    fn handle_notice(&mut self, _: &mut GateContext, notice: Bytes) {
        let Some(notice) = Record::parse(notice) else { return };
        match (notice.op(), &self.feed, &self.link) {
            (Op::Arrived, Some(feed), _) => feed.handle_arrival(notice),
            (Op::Resync, _, Some(link)) => link.resync(),
            (Op::Offer, _, Some(link)) if notice.seq != self.number => {
                link.handle_news(serde_json::from_slice(&notice.body).unwrap_or_default());
            }
            _ => {}
        }
    }

    fn handle_timer(&mut self, cx: &mut GateContext) {
        self.expire_chunks(cx);
        if let Some(news) = self.take_news() {
            cx.ask(&hub::room(), news, HUB_TAG);
        }
        cx.set_timer(self.chunks.is_waiting().then(|| cx.now() + crate::chunk::SET_LIFETIME));
    }
}

/// A sender that hangs up before its answers still has its messages stored, so the links must hear of them.
impl Drop for MeshGate {
    fn drop(&mut self) {
        for slot in &self.slots {
            let Slot::Holding { offered, reserved, .. } = *slot else { continue };
            self.news.push(offered);
            // An empty request, behind the one in flight, brings the totals that nobody is left to read.
            let (relay, totals) =
                (self.relay.clone(), self.relay.ask(&offered.address, Record::new(Op::Find)));
            self.relay.runtime.worker().spawn(async move {
                relay.account(
                    &offered.address,
                    &totals.await.unwrap_or_default(),
                    reserved.unwrap_or_default(),
                );
            });
        }
        if let Some(news) = self.take_news() {
            drop(self.relay.runtime.ask(&hub::room(), news));
        }
    }
}
