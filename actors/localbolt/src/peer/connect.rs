//! From a request to an open channel: approval, then offer and answer.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::timeout;
use waypost_runtime::{ChannelSpec, DataChannel};

use super::crypto::{BoxKey, KeyPair};
use super::session::{self, Connection};
use super::signal::{Description, Signal};
use super::{Context, Device, Error, ErrorCode, Session};
use crate::PeerCode;

/// A device that asks for a session. Dropping it declines.
pub struct Request {
    attempt: Attempt,
    slot: OwnedSemaphorePermit,
}

impl Request {
    pub(super) fn new(
        context: Arc<Context>,
        device: Device,
        signals: mpsc::Receiver<Signal>,
        slot: OwnedSemaphorePermit,
    ) -> Self {
        Self {
            attempt: Attempt { context, device, signals, farewell: Some("user_declined"), end: None },
            slot,
        }
    }

    /// Who is asking.
    pub fn device(&self) -> &Device {
        &self.attempt.device
    }

    /// Waits until the device gives up. What it signals before our approval is discarded.
    pub async fn withdrawn(&mut self) -> Error {
        loop {
            if let Err(error) = self.attempt.next().await {
                return error;
            }
        }
    }

    /// Approves the request, and returns the session once both have said HELLO.
    pub async fn accept(mut self) -> Result<Session, Error> {
        if let Some(error) = futures::FutureExt::now_or_never(self.withdrawn()) {
            return Err(error);
        }
        let Self { mut attempt, slot } = self;
        attempt.farewell = Some("cancelled");
        attempt.send("connection_accepted", json!({}));
        let (offer, early) = attempt
            .wait("offer", |signal| match signal {
                Signal::Offer(offer) => Some(offer),
                _ => None,
            })
            .await?;
        let (context, keys) = (attempt.context.clone(), KeyPair::generate());
        let key = agree(&keys, &offer)?;
        let (answer, channel) = context.negotiate.answer(CHANNEL, &offer.sdp).await.map_err(Error::lost)?;
        attempt.describe("answer", &answer, &keys);
        attempt.open(channel, key, early, Some(slot)).await
    }
}

pub(super) async fn request(context: &Arc<Context>, to: PeerCode) -> Result<Session, Error> {
    let busy =
        || ErrorCode::AlreadyConnected.because(format!("{to} is this peer, or is being asked already"));
    let signals =
        context.presence.route(to, true).filter(|_| to != context.host.identity.code()).ok_or_else(busy)?;
    let device = context.presence.device(to, &Value::Null);
    let mut attempt =
        Attempt { context: context.clone(), device, signals, farewell: Some("cancelled"), end: None };
    let options = &context.host.options;
    attempt.send(
        "connection_request",
        json!({ "deviceName": options.device_name, "deviceType": options.device_type }),
    );
    attempt.wait("approval", |signal| matches!(signal, Signal::Accepted).then_some(())).await?;

    let keys = KeyPair::generate();
    let (offer, channel) = context.negotiate.offer(CHANNEL).await.map_err(Error::lost)?;
    attempt.describe("offer", &offer, &keys);
    let (answer, early) = attempt
        .wait("answer", |signal| match signal {
            Signal::Answer(answer) => Some(answer),
            _ => None,
        })
        .await?;
    let key = agree(&keys, &answer)?;
    channel.handle_answer(&answer.sdp);
    attempt.open(channel, key, early, None).await
}

/// The signalling of one session.
struct Attempt {
    context: Arc<Context>,
    device: Device,
    signals: mpsc::Receiver<Signal>,
    /// The reason to decline with if this is dropped half-way.
    farewell: Option<&'static str>,
    end: Option<Error>,
}

impl Attempt {
    fn send(&self, kind: &str, data: Value) {
        self.context.presence.send(self.device.code, kind, data);
    }

    fn describe(&self, kind: &str, sdp: &str, keys: &KeyPair) {
        let (key, code) = (keys.public.to_string(), self.context.host.identity.code().to_string());
        self.send(kind, json!({ kind: { "type": kind, "sdp": sdp }, "publicKey": key, "peerCode": code }));
    }

    async fn next(&mut self) -> Result<Signal, Error> {
        if let Some(end) = &self.end {
            return Err(end.clone());
        }
        let end = match self.signals.recv().await {
            Some(Signal::Declined(reason)) => Error::Declined(reason),
            Some(Signal::NotFound) => Error::PeerNotFound(self.device.code),
            Some(Signal::Left) => Error::lost("the other side left the rendezvous"),
            Some(signal) => return Ok(signal),
            None => Error::Declined("cancelled".into()),
        };
        self.farewell = None;
        Err(self.end.insert(end).clone())
    }

    /// Waits for the signal that `pick` takes, and also returns the candidates that overtook it.
    async fn wait<T>(
        &mut self,
        what: &str,
        pick: fn(Signal) -> Option<T>,
    ) -> Result<(T, Vec<String>), Error> {
        let (limit, mut early) = (self.context.host.options.signal_timeout, Vec::new());
        let waiting = async {
            loop {
                match self.next().await? {
                    Signal::Candidate(line) if early.len() < MAX_EARLY_CANDIDATES => early.push(line),
                    signal => {
                        if let Some(picked) = pick(signal) {
                            return Ok((picked, early));
                        }
                    }
                }
            }
        };
        timeout(limit, waiting).await.map_err(|_| Error::lost(format!("no {what} came in {limit:?}")))?
    }

    async fn open(
        mut self,
        channel: Arc<dyn DataChannel>,
        key: BoxKey,
        early: Vec<String>,
        slot: Option<OwnedSemaphorePermit>,
    ) -> Result<Session, Error> {
        early.iter().for_each(|line| channel.handle_candidate(line));
        let max_frame_bytes = loop {
            tokio::select! {
                biased;
                opened = channel.opened() => break opened.map_err(|close| Error::lost(close.reason()))?,
                signal = self.next() => {
                    if let Signal::Candidate(line) = signal? {
                        channel.handle_candidate(&line);
                    }
                }
            }
        };
        self.farewell = None;
        let (context, device) = (self.context.clone(), self.device.clone());
        drop(self);
        session::start(&context.host, device, Connection { channel, key, max_frame_bytes, slot }).await
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        // A closed route has been taken over by a newer request, which must not hear this.
        if let Some(reason) = self.farewell.filter(|_| !self.signals.is_closed()) {
            self.context.presence.decline(self.device.code, reason);
        }
    }
}

fn agree(ours: &KeyPair, theirs: &Description) -> Result<BoxKey, Error> {
    let key = theirs.key.filter(|&key| key != ours.public).and_then(|key| BoxKey::agree(ours, key));
    key.ok_or_else(|| ErrorCode::ProtocolViolation.because("the other side signalled no usable `publicKey`"))
}

const CHANNEL: ChannelSpec = ChannelSpec::new("fileTransfer", "").local_only();
const MAX_EARLY_CANDIDATES: usize = 64;
