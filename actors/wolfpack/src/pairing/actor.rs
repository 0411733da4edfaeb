//! The actor around the pairing session. HTTP and `JoinPairing` both feed it.

use std::sync::Arc;

use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::AbortHandle;
use tokio::time::Instant;
use waypost_runtime::{Child, Restart};

use super::session::Sessions;
use super::{DeviceInfo, JoinOutcome, JoinRequest, Pairing};
use crate::shared::Shared;
use crate::{Error, PeerId};

/// The initiator's side of pairing. Get it from [`Device::pairing`](crate::Device::pairing).
///
/// There is one session at a time. Nothing is accepted without [`accept`](Self::accept).
pub struct PairingFlow {
    actor: Child<Mail>,
    credits: Arc<Semaphore>,
}

impl PairingFlow {
    pub(crate) fn start(shared: &Arc<Shared>) -> Self {
        let for_actor = shared.clone();
        let actor = shared
            .supervisor
            .spawn("pairing", Restart::OnFailure, move || (PairingActor(for_actor.clone()), ()));
        Self { actor, credits: Arc::new(Semaphore::new(MAILBOX)) }
    }

    /// Opens a session in place of any other, and returns its code. The code lasts for
    /// [`CODE_LIFETIME`](crate::limits::CODE_LIFETIME) or five wrong guesses.
    pub async fn initiate(&self) -> Result<String, Error> {
        self.call(Input::Initiate).await
    }

    /// Asks to join for a device, and waits for the answer. Dropping the future withdraws the request.
    pub async fn request(&self, request: JoinRequest) -> Result<JoinOutcome, Error> {
        self.request_from(request, None).await
    }

    /// Whether a session is open: not yet answered, cancelled, expired or ended by wrong guesses.
    pub async fn is_open(&self) -> Result<bool, Error> {
        self.call(Input::IsOpen).await
    }

    /// The device that waits for an answer.
    pub async fn pending(&self) -> Result<Option<DeviceInfo>, Error> {
        self.call(Input::Pending).await
    }

    /// Ends the session, pairing with the device that waits, if there is one.
    ///
    /// Given the `fingerprint` that the user saw, it fails unless that very device is still waiting.
    pub async fn accept(&self, fingerprint: Option<String>) -> Result<(), Error> {
        self.call(|reply| Input::Accept(fingerprint, reply)).await?
    }

    /// Ends the session, and tells a device that waits that it was rejected.
    pub async fn cancel(&self) -> Result<(), Error> {
        self.call(Input::Cancel).await
    }

    pub(crate) async fn request_from(
        &self,
        request: JoinRequest,
        peer: Option<PeerId>,
    ) -> Result<JoinOutcome, Error> {
        let JoinRequest { code, device } = request;
        self.call(|reply| Input::Join(code, Joiner { device, peer, reply })).await?
    }

    pub(crate) fn stop(&self) {
        self.actor.stop();
    }

    async fn call<T>(&self, input: impl FnOnce(oneshot::Sender<T>) -> Input) -> Result<T, Error> {
        let credit = self.credits.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let (reply, answer) = oneshot::channel();
        self.actor
            .actor()
            .cast(Mail { input: input(reply), _credit: Some(credit) })
            .map_err(|_| Error::Stopped)?;
        answer.await.map_err(|_| Error::Stopped)
    }
}

struct Mail {
    input: Input,
    _credit: Option<OwnedSemaphorePermit>,
}

enum Input {
    Initiate(oneshot::Sender<String>),
    Join(String, Joiner),
    IsOpen(oneshot::Sender<bool>),
    Pending(oneshot::Sender<Option<DeviceInfo>>),
    Accept(Option<String>, oneshot::Sender<Result<(), Error>>),
    Cancel(oneshot::Sender<()>),
    Deadline,
}

struct Joiner {
    device: DeviceInfo,
    peer: Option<PeerId>,
    reply: oneshot::Sender<Result<JoinOutcome, Error>>,
}

struct PairingActor(Arc<Shared>);

struct Flow {
    sessions: Sessions<Joiner>,
    timer: Option<AbortHandle>,
}

impl Actor for PairingActor {
    type Msg = Mail;
    type State = Flow;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Mail>, (): ()) -> Result<Flow, ActorProcessingErr> {
        Ok(Flow { sessions: Sessions::new(), timer: None })
    }

    async fn handle(
        &self,
        myself: ActorRef<Mail>,
        mail: Mail,
        flow: &mut Flow,
    ) -> Result<(), ActorProcessingErr> {
        let Flow { sessions, timer } = flow;
        sessions.handle_time(Instant::now());
        sessions.handle_hang_up(|joiner| joiner.reply.is_closed());
        self.handle_input(mail.input, sessions).await;
        while let Some((joiner, outcome)) = sessions.poll_refusal() {
            self.0.dropped(if outcome == JoinOutcome::InvalidCode {
                "invalid_code"
            } else {
                "pairing_ended"
            });
            joiner.reply.send(Ok(outcome)).ok();
        }
        timer.take().inspect(AbortHandle::abort);
        *timer = sessions.deadline().map(|deadline| {
            let wait = deadline.saturating_duration_since(Instant::now());
            myself.send_after(wait, || Mail { input: Input::Deadline, _credit: None }).abort_handle()
        });
        Ok(())
    }
}

impl PairingActor {
    async fn handle_input(&self, input: Input, sessions: &mut Sessions<Joiner>) {
        match input {
            Input::Initiate(reply) => {
                let code = rand::random_range(100_000..=999_999_u32).to_string();
                sessions.handle_initiate(code.clone(), Instant::now());
                reply.send(code).ok();
            }
            Input::Join(code, joiner) => match self.0.info.check_partner(&joiner.device) {
                Ok(()) => sessions.handle_join(&code, joiner),
                Err(error) => drop(joiner.reply.send(Err(error))),
            },
            Input::IsOpen(reply) => drop(reply.send(sessions.deadline().is_some())),
            Input::Pending(reply) => drop(reply.send(sessions.joiner().map(|joiner| joiner.device.clone()))),
            Input::Accept(fingerprint, reply) => drop(reply.send(self.accept(fingerprint, sessions).await)),
            Input::Cancel(reply) => {
                sessions.handle_cancel();
                reply.send(()).ok();
            }
            Input::Deadline => {}
        }
    }

    async fn accept(
        &self,
        fingerprint: Option<String>,
        sessions: &mut Sessions<Joiner>,
    ) -> Result<(), Error> {
        if fingerprint.is_some()
            && fingerprint != sessions.joiner().map(|joiner| joiner.device.public_key.fingerprint())
        {
            return Err(Error::Invalid("the device with that fingerprint is no longer waiting".into()));
        }
        let Some(Joiner { device, peer, reply }) = sessions.handle_accept() else { return Ok(()) };
        let stored = self.0.pair(Pairing { device, peer, address: None }).await;
        reply.send(stored.clone().map(|()| JoinOutcome::Accepted(self.0.info.clone()))).ok();
        stored
    }
}

const MAILBOX: usize = 64;
