//! The client's side of `/mesh`, over any connection that a [`Dial`] opens.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use waypost_runtime::text::printable;
use waypost_runtime::{Dial, WireReceiver, WireSender};

use crate::json::Fields;
use crate::message::{DIRECT_KIND, GROUP_KIND};
use crate::relay::frames::{self, Control, MAX_KEYS, Role};
use crate::{
    Address, BoxKey, Error, GroupId, HoldKey, Identity, Message, MessageId, Reason, Refusal, SignKey,
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// Frames that [`Client::submit`] lets go unanswered.
const WINDOW: usize = 512;
/// What a relay may deliver while the client waits for something else.
const MAX_BACKLOG_BYTES: usize = 256 << 20;
const EVENT_BYTES: usize = 512;

/// A connection to a relay.
///
/// Each request waits for its own answer. What else arrives meanwhile is kept for [`next`](Self::next).
/// Reading also answers the relay's pings, so an idle client should wait in `next`.
pub struct Client {
    sender: WireSender,
    receiver: WireReceiver,
    host: String,
    challenge: BoxKey,
    unanswered: usize,
    events: VecDeque<Event>,
    backlog_bytes: usize,
}

/// Something that a relay sent.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The answer to the oldest [submitted](Client::submit) frame not yet answered.
    Answer(Result<Receipt, Refusal>),
    /// A message that was collected, followed or carried. The client has not verified it.
    Message(Message),
    /// Everything that this mailbox held has been delivered. New messages follow as they arrive.
    CaughtUp(Address),
    /// A carrier has been handed everything that the relay holds.
    Synced,
}

/// A relay's word that it has taken a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The message, which is now on the relay's disk. `None` for a chunk that did not complete one.
    pub id: Option<MessageId>,
    /// The relay had it already, or has delivered it.
    pub duplicate: bool,
}

impl Client {
    /// Connects to a relay's `/mesh` URL and waits for its greeting.
    pub async fn connect(dialer: &dyn Dial, url: &str) -> Result<Self, Error> {
        let (sender, mut receiver) = dialer.dial(url).await?;
        let Ok(Control::Hello { v: 1, challenge, .. }) =
            serde_json::from_str(&in_time(receive(&mut receiver)).await?)
        else {
            return Err(misbehaved("it did not greet as a Lifeline relay of version 1"));
        };
        Ok(Self {
            sender,
            receiver,
            host: host(url),
            challenge,
            unanswered: 0,
            events: VecDeque::new(),
            backlog_bytes: 0,
        })
    }

    /// Leaves a message with the relay, and returns once it is stored.
    pub async fn send(&mut self, message: &Message) -> Result<Receipt, Error> {
        self.request(message.as_json().to_owned()).await
    }

    /// Sends a message's or a chunk's JSON without waiting. Each gets an [`Event::Answer`], in order.
    ///
    /// It waits only while 512 frames are unanswered. JSON of any other `kind` is refused here.
    pub async fn submit(&mut self, json: &str) -> Result<(), Error> {
        if !matches!(&*Fields::parse(json)?.kind(), DIRECT_KIND | GROUP_KIND | crate::chunk::CHUNK_KIND) {
            return Err(Reason::UnknownKind.because("neither a message nor a chunk").into());
        }
        self.write(json.to_owned()).await
    }

    /// Proves `identity`'s box key. The relay then delivers its mailbox and accepts acks for it.
    pub async fn collect(&mut self, identity: &Identity) -> Result<(), Error> {
        let shared =
            identity.shared_with(&self.challenge).ok_or_else(|| misbehaved("its challenge is a weak key"))?;
        let (recipient, host) = (identity.box_key(), self.host.clone());
        let proof = frames::proof(&shared, &self.challenge, &recipient, &host);
        self.request(Control::Collect { recipient, host, proof }.to_text()).await.map(drop)
    }

    /// Has a group's messages delivered, leaving out each sender's versions below those in `from`.
    pub async fn follow(&mut self, group: GroupId, from: BTreeMap<SignKey, u64>) -> Result<(), Error> {
        self.request(Control::Follow { group, from }.to_text()).await.map(drop)
    }

    /// Lets the relay drop collected messages, named by their [`Message::hold_key`].
    pub async fn ack(&mut self, recipient: BoxKey, keys: &[HoldKey]) -> Result<(), Error> {
        for keys in keys.chunks(MAX_KEYS) {
            self.request(Control::Ack { recipient, keys: keys.to_vec() }.to_text()).await?;
        }
        Ok(())
    }

    /// Becomes a carrier: the relay hands over a copy of all that it holds, then [`Event::Synced`].
    pub async fn carry(&mut self, token: Option<&str>) -> Result<(), Error> {
        self.request(Control::Link { role: Role::Carrier, token: token.map(str::to_owned) }.to_text())
            .await
            .map(drop)
    }

    /// The next event, however long it takes. Cancelling loses nothing, unless this is a carrier.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.events.pop_front() {
                self.backlog_bytes -= weight(&event);
                return Ok(event);
            }
            self.read().await?;
        }
    }

    /// Checks that the relay is still there, with an ack of nothing.
    pub(crate) async fn ping(&mut self, recipient: BoxKey) -> Result<(), Error> {
        self.request(Control::Ack { recipient, keys: Vec::new() }.to_text()).await.map(drop)
    }

    async fn request(&mut self, frame: String) -> Result<Receipt, Error> {
        self.write(frame).await?;
        while self.unanswered > 0 {
            in_time(self.read()).await?;
        }
        // Ours was the last answer, and reading stopped at it.
        self.backlog_bytes -= EVENT_BYTES;
        match self.events.pop_back() {
            Some(Event::Answer(answer)) => Ok(answer?),
            _ => unreachable!("the count of unanswered frames falls only when an answer is queued"),
        }
    }

    async fn write(&mut self, frame: String) -> Result<(), Error> {
        while self.unanswered >= WINDOW {
            in_time(self.read()).await?;
        }
        self.unanswered += 1;
        in_time(async { Ok(self.sender.send(frame.into()).await?) }).await
    }

    async fn read(&mut self) -> Result<(), Error> {
        let text = receive(&mut self.receiver).await?;
        let garbled = |refusal: Refusal| misbehaved(&refusal.to_string());
        let event = match &*Fields::parse(&text).map_err(garbled)?.kind() {
            DIRECT_KIND | GROUP_KIND => Event::Message(Message::parse(&text).map_err(garbled)?),
            kind => match Control::parse(kind, &text).map_err(garbled)? {
                Control::Ok { id, duplicate } => Event::Answer(Ok(Receipt { id, duplicate })),
                Control::Refused { reason, detail } => {
                    Event::Answer(Err(Reason::from_name(&reason).because(printable(&detail))))
                }
                Control::CaughtUp(address) => Event::CaughtUp(address),
                Control::Synced => Event::Synced,
                Control::Offer { held } => {
                    let keys = held.iter().map(|offered| offered.key).collect();
                    return Ok(self.sender.send(Control::Want { keys }.to_text().into()).await?);
                }
                _ => return Ok(()),
            },
        };
        if matches!(event, Event::Answer(_)) {
            self.unanswered =
                self.unanswered.checked_sub(1).ok_or_else(|| misbehaved("it answered unasked"))?;
        }
        self.backlog_bytes += weight(&event);
        self.events.push_back(event);
        if self.backlog_bytes > MAX_BACKLOG_BYTES {
            Err(misbehaved("it delivers without answering"))
        } else {
            Ok(())
        }
    }
}

async fn receive(receiver: &mut WireReceiver) -> Result<String, Error> {
    let ended = |why: &str| {
        io::Error::new(io::ErrorKind::ConnectionAborted, format!("the relay hung up ({})", printable(why)))
    };
    let frame =
        receiver.next().await.ok_or_else(|| ended("earlier"))?.map_err(|close| ended(close.reason()))?;
    Ok(frame.as_text().ok_or_else(|| misbehaved("it sent a binary frame"))?.to_owned())
}

/// The URL's host without its port, which is what a key proof is bound to.
fn host(url: &str) -> String {
    url.parse::<http::Uri>().ok().and_then(|url| url.host().map(str::to_lowercase)).unwrap_or_default()
}

fn weight(event: &Event) -> usize {
    EVENT_BYTES + if let Event::Message(message) = event { 2 * message.as_json().len() } else { 0 }
}

fn misbehaved(how: &str) -> Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the relay broke the protocol: {how}")).into()
}

pub(crate) async fn in_time<T>(step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "the relay did not answer within a minute");
    tokio::time::timeout(ANSWER_TIMEOUT, step).await.map_err(late)?
}
