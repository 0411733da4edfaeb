//! The actor of a file that is coming in.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use waypost_runtime::Bytes;

use super::disk::{PartialFile, safe_name};
use super::{Shared, Transfer};
use crate::peer::link::{Direction, Link};
use crate::peer::wire::{Control, FileHash, Manifest};
use crate::peer::{Error, ErrorCode, blocking};

/// A file that the other side has begun to send. Dropping it refuses the file.
pub struct IncomingFile {
    transfer: Transfer,
    destination: oneshot::Sender<PathBuf>,
}

impl IncomingFile {
    /// The name that it will get unless that is taken: a base name, safe to print.
    pub fn name(&self) -> &str {
        self.transfer.name()
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.transfer.size()
    }

    /// Streams it into `directory`, where it appears only once it is whole and verified.
    pub fn save_into(self, directory: impl Into<PathBuf>) -> Transfer {
        let _ = self.destination.send(directory.into());
        self.transfer
    }
}

/// What the session passes on, once it has passed the guards.
pub(in crate::peer) enum Piece {
    Bytes(Bytes),
    End(Option<FileHash>),
}

pub(in crate::peer) fn receive(
    link: &Arc<Link>,
    file: &Manifest,
) -> (IncomingFile, Arc<Shared>, mpsc::Sender<Piece>) {
    let shared = Shared::new(file.id, Direction::Incoming, safe_name(&file.name), file.size);
    let transfer = Transfer { link: link.clone(), shared: shared.clone() };
    let ((destination, chosen), (mailbox, pieces)) = (oneshot::channel(), mpsc::channel(MAILBOX_LENGTH));
    transfer.spawn(|transfer| async move {
        let outcome = run(&transfer, chosen, pieces).await;
        if let Err(error @ Error::Local(..)) = &outcome {
            transfer.link.end(error.clone());
        }
        outcome
    });
    (IncomingFile { transfer, destination }, shared, mailbox)
}

async fn run(
    transfer: &Transfer,
    chosen: oneshot::Receiver<PathBuf>,
    mut pieces: mpsc::Receiver<Piece>,
) -> Result<PathBuf, Error> {
    let Transfer { link, shared } = transfer;
    let Ok(Ok(directory)) = timeout(CONSENT_TIMEOUT, chosen).await else {
        transfer.cancel();
        return Err(shared.stopped().await);
    };
    let failed = |error: io::Error| {
        ErrorCode::TransferFailed.because(format!("cannot store {}: {error}", shared.name))
    };
    let mut file = blocking(|| PartialFile::create(directory)).await.map_err(failed)?;
    shared.handle_control(Control::Accept);
    if link.is_core() {
        link.control(Control::Accept, shared.id, Direction::Incoming);
    }
    let expected = loop {
        let (mut chunks, mut end) = (Vec::new(), None);
        for piece in next_pieces(transfer, &mut pieces).await? {
            match piece {
                Piece::Bytes(bytes) => chunks.push(bytes),
                Piece::End(hash) => end = Some(hash),
            }
        }
        let length = chunks.iter().map(Bytes::len).sum();
        file = blocking(move || file.append(&chunks).map(|()| file)).await.map_err(failed)?;
        shared.advance(length);
        if let Some(expected) = end {
            break expected;
        }
    };
    if expected.is_some_and(|expected| expected != file.hash()) {
        let detail = format!("{} does not have the SHA-256 hash that its sender stated", shared.name);
        return Err(ErrorCode::IntegrityFailed.because(detail));
    }
    let name = shared.name.clone();
    let path = blocking(move || file.publish(&name)).await.map_err(failed)?;
    if link.codec.agreed.has_receipts {
        link.control(Control::Receipt, shared.id, Direction::Incoming);
    }
    Ok(path)
}

/// All that is waiting, so that a slow disk gets larger writes.
async fn next_pieces(transfer: &Transfer, pieces: &mut mpsc::Receiver<Piece>) -> Result<Vec<Piece>, Error> {
    let (Transfer { link, shared }, mut batch) = (transfer, Vec::new());
    let (limit, mut changes) = (link.options.stall_timeout, shared.state.subscribe());
    loop {
        if let Some(stop) = changes.borrow_and_update().stop.clone() {
            return Err(stop);
        }
        // A pause or a resume starts the wait afresh.
        tokio::select! {
            biased;
            _ = changes.changed() => {}
            count = pieces.recv_many(&mut batch, MAILBOX_LENGTH) => match count {
                0 if shared.is_stopped() => {}
                0 => return Err(link.interruption().await),
                _ => return Ok(batch),
            },
            () = tokio::time::sleep(limit), if !transfer.progress().is_paused => {
                return Err(ErrorCode::TransferFailed.because(format!("nothing of {} came for {limit:?}", shared.name)));
            }
        }
    }
}

const MAILBOX_LENGTH: usize = 32;
const CONSENT_TIMEOUT: Duration = Duration::from_secs(300);
