//! What a command needs of its process: signals, and a runtime for its actors.
#![allow(dead_code, reason = "each protocol uses only some of it, and any may be compiled out")]

use std::io;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::signal::unix::{Signal, SignalKind, signal};
use waypost_runtime::Runtime;
use waypost_runtime::store::MemoryStore;

/// A runtime for a peer's actors, on the command's own thread.
pub(super) fn runtime() -> io::Result<Runtime> {
    Runtime::builder().workers(0).start(Arc::new(MemoryStore::default()))
}

/// Ends at the first SIGINT or SIGTERM, which from now on do not end the process by themselves.
pub(super) type Interruption = Shared<BoxFuture<'static, ()>>;

pub(super) fn interruption() -> io::Result<Interruption> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let first = async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    };
    Ok(first.boxed().shared())
}

/// With a handler, passing a file size limit fails the write instead of killing the process.
pub(super) fn survive_file_size_limit() -> io::Result<Signal> {
    signal(SignalKind::from_raw(SIGXFSZ))
}

const SIGXFSZ: i32 = 25;
