//! The actor of a peer in a mesh.
//!
//! The members are the peers to which we have a channel. The signaling server only says whom to
//! call, so a mesh goes on without it.

pub(super) mod framing;
mod link;
mod roster;
mod signaling;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;
use waypost_runtime::{DataChannel, Negotiate};

pub(super) use self::framing::MAX_MESSAGE_BYTES;
use super::State;
use super::catch_up::{Log, keep_up};
use super::client::Server;
use super::machine::Shared;

pub(super) async fn run(shared: &Shared, server: &Server, negotiate: &dyn Negotiate) {
    let ((signals, outgoing), (notes, noted)) = (mpsc::channel(QUEUE_LENGTH), mpsc::channel(QUEUE_LENGTH));
    let mesh = Mesh { shared, negotiate, channels: Mutex::default(), signals, notes };
    let mut last_channels = Vec::new();
    let closing = async {
        shared.until(|machine| machine.closure().is_some()).await;
        last_channels = mesh.channels(None);
    };
    tokio::select! {
        biased;
        () = closing => {}
        error = roster::run(&mesh, noted) => shared.update(|machine| machine.set_state(State::Closed(error))),
        never = signaling::run(&mesh, server, outgoing) => match never {},
        never = mesh.write() => match never {},
        never = mesh.confirm() => match never {},
        never = keep_up(shared, Log::Absent) => match never {},
    }
    join_all(last_channels.iter().map(|open| open.channel.close())).await;
}

/// What the parts of the actor share.
struct Mesh<'a> {
    shared: &'a Shared,
    negotiate: &'a dyn Negotiate,
    /// The members' channels, by key.
    channels: Mutex<HashMap<String, Open>>,
    /// To the signaling server.
    signals: mpsc::Sender<String>,
    notes: mpsc::Sender<roster::Note>,
}

#[derive(Clone)]
struct Open {
    channel: Arc<dyn DataChannel>,
    max_message_bytes: usize,
}

impl Mesh<'_> {
    /// The channel of one member, or of all.
    fn channels(&self, to: Option<&str>) -> Vec<Open> {
        let channels = self.channels.lock();
        channels
            .iter()
            .filter(|(key, _)| to.is_none_or(|to| to == *key))
            .map(|(_, open)| open.clone())
            .collect()
    }

    /// Sends at the pace of the slowest member, and drops one that stalls rather than leave it a gap.
    async fn write(&self) -> Infallible {
        loop {
            self.shared
                .until(|machine| machine.state == State::Connected && machine.outbox.has_unsent())
                .await;
            for open in self.channels(None) {
                if timeout(STALL_LIMIT, open.channel.writable()).await.is_err() {
                    open.channel.close().await;
                }
            }
            let next = self
                .shared
                .update(|machine| (machine.state == State::Connected).then(|| machine.outbox.pop()));
            let Some(next) = next.flatten() else { continue };
            let mut failed = self.channels(next.to.as_deref());
            failed.retain(|open| framing::send(open, &next.message).is_err());
            join_all(failed.iter().map(|open| open.channel.close())).await;
            tokio::task::consume_budget().await;
        }
    }

    /// An op is confirmed once every member has acknowledged it or gone.
    async fn confirm(&self) -> Infallible {
        loop {
            self.shared.until(|machine| machine.outbox.written() > machine.outbox.confirmed).await;
            let (written, channels) =
                (self.shared.read(|machine| machine.outbox.written()), self.channels(None));
            let outcomes = join_all(channels.iter().map(|open| open.channel.drained())).await;
            if outcomes.is_empty() || outcomes.iter().any(Result::is_ok) {
                self.shared.update(|machine| machine.outbox.confirm(written));
            } else {
                // All have gone. The roster is about to learn it, and may want the ops sent again.
                tokio::time::sleep(RECHECK_DELAY).await;
            }
        }
    }
}

const QUEUE_LENGTH: usize = 256;
const STALL_LIMIT: Duration = Duration::from_secs(15);
const RECHECK_DELAY: Duration = Duration::from_millis(50);
