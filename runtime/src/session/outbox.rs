//! The messages that wait for one peer.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::Message;

#[derive(Default)]
pub(super) struct Outbox {
    queue: VecDeque<Queued>,
    bytes: usize,
}

enum Queued {
    One(Message),
    /// With how many have been taken.
    Shared(Arc<[Message]>, usize),
}

/// Consecutive broadcasts. An outbox takes them all for the price of one.
pub(crate) struct Burst {
    messages: Arc<[Message]>,
    weight: usize,
}

impl Burst {
    pub(crate) fn new(messages: impl Iterator<Item = Message>) -> Self {
        let messages: Arc<[Message]> = messages.collect();
        Self { weight: messages.iter().map(Message::weight).sum(), messages }
    }
}

impl Outbox {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns how many were queued, or `None` if one found the outbox over its limit.
    pub(super) fn push(&mut self, messages: impl IntoIterator<Item = Message>, limit: usize) -> Option<u64> {
        messages.into_iter().try_fold(0, |count, message| {
            (self.bytes <= limit).then(|| {
                self.bytes += message.weight();
                self.queue.push_back(Queued::One(message));
                count + 1
            })
        })
    }

    /// Has the outcome of pushing each message.
    pub(super) fn share(&mut self, Burst { messages, weight }: &Burst, limit: usize) -> Option<u64> {
        let Some(last) = messages.last() else { return Some(0) };
        (self.bytes + weight - last.weight() <= limit).then(|| {
            self.bytes += weight;
            self.queue.push_back(Queued::Shared(messages.clone(), 0));
            messages.len() as u64
        })
    }

    /// Hands out messages until `take` declines more. An empty outbox holds no memory.
    #[inline]
    pub(super) fn take(&mut self, mut take: impl FnMut(&Message) -> bool) {
        let mut wants_more = true;
        while wants_more && let Some(front) = self.queue.front_mut() {
            let (message, is_last) = match front {
                Queued::One(message) => (&*message, true),
                Queued::Shared(messages, taken) => {
                    *taken += 1;
                    (&messages[*taken - 1], *taken == messages.len())
                }
            };
            self.bytes -= message.weight();
            wants_more = take(message);
            self.queue.pop_front_if(|_| is_last);
        }
        if self.queue.is_empty() {
            self.queue = VecDeque::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_meets_the_limit_and_is_taken_as_its_messages_would() {
        let messages = ["a", "bb", "ccc"].map(Message::from);
        for (limit, expected) in [(130, None), (131, Some(3))] {
            let [mut singly, mut shared] = [(); 2].map(|()| Outbox::default());
            assert_eq!(singly.push(messages.clone(), limit), expected);
            assert_eq!(shared.share(&Burst::new(messages.iter().cloned()), limit), expected);
            for message in messages.iter().filter(|_| expected.is_some()) {
                assert_eq!(shared.bytes(), singly.bytes());
                for outbox in [&mut singly, &mut shared] {
                    outbox.take(|taken| {
                        assert_eq!(taken, message);
                        false
                    });
                }
            }
            assert!(shared.is_empty() && shared.bytes() == 0);
        }
    }
}
