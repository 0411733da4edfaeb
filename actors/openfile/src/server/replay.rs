//! Answers one `log-replay-request`.

use prost::Message as _;
use waypost_runtime::{Entry, Env, Message, Replay};

use super::history::OpNote;
use super::wire;

#[derive(prost::Message)]
pub(super) struct LogReplay {
    #[prost(string, tag = "1")]
    pub(super) request: String,
    #[prost(uint64, optional, tag = "2")]
    pub(super) after_hlc: Option<u64>,
    #[prost(uint64, tag = "3")]
    pub(super) watermark: u64,
    #[prost(uint64, tag = "4")]
    pub(super) sent: u64,
}

impl LogReplay {
    pub(super) fn new(request: &[u8]) -> Self {
        Self::decode(request).expect("encoded by the relay")
    }
}

impl Replay for LogReplay {
    fn handle_entry(&mut self, env: &Env, entry: &Entry) -> Option<Message> {
        if entry.note().is_empty() {
            return None;
        }
        // Failing closes this one reader, where skipping would show it a hole.
        let note = OpNote::decode(entry.note()).expect("a stored op has a readable note");
        // An op without a clock is always sent: a repeat is harmless, a loss is not.
        if note.hlc.zip(self.after_hlc).is_some_and(|(hlc, after)| hlc <= after) {
            return None;
        }
        let op = note.op(entry.data()).expect("a note points into its line");
        self.sent += 1;
        Some(wire::replay_chunk(env, &self.request, op, self.sent - 1).into())
    }

    fn handle_end(&mut self, env: &Env) -> Option<Message> {
        Some(wire::replay_end(env, &self.request, self.sent, self.watermark).into())
    }
}
