//! Carrying mail between an [`Endpoint`] and a relay.

use std::collections::HashSet;
use std::time::Duration;

use futures::FutureExt;
use tokio::time::timeout;

use crate::client::in_time;
use crate::{
    Address, BoxKey, Client, Endpoint, Error, Event, GroupId, Identity, Message, Queued, Reason, Received,
    Refusal,
};

/// The most messages opened with one write to disk.
const BATCH_MESSAGES: usize = 256;
const BATCH_BYTES: usize = 8 << 20;
const PING_AFTER: Duration = Duration::from_secs(60);

impl Client {
    /// Sends `endpoint`'s outbox in order, and returns the messages that the relay refused.
    ///
    /// One that is refused for a [temporary](Refusal::is_temporary) reason stays in the outbox.
    pub async fn send_outbox(&mut self, endpoint: &Endpoint) -> Result<Vec<(Queued, Refusal)>, Error> {
        let (mut done, mut refused) = (Vec::new(), Vec::new());
        for queued in endpoint.outbox().await? {
            let refusal = match self.send(&queued.message).await {
                Ok(_) => None,
                Err(Error::Refused(refusal)) => Some(refusal),
                // Sending those again later does no harm, as the relay knows duplicates.
                Err(failure) => return Err(failure),
            };
            done.extend(
                refusal.as_ref().is_none_or(|refusal| !refusal.is_temporary()).then_some(queued.number),
            );
            refused.extend(refusal.map(|refusal| (queued, refusal)));
        }
        endpoint.dequeue(done).await?;
        Ok(refused)
    }
}

/// Fetches an identity's direct and group messages from a relay.
///
/// Call [`wait`](Self::wait) and [`deliver`](Self::deliver) in turn, until [`is_caught_up`](Self::is_caught_up)
/// or for ever. The endpoint is needed only to deliver, so its store can be closed while waiting.
pub struct Courier {
    client: Client,
    recipient: BoxKey,
    batch: Vec<Message>,
    /// Requests for a mailbox's backlog whose end has not come.
    catching_up: usize,
    followed: HashSet<GroupId>,
    /// Groups with news since they were followed, which may have made skipped messages readable.
    changed: HashSet<GroupId>,
    /// Groups with a message that came too early, and is still with the relay.
    stalled: HashSet<GroupId>,
    /// An envelope came before the roster that it depends on, and is still with the relay.
    has_early_envelope: bool,
}

impl Courier {
    /// Proves the identity's key and asks for its mailbox.
    pub async fn start(mut client: Client, identity: &Identity) -> Result<Self, Error> {
        client.collect(identity).await?;
        let (batch, followed, changed, stalled) = Default::default();
        Ok(Self {
            client,
            recipient: identity.box_key(),
            batch,
            catching_up: 1,
            followed,
            changed,
            stalled,
            has_early_envelope: false,
        })
    }

    /// The connection, for sending.
    pub fn client(&mut self) -> &mut Client {
        &mut self.client
    }

    /// After [`deliver`](Self::deliver): whether all that the relay held has been dealt with.
    pub fn is_caught_up(&self) -> bool {
        self.catching_up == 0
    }

    /// Waits until there is something to deliver. It fails within two minutes of the relay falling silent.
    pub async fn wait(&mut self) -> Result<(), Error> {
        let mut bytes = 0;
        let mut has_news = !self.batch.is_empty();
        while self.batch.len() < BATCH_MESSAGES && bytes < BATCH_BYTES {
            let event = match (self.catching_up, has_news) {
                (1.., _) => in_time(self.client.next()).await,
                (0, false) => match timeout(PING_AFTER, self.client.next()).await {
                    Ok(event) => event,
                    Err(_) => {
                        self.client.ping(self.recipient).await?;
                        continue;
                    }
                },
                (0, true) => match self.client.next().now_or_never() {
                    Some(event) => event,
                    None => break,
                },
            };
            match event? {
                Event::Message(message) => {
                    bytes += message.as_json().len();
                    self.batch.push(message);
                }
                Event::CaughtUp(_) => self.catching_up = self.catching_up.saturating_sub(1),
                _ => continue,
            }
            has_news = true;
        }
        Ok(())
    }

    /// Opens what has arrived, then acknowledges it and follows the endpoint's groups.
    ///
    /// Each outcome goes to `show` once it is stored and before the relay is told. Messages opened
    /// before are not shown again. One that may open later stays with the relay.
    pub async fn deliver(
        &mut self,
        endpoint: &Endpoint,
        mut show: impl FnMut(&Message, Result<&Received, &Refusal>) + Send,
    ) -> Result<(), Error> {
        let (batch, us) = (std::mem::take(&mut self.batch), self.recipient);
        let (mut finished, mut stalled, mut has_new_roster) = (Vec::new(), HashSet::new(), false);
        for (message, outcome) in batch.iter().zip(endpoint.open_all(batch.clone()).await?) {
            let refusal = outcome.as_ref().err();
            let (reason, may_open_later) =
                (refusal.map(Refusal::reason), refusal.is_some_and(Refusal::is_temporary));
            let is_direct = message.address() == Address::Person(us);
            let is_old = reason == Some(Reason::Replay)
                || (reason == Some(Reason::VersionMismatch) && !may_open_later);
            if !is_old {
                show(message, outcome.as_ref());
            }
            // An ack is for good, and would also stop a copy whose `exp` nobody has shortened.
            if is_direct && !may_open_later && reason != Some(Reason::Expired) {
                finished.push(message.hold_key());
            }
            self.has_early_envelope |=
                is_direct && matches!(reason, Some(Reason::UnknownGroup | Reason::NotMember));
            match message.address() {
                Address::Group(id) if refusal.is_none() && self.stalled.remove(&id) => {
                    self.changed.insert(id);
                }
                Address::Group(id) if may_open_later && reason == Some(Reason::VersionMismatch) => {
                    stalled.insert(id);
                }
                _ => {}
            }
            if let Some(update) = outcome.ok().and_then(|received| received.group_update) {
                has_new_roster |= update.rotated;
                self.changed.insert(update.group.id);
            }
        }
        self.stalled.extend(stalled);
        self.client.ack(us, &finished).await?;
        if has_new_roster && std::mem::take(&mut self.has_early_envelope) {
            self.client.collect(endpoint.identity()).await?;
            self.catching_up += 1;
        }
        // Sender keys come by direct message, so groups wait until those are through.
        if self.is_caught_up() {
            self.follow_groups(endpoint).await?;
        }
        Ok(())
    }

    async fn follow_groups(&mut self, endpoint: &Endpoint) -> Result<(), Error> {
        for mut group in endpoint.groups().await? {
            if self.followed.insert(group.id) | self.changed.remove(&group.id) {
                group.versions.insert(endpoint.identity().sign_key(), crate::json::MAX_INTEGER);
                self.client.follow(group.id, group.versions).await?;
                self.catching_up += 1;
            }
        }
        Ok(())
    }
}
