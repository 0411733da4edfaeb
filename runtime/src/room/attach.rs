//! How a host takes an edge on, or lets it go.
//!
//! An attach is a barrier. The host first commits what is queued, then sends the edge every
//! published entry it lacks and every change of membership it missed, and only then `ready`. The
//! edge strikes off its messages found in the log and resends the rest, which makes delivery
//! exactly-once without a table of duplicates.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use bytes::Bytes;

use super::Presence;
use super::frame::{Attach, Body, Delivery, Effect, Frame};
use super::host::{Host, Member, Output, Stage, set};
use crate::store::StoreError;
use crate::{Close, Entry, MemberId, NodeId};

/// An attach that waits for its turn among the stages.
pub(super) struct Arrival {
    node: NodeId,
    attach: u64,
    position: Option<u64>,
    /// What the room did to the edge's members on their return.
    own_effects: Vec<Effect>,
    joined: BTreeMap<MemberId, Vec<Effect>>,
    left: BTreeMap<MemberId, Vec<Effect>>,
}

impl Host {
    /// After a takeover, pass all attaches at once: a member whose edge is not among them has left.
    pub(super) fn handle_attaches(&mut self, attaches: Vec<(NodeId, u64, Attach)>) {
        self.seal();
        for (node, attach, request) in &attaches {
            set(&mut self.accepted, *node, *attach);
            self.reconcile(*node, request);
        }
        // Catching up replaces whatever was queued for these edges, except what only this step can tell them.
        let told = self.open.effects.clone();
        self.seal();
        for (node, attach, request) in attaches {
            let is_own = |effect: &&Effect| {
                !matches!(effect, Effect::Admitted { .. } | Effect::Removed { .. })
                    && effect.addressee().is_some_and(|member| member.node == node)
            };
            let own_effects = told.iter().filter(is_own).cloned().collect();
            let (joined, left) = self.differences(node, request.roster);
            let position = request.position.filter(|_| self.cx.kind.spec.retention.is_some());
            self.open.arrival = Some(Box::new(Arrival { node, attach, position, own_effects, joined, left }));
            self.seal();
        }
    }

    /// The edge has gone, and its members with it.
    pub(super) fn handle_detach(&mut self, node: NodeId) {
        self.accepted.retain(|(edge, _)| *edge != node);
        self.served.retain(|(edge, _)| *edge != node);
        self.reconcile(node, &Attach::default());
    }

    /// The entries that the arriving edge lacks, or why they cannot be had.
    pub(super) fn handle_read(&mut self, missed: Result<Vec<Entry>, StoreError>) {
        self.is_reading = false;
        let Some(arrival) = self.sealed.pop_front().and_then(|stage| stage.arrival) else { return };
        match missed {
            Ok(entries) => self.finish_catch_up(*arrival, &entries),
            Err(_) => self.send_away(&arrival),
        }
    }

    pub(super) fn start_catch_up(&mut self, arrival: Box<Arrival>) {
        match arrival.position {
            Some(after) if after < self.next.base && after > 0 || after > self.next.prev => {
                self.send_away(&arrival)
            }
            Some(after) if after < self.next.prev && self.next.first.seq > 0 => {
                self.outputs
                    .push_back(Output::Read { after: after.max(self.next.base), through: self.next.prev });
                self.is_reading = true;
                let mut waiting = Stage::default();
                waiting.arrival = Some(arrival);
                self.sealed.push_front(waiting);
            }
            _ => self.finish_catch_up(*arrival, &[]),
        }
    }

    fn reconcile(&mut self, node: NodeId, request: &Attach) {
        self.severed.retain(|edge| *edge != node);
        let seats: BTreeSet<_> = request.seats.iter().copied().collect();
        let known = self.roster.range(MemberId { node, seat: 0 }..=MemberId { node, seat: u64::MAX });
        let gone: Vec<_> =
            known.map(|(member, _)| *member).filter(|member| !seats.contains(&member.seat)).collect();
        gone.into_iter().for_each(|member| self.leave(member));

        for (member, ticket) in &request.roster {
            if member.node == node && seats.contains(&member.seat) && !self.roster.contains_key(member) {
                self.rejoin(*member, ticket);
            }
        }
    }

    fn rejoin(&mut self, member: MemberId, ticket: &Bytes) {
        use super::context::Command;
        self.room.handle_rejoin(&mut self.cx, member, ticket.clone());
        let ejects = |command: &Command| matches!(command, Command::Close(who, _) | Command::Dismiss(who) if *who == member);
        let stays = !self.cx.commands.iter().any(ejects);
        self.run_commands();
        if stays {
            self.admit(member, ticket.clone());
        }
    }

    /// The effects that bring an edge's roster up to date, by member.
    fn differences(&self, node: NodeId, believed: Vec<(MemberId, Bytes)>) -> (Changes, Changes) {
        let believed: BTreeMap<_, _> = believed.into_iter().collect();
        let change = |member, presence, ticket, effect| {
            let announcement = self.room.announce(&self.cx, presence, ticket);
            let broadcast = announcement.map(|message| Effect::Broadcast { except: Some(member), message });
            (member, [effect].into_iter().chain(broadcast).collect())
        };
        let unheard_of = |(member, known): &(&MemberId, &Member)| {
            member.node != node && known.is_announced && !believed.contains_key(member)
        };
        let joined = self.roster.iter().filter(unheard_of).map(|(&member, Member { ticket, .. })| {
            change(
                member,
                Presence::Joined,
                ticket,
                Effect::Admitted { member, ticket: ticket.clone(), is_announced: true },
            )
        });
        let left = believed.iter().filter(|(member, _)| !self.roster.contains_key(member)).map(
            |(&member, ticket)| {
                change(member, Presence::Left, ticket, Effect::Removed { member, is_announced: true })
            },
        );
        (joined.collect(), left.collect())
    }

    /// Each member's arrival is told before its first missed entry, and its departure after its last.
    fn finish_catch_up(&mut self, mut arrival: Arrival, missed: &[Entry]) {
        if !self.accepts(arrival.node, arrival.attach) {
            return;
        }
        let authors =
            missed.iter().enumerate().filter_map(|(index, entry)| Some((entry.stored.author()?, index)));
        let last_entries: BTreeMap<_, _> = authors.collect();
        let (mut effects, mut logged) = (take(&mut arrival.own_effects), Vec::new());
        effects.extend(
            arrival
                .left
                .extract_if(.., |member, _| !last_entries.contains_key(member))
                .flat_map(|(_, told)| told),
        );
        for (index, entry) in missed.iter().enumerate() {
            let author = entry.stored.author();
            effects.extend(author.and_then(|author| arrival.joined.remove(&author)).into_iter().flatten());
            effects.extend(entry.message().map(|message| Effect::Broadcast { except: author, message }));
            let Some(author) = author else { continue };
            if author.node == arrival.node && entry.stored.counter != 0 {
                logged.push(entry.stored.counter);
            }
            if last_entries.get(&author) == Some(&index) {
                effects.extend(arrival.left.remove(&author).into_iter().flatten());
            }
        }
        effects.extend(arrival.joined.into_values().flatten());

        set(&mut self.served, arrival.node, arrival.attach);
        let delivery = Delivery { position: self.next.prev, settled: 0, ready: Some(logged), effects };
        self.outputs.push_back(Output::Frame(
            arrival.node,
            Frame { attach: arrival.attach, body: Body::Delivery(delivery) },
        ));
    }

    /// What the edge lacks is gone or too much, so its members must reconnect and replay.
    fn send_away(&mut self, &Arrival { node, attach, .. }: &Arrival) {
        if self.accepts(node, attach) {
            let body = Body::Refuse(Close::new(Close::RESTART, "resync"));
            self.outputs.push_back(Output::Frame(node, Frame { attach, body }));
            self.handle_detach(node);
        }
    }
}

type Changes = BTreeMap<MemberId, Vec<Effect>>;
