//! The room that holds the messages for one recipient key or one group.
//!
//! Its requests come from gates, which have verified each message and each proof of a key. Its
//! members are connections that want to hear of new messages.

use std::collections::BTreeSet;

use bytes::Bytes;
use waypost_runtime::{Entry, LogFull, Mark, MemberId, Message, Room, RoomContext, RoomError, RoomId};

use super::records::{Op, Record};
use super::shelf::{Item, Placement, Shelf};
use crate::{Address, RelaySettings};

pub(super) const KIND: &str = "lifeline.mailbox";
pub(super) const PAGE_ITEMS: usize = 2048;
/// A larger message is announced without its body, and read from the log by whoever wants it.
const NOTICE_BYTES: usize = 8 * 1024;
/// The least that is worth trimming between sweeps.
const TRIM_BYTES: u64 = 256 * 1024;
/// About what a held message takes in the log beside its body.
const ENTRY_OVERHEAD: u64 = 256;
/// About what a spent key takes in a log entry.
const SPENT_KEY_BYTES: u64 = 24;

pub(super) fn room(address: &Address) -> RoomId {
    match address {
        Address::Person(key) => RoomId::new(KIND, &format!("key:{key}")),
        Address::Group(id) => RoomId::new(KIND, &format!("group:{id}")),
    }
}

pub(super) fn address(room_key: &str) -> Option<Address> {
    match room_key.split_once(':')? {
        ("key", key) => key.parse().ok().map(Address::Person),
        ("group", id) => id.parse().ok().map(Address::Group),
        _ => None,
    }
}

pub(super) struct Mailbox {
    address: Option<Address>,
    shelf: Shelf,
    listeners: BTreeSet<MemberId>,
    /// The log's offset at the last trim.
    trimmed: u64,
    /// How long the log may grow behind one message that nobody collects, until a sweep moves it.
    max_span: u64,
}

impl Mailbox {
    pub(super) fn new(room_key: &str, settings: &RelaySettings) -> Self {
        let full =
            settings.mailbox_size.0.saturating_add(u64::from(settings.mailbox_messages) * ENTRY_OVERHEAD);
        let max_span = full.saturating_mul(4).saturating_add(4 * TRIM_BYTES);
        let (listeners, trimmed) = Default::default();
        Self { address: address(room_key), shelf: Shelf::new(settings), listeners, trimmed, max_span }
    }

    fn answer(&mut self, cx: &mut RoomContext, request: &Record) -> Result<Record, LogFull> {
        self.expire(cx)?;
        let done = Record::new(Op::Done);
        Ok(match (request.op(), request.items().next()) {
            (Op::Hold | Op::Improve, Some(item)) => self.hold(cx, item, request)?,
            (Op::Move, Some(item)) => {
                if let Some(held) = self.shelf.get(&item.key) {
                    self.log(cx, Record::new(Op::Hold).with_items([held]), request.body.clone())?;
                }
                done
            }
            (Op::Spend, _) => self.spend(cx, request)?,
            (Op::List, _) => {
                let items = self.shelf.items();
                let mut rest = items.range(items.partition_point(|item| item.mark.seq() < request.seq)..);
                let page = done.with_items(rest.by_ref().take(PAGE_ITEMS));
                page.with_seq(rest.next().map_or(cx.log_end(), |next| next.mark).seq())
            }
            (Op::Find, _) => done.with_items(request.keys().filter_map(|key| self.shelf.get(&key))),
            (Op::Compare, _) => {
                let wanted = request
                    .items()
                    .filter(|item| self.shelf.place(&item.key, item.terms) != Placement::Duplicate);
                done.with_keys(wanted.map(|item| item.key))
            }
            (Op::Tidy, _) => self.tidy(cx)?,
            _ => Record::new(Op::Failed),
        })
    }

    fn hold(&mut self, cx: &mut RoomContext, item: Item, request: &Record) -> Result<Record, LogFull> {
        match self.shelf.place(&item.key, item.terms) {
            Placement::Duplicate => return Ok(Record::new(Op::Duplicate)),
            Placement::Better(terms) => {
                let improved = Record::new(Op::Improve).with_items([&Item { terms, ..item }]);
                self.log(cx, improved.clone(), Bytes::new())?;
                return Ok(improved);
            }
            Placement::New => {}
        }
        if request.op() != Op::Hold || !self.shelf.has_room(item.size) || self.span(cx) > self.max_span {
            return Ok(Record::new(Op::Full));
        }
        let earlier_end = self.shelf.items().back().map_or(0, |last| last.mark.seq() + 1);
        self.log(cx, Record::new(Op::Hold).with_items([&item]), request.body.clone())?;
        if !self.listeners.is_empty() {
            let mut notice = self.notice();
            if request.body.len() <= NOTICE_BYTES {
                notice = notice
                    .with_items(self.shelf.items().back())
                    .with_body(request.body.clone())
                    .with_seq(earlier_end);
            }
            let notice = Bytes::from(notice);
            self.listeners.iter().for_each(|listener| cx.notify(*listener, notice.clone()));
        }
        Ok(Record::new(Op::Done))
    }

    fn spend(&mut self, cx: &mut RoomContext, request: &Record) -> Result<Record, LogFull> {
        let now = cx.unix_millis();
        let held = request.keys().filter(|key| self.shelf.get(key).is_some());
        let spent = Record::new(Op::Spend).with_spent(held.map(|key| (key, now)));
        if !spent.times.is_empty() {
            self.log(cx, spent, Bytes::new())?;
            self.trim(cx, TRIM_BYTES)?;
        }
        Ok(Record::new(Op::Done))
    }

    fn expire(&mut self, cx: &mut RoomContext) -> Result<(), LogFull> {
        let now = cx.unix_millis();
        let overdue = self.shelf.overdue(now);
        if overdue.is_empty() {
            return Ok(());
        }
        overdue.iter().for_each(|_| cx.dropped("expired-while-held"));
        let spent = overdue.iter().filter(|(_, is_spent)| *is_spent).map(|(key, _)| (*key, now));
        self.log(cx, Record::new(Op::Spend).with_spent(spent), Bytes::new())?;
        self.log(cx, Record::new(Op::Expire).with_keys(overdue.iter().map(|(key, _)| *key)), Bytes::new())
    }

    fn tidy(&mut self, cx: &mut RoomContext) -> Result<Record, LogFull> {
        self.trim(cx, 0)?;
        let (items, bytes) = (self.shelf.items(), self.shelf.bytes());
        let needed = bytes + items.len() as u64 * ENTRY_OVERHEAD + self.spent_bytes();
        let to_move = if self.span(cx) > 2 * needed + TRIM_BYTES { PAGE_ITEMS } else { 0 };
        Ok(Record::new(Op::Done).with_items(items.iter().take(to_move)))
    }

    /// Gives up the log before the oldest message, if that frees more than `least` and more than it costs.
    fn trim(&mut self, cx: &mut RoomContext, least: u64) -> Result<(), LogFull> {
        let oldest = self.oldest(cx);
        if oldest.offset().saturating_sub(self.trimmed) <= least + 2 * self.spent_bytes() + ENTRY_OVERHEAD {
            return Ok(());
        }
        // The entries that spent these keys may be among those given up.
        let spent = Record::new(Op::Spend).with_spent(self.shelf.spent().iter().copied());
        cx.append(Bytes::new(), spent.with_seq(oldest.offset()))?;
        cx.trim(oldest);
        self.trimmed = oldest.offset();
        Ok(())
    }

    fn oldest(&self, cx: &RoomContext) -> Mark {
        self.shelf.items().front().map_or(cx.log_end(), |item| item.mark)
    }

    fn span(&self, cx: &RoomContext) -> u64 {
        cx.log_end().offset() - self.oldest(cx).offset()
    }

    fn spent_bytes(&self) -> u64 {
        self.shelf.spent().len() as u64 * SPENT_KEY_BYTES
    }

    fn notice(&self) -> Record {
        self.address.iter().fold(Record::new(Op::Arrived), Record::with_address)
    }

    /// Every change goes through the log and then through [`change`](Self::change), as it does on loading.
    fn log(&mut self, cx: &mut RoomContext, note: Record, body: Bytes) -> Result<(), LogFull> {
        let mark = cx.append(body, note.clone())?;
        (0..self.change(&note, mark)).for_each(|_| cx.dropped("spent-key-forgotten"));
        Ok(())
    }

    /// Returns how many spent keys were forgotten before their time.
    fn change(&mut self, note: &Record, mark: Mark) -> usize {
        match note.op() {
            Op::Hold => note.items().for_each(|item| {
                // A message that was moved is logged a second time.
                self.shelf.remove(&item.key);
                self.shelf.insert(Item { mark, ..item });
            }),
            Op::State => note.items().for_each(|item| self.shelf.insert(item)),
            Op::Improve => note.items().for_each(|item| self.shelf.improve(&item.key, item.terms)),
            Op::Expire => note.keys().for_each(|key| self.shelf.remove(&key)),
            _ => {}
        }
        self.trimmed = self.trimmed.max(note.seq);
        note.keys().zip(&note.times).filter(|(key, at)| self.shelf.spend(*key, **at)).count()
    }
}

impl Room for Mailbox {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, hello: Bytes) {
        cx.admit(member, hello.clone());
        self.handle_rejoin(cx, member, hello);
    }

    /// Notices may have been lost in a failover, so the member is told to look for itself.
    fn handle_rejoin(&mut self, cx: &mut RoomContext, member: MemberId, _: Bytes) {
        self.listeners.insert(member);
        cx.notify(member, self.notice());
    }

    fn handle_message(&mut self, cx: &mut RoomContext, _: MemberId, _: Message) {
        cx.dropped("unexpected-message");
    }

    fn handle_leave(&mut self, _: &mut RoomContext, member: MemberId) {
        self.listeners.remove(&member);
    }

    fn handle_request(&mut self, cx: &mut RoomContext, request: Bytes) -> Bytes {
        let answer = Record::parse(request).and_then(|request| self.answer(cx, &request).ok());
        let answer = answer.unwrap_or_else(|| Record::new(Op::Failed));
        answer.with_totals(self.shelf.items().len(), self.shelf.bytes(), cx.log_end()).into()
    }

    fn apply(&mut self, entry: &Entry) -> Result<(), RoomError> {
        self.change(&Record::parse(entry.note()).ok_or(UNREADABLE)?, entry.mark());
        Ok(())
    }

    fn checkpoint(&self) -> Option<Bytes> {
        let state = Record::new(Op::State)
            .with_items(self.shelf.items())
            .with_spent(self.shelf.spent().iter().copied());
        Some(state.with_seq(self.trimmed).into())
    }

    fn restore(&mut self, checkpoint: &Bytes) -> Result<(), RoomError> {
        self.shelf.clear();
        self.change(&Record::parse(checkpoint.clone()).ok_or(UNREADABLE)?, Mark::default());
        Ok(())
    }
}

const UNREADABLE: &str = "a mailbox record is damaged, or was written by a later release";
