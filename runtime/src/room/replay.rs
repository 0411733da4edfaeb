//! Streams a log to one member. It runs on the member's own node and reads the store directly, so
//! it costs the room nothing and outlives the room's crash or move.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

use super::Kind;
use super::frame::Span;
use crate::log::Reader;
use crate::runtime::Core;
use crate::session::Port;
use crate::store::StoreError;
use crate::{Close, Entry, Env, Message, RoomId};

/// Turns log entries into messages for one [replay](crate::RoomContext::replay).
pub trait Replay: Send + 'static {
    /// What to send for the next entry, if anything.
    fn handle_entry(&mut self, env: &Env, entry: &Entry) -> Option<Message>;

    /// What to send after the last entry, if anything.
    fn handle_end(&mut self, _env: &Env) -> Option<Message> {
        None
    }
}

pub(super) struct Published;

impl Replay for Published {
    fn handle_entry(&mut self, _: &Env, entry: &Entry) -> Option<Message> {
        entry.message()
    }
}

pub(crate) struct ReplayJob {
    pub(super) kind: Arc<Kind>,
    pub(super) room: RoomId,
    pub(super) span: Span,
    pub(super) through: u64,
}

impl ReplayJob {
    /// A member's replays run one after another, in one task.
    pub(super) fn start(self, core: &Arc<Core>, port: &Arc<Port>) {
        let Some(first) = port.queue_replay(self) else { return };
        let (core, port) = (core.clone(), port.clone());
        tokio::spawn(async move {
            let mut next = Some(first);
            while let Some(job) = next {
                let outcome = AssertUnwindSafe(job.stream(&core, &port)).catch_unwind().await;
                if let Err(error) =
                    outcome.unwrap_or_else(|_| Err(StoreError::Failed("the replay panicked".into())))
                {
                    tracing::error!(room = %job.room, %error, "a replay failed");
                    port.close(Close::new(Close::INTERNAL, "replay_failed"));
                }
                next = port.next_replay();
            }
        });
    }

    async fn stream(&self, core: &Core, port: &Port) -> Result<(), StoreError> {
        let Span { base, from_seq, end_seq, ref request } = self.span;
        let mut replay = (self.kind.spec.replay)(request);
        let through = if from_seq < end_seq { self.through } else { base };
        let mut reader =
            Reader::new(core.logs.clone(), self.room.log(), base, through).needing_from(from_seq);
        while port.has_room_for_replay().await {
            let Some(page) = reader.next_page().await? else {
                self.kind.delivered.add(port.push(replay.handle_end(&core.env)));
                break;
            };
            let entries = page.into_iter().flat_map(|(_, record)| record.into_entries());
            let mut wanted = entries.filter(|entry| (from_seq..end_seq).contains(&entry.mark().seq));
            // A replay may add much to each entry, so pace by what is sent rather than by what is read.
            loop {
                let (mut messages, mut bytes) = (Vec::new(), 0);
                while bytes < BURST_BYTES
                    && let Some(entry) = wanted.next()
                {
                    messages.extend(
                        replay.handle_entry(&core.env, &entry).inspect(|message| bytes += message.weight()),
                    );
                }
                self.kind.delivered.add(port.push(messages));
                if bytes < BURST_BYTES || !port.has_room_for_replay().await {
                    break;
                }
            }
        }
        Ok(())
    }
}

const BURST_BYTES: usize = 128 * 1024;
