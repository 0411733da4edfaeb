//! Transfers. Each has an actor that works the disk, and a handle to watch and steer it.

mod assembly;
mod disk;
mod incoming;
mod outgoing;

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::watch;

pub(super) use self::assembly::Assembly;
pub use self::incoming::IncomingFile;
pub(super) use self::incoming::{Piece, receive};
pub use self::outgoing::OutgoingFile;
pub(super) use self::outgoing::send;
use super::Error;
use super::link::{Direction, Link};
use super::wire::{Control, TransferId};

/// A file on its way in or out. Dropping the handle does not stop it.
#[derive(Clone)]
pub struct Transfer {
    link: Arc<Link>,
    shared: Arc<Shared>,
}

/// How far a transfer has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes handed to the channel, or written to disk.
    pub bytes: u64,
    /// Whether either side has paused it.
    pub is_paused: bool,
}

impl Transfer {
    /// The file's base name, safe to print.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// The file's size in bytes.
    pub fn size(&self) -> u64 {
        self.shared.size
    }

    /// How far it has come.
    pub fn progress(&self) -> Progress {
        self.shared.state.borrow().progress
    }

    /// Holds the transfer until either side resumes it. Chunks that are on their way still arrive.
    pub fn pause(&self) {
        self.steer(Control::Pause, |state| state.progress.is_paused = true);
    }

    /// Goes on after a pause.
    pub fn resume(&self) {
        self.steer(Control::Resume, |state| state.progress.is_paused = false);
    }

    /// Gives the transfer up. The session goes on.
    pub fn cancel(&self) {
        self.steer(Control::Cancel, |state| state.stop = Some(Error::Cancelled));
    }

    /// Waits for the end, and returns the file's path on this side.
    ///
    /// A received file has then been verified and synced, or else removed. A sent file has been
    /// stored by a Waypost peer, or acknowledged by the network stack of any other, which may still
    /// object: see [`Session::finish`](super::Session::finish).
    pub async fn finished(&self) -> Result<PathBuf, Error> {
        self.shared.once(|state| state.outcome.clone()).await
    }

    fn steer(&self, control: Control, change: fn(&mut State)) {
        let Shared { id, direction, state, .. } = &*self.shared;
        state.send_modify(|state| {
            if state.stop.is_none() && state.outcome.is_none() {
                change(state);
                self.link.control(control, *id, *direction);
            }
        });
    }

    /// Starts the transfer's actor, which `work` makes.
    fn spawn<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = Result<PathBuf, Error>> + Send + 'static,
    {
        let (conclusion, work) = (Conclusion(self.shared.clone()), work(self.clone()));
        self.link.supervisor.spawn_once("transfer", async move {
            let conclusion = conclusion;
            conclusion.0.conclude(work.await);
        });
    }
}

pub(super) struct Shared {
    pub(super) id: Option<TransferId>,
    direction: Direction,
    name: String,
    size: u64,
    pub(super) state: watch::Sender<State>,
}

#[derive(Default)]
pub(super) struct State {
    progress: Progress,
    pub(super) is_accepted: bool,
    has_receipt: bool,
    /// Set when either side cancels.
    stop: Option<Error>,
    outcome: Option<Result<PathBuf, Error>>,
}

impl Shared {
    fn new(id: Option<TransferId>, direction: Direction, name: String, size: u64) -> Arc<Self> {
        Arc::new(Self { id, direction, name, size, state: watch::Sender::default() })
    }

    pub(super) fn handle_control(&self, control: Control) {
        self.state.send_modify(|state| match control {
            Control::Accept => state.is_accepted = true,
            Control::Receipt => state.has_receipt = true,
            Control::Pause | Control::Resume => state.progress.is_paused = control == Control::Pause,
            Control::Cancel => state.stop = state.stop.take().or(Some(Error::CancelledByPeer)),
        });
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.state.borrow().stop.is_some()
    }

    pub(super) async fn stopped(&self) -> Error {
        self.once(|state| state.stop.clone()).await
    }

    pub(super) fn has_succeeded(&self) -> bool {
        matches!(self.state.borrow().outcome, Some(Ok(_)))
    }

    /// Why the transfer failed, unless that was our own choice.
    pub(super) fn loss(&self) -> Option<Error> {
        self.state.borrow().outcome.clone()?.err().filter(|error| *error != Error::Cancelled)
    }

    fn conclude(&self, outcome: Result<PathBuf, Error>) {
        self.state.send_modify(|state| state.outcome = state.outcome.take().or(Some(outcome)));
    }

    fn advance(&self, bytes: usize) {
        self.state.send_if_modified(|state| {
            state.progress.bytes += bytes as u64;
            false
        });
    }

    async fn once<T>(&self, probe: impl Fn(&State) -> Option<T>) -> T {
        let mut changes = self.state.subscribe();
        loop {
            if let Some(found) = probe(&changes.borrow_and_update()) {
                return found;
            }
            let _ = changes.changed().await;
        }
    }
}

/// Gives a transfer an outcome even if its actor panics or is stopped.
struct Conclusion(Arc<Shared>);

impl Drop for Conclusion {
    fn drop(&mut self) {
        self.0.conclude(Err(Error::lost("the transfer's actor was stopped")));
    }
}
