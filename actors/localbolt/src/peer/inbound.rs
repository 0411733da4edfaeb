//! Routing the other side's messages to the transfers that they belong to.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::link::{Direction, Link};
use super::transfer::{self, Assembly, Piece, Shared};
use super::wire::{self, Chunk, Control, Inner, Manifest, TransferId};
use super::{Error, ErrorCode, IncomingFile};

pub(super) struct Inbound {
    link: Arc<Link>,
    arrivals: mpsc::Sender<IncomingFile>,
    /// One file at most, and in legacy mode one more without an id, which cannot touch the first.
    arriving: HashMap<Option<TransferId>, Arrival>,
}

struct Arrival {
    assembly: Assembly,
    shared: Arc<Shared>,
    mailbox: mpsc::Sender<Piece>,
}

impl Inbound {
    pub(super) fn new(link: Arc<Link>, arrivals: mpsc::Sender<IncomingFile>) -> Self {
        Self { link, arrivals, arriving: HashMap::new() }
    }

    /// It waits while the disk is behind, which slows the sender. An error ends the session.
    pub(super) async fn handle(&mut self, message: Inner) -> Result<(), Error> {
        self.arriving.retain(|_, arrival| !arrival.shared.is_stopped());
        match message {
            Inner::Offer(manifest) if self.has_seen(manifest.id) => {}
            Inner::Offer(manifest) => self.begin(manifest).await?,
            Inner::Chunk(chunk) => self.handle_chunk(chunk).await?,
            Inner::Finish(id) => self.complete(Some(id)).await?,
            Inner::Control(control, id) => self.handle_control(control, id),
            Inner::Ping => drop(self.link.send_frame(wire::PONG.into())),
            Inner::Ignored => {}
        }
        Ok(())
    }

    fn has_seen(&self, id: Option<TransferId>) -> bool {
        id.is_some_and(|id| self.link.ledger.lock().seen.contains_key(&id))
    }

    async fn begin(&mut self, manifest: Manifest) -> Result<(), Error> {
        let (id, link) = (manifest.id, &self.link);
        if self.arriving.keys().any(|other| other.is_some() == id.is_some()) {
            return Err(ErrorCode::LimitExceeded.because("a second file began before the first had ended"));
        }
        let assembly = Assembly::new(manifest.clone(), &link.options, link.codec.agreed.has_hash)?;
        match id {
            Some(id) => link.ledger.lock().remember(id, Direction::Incoming)?,
            None => tracing::warn!("[REPLAY_UNGUARDED] a file came without a transferId"),
        }
        let (file, shared, mailbox) = transfer::receive(link, &manifest);
        tokio::select! {
            _ = self.arrivals.send(file) => {}
            _ = shared.stopped() => {}
        }
        self.arriving.insert(id, Arrival { assembly, shared, mailbox });
        Ok(())
    }

    async fn handle_chunk(&mut self, chunk: Chunk) -> Result<(), Error> {
        let (id, is_core) = (chunk.id, self.link.is_core());
        let unaccepted = || ErrorCode::InvalidState.because("a chunk came before its file was accepted");
        if !self.arriving.contains_key(&id) {
            // Without an id, only its index tells a new file from the rest of a cancelled one.
            if self.has_seen(id) || (id.is_none() && chunk.index != 0) {
                return Ok(());
            }
            self.begin(chunk.manifest.clone().ok_or_else(unaccepted)?).await?;
        }
        let Some(arrival) = self.arriving.get_mut(&id) else { return Ok(()) };
        if is_core && !arrival.shared.state.borrow().is_accepted {
            return Err(unaccepted());
        }
        for bytes in arrival.assembly.handle_chunk(chunk)? {
            let _ = arrival.mailbox.send(Piece::Bytes(bytes)).await;
        }
        if !is_core && arrival.assembly.is_whole() {
            self.complete(id).await?;
        }
        Ok(())
    }

    async fn complete(&mut self, id: Option<TransferId>) -> Result<(), Error> {
        match self.arriving.remove(&id) {
            Some(arrival) => drop(arrival.mailbox.send(Piece::End(arrival.assembly.finish()?)).await),
            None if self.has_seen(id) => {}
            None => return Err(ErrorCode::InvalidState.because("a file was finished that was never offered")),
        }
        Ok(())
    }

    fn handle_control(&mut self, control: Control, id: Option<TransferId>) {
        let mut ledger = self.link.ledger.lock();
        let is_ours = id.is_some_and(|id| ledger.seen.get(&id) == Some(&Direction::Outgoing));
        let outgoing = ledger.outgoing.clone().filter(|outgoing| id.is_none() || outgoing.id == id);
        if control == Control::Cancel && is_ours && outgoing.as_ref().is_none_or(|sent| sent.has_succeeded())
        {
            ledger.is_cancelled_late = true;
        }
        let is_for_sender = matches!(control, Control::Accept | Control::Receipt);
        let incoming = self.arriving.get(&id).filter(|_| !is_for_sender).map(|arrival| &arrival.shared);
        incoming.into_iter().chain(&outgoing).for_each(|transfer| transfer.handle_control(control));
    }
}
