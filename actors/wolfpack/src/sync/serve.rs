//! Answers to a peer's requests.

use tokio::time::Instant;

use super::Link;
use crate::event::check_web_url;
use crate::limits::MAX_MESSAGE_BYTES;
use crate::shared::offload;
use crate::wire::{ClockReply, Dialect, Request, Response, SentTab};
use crate::{Error, PairingFlow, VectorClock};

impl Link {
    /// `None` closes the stream unanswered, because the request is of neither dialect.
    pub(crate) async fn serve(&self, message: Vec<u8>, pairing: &PairingFlow) -> Option<Vec<u8>> {
        if message.len() > MAX_MESSAGE_BYTES {
            let error = Error::TooLarge { what: "the message", limit: MAX_MESSAGE_BYTES };
            return Some(self.refuse(Dialect::guess(&message), &error));
        }
        let (dialect, request) = offload(move || Request::decode(&message)).await.ok()?;
        let Some(dialect) = dialect else {
            self.shared.dropped("malformed");
            return None;
        };
        match async { self.answer(request?, dialect, pairing).await }.await {
            Ok(response) => Some(response),
            Err(error) => Some(self.refuse(dialect, &error)),
        }
    }

    pub(crate) fn refuse(&self, dialect: Dialect, error: &Error) -> Vec<u8> {
        self.shared.dropped(error.reason());
        tracing::debug!(peer = %self.peer, reason = error.reason(), "refused a request");
        // The details of a storage failure name local files.
        let reason =
            if matches!(error, Error::Storage(_)) { "storage failed".into() } else { error.to_string() };
        Response::Error(reason).encode(dialect)
    }

    async fn answer(
        &self,
        request: Request,
        dialect: Dialect,
        pairing: &PairingFlow,
    ) -> Result<Vec<u8>, Error> {
        let response = match request {
            Request::GetClock => Response::Clock(ClockReply {
                clock: self.shared.store.head.borrow().frontier.clone(),
                device_id: self.shared.info.device_id.clone(),
                device_name: self.shared.info.device_name.clone(),
            }),
            Request::GetEvents(clock) => return self.send_page(clock, dialect).await,
            Request::PushEvents(events) => {
                let count = events.len() as u64;
                let (envelopes, _) = self.open(events).await?;
                self.store(envelopes).await?;
                Response::Ack(count)
            }
            Request::SendTab(tab) => {
                self.take_tab(tab).await?;
                Response::TabReceived
            }
            Request::JoinPairing(join) => {
                Response::PairingResult(pairing.request_from(join, Some(self.peer.clone())).await?)
            }
        };
        Ok(response.encode(dialect))
    }

    async fn send_page(&self, clock: VectorClock, dialect: Dialect) -> Result<Vec<u8>, Error> {
        let nothing = Response::Events(Vec::new()).encode(dialect);
        // The request does not name its sender, and may have overtaken our greeting.
        if self.pinned().is_none() && self.notes.lock().claimed.is_none() && self.greet().await.is_ok() {
            self.wake.notify_one();
        }
        let Some(partner) = self.partner() else {
            self.shared.dropped(Error::NotPaired.reason());
            return Ok(nothing);
        };
        let _turn = self.shared.turns.acquire().await.map_err(|_| Error::Stopped)?;
        let Some(page) = self.shared.store.run(move |transaction| transaction.page(&clock)).await? else {
            return Ok(nothing);
        };
        if !dialect.carries(page.json.len()) {
            return Err(Error::TooLarge {
                what: "the next event, in this dialect,",
                limit: MAX_MESSAGE_BYTES / 4,
            });
        }
        {
            let mut notes = self.notes.lock();
            notes.has.merge(&page.reaches);
            notes.pulled_at = Some(Instant::now());
        }
        let shared = self.shared.clone();
        offload(move || Ok(Response::Events(vec![shared.seal(&page, &partner)?]).encode(dialect))).await?
    }

    /// Nothing seals a `SendTab`, so the transport has to vouch for its sender.
    async fn take_tab(&self, mut tab: SentTab) -> Result<(), Error> {
        match self.pinned() {
            Some(partner) => tab.from_device = partner.pairing.device.device_id,
            None if self.shared.options.tab_senders.contains(&self.peer) => {}
            None => return Err(Error::NotPaired),
        }
        check_web_url(&tab.url)?;
        let now = self.shared.now();
        self.shared.store.run(move |transaction| transaction.deliver_tab(&tab, now)).await
    }
}
