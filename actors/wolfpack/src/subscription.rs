//! Following a device's state.

use std::sync::Arc;

use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use crate::Change;

/// The changes to a device's state, in order, each reported once it is on disk.
///
/// An event that loses to a later one, or writes what is already there, is not a change.
#[derive(Debug)]
pub struct Subscription {
    commits: Receiver<Arc<[Change]>>,
    current: Arc<[Change]>,
    taken: usize,
}

/// Why a [`Subscription`] has no change to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Interrupted {
    /// The subscriber fell 1,024 commits behind and missed some. Read the state again and carry on.
    #[error("the subscriber fell behind and missed changes")]
    Lagged,
    /// The device has stopped.
    #[error("the device has stopped")]
    Stopped,
}

impl Subscription {
    pub(crate) fn new(commits: Receiver<Arc<[Change]>>) -> Self {
        Self { commits, current: Arc::default(), taken: 0 }
    }

    /// Waits for the next change. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Change, Interrupted> {
        while self.taken == self.current.len() {
            self.current = self.commits.recv().await.map_err(|error| match error {
                RecvError::Lagged(_) => Interrupted::Lagged,
                RecvError::Closed => Interrupted::Stopped,
            })?;
            self.taken = 0;
        }
        self.taken += 1;
        Ok(self.current[self.taken - 1].clone())
    }
}
