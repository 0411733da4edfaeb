//! JetStream's request API, over one async-nats connection.
//!
//! The client's own JetStream layer is not used. It hides the error codes that decide whether a
//! write may be repeated, cannot make a batched direct get, and keeps an entry for every request
//! that timed out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_nats::{Client, HeaderMap, Message, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use crate::store::{StoreError, Stored};

pub(super) struct Api {
    pub(super) client: Client,
    inbox: String,
    waiting: Arc<Waiting>,
    counter: AtomicU64,
    router: AbortHandle,
}

type Waiting = Mutex<HashMap<u64, mpsc::Sender<Message>>>;

#[derive(Debug, thiserror::Error)]
pub(super) enum ApiError {
    /// The request may or may not have taken effect.
    #[error("NATS did not answer")]
    NoAnswer,
    #[error("JetStream is not answering; is it enabled, and has it a leader?")]
    NoResponders,
    #[error("{description} (JetStream error {code})")]
    Refused { code: u32, description: String },
}

impl ApiError {
    pub(super) const STREAM_NOT_FOUND: u32 = 10059;
    pub(super) const NO_MESSAGE: u32 = 10037;
    pub(super) const WRONG_LAST_SEQUENCE: u32 = 10071;

    pub(super) fn code(&self) -> Option<u32> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            Self::NoAnswer | Self::NoResponders => None,
        }
    }
}

/// Anything but a lost race or a full stream is `Failed`, which is worth trying again. That covers
/// 10164, an earlier append still in flight.
impl From<ApiError> for StoreError {
    fn from(error: ApiError) -> Self {
        match error.code() {
            Some(ApiError::WRONG_LAST_SEQUENCE) => Self::Fenced,
            Some(10002 | 10023 | 10047 | 10077) => Self::Full(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl Api {
    pub(super) async fn new(client: Client) -> Result<Self, ApiError> {
        let (inbox, waiting) = (client.new_inbox(), Arc::<Waiting>::default());
        let mut replies = client.subscribe(format!("{inbox}.*")).await.map_err(|_| ApiError::NoAnswer)?;
        let askers = waiting.clone();
        let router = tokio::spawn(async move {
            while let Some(reply) = replies.next().await {
                let id = reply.subject.rsplit('.').next().and_then(|id| id.parse().ok());
                id.and_then(|id| askers.lock().get(&id).map(|asker| asker.try_send(reply).is_ok()));
            }
        });
        Ok(Self { client, inbox, waiting, counter: AtomicU64::new(0), router: router.abort_handle() })
    }

    /// Calls `$JS.API.<verb>`.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        verb: &str,
        request: Value,
        patience: Duration,
    ) -> Result<T, ApiError> {
        let payload = if request.is_null() { Bytes::new() } else { request.to_string().into() };
        self.exchange(format!("$JS.API.{verb}"), None, payload, patience).await
    }

    /// Stores a message, behind the one at `expected` on its subject if that is given.
    ///
    /// It never sets `Nats-Msg-Id`: that is checked before the expectation, so a stale writer that
    /// reused an id would be told of a success.
    pub(super) async fn store(
        &self,
        subject: String,
        expected: Option<u64>,
        payload: Bytes,
    ) -> Result<u64, ApiError> {
        #[derive(Deserialize)]
        struct Ack {
            seq: u64,
        }
        let headers = expected.map(|sequence| {
            let mut headers = HeaderMap::new();
            headers.insert("Nats-Expected-Last-Subject-Sequence", sequence.to_string());
            headers
        });
        Ok(self.exchange::<Ack>(subject, headers, payload, PATIENCE).await?.seq)
    }

    /// The last message on a subject, from the stream's leader.
    pub(super) async fn last(&self, stream: &str, subject: &str) -> Result<Option<Stored>, ApiError> {
        self.get(stream, json!({ "last_by_subj": subject })).await
    }

    /// The first message on a subject after a sequence, from the stream's leader.
    pub(super) async fn next(
        &self,
        stream: &str,
        subject: &str,
        after: u64,
    ) -> Result<Option<Stored>, ApiError> {
        self.get(stream, json!({ "seq": after + 1, "next_by_subj": subject })).await
    }

    /// Messages on a subject after a sequence, from any replica. Some may be missing anywhere.
    pub(super) async fn batch(
        &self,
        stream: &str,
        subject: &str,
        after: u64,
        max_bytes: usize,
    ) -> Vec<Stored> {
        let request =
            json!({ "seq": after + 1, "next_by_subj": subject, "batch": BATCH, "max_bytes": max_bytes });
        let mut messages = Vec::new();
        let collect = async {
            let mut replies = self
                .ask(format!("$JS.API.DIRECT.GET.{stream}"), None, request.to_string().into())
                .await
                .ok()?;
            // The batch ends with a status, or is a status alone.
            while let Some(reply) = replies.receiver.recv().await.filter(|reply| reply.status.is_none()) {
                messages.push((
                    reply.headers.as_ref()?.get("Nats-Sequence")?.as_str().parse().ok()?,
                    reply.payload,
                ));
            }
            Some(())
        };
        let _ = timeout(PATIENCE, collect).await;
        messages
    }

    /// Removes the messages that match `filter`; only those before `bound`, if it is given.
    pub(super) async fn purge(&self, stream: &str, filter: &str, bound: Option<u64>) -> Result<(), ApiError> {
        let request = json!({ "filter": filter, "seq": bound.unwrap_or(0) });
        self.call::<serde::de::IgnoredAny>(&format!("STREAM.PURGE.{stream}"), request, LONG_PATIENCE)
            .await
            .map(drop)
    }

    /// The subjects that match `filter` and hold a message.
    pub(super) async fn subjects(&self, stream: &str, filter: &str) -> Result<Vec<String>, ApiError> {
        let mut subjects = Vec::new();
        loop {
            let request = json!({ "subjects_filter": filter, "offset": subjects.len() });
            let page: Value = self.call(&format!("STREAM.INFO.{stream}"), request, LONG_PATIENCE).await?;
            let Some(found) = page["state"]["subjects"].as_object().filter(|found| !found.is_empty()) else {
                return Ok(subjects);
            };
            subjects.extend(found.keys().cloned());
            if subjects.len() as u64 >= page["total"].as_u64().unwrap_or(0) {
                return Ok(subjects);
            }
        }
    }

    async fn get(&self, stream: &str, request: Value) -> Result<Option<Stored>, ApiError> {
        #[derive(Deserialize)]
        struct Found {
            message: Fields,
        }
        #[derive(Deserialize)]
        struct Fields {
            seq: u64,
            #[serde(default)]
            data: String,
        }
        match self.call(&format!("STREAM.MSG.GET.{stream}"), request, 2 * PATIENCE).await {
            Ok(Found { message }) => Ok(Some((
                message.seq,
                BASE64_STANDARD.decode(message.data).map_err(|_| ApiError::NoAnswer)?.into(),
            ))),
            Err(error) if error.code() == Some(ApiError::NO_MESSAGE) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn exchange<T: DeserializeOwned>(
        &self,
        subject: String,
        headers: Option<HeaderMap>,
        payload: Bytes,
        patience: Duration,
    ) -> Result<T, ApiError> {
        #[derive(Deserialize)]
        struct Failure {
            error: Option<Fault>,
        }
        #[derive(Deserialize)]
        struct Fault {
            #[serde(default)]
            err_code: u32,
            #[serde(default)]
            description: String,
        }
        let first_reply = async { self.ask(subject, headers, payload).await.ok()?.receiver.recv().await };
        let reply = timeout(patience, first_reply).await.ok().flatten().ok_or(ApiError::NoAnswer)?;
        if reply.status == Some(StatusCode::NO_RESPONDERS) {
            return Err(ApiError::NoResponders);
        }
        match serde_json::from_slice(&reply.payload) {
            Ok(Failure { error: Some(Fault { err_code, description }) }) => {
                Err(ApiError::Refused { code: err_code, description })
            }
            _ => serde_json::from_slice(&reply.payload).map_err(|_| ApiError::NoAnswer),
        }
    }

    async fn ask(
        &self,
        subject: String,
        headers: Option<HeaderMap>,
        payload: Bytes,
    ) -> Result<Replies<'_>, ApiError> {
        // The client would queue the request and send it late, when it has long been repeated.
        if self.client.connection_state() != async_nats::connection::State::Connected {
            return Err(ApiError::NoAnswer);
        }
        let id = self.counter.fetch_add(1, Ordering::Relaxed);
        let (sender, receiver) = mpsc::channel(BATCH + 1);
        self.waiting.lock().insert(id, sender);
        let (replies, inbox) =
            (Replies { waiting: &self.waiting, id, receiver }, format!("{}.{id}", self.inbox));
        let sent = match headers {
            Some(headers) => {
                self.client.publish_with_reply_and_headers(subject, inbox, headers, payload).await
            }
            None => self.client.publish_with_reply(subject, inbox, payload).await,
        };
        sent.map(|()| replies).map_err(|_| ApiError::NoAnswer)
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        self.router.abort();
    }
}

struct Replies<'a> {
    waiting: &'a Waiting,
    id: u64,
    receiver: mpsc::Receiver<Message>,
}

impl Drop for Replies<'_> {
    fn drop(&mut self) {
        self.waiting.lock().remove(&self.id);
    }
}

pub(super) const PATIENCE: Duration = Duration::from_secs(1);
pub(super) const LONG_PATIENCE: Duration = Duration::from_secs(5);
const BATCH: usize = 256;
