//! A session: its handle, its HELLO and its actor.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use waypost_runtime::{Close, DataChannel, Supervisor};

use super::crypto::BoxKey;
use super::hello::{Agreement, Greeting, Heard};
use super::inbound::Inbound;
use super::link::Link;
use super::wire::{self, Codec};
use super::{
    Device, Dialect, Error, ErrorCode, Identity, IncomingFile, Keyring, OutgoingFile, PeerOptions, PublicKey,
    Sas, Transfer, Trust, transfer,
};

/// A channel to one device, on which both sides may send files. Dropping it closes it.
///
/// Nothing is written or sent until the caller says so, which gives people time to compare the
/// [`sas`](Self::sas).
pub struct Session {
    link: Arc<Link>,
    device: Device,
    sas: Sas,
    trust: Trust,
    files: Mutex<mpsc::Receiver<IncomingFile>>,
    sending: Arc<Semaphore>,
}

impl Session {
    /// The other side.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The key that the other side showed.
    pub fn identity(&self) -> PublicKey {
        self.link.codec.agreed.identity
    }

    /// The digits that the other side must be showing too.
    pub fn sas(&self) -> Sas {
        self.sas
    }

    /// What the pins say about the other side.
    pub fn trust(&self) -> Trust {
        self.trust
    }

    /// The dialect in use.
    pub fn dialect(&self) -> Dialect {
        self.link.codec.agreed.dialect
    }

    /// Whether files come with a SHA-256 hash, which both sides must support.
    pub fn checks_hashes(&self) -> bool {
        self.link.codec.agreed.has_hash
    }

    /// Starts sending a file, once the one before it has ended.
    pub async fn send(&self, file: OutgoingFile) -> Result<Transfer, Error> {
        let turn = self.sending.clone().acquire_owned().await.map_err(|_| Error::Closed)?;
        transfer::send(&self.link, file, turn)
    }

    /// The next file that the other side sends, or `None` after an orderly close.
    ///
    /// A file that is neither saved nor dropped holds up the session, for five minutes at most.
    pub async fn next_file(&self) -> Result<Option<IncomingFile>, Error> {
        if let Some(file) = self.files.lock().await.recv().await {
            return Ok(Some(file));
        }
        match self.link.over().await {
            Error::Closed => Ok(None),
            error => Err(error),
        }
    }

    /// Waits until the session has ended, and says why.
    pub async fn ended(&self) -> Error {
        self.link.over().await
    }

    /// Waits for the file being sent, gives a peer that sends no receipts time to object, and closes.
    ///
    /// It succeeds if no error came back and the other side acknowledged every byte.
    pub async fn finish(&self) -> Result<(), Error> {
        let _turn = self.sending.acquire().await;
        let (latest, linger) = {
            let ledger = self.link.ledger.lock();
            (ledger.outgoing.clone(), ledger.linger)
        };
        let _ = timeout(linger, self.link.ending()).await;
        self.close().await;
        match self.link.over().await {
            Error::Closed if self.link.ledger.lock().is_cancelled_late => Err(Error::CancelledByPeer),
            Error::Closed => latest.and_then(|transfer| transfer.loss()).map_or(Ok(()), Err),
            error => Err(error),
        }
    }

    /// Ends the session now, and waits until the other side has been told.
    pub async fn close(&self) {
        self.link.end(Error::Closed);
        self.link.over().await;
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.link.end(Error::Closed);
    }
}

/// Our side of every session.
pub(super) struct Host {
    pub(super) identity: Identity,
    pub(super) keyring: Keyring,
    pub(super) options: PeerOptions,
    pub(super) supervisor: Supervisor,
}

/// An open channel on which nothing has been said.
pub(super) struct Connection {
    pub(super) channel: Arc<dyn DataChannel>,
    pub(super) key: BoxKey,
    pub(super) max_frame_bytes: usize,
    /// Held by a session that the other side asked for.
    pub(super) slot: Option<OwnedSemaphorePermit>,
}

pub(super) async fn start(host: &Host, device: Device, connection: Connection) -> Result<Session, Error> {
    let Connection { channel, key, max_frame_bytes, slot } = connection;
    let (identity, options) = (host.identity.public_key(), &host.options);
    let checks = async {
        let agreed = greet(&Greeting { key: &key, identity, options }, &*channel).await?;
        Ok((host.keyring.check_pin(device.code, agreed.identity).await?, agreed))
    };
    let (trust, agreed) = match checks.await {
        Ok(checked) => checked,
        Err(error) => {
            if let Error::Local(code, detail) = &error {
                let _ = channel.send(wire::error(*code, detail).into());
            }
            channel.close().await;
            return Err(error);
        }
    };
    if agreed.dialect == Dialect::Web && !agreed.has_receipts {
        sleep(SETTLING_TIME).await;
    }
    let sas = Sas::new([identity, agreed.identity], [key.ours, key.theirs]);
    let link = Arc::new(Link {
        channel,
        codec: Codec { key, agreed, allows_legacy: options.unsafe_allow_legacy },
        options: options.clone(),
        supervisor: host.supervisor.clone(),
        max_frame_bytes,
        is_initiator: slot.is_none(),
        ledger: Default::default(),
        status: Default::default(),
    });
    let (arrivals, files) = mpsc::channel(1);
    host.supervisor.spawn_once("session", Actor { link: link.clone(), _slot: slot }.run(arrivals));
    Ok(Session { link, device, sas, trust, files: Mutex::new(files), sending: Arc::new(Semaphore::new(1)) })
}

/// Sends our one HELLO, in the other side's dialect if it shows it in time, and reads theirs.
async fn greet(greeting: &Greeting<'_>, channel: &dyn DataChannel) -> Result<Agreement, Error> {
    let options = greeting.options;
    // A channel that refuses this has ended, which the next read reports.
    let say = |dialect| {
        let _ = channel.send(greeting.hello(dialect).into());
        dialect
    };
    let mut ours = options.dialect.map(say);
    let (mut undecided, mut deadline) =
        (pin!(sleep(options.dialect_wait)), pin!(sleep(options.hello_timeout)));
    loop {
        let frame = tokio::select! {
            biased;
            frame = channel.recv(), if !deadline.is_elapsed() => frame.map_err(|close| Error::lost(close.reason()))?,
            () = &mut undecided, if ours.is_none() => {
                ours = Some(say(Dialect::Web));
                continue;
            }
            () = &mut deadline => return Err(ErrorCode::ProtocolViolation.because("no HELLO came in time")),
        };
        match greeting.handle_frame(&frame, ours)? {
            Heard::Hello(agreed) => {
                ours.get_or_insert_with(|| say(agreed.dialect));
                return Ok(agreed);
            }
            Heard::Ping => drop(channel.send(wire::PONG.into())),
            Heard::Pong => {}
        }
    }
}

struct Actor {
    link: Arc<Link>,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Actor {
    async fn run(self, arrivals: mpsc::Sender<IncomingFile>) {
        let link = &self.link;
        let mut inbound = Inbound::new(link.clone(), arrivals);
        tokio::select! {
            _ = link.ending() => {}
            Err(error) = self.read(&mut inbound) => link.end(error),
        }
        drop(inbound);
        if let Error::Local(code, detail) = link.ending().await {
            tracing::debug!(%code, "ended a session");
            link.send(wire::error(code, &detail));
        }
        link.channel.close().await;
    }

    async fn read(&self, inbound: &mut Inbound) -> Result<(), Error> {
        loop {
            let frame = self.link.channel.recv().await.map_err(|close| match close.code() {
                Close::NORMAL => Error::Closed,
                _ => Error::lost(close.reason()),
            })?;
            inbound.handle(self.link.codec.decode(&frame)?).await?;
            tokio::task::consume_budget().await;
        }
    }
}

/// Also runs after a panic, so that nobody waits for ever.
impl Drop for Actor {
    fn drop(&mut self) {
        self.link.end(Error::lost("the session's actor was stopped"));
        self.link.status.send_modify(|status| status.is_over = true);
    }
}

/// The web app digests a HELLO in the background, and hangs up on whatever comes meanwhile.
const SETTLING_TIME: Duration = Duration::from_millis(500);
