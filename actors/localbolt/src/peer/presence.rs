//! Staying registered at the rendezvous, and routing its signals to the sessions being set up.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use waypost_runtime::{Backoff, Dial, WireReceiver, WireSender};

use super::error::excerpt;
use super::signal::Signal;
use super::{Context, Device, Error, PeerOptions, Request, Scope};
use crate::PeerCode;

pub(super) struct Presence {
    url: String,
    dial: Arc<dyn Dial>,
    code: PeerCode,
    registration: String,
    pub(super) scope: Scope,
    listed: Mutex<BTreeMap<PeerCode, Device>>,
    routes: Mutex<HashMap<PeerCode, Route>>,
    outgoing: mpsc::Sender<String>,
    incoming_slots: Arc<Semaphore>,
}

/// Where the signals of one device go. Those of a device without a route are dropped.
struct Route {
    signals: mpsc::Sender<Signal>,
    is_our_request: bool,
}

impl Presence {
    pub(super) fn new(
        url: String,
        dial: Arc<dyn Dial>,
        code: PeerCode,
        options: &PeerOptions,
    ) -> (Self, mpsc::Receiver<String>) {
        let registration = json!({
            "type": "register",
            "peer_code": code.as_str(),
            "device_name": options.device_name,
            "device_type": options.device_type,
        });
        let (outgoing, queued) = mpsc::channel(QUEUE_LENGTH);
        let presence = Self {
            scope: Scope::of_url(&url),
            registration: registration.to_string(),
            listed: Mutex::default(),
            routes: Mutex::default(),
            incoming_slots: Arc::new(Semaphore::new(options.max_incoming_sessions.min(1 << 16))),
            url,
            dial,
            code,
            outgoing,
        };
        (presence, queued)
    }

    pub(super) fn devices(&self) -> Vec<Device> {
        self.listed.lock().values().cloned().collect()
    }

    /// The device as the rendezvous lists it, or else as it describes itself in `request`.
    pub(super) fn device(&self, code: PeerCode, request: &Value) -> Device {
        let unlisted = || Device::new(code, &request["deviceName"], &request["deviceType"], Scope::Internet);
        self.listed.lock().get(&code).cloned().unwrap_or_else(unlisted)
    }

    /// Routes a device's signals to the caller until it drops the receiver. A device that asks
    /// again has started afresh, but our own request to it is never displaced.
    pub(super) fn route(&self, from: PeerCode, is_our_request: bool) -> Option<mpsc::Receiver<Signal>> {
        let mut routes = self.routes.lock();
        routes.retain(|_, route| !route.signals.is_closed());
        if routes.get(&from).is_some_and(|route| route.is_our_request) {
            return None;
        }
        let (signals, receiver) = mpsc::channel(QUEUE_LENGTH);
        routes.insert(from, Route { signals, is_our_request });
        Some(receiver)
    }

    /// A signal that does not fit in the queue is lost, and its attempt times out.
    pub(super) fn send(&self, to: PeerCode, kind: &str, data: Value) {
        let reach = if self.listed.lock().contains_key(&to) { "signal" } else { "manual_signal" };
        let payload = json!({ "type": kind, "data": data, "from": self.code.as_str(), "to": to.as_str() });
        let _ = self
            .outgoing
            .try_send(json!({ "type": reach, "to": to.as_str(), "payload": payload }).to_string());
    }

    pub(super) fn decline(&self, to: PeerCode, reason: &str) {
        self.send(to, "connection_declined", json!({ "reason": reason }));
    }

    pub(super) async fn register(&self) -> Result<(WireSender, WireReceiver), Error> {
        let refused = |cause: &str| Error::Rendezvous(format!("cannot register at the rendezvous: {cause}"));
        let (mut sender, mut receiver) =
            self.dial.dial(&self.url).await.map_err(|error| Error::Rendezvous(error.to_string()))?;
        sender.send(self.registration.as_str().into()).await.map_err(|error| refused(&error.to_string()))?;
        let reply = timeout(REGISTER_TIMEOUT, next(&mut receiver)).await;
        let reply = reply.map_err(|_| refused("it does not answer"))?.ok_or_else(|| refused("it hung up"))?;
        let Some(peers) = reply["peers"].as_array() else {
            return Err(refused(&excerpt(reply["message"].as_str().unwrap_or("it speaks another protocol"))));
        };
        peers.iter().for_each(|peer| self.list(peer));
        Ok((sender, receiver))
    }

    fn list(&self, peer: &Value) {
        let mut listed = self.listed.lock();
        if let Some(code) = code_in(&peer["peer_code"]).filter(|_| listed.len() < MAX_LISTED) {
            listed.insert(code, Device::new(code, &peer["device_name"], &peer["device_type"], self.scope));
        }
    }

    fn deliver(&self, from: PeerCode, signal: Signal) {
        if let Some(route) = self.routes.lock().get(&from) {
            let _ = route.signals.try_send(signal);
        }
    }
}

/// The peer's actor. It never ends by itself.
pub(super) async fn stay(
    context: Arc<Context>,
    mut connection: (WireSender, WireReceiver),
    mut outgoing: mpsc::Receiver<String>,
    requests: mpsc::Sender<Request>,
) {
    loop {
        let (sender, mut receiver) = connection;
        let reading = async {
            while let Some(message) = next(&mut receiver).await {
                handle_message(&context, &message, &requests);
            }
        };
        tokio::select! {
            () = reading => {}
            _ = write(sender, &mut outgoing) => {}
        }
        tracing::info!("lost the rendezvous");
        context.presence.listed.lock().clear();
        let mut backoff = Backoff::new(FIRST_BACKOFF, LONGEST_BACKOFF);
        connection = loop {
            backoff.wait().await;
            match context.presence.register().await {
                Ok(connection) => break connection,
                Err(error) => tracing::debug!(%error, "the rendezvous is still out of reach"),
            }
        };
    }
}

async fn write(mut sender: WireSender, outgoing: &mut mpsc::Receiver<String>) -> std::io::Result<()> {
    loop {
        let message = timeout(PING_INTERVAL, outgoing.recv()).await.ok().flatten();
        sender.send(message.unwrap_or_else(|| r#"{"type":"ping"}"#.into()).into()).await?;
        sleep(SIGNAL_GAP).await;
    }
}

/// The next message, as `null` if it is not JSON.
async fn next(receiver: &mut WireReceiver) -> Option<Value> {
    Some(serde_json::from_slice(receiver.next().await?.ok()?.as_bytes()).unwrap_or_default())
}

fn handle_message(context: &Arc<Context>, message: &Value, requests: &mpsc::Sender<Request>) -> Option<()> {
    let presence = &context.presence;
    match message["type"].as_str()? {
        "peer_joined" => presence.list(&message["peer"]),
        "peer_left" => {
            let code = code_in(&message["peer_code"])?;
            presence.listed.lock().remove(&code);
            presence.deliver(code, Signal::Left);
        }
        "error" => {
            let (code, _) = message["message"].as_str()?.strip_prefix("peer '")?.split_once('\'')?;
            presence.deliver(code.parse().ok()?, Signal::NotFound);
        }
        "signal" => {
            // Only the outer `from` is the server's word.
            let (from, payload) = (code_in(&message["from"])?, &message["payload"]);
            if code_in(&payload["from"]) != Some(from) || code_in(&payload["to"]) != Some(presence.code) {
                return None;
            }
            match payload["type"].as_str()? {
                "connection_request" => {
                    handle_request(context, presence.device(from, &payload["data"]), requests)
                }
                kind => presence.deliver(from, Signal::parse(kind, &payload["data"])?),
            }
        }
        _ => {}
    }
    Some(())
}

fn handle_request(context: &Arc<Context>, device: Device, requests: &mpsc::Sender<Request>) {
    let presence = &context.presence;
    if let Ok(slot) = presence.incoming_slots.clone().try_acquire_owned()
        && let Ok(place) = requests.try_reserve()
        && let Some(signals) = presence.route(device.code, false)
    {
        place.send(Request::new(context.clone(), device, signals, slot));
    } else {
        presence.decline(device.code, "busy");
    }
}

fn code_in(value: &Value) -> Option<PeerCode> {
    value.as_str()?.parse().ok()
}

const QUEUE_LENGTH: usize = 64;
const MAX_LISTED: usize = 4096;
const REGISTER_TIMEOUT: Duration = Duration::from_secs(15);
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// Keeps us under a rendezvous's 50 messages a second, however many strangers we must decline.
const SIGNAL_GAP: Duration = Duration::from_millis(25);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
