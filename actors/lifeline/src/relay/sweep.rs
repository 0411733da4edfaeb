//! Visits every mailbox: expires its messages, frees its log, and counts what is held.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;

use super::quota::{Amount, Ledger};
use super::records::{Op, Record};
use super::{Failure, Shared};
use crate::Address;

/// A full mailbox or relay brings the next sweep forward, but not closer to the last than this.
const LEAST_PAUSE: Duration = Duration::from_secs(60);

pub(super) async fn sweep_forever(relay: Arc<Shared>) -> Result<(), Failure> {
    let interval = relay.settings.sweep_interval;
    loop {
        let started = tokio::time::Instant::now();
        if let Err(error) = sweep(&relay).await {
            tracing::warn!(%error, "could not list the Lifeline mailboxes");
        }
        // One full mailbox must not keep a large relay sweeping all the time.
        let pause = LEAST_PAUSE.max(started.elapsed() * 10).min(interval);
        tokio::time::sleep(pause).await;
        let _ = tokio::time::timeout(interval - pause, relay.short_of_room.notified()).await;
    }
}

/// Mailboxes are visited one at a time, which leaves the workers to the connections.
async fn sweep(relay: &Shared) -> Result<(), Failure> {
    relay.with_ledger(Ledger::start_sweep);
    let mut mailboxes = pin!(relay.mailboxes());
    while let Some(address) = mailboxes.try_next().await? {
        if let Err(error) = tidy(relay, &address).await {
            tracing::warn!(%error, "could not sweep a Lifeline mailbox");
        }
    }
    relay.with_ledger(Ledger::finish_sweep);
    Ok(())
}

/// One message that nobody collects would pin the whole log behind it, so it is moved to the end.
async fn tidy(relay: &Shared, address: &Address) -> Result<(), Failure> {
    let mut answer = relay.ask(address, Record::new(Op::Tidy)).await?;
    let mut movable = answer.messages as usize;
    loop {
        relay.account(address, &answer, Amount::default());
        let stuck: Vec<_> = answer.items().take(movable).collect();
        if stuck.is_empty() {
            return Ok(());
        }
        movable -= stuck.len();
        let mut rest = &stuck[..];
        while !rest.is_empty() {
            let read = relay.read_some(address, &mut rest).await?;
            let rewrite =
                |(item, body)| relay.ask(address, Record::new(Op::Move).with_items([item]).with_body(body));
            futures::future::try_join_all(read.into_iter().map(rewrite).collect::<Vec<_>>()).await?;
        }
        answer = relay.ask(address, Record::new(Op::Tidy)).await?;
    }
}
