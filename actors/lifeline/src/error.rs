//! How an operation that needs a store or a connection fails.

use waypost_runtime::store::StoreError;

use crate::Refusal;

/// Why an [`Endpoint`](crate::Endpoint) or a [`Client`](crate::Client) could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input was refused, here or by the relay.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The endpoint's store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A connection or a file failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The endpoint's actor is not running.
    #[error("the endpoint has stopped")]
    Stopped,
}

impl Error {
    /// The refusal, if the input was at fault.
    pub fn refusal(&self) -> Option<&Refusal> {
        if let Self::Refused(refusal) = self { Some(refusal) } else { None }
    }
}
