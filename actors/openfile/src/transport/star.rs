//! The actor of a peer that talks through a relay.
//!
//! A relay acknowledges nothing, but it keeps each sender's order and forwards an op only once it
//! is logged. So we follow our ops with a *probe*, a `rejection` addressed to ourselves: when it
//! comes back, they are safe. An idle connection is tested in the same way.

use std::time::Duration;

use futures::{SinkExt, StreamExt};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};
use waypost_runtime::{Close, Message, WireReceiver, WireSender};

use super::catch_up::{Log, keep_up};
use super::client::Server;
use super::error::excerpt;
use super::machine::{Machine, Shared};
use super::wire::{Draft, Line};
use super::{Error, State};

pub(super) async fn run(shared: &Shared, server: &Server) {
    let mut sender = None;
    tokio::select! {
        () = shared.until(|machine| machine.closure().is_some()) => {}
        error = stay(shared, server, &mut sender) => shared.update(|machine| machine.set_state(State::Closed(error))),
    }
    if let Some(mut sender) = sender {
        let _ = timeout(GOODBYE_TIMEOUT, sender.close()).await;
    }
}

/// Returns once the session cannot be had any more.
async fn stay(shared: &Shared, server: &Server, sender: &mut Option<WireSender>) -> Error {
    let (options, mut log) = (&shared.options, Log::Fallback);
    let (mut backoff, mut attempts) = (options.backoff(), 0);
    loop {
        let hello = shared.read(|machine| Draft::full_hello(options, machine.session.meta.as_deref()));
        let error = match server.open(hello).await {
            Ok((writer, reader)) => {
                let connection = Connection { shared, probe: Default::default(), returned: Notify::new() };
                let error = connection.run(sender.insert(writer), reader, log).await;
                // A relay that welcomes us and then fails at every op must not be retried for ever.
                if connection.probe.lock().has_ever_returned {
                    (backoff, attempts) = (options.backoff(), 0);
                }
                error
            }
            Err(error) => error,
        };
        *sender = None;
        let is_first = shared.read(|machine| machine.state == State::Connecting);
        if is_first || !matches!(error, Error::Unreachable(_)) || attempts >= options.max_reconnect_attempts {
            return error;
        }
        tracing::debug!(%error, "lost the relay");
        shared.update(|machine| machine.set_state(State::Reconnecting));
        (attempts, log) = (attempts + 1, Log::Required);
        backoff.wait().await;
    }
}

struct Connection<'a> {
    shared: &'a Shared,
    probe: parking_lot::Mutex<Probe>,
    returned: Notify,
}

#[derive(Default)]
struct Probe {
    /// The id of the probe on its way, and the count of ops that it will confirm.
    pending: Option<(String, u64)>,
    has_ever_returned: bool,
}

impl Connection<'_> {
    async fn run(&self, sender: &mut WireSender, mut receiver: WireReceiver, log: Log) -> Error {
        if let Err(error) = self.read(&mut receiver, true).await {
            return error;
        }
        let writing = async {
            // The reader still has the close to read, which says more than this error.
            let _ = self.write(sender).await;
            std::future::pending().await
        };
        tokio::select! {
            Err(error) = self.read(&mut receiver, false) => error,
            never = writing => never,
            never = keep_up(self.shared, log) => match never {},
        }
    }

    /// Reads up to the welcome if that is still to come, or else until the connection ends.
    async fn read(&self, receiver: &mut WireReceiver, awaits_welcome: bool) -> Result<(), Error> {
        let limit = if awaits_welcome { self.shared.options.reply_timeout } else { SILENCE_LIMIT };
        let mut is_welcomed = !awaits_welcome;
        while !(awaits_welcome && is_welcomed) {
            self.shared.until(Machine::wants_input).await;
            let frame = next_frame(receiver, limit).await?;
            for line in Line::all_in(frame.as_text().unwrap_or_default()) {
                if is_welcomed {
                    self.handle_line(&line);
                } else if line.kind == "welcome" {
                    let session = line.welcome()?;
                    self.shared.update(|machine| {
                        machine.session = session;
                        machine.set_state(State::Connected);
                        line.peers("currentPeers").into_iter().for_each(|peer| machine.add_peer(peer));
                    });
                    is_welcomed = true;
                }
            }
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    fn handle_line(&self, line: &Line<'_>) {
        let mut probe = self.probe.lock();
        let is_it = |(id, _): &mut (String, u64)| line.text("messageId").is_some_and(|other| other == *id);
        if let Some((_, written)) = probe.pending.take_if(is_it) {
            probe.has_ever_returned = true;
            self.shared.update(|machine| machine.outbox.confirm(written));
            self.returned.notify_one();
        } else {
            self.shared.update(|machine| machine.handle_line(None, line));
        }
    }

    async fn write(&self, sender: &mut WireSender) -> std::io::Result<()> {
        let mut probe_due = Instant::now() + PROBE_INTERVAL;
        loop {
            for _ in 0..MESSAGES_PER_WRITE {
                let Some(next) = self.shared.update(|machine| machine.outbox.pop()) else { break };
                sender.feed(next.message).await?;
            }
            let is_due = probe_due <= Instant::now();
            if is_due {
                probe_due = Instant::now() + PROBE_INTERVAL;
            }
            if let Some(probe) = self.start_probe(is_due) {
                sender.feed(probe.into()).await?;
            }
            sender.flush().await?;
            tokio::select! {
                () = self.shared.until(|machine| machine.outbox.has_unsent()) => {}
                () = self.returned.notified() => {}
                () = sleep_until(probe_due) => {}
            }
            tokio::task::consume_budget().await;
        }
    }

    fn start_probe(&self, is_due: bool) -> Option<String> {
        let (written, confirmed) =
            self.shared.read(|machine| (machine.outbox.written(), machine.outbox.confirmed));
        let mut probe = self.probe.lock();
        if probe.pending.is_some() || (written == confirmed && !is_due && probe.has_ever_returned) {
            return None;
        }
        let draft = Draft::new("rejection").text("toPeer", &self.shared.options.public_key);
        probe.pending = Some((draft.id.clone(), written));
        Some(draft.finish())
    }
}

impl Server {
    pub(super) async fn open(&self, hello: Draft) -> Result<(WireSender, WireReceiver), Error> {
        let (mut sender, receiver) =
            self.dial.dial(&self.url).await.map_err(|error| Error::Unreachable(error.to_string()))?;
        sender.send(hello.finish().into()).await.map_err(|error| lost(&error.to_string()))?;
        Ok((sender, receiver))
    }
}

/// Only an [`Error::Unreachable`] is worth another attempt.
pub(super) async fn next_frame(receiver: &mut WireReceiver, limit: Duration) -> Result<Message, Error> {
    let next = timeout(limit, receiver.next()).await.map_err(|_| lost("it does not answer"))?;
    next.ok_or_else(|| lost("it hung up"))?.map_err(|close| match close.code() {
        DISPLACED => Error::Displaced,
        Close::POLICY if matches!(close.reason(), "slow_reader" | "hello_timeout") => lost(close.reason()),
        Close::POLICY | Close::TOO_BIG => Error::Refused(excerpt(close.reason())),
        code => lost(&format!("{code} {}", close.reason())),
    })
}

fn lost(cause: &str) -> Error {
    Error::Unreachable(format!("lost the server: {}", excerpt(cause.trim())))
}

const DISPLACED: u16 = 4001;
const MESSAGES_PER_WRITE: usize = 256;
const PROBE_INTERVAL: Duration = Duration::from_secs(20);
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);
