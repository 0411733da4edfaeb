//! Fetching missed ops, and the gossip that reveals them.

use std::convert::Infallible;

use tokio::time::{sleep, timeout};

use super::machine::{Machine, Shared};
use super::{CatchUp, Error, Event, Snapshot, State};

/// What there is to catch up from, besides peers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Log {
    /// A mesh has none.
    Absent,
    /// A relay's, for when no peer gives a snapshot.
    Fallback,
    /// A relay's, after a reconnection. The peers may have been cut off with us and lack the same ops.
    Required,
}

/// Runs the catch-ups that the machine wants, one at a time, and the rounds of gossip.
pub(super) async fn keep_up(shared: &Shared, mut log: Log) -> Infallible {
    let catching_up = async {
        loop {
            let is_ready = |machine: &Machine| machine.state == State::Connected && machine.wants_input();
            let first = shared.take(|machine| is_ready(machine).then(|| machine.wanted.pop_front())?).await;
            let outcome = catch_up(shared, first, log).await;
            if outcome.is_ok() && log == Log::Required {
                log = Log::Fallback;
            }
            shared.update(|machine| machine.emit(Event::CaughtUp(outcome), 0));
        }
    };
    let gossiping = async {
        loop {
            sleep(shared.options.gossip_interval).await;
            shared.take(|machine| (machine.state == State::Connected).then(|| machine.gossip())).await;
        }
    };
    tokio::select! {
        never = catching_up => never,
        never = gossiping => never,
    }
}

async fn catch_up(shared: &Shared, first: Option<String>, log: Log) -> Result<(), Error> {
    let mut peers = shared.read(Machine::peers);
    peers.sort_by_key(|peer| Some(&peer.public_key) != first.as_ref());
    let wants_snapshot = log == Log::Absent || shared.options.catch_up != CatchUp::Replay;
    let mut outcome = None;
    for peer in peers.iter().take(if wants_snapshot { SNAPSHOT_ATTEMPTS } else { 0 }) {
        let fetched = request_snapshot(shared, &peer.public_key, None).await.map(|snapshot| {
            let bytes =
                snapshot.tail.iter().map(|op| op.as_str().len()).sum::<usize>() + snapshot.state.len();
            shared.update(|machine| machine.emit(Event::Snapshot(snapshot), bytes));
        });
        if outcome.insert(fetched).is_ok() {
            break;
        }
    }
    match (log, outcome) {
        (Log::Absent, outcome) => outcome.unwrap_or(Ok(())),
        (Log::Fallback, Some(Ok(()))) => Ok(()),
        _ => replay(shared).await,
    }
}

pub(super) async fn request_snapshot(
    shared: &Shared,
    from: &str,
    at_hlc: Option<u64>,
) -> Result<Snapshot, Error> {
    let reply = shared.update(|machine| machine.request_snapshot(from, at_hlc));
    match timeout(shared.options.reply_timeout, reply).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err(Error::NoSnapshot("peer-gone".into())),
        Err(_) => Err(Error::NoSnapshot("timeout".into())),
    }
}

async fn replay(shared: &Shared) -> Result<(), Error> {
    // The request may wait behind our own ops, so their confirmation is progress too.
    let progress =
        |machine: &Machine| (machine.replay.as_ref().map(|replay| replay.received), machine.outbox.confirmed);
    shared.update(Machine::request_replay);
    loop {
        let before = shared.read(progress);
        let ending = shared.take(|machine| machine.replay.as_ref()?.outcome.clone());
        if let Ok(outcome) = timeout(shared.options.reply_timeout, ending).await {
            return outcome;
        }
        // A caller that is slow to take the ops is no fault of the relay's.
        if shared.read(|machine| progress(machine) == before && machine.wants_input()) {
            return Err(Error::IncompleteReplay);
        }
    }
}

const SNAPSHOT_ATTEMPTS: usize = 3;
