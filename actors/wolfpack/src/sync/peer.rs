//! The actor for one connected peer.
//!
//! A round asks for the peer's frontier, fetches what it has and pushes what it lacks. The first round is
//! the initial sync, and later ones repair whatever was lost. Between rounds, new events are pushed as they
//! are stored. The store is the only queue: a slow peer costs no memory, and simply gets fuller pages.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use waypost_runtime::Backoff;

use super::{Link, unanswered, wrong_answer};
use crate::shared::offload;
use crate::wire::{Dialect, Request, Response};
use crate::{Envelope, Error, VectorClock};

/// Runs until the peer disconnects, which stops it.
pub(crate) async fn run(link: Arc<Link>) {
    let interval = link.shared.options.repair_interval;
    let mut backoff = Backoff::new(FIRST_RETRY, interval);
    let mut greetings_left = GREETINGS_FOR_A_STRANGER;
    loop {
        let outcome = round_then_push(&link, interval, &mut backoff).await;
        if let Err(error) = &outcome {
            link.shared.dropped(error.reason());
            tracing::debug!(peer = %link.peer, %error, "a sync round failed");
        }
        let is_stranger = link.partner().is_none();
        greetings_left =
            if is_stranger { greetings_left.saturating_sub(1) } else { GREETINGS_FOR_A_STRANGER };
        tokio::select! {
            () = link.wake.notified() => {}
            () = until_paired(&link), if is_stranger => {}
            () = backoff.wait(), if outcome.is_err() && greetings_left > 0 => {}
            () = async {}, if outcome.is_ok() && !is_stranger => {}
        }
    }
}

/// One round, then pushes until the next is due. A stranger is only greeted, so its connection can idle out.
async fn round_then_push(link: &Link, interval: Duration, backoff: &mut Backoff) -> Result<(), Error> {
    let frontier = link.greet().await?;
    if link.partner().is_none() {
        return Ok(());
    }
    link.notes.lock().has = frontier;
    let mut head = link.shared.store.head.clone();
    head.mark_unchanged();
    // A peer whose events are refused is still sent ours.
    pull(link).await.and(push(link).await)?;
    backoff.reset();
    let next_round = Instant::now() + interval;
    loop {
        tokio::select! {
            biased;
            () = sleep_until(next_round) => return Ok(()),
            () = link.wake.notified() => return Ok(()),
            changed = head.changed() => changed.map_err(|_| Error::Stopped)?,
        }
        push(link).await?;
    }
}

async fn until_paired(link: &Link) {
    let mut head = link.shared.store.head.clone();
    while link.partner().is_none() {
        if head.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

/// Fetches each page while the one before is being stored.
///
/// The cursor runs ahead of the frontier, so a gap that nobody can fill does not stall the paging.
async fn pull(link: &Link) -> Result<(), Error> {
    let (mut cursor, mut unstored) = (VectorClock::default(), Vec::new());
    loop {
        cursor.merge(&link.shared.store.head.borrow().frontier);
        let (stored, fetched) = tokio::join!(link.store(unstored), fetch(link, &cursor));
        let (envelopes, reaches) = stored.and(fetched)?;
        if !reaches.exceeds(&cursor) {
            return link.store(envelopes).await;
        }
        cursor.merge(&reaches);
        unstored = envelopes;
    }
}

async fn fetch(link: &Link, cursor: &VectorClock) -> Result<(Vec<Envelope>, VectorClock), Error> {
    let request = || Request::GetEvents(cursor.clone());
    let response = match link.ask(request()).await {
        // The next event may be too large for this dialect.
        Err(refusal @ Error::Refused(_)) if link.dialect() == Dialect::Reference => {
            link.ask_in(Dialect::Spec, request().into()).await?.ok_or(refusal)?
        }
        response => response?,
    };
    let Response::Events(events) = response else { return Err(wrong_answer()) };
    link.open(events).await
}

async fn push(link: &Link) -> Result<(), Error> {
    loop {
        let (has, pulled_at) = {
            let notes = link.notes.lock();
            (notes.has.clone(), notes.pulled_at)
        };
        if !link.shared.store.head.borrow().highest.exceeds(&has) {
            return Ok(());
        }
        // While the peer is fetching pages itself, pushing would send each of them twice.
        if let Some(quiet) = pulled_at.map(|at| at + PULL_PAUSE).filter(|quiet| *quiet > Instant::now()) {
            sleep_until(quiet).await;
            continue;
        }
        let Some(page) = link.shared.store.run(move |transaction| transaction.page(&has)).await? else {
            return Ok(());
        };
        let Some(partner) = link.partner() else { return Ok(()) };
        let (shared, reaches, len) = (link.shared.clone(), page.reaches.clone(), page.json.len());
        let request = Request::PushEvents(vec![offload(move || shared.seal(&page, &partner)).await??]);
        let response = match Dialect::Reference.carries(len) {
            true => link.ask(request).await?,
            false => link.ask_in(Dialect::Spec, request.into()).await?.ok_or_else(unanswered)?,
        };
        let Response::Ack(_) = response else { return Err(wrong_answer()) };
        link.notes.lock().has.merge(&reaches);
    }
}

const FIRST_RETRY: Duration = Duration::from_millis(250);
const PULL_PAUSE: Duration = Duration::from_millis(500);
const GREETINGS_FOR_A_STRANGER: u8 = 3;
