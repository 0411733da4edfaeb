//! A Bolt peer, which exchanges files with browsers and other peers over a data channel.
//!
//! A [`Peer`] stays registered at a rendezvous. Each [`Session`] is an actor, and so is each
//! [`Transfer`]; a fault in one ends nothing else.
//!
//! ```no_run
//! # use std::sync::Arc;
//! # use waypost_localbolt::peer::{OutgoingFile, Peer};
//! # use waypost_runtime::{Dial, Negotiate, Runtime};
//! # async fn send(runtime: Runtime, dialer: Arc<dyn Dial>, webrtc: Arc<dyn Negotiate>)
//! # -> Result<(), Box<dyn std::error::Error>> {
//! let peer = Peer::builder("ws://192.168.1.20:3001", dialer, webrtc).start(&runtime).await?;
//! let session = peer.connect("K7QM2X".parse()?).await?;
//! println!("both screens must show {}", session.sas());
//! session.send(OutgoingFile::new("report.pdf")?).await?.finished().await?;
//! session.finish().await?;
//! # Ok(()) }
//! ```

mod connect;
mod crypto;
mod device;
mod error;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod hello;
mod inbound;
mod keyring;
mod link;
mod options;
mod presence;
#[cfg(any(test, feature = "__fuzz"))]
mod script;
mod session;
mod signal;
#[cfg(test)]
mod tests;
mod transfer;
mod wire;

use std::sync::Arc;

use tokio::sync::{Mutex, mpsc, oneshot};
use waypost_runtime::{Dial, Negotiate, Runtime};

pub use self::connect::Request;
pub use self::crypto::{PublicKey, Sas};
pub use self::device::{Device, DeviceType, Scope};
pub use self::error::{Error, ErrorCode};
pub use self::keyring::{Identity, Keyring, Trust};
pub use self::options::{Dialect, PeerOptions};
use self::presence::Presence;
use self::session::Host;
pub use self::session::Session;
pub use self::transfer::{IncomingFile, OutgoingFile, Progress, Transfer};
use crate::{PROTOCOL, PeerCode};

/// A device at a rendezvous. Dropping it leaves the rendezvous; its sessions go on.
pub struct Peer {
    context: Arc<Context>,
    requests: Mutex<mpsc::Receiver<Request>>,
    _registered: oneshot::Sender<()>,
}

impl Peer {
    /// Starts describing a peer of the rendezvous at `url`.
    pub fn builder(
        url: impl Into<String>,
        dial: Arc<dyn Dial>,
        negotiate: Arc<dyn Negotiate>,
    ) -> PeerBuilder {
        let (identity, keyring) = (Identity::generate(), Keyring::in_memory());
        PeerBuilder { url: url.into(), dial, negotiate, identity, keyring, options: PeerOptions::default() }
    }

    /// The code under which others reach this peer.
    pub fn code(&self) -> PeerCode {
        self.context.host.identity.code()
    }

    /// How far the rendezvous reaches.
    pub fn scope(&self) -> Scope {
        self.context.presence.scope
    }

    /// The other devices that the rendezvous lists, by code. None while it is out of reach.
    pub fn devices(&self) -> Vec<Device> {
        self.context.presence.devices()
    }

    /// Asks a device for a session, and returns it once both have said HELLO.
    pub async fn connect(&self, to: PeerCode) -> Result<Session, Error> {
        connect::request(&self.context, to).await
    }

    /// The next device that asks for a session. It fails only once the runtime has shut down.
    pub async fn next_request(&self) -> Result<Request, Error> {
        let mut requests = self.requests.lock().await;
        loop {
            let mut request = requests.recv().await.ok_or(Error::Closed)?;
            if futures::FutureExt::now_or_never(request.withdrawn()).is_none() {
                return Ok(request);
            }
        }
    }
}

/// The parts of a [`Peer`].
pub struct PeerBuilder {
    url: String,
    dial: Arc<dyn Dial>,
    negotiate: Arc<dyn Negotiate>,
    identity: Identity,
    keyring: Keyring,
    options: PeerOptions,
}

impl PeerBuilder {
    /// The peer's code and key. The default is a new pair.
    pub fn identity(self, identity: Identity) -> Self {
        Self { identity, ..self }
    }

    /// Where other devices' keys are pinned. The default is memory.
    pub fn keyring(self, keyring: Keyring) -> Self {
        Self { keyring, ..self }
    }

    /// Names, limits and timers.
    pub fn options(self, options: PeerOptions) -> Self {
        Self { options, ..self }
    }

    /// Registers at the rendezvous. The first attempt must succeed; after that it reconnects.
    pub async fn start(self, runtime: &Runtime) -> Result<Peer, Error> {
        let Self { url, dial, negotiate, identity, keyring, options } = self;
        let (presence, outgoing) = Presence::new(url, dial, identity.code(), &options);
        let host = Host { identity, keyring, options, supervisor: runtime.supervisor(PROTOCOL) };
        let context = Arc::new(Context { presence, negotiate, host });
        let connection = context.presence.register().await?;
        let (requests, requested) =
            mpsc::channel(context.host.options.max_incoming_sessions.clamp(1, 1 << 16));
        let (registered, dropped) = oneshot::channel();
        let staying = presence::stay(context.clone(), connection, outgoing, requests);
        context.host.supervisor.spawn_once("peer", async move {
            tokio::select! {
                () = staying => {}
                _ = dropped => {}
            }
        });
        Ok(Peer { context, requests: Mutex::new(requested), _registered: registered })
    }
}

/// What all sessions of a peer share.
struct Context {
    presence: Presence,
    negotiate: Arc<dyn Negotiate>,
    host: Host,
}

/// Runs disk work off the actors' threads.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> std::io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
