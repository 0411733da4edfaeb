//! What the commands of both WebRTC peers share.

use std::fmt::Display;
use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::signal::unix::{SignalKind, signal};
use waypost_runtime::Runtime;
use waypost_runtime::store::MemoryStore;
use waypost_webrtc::WebRtcSettings;

#[derive(Default, clap::Args)]
pub(in crate::cli) struct WebRtcFlags {
    /// A local address for direct connections; may be repeated [default: those of every interface]
    #[arg(long, env = "WAYPOST_WEBRTC_BIND", value_delimiter = ',', value_name = "IP")]
    bind: Vec<IpAddr>,
    /// How long a connected peer may be silent before it counts as gone [default: 15s]
    #[arg(long, value_parser = humantime::parse_duration, value_name = "DURATION")]
    peer_timeout: Option<Duration>,
}

impl WebRtcFlags {
    pub(in crate::cli) fn settings(&self) -> WebRtcSettings {
        let mut settings = WebRtcSettings::default();
        settings.addresses.clone_from(&self.bind);
        settings.silence_timeout = self.peer_timeout.unwrap_or(settings.silence_timeout);
        settings
    }
}

/// A runtime for a peer's actors, on the command's own thread.
pub(in crate::cli) fn runtime() -> std::io::Result<Runtime> {
    Runtime::builder().workers(0).start(Arc::new(MemoryStore::default()))
}

/// Ends at the first SIGINT or SIGTERM, which from now on do not end the process by themselves.
pub(in crate::cli) type Interruption = Shared<BoxFuture<'static, ()>>;

pub(in crate::cli) fn interruption() -> std::io::Result<Interruption> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    }
    .boxed()
    .shared())
}

/// Like `eprintln!`, but a reader that has gone is no reason to panic.
pub(in crate::cli) fn note(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}
