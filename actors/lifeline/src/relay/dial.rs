//! Connections that start here: links to other relays, and clients inside the process.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{SinkExt, StreamExt};
use tokio::time::{Instant, timeout};
use waypost_runtime::{Backoff, Close, Dial, LocalClient, Peer, WireReceiver, WireSender};

use super::Relay;
use super::gate::Side;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Long enough for the largest message over a very slow line.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);

impl Relay {
    /// Links to the relay at `url` and runs the link until it ends. Returns why it did.
    pub async fn link(&self, dialer: &dyn Dial, url: &str) -> io::Result<Close> {
        let (mut sender, mut receiver) = dialer.dial(url).await?;
        let gate = self.open(Side::Dialling)?;
        let inward = async {
            while let Some(frame) = receiver.next().await {
                match frame {
                    Ok(frame) => drop(gate.send(frame).await),
                    Err(close) => return close,
                }
            }
            Close::new(Close::DROPPED, "the connection was lost")
        };
        let outward = async {
            loop {
                match gate.recv().await {
                    Ok(frame) => timeout(WRITE_TIMEOUT, sender.send(frame)).await??,
                    Err(close) => return Ok(close),
                }
            }
        };
        tokio::select! {
            close = inward => Ok(close),
            outcome = outward => outcome,
        }
    }

    pub(super) async fn stay_linked(self, dialer: Arc<dyn Dial>, url: String) -> io::Result<()> {
        // The query may hold a token.
        let peer = url.split('?').next().unwrap_or_default();
        let (mut backoff, mut last_cause) = (Backoff::new(FIRST_RETRY, LONGEST_RETRY), String::new());
        loop {
            let started = Instant::now();
            let cause = self
                .link(&*dialer, &url)
                .await
                .map_or_else(|error| error.to_string(), |close| close.reason().into());
            let was_up = started.elapsed() > LONGEST_RETRY;
            if was_up {
                backoff.reset();
            }
            // An outage lasts days, and one line says all there is to say about it.
            if was_up || cause != last_cause {
                tracing::warn!(peer, cause = %waypost_runtime::text::printable(&cause), "a Lifeline link is down; retrying");
            }
            last_cause = cause;
            backoff.wait().await;
        }
    }

    fn open(&self, side: Side) -> io::Result<LocalClient> {
        let peer = Peer::new(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), "/mesh");
        self.0
            .runtime
            .connect(&self.side(side), &peer)
            .ok_or_else(|| io::Error::other("this node is full or stopping"))
    }
}

/// Connects to this relay from inside the process, whatever the URL. Use both halves from one task.
impl Dial for Relay {
    fn dial(&self, _url: &str) -> BoxFuture<'static, io::Result<(WireSender, WireReceiver)>> {
        Box::pin(std::future::ready(self.open(Side::Accepted).map(LocalClient::into_wire)))
    }
}
