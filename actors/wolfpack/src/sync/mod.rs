//! Exchanging events with one peer.
//!
//! A [`Link`] is what is known about a connected peer. `peer` is the actor that asks; `serve` answers.

pub(crate) mod peer;
mod serve;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::crypto::PublicKey;
use crate::error::brief;
use crate::limits::{JOIN_TIMEOUT, REQUEST_TIMEOUT, check_device_id};
use crate::shared::{Shared, offload};
use crate::store::Partner;
use crate::wire::{Dialect, EncryptedEvent, Request, Response};
use crate::{Envelope, Error, PeerId, VectorClock};

pub(crate) struct Link {
    shared: Arc<Shared>,
    peer: PeerId,
    notes: Mutex<Notes>,
    /// Asks the peer's actor for a full round.
    pub(crate) wake: Notify,
}

#[derive(Default)]
struct Notes {
    /// The dialect in which the peer last answered.
    dialect: Option<Dialect>,
    /// The device id in its `Clock`. Anybody can claim one, and gets only ciphertext for it.
    claimed: Option<String>,
    /// The sender of the last events from it that opened.
    sealed_by: Option<PublicKey>,
    /// Whether any event from it was new. An impostor can only send back what we sealed ourselves.
    brought_news: bool,
    /// What it needs no push for: its frontier, and whatever has passed between us since.
    has: VectorClock,
    /// When it last fetched a page.
    pulled_at: Option<Instant>,
}

impl Link {
    pub(crate) fn new(shared: Arc<Shared>, peer: PeerId) -> Self {
        Self { shared, peer, notes: Mutex::default(), wake: Notify::new() }
    }

    /// The paired device that the peer is, or says it is.
    fn partner(&self) -> Option<Partner> {
        let claimed = self.notes.lock().claimed.clone();
        self.pinned()
            .or_else(|| self.shared.partner(|pairing| Some(&pairing.device.device_id) == claimed.as_ref()))
    }

    /// The paired device that the transport vouches for.
    fn pinned(&self) -> Option<Partner> {
        self.shared.partner(|pairing| pairing.peer.as_ref() == Some(&self.peer))
    }

    /// The key of the paired device, if there is more to it than the peer's word.
    pub(crate) fn proven_key(&self) -> Option<PublicKey> {
        self.pinned().map(|partner| partner.pairing.device.public_key).or_else(|| {
            let notes = self.notes.lock();
            notes.sealed_by.filter(|_| notes.brought_news)
        })
    }

    /// Asks who the peer is, and returns its frontier.
    async fn greet(&self) -> Result<VectorClock, Error> {
        let Response::Clock(reply) = self.ask(Request::GetClock).await? else { return Err(wrong_answer()) };
        check_device_id(&reply.device_id)?;
        self.notes.lock().claimed = Some(reply.device_id);
        Ok(reply.clock)
    }

    fn dialect(&self) -> Dialect {
        self.notes.lock().dialect.unwrap_or(Dialect::Reference)
    }

    /// Asks in the peer's dialect, and once in the other if that is not understood.
    pub(crate) async fn ask(&self, request: Request) -> Result<Response, Error> {
        let (request, first) = (Arc::new(request), self.dialect());
        for dialect in [first, first.other()] {
            if let Some(answer) = self.ask_in(dialect, request.clone()).await.transpose() {
                if answer.is_ok() {
                    self.notes.lock().dialect = Some(dialect);
                }
                return answer;
            }
        }
        Err(unanswered())
    }

    /// `None` means that the peer closed the stream, or complained in the other dialect.
    async fn ask_in(&self, dialect: Dialect, request: Arc<Request>) -> Result<Option<Response>, Error> {
        let timeout =
            if matches!(*request, Request::JoinPairing(_)) { JOIN_TIMEOUT } else { REQUEST_TIMEOUT };
        let message = offload(move || request.encode(dialect)).await?;
        let answer = self.shared.transport.request(&self.peer, message, timeout).await?;
        if answer.is_empty() {
            return Ok(None);
        }
        let answered_in = Dialect::guess(&answer);
        match offload(move || Response::decode(&answer)).await?? {
            Response::Error(_) if answered_in != dialect => Ok(None),
            Response::Error(reason) => Err(Error::Refused(brief(reason))),
            response => Ok(Some(response)),
        }
    }

    /// Opens all of `events` or none. Also returns the highest counter of each device among them.
    async fn open(&self, events: Vec<EncryptedEvent>) -> Result<(Vec<Envelope>, VectorClock), Error> {
        let sender = events.last().map(|event| event.sealed.sender());
        let shared = self.shared.clone();
        let open_all = move || {
            events.iter().map(|event| shared.open_sealed(&event.sealed)).collect::<Result<Vec<_>, _>>()
        };
        let envelopes: Vec<_> = offload(open_all).await??.into_iter().flatten().collect();
        let mut reaches = VectorClock::default();
        envelopes.iter().for_each(|envelope| reaches.raise(envelope.device(), envelope.counter()));
        // Noted before the commit, which wakes the actor that would otherwise push these events back.
        let mut notes = self.notes.lock();
        notes.has.merge(&reaches);
        notes.sealed_by = sender.or(notes.sealed_by);
        Ok((envelopes, reaches))
    }

    async fn store(&self, envelopes: Vec<Envelope>) -> Result<(), Error> {
        if !envelopes.is_empty() {
            let new = self.shared.store.run(move |transaction| transaction.ingest(&envelopes)).await?;
            self.shared.received.add(new as u64);
            self.notes.lock().brought_news |= new > 0;
        }
        Ok(())
    }
}

pub(crate) fn wrong_answer() -> Error {
    Error::malformed("the response does not fit the request")
}

fn unanswered() -> Error {
    Error::Unreachable("it closed the stream in both dialects".into())
}
