//! A reliable, ordered stream of messages between two nodes, over packets that may vanish.
//!
//! The receiver takes only the next counter and reports any gap; the sender then goes back to the
//! last acknowledgement. Heartbeats carry both numbers, which exposes a lost last packet.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::NodeId;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Packet {
    #[prost(uint32, tag = "1")]
    pub(super) version: u32,
    #[prost(fixed64, tag = "2")]
    pub(super) from: u64,
    /// The epoch at which the later of the two nodes joined. A rejoin thus makes a new link.
    #[prost(uint64, tag = "3")]
    pub(super) link: u64,
    /// The counter of this packet, or in a heartbeat of the last one with data.
    #[prost(uint64, tag = "4")]
    pub(super) counter: u64,
    #[prost(uint64, tag = "5")]
    ack: u64,
    #[prost(bool, tag = "6")]
    has_gap: bool,
    #[prost(bytes = "bytes", tag = "7")]
    data: Bytes,
}

pub(super) const VERSION: u32 = 1;

pub(super) struct Link {
    own: NodeId,
    pub(super) id: u64,
    /// Each message behind its length, and whether it counts against the backlog.
    queue: VecDeque<(Bytes, bool)>,
    backlog_bytes: usize,
    /// The data of the packets after `acked`.
    unacked: VecDeque<Bytes>,
    unacked_bytes: usize,
    acked: u64,
    sent: u64,
    resend_after: Instant,
    /// Doubles while probes and resends bring no progress.
    patience: Duration,
    heartbeat_at: Instant,
    received: u64,
    has_gap: bool,
    partial: BytesMut,
    bytes_to_ack: usize,
}

impl Link {
    pub(super) fn new(own: NodeId, id: u64, now: Instant) -> Self {
        Self {
            own,
            id,
            queue: VecDeque::new(),
            backlog_bytes: 0,
            unacked: VecDeque::new(),
            unacked_bytes: 0,
            acked: 0,
            sent: 0,
            resend_after: now,
            patience: FIRST_PATIENCE,
            heartbeat_at: now,
            received: 0,
            has_gap: false,
            partial: BytesMut::new(),
            bytes_to_ack: 0,
        }
    }

    /// Queues a message. One that `may_refuse` is refused when the peer is too far behind; the rest
    /// are bounded by their senders' credit.
    pub(super) fn send(&mut self, message: &impl prost::Message, may_refuse: bool) -> bool {
        if may_refuse && self.backlog_bytes > MAX_BACKLOG_BYTES {
            return false;
        }
        let length = message.encoded_len();
        let mut bytes = Vec::with_capacity(4 + length);
        bytes.put_u32(length as u32);
        message.encode_raw(&mut bytes);
        self.backlog_bytes += if may_refuse { bytes.len() } else { 0 };
        self.queue.push_back((bytes.into(), may_refuse));
        true
    }

    pub(super) fn handle_packet(&mut self, packet: Packet, now: Instant) {
        let sent_ever = self.acked + self.unacked.len() as u64;
        if (self.acked + 1..=sent_ever).contains(&packet.ack) {
            let done = self.unacked.drain(..(packet.ack - self.acked) as usize);
            self.unacked_bytes -= done.map(|data| data.len()).sum::<usize>();
            (self.acked, self.sent, self.patience) = (packet.ack, self.sent.max(packet.ack), FIRST_PATIENCE);
        }
        if packet.has_gap && packet.ack == self.acked && now >= self.resend_after {
            (self.sent, self.resend_after) = (self.acked, now + self.patience);
            self.patience = (self.patience * 2).min(HEARTBEAT);
        }

        let mut answer_in = ACK_DELAY;
        if !packet.data.is_empty() && packet.counter == self.received + 1 {
            (self.received, self.has_gap) = (packet.counter, false);
            self.bytes_to_ack += packet.data.len();
            self.partial.extend_from_slice(&packet.data);
            if self.bytes_to_ack >= 2 * PACKET_BYTES {
                answer_in = Duration::ZERO;
            }
        } else if packet.counter > self.received {
            self.has_gap = true;
        } else if packet.data.is_empty() {
            return;
        }
        self.heartbeat_at = self.heartbeat_at.min(now + answer_in);
    }

    pub(super) fn poll_message(&mut self) -> Option<Bytes> {
        let length = u32::from_be_bytes(*self.partial.first_chunk()?) as usize;
        let whole = self.partial.get(4..)?.get(..length)?;
        // Copied, so that a message that waits in an outbox does not pin a whole packet.
        let message = Bytes::copy_from_slice(whole);
        self.partial.advance(4 + length);
        if self.partial.is_empty() {
            self.partial = BytesMut::new();
        }
        Some(message)
    }

    /// `window` bounds the bytes that are sent but not acknowledged.
    pub(super) fn poll_packet(&mut self, now: Instant, window: usize) -> Option<Packet> {
        let is_all_sent = self.sent == self.acked + self.unacked.len() as u64;
        if is_all_sent && !self.queue.is_empty() && self.unacked_bytes < window {
            let data = self.cut_packet(PACKET_BYTES.min(window - self.unacked_bytes));
            self.unacked_bytes += data.len();
            self.unacked.push_back(data);
        }
        let data = match self.unacked.get((self.sent - self.acked) as usize) {
            Some(data) => {
                self.sent += 1;
                data.clone()
            }
            None if now < self.heartbeat_at => return None,
            None => Bytes::new(),
        };
        self.heartbeat_at = now + if self.unacked.is_empty() { HEARTBEAT } else { self.patience.max(PROBE) };
        self.bytes_to_ack = 0;
        let (counter, ack, has_gap) = (self.sent, self.received, self.has_gap);
        Some(Packet { version: VERSION, from: self.own.0, link: self.id, counter, ack, has_gap, data })
    }

    pub(super) fn deadline(&self) -> Instant {
        self.heartbeat_at
    }

    fn cut_packet(&mut self, limit: usize) -> Bytes {
        let mut data = Vec::new();
        while data.len() < limit
            && let Some((message, is_backlog)) = self.queue.front_mut()
        {
            let piece = message.split_to(message.len().min(limit - data.len()));
            self.backlog_bytes -= if *is_backlog { piece.len() } else { 0 };
            data.extend_from_slice(&piece);
            self.queue.pop_front_if(|(rest, _)| rest.is_empty());
        }
        data.into()
    }
}

const PACKET_BYTES: usize = 256 * 1024;
const MAX_BACKLOG_BYTES: usize = 64 << 20;
const HEARTBEAT: Duration = Duration::from_secs(1);
const PROBE: Duration = Duration::from_millis(100);
const FIRST_PATIENCE: Duration = Duration::from_millis(50);
const ACK_DELAY: Duration = Duration::from_millis(20);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message as _;

    use super::*;

    const WINDOW: usize = 600_000;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn messages_arrive_once_and_in_order_through_loss_and_reordering(
            sizes in prop::collection::vec(prop_oneof![9 => 0..300usize, 1 => 0..700_000usize], 1..30),
            fates in prop::collection::vec(0..5u8, 0..200),
        ) {
            let mut now = Instant::now();
            let mut links = [Link::new(NodeId(1), 1, now), Link::new(NodeId(2), 1, now)];
            let messages: Vec<Vec<u8>> = sizes.iter().enumerate().map(|(index, &size)| vec![index as u8; size]).collect();
            let (mut to_send, mut fates, mut late, mut received) = (messages.iter(), fates.into_iter(), Vec::new(), Vec::new());
            for _ in 0..20_000 {
                now += Duration::from_millis(20);
                to_send.next().map(|message| links[0].send(message, false));
                let mut arriving = std::mem::take(&mut late);
                for (from, link) in links.iter_mut().enumerate() {
                    while let Some(packet) = link.poll_packet(now, WINDOW) {
                        prop_assert!(packet.data.len() <= PACKET_BYTES && link.unacked_bytes <= WINDOW);
                        match fates.next() {
                            Some(0) => {}
                            Some(1) => late.push((1 - from, packet)),
                            Some(2) => arriving.extend([(1 - from, packet.clone()), (1 - from, packet)]),
                            _ => arriving.insert(0, (1 - from, packet)),
                        }
                    }
                }
                arriving.into_iter().for_each(|(to, packet)| links[to].handle_packet(packet, now));
                received.extend(std::iter::from_fn(|| links[1].poll_message()).map(|bytes| Vec::<u8>::decode(bytes).unwrap()));
                if received.len() >= messages.len() && links[0].unacked.is_empty() {
                    break;
                }
            }
            prop_assert!(received == messages && links[0].unacked.is_empty());
        }
    }

    #[test]
    fn a_peer_that_stays_behind_is_refused_more() {
        let mut link = Link::new(NodeId(1), 1, Instant::now());
        let megabyte = vec![0u8; 1 << 20];
        assert_eq!((0..100).take_while(|_| link.send(&megabyte, true)).count(), 64);
        assert!(link.send(&megabyte, false));
    }
}
