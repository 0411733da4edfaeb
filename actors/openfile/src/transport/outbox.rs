//! The outbound queue. One order serves all messages, so that no watermark overtakes an op.

use std::collections::VecDeque;

use waypost_runtime::Message;

#[derive(Default)]
pub(super) struct Outbox {
    unsent: VecDeque<Outgoing>,
    /// Ops that were written to a connection which may yet lose them.
    unconfirmed: VecDeque<Outgoing>,
    /// Ops ever queued, and ever confirmed.
    pub(super) queued: u64,
    pub(super) confirmed: u64,
    pub(super) op_bytes: usize,
    other_bytes: usize,
}

#[derive(Clone)]
pub(super) struct Outgoing {
    /// One peer of a mesh, or all. A relay routes by what the message says.
    pub(super) to: Option<String>,
    pub(super) message: Message,
    is_op: bool,
}

impl Outgoing {
    fn bytes(&self) -> usize {
        self.message.as_bytes().len()
    }
}

impl Outbox {
    pub(super) fn push_op(&mut self, text: String) {
        self.op_bytes += text.len();
        self.queued += 1;
        self.unsent.push_back(Outgoing { to: None, message: text.into(), is_op: true });
    }

    /// Over the limit the message is dropped: gossip is repeated, and a request times out.
    pub(super) fn push_other(&mut self, to: Option<&str>, text: String) {
        if self.other_bytes < MAX_OTHER_BYTES {
            self.other_bytes += text.len();
            self.unsent.push_back(Outgoing { to: to.map(str::to_owned), message: text.into(), is_op: false });
        }
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub(super) fn pop(&mut self) -> Option<Outgoing> {
        let next = self.unsent.pop_front()?;
        if next.is_op {
            self.unconfirmed.push_back(next.clone());
        } else {
            self.other_bytes -= next.bytes();
        }
        Some(next)
    }

    /// The count of ops up to the last one that was written.
    pub(super) fn written(&self) -> u64 {
        self.confirmed + self.unconfirmed.len() as u64
    }

    pub(super) fn confirm(&mut self, written: u64) {
        while self.confirmed < written
            && let Some(op) = self.unconfirmed.pop_front()
        {
            self.confirmed += 1;
            self.op_bytes -= op.bytes();
        }
    }

    /// After a lost connection, unconfirmed ops go out again and other messages are stale.
    pub(super) fn rewind(&mut self) {
        self.unconfirmed.extend(self.unsent.drain(..).filter(|outgoing| outgoing.is_op));
        self.unsent = std::mem::take(&mut self.unconfirmed);
        self.other_bytes = 0;
    }
}

const MAX_OTHER_BYTES: usize = 8 << 20;
