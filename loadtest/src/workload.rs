//! What a test asks of its clients.

use std::fmt;
use std::sync::Arc;

use serde::Deserialize;
use waypost_runtime::Secret;
use waypost_runtime::text::printable;

use crate::{Dialect, Error, Place};

/// Rooms of clients that all do the same. Start from [`new`](Self::new) and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Workload {
    /// What reports call it.
    pub name: String,
    /// The protocol, and what is done with it.
    pub scenario: Scenario,
    /// The servers. A WebSocket URL without a path gets the protocol's usual one.
    pub urls: Vec<String>,
    /// How the clients are divided among the servers.
    pub spread: Spread,
    /// The number of rooms.
    pub rooms: usize,
    /// Clients in each room.
    pub peers: usize,
    /// How many of a room's clients take turns to send; all of them if absent.
    pub senders: Option<usize>,
    /// When messages are sent.
    pub pace: Pace,
    /// Bytes in a WebSocket message, or in the plaintext of an encrypted one. Too small a size is rounded up.
    pub size: usize,
    /// Clients that leave and rejoin each second, in all.
    pub churn: f64,
    /// Ops in each log that [`Scenario::OpenFileReplay`] replays.
    pub log: u64,
    /// A bearer token for WebSocket servers, the seed of PeerNet's client keys, or Wolfpack's API token.
    pub secret: Option<Secret>,
}

/// A protocol and what its clients do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Scenario {
    /// WebRTC signals from one device to another, through a LocalBolt rendezvous.
    LocalBolt,
    /// Files from one Bolt peer to another over WebRTC, once they have met at a rendezvous.
    #[cfg(feature = "webrtc")]
    BoltTransfer,
    /// OpenFile ops, which the relay stores and then forwards to the rest of the session.
    OpenFileOps,
    /// OpenFile watermarks, which the relay forwards without storing.
    OpenFileBroadcast,
    /// Late joiners, each of which replays an OpenFile session's whole log.
    OpenFileReplay,
    /// Offers from one peer to another, through an OpenFile signaling server.
    OpenFileSignal,
    /// OpenFile clients that only stay connected.
    Idle,
    /// OpenFile clients that all drop their connections at once and dial again.
    ReconnectStorm,
    /// Calls to the `echo` handle of a PeerNet node at `peernet://KEY@HOST:PORT`.
    #[cfg(feature = "peernet")]
    PeerNet,
    /// Sealed direct messages through a Lifeline relay.
    #[cfg(feature = "lifeline")]
    Lifeline,
    /// Events between devices that are all paired with one Wolfpack device, whose HTTP API is the URL.
    #[cfg(feature = "wolfpack")]
    Wolfpack,
    /// Broadcasts in a WebSocket protocol of your own; see [`Scenario::custom`].
    Custom(Custom),
}

/// The inside of [`Scenario::Custom`].
#[derive(Clone)]
pub struct Custom(pub(crate) Arc<NewDialect>);

type NewDialect = dyn Fn(&Place) -> Box<dyn Dialect> + Send + Sync;

/// When messages are sent.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Pace {
    /// This many a second in all, on a schedule that does not wait for the server.
    Rate(f64),
    /// As fast as they are delivered, with this many under way in each room.
    InFlight(usize),
}

/// How clients are divided among several servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Spread {
    /// The servers are one cluster: a room has clients on each, and they fail over to the next
    #[default]
    Peers,
    /// The servers are independent: a room stays on one
    Rooms,
}

/// Who must receive a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Others,
    OneOther,
    /// It is a request, and its sender gets the answer.
    Sender,
}

impl Workload {
    /// A light load, with no server yet.
    pub fn new(scenario: Scenario) -> Self {
        let (rooms, peers, size, rate) = match scenario {
            #[cfg(feature = "webrtc")]
            Scenario::BoltTransfer => (2, 2, 1 << 20, 4.0),
            Scenario::OpenFileReplay => (2, 4, 200, 4.0),
            Scenario::Idle => (100, 10, 200, 0.0),
            Scenario::ReconnectStorm => (100, 10, 200, 500.0),
            #[cfg(feature = "lifeline")]
            Scenario::Lifeline => (50, 2, 200, 500.0),
            #[cfg(feature = "wolfpack")]
            Scenario::Wolfpack => (1, 3, 200, 50.0),
            _ => (50, 4, 200, 1000.0),
        };
        Self {
            name: scenario.name().into(),
            scenario,
            urls: Vec::new(),
            spread: Spread::default(),
            rooms,
            peers,
            senders: None,
            pace: Pace::Rate(rate),
            size,
            churn: 0.0,
            log: 10_000,
            secret: None,
        }
    }

    /// The number of clients.
    pub fn clients(&self) -> usize {
        self.rooms.saturating_mul(self.peers)
    }

    /// Refuses values that cannot work. Having no URL yet is not one.
    pub fn check(&self) -> Result<(), Error> {
        let is_idle = matches!(self.scenario, Scenario::Idle);
        let (is_wolfpack, is_bolt) = (self.scenario.name() == "wolfpack", self.is_bolt());
        let is_alone = is_idle || self.scenario.audience() == Audience::Sender;
        let is_pace_sound = match self.pace {
            Pace::Rate(rate) => (0.001..=MAX_RATE).contains(&rate) || (is_idle && rate == 0.0),
            Pace::InFlight(count) => (1..=65_536).contains(&count),
        };
        let rules = [
            (self.rooms >= 1, "rooms must be at least 1"),
            ((1..=4096).contains(&self.peers), "peers must be from 1 to 4096"),
            (is_alone || self.peers >= 2, "peers must be at least 2: one to send and one to receive"),
            (self.clients() <= 10_000_000, "rooms times peers must be at most 10 million"),
            (
                self.senders.is_none_or(|count| (1..=self.peers).contains(&count)),
                "senders must be from 1 to peers",
            ),
            (is_pace_sound, "rate must be from 0.001 to 100 million, and in-flight from 1 to 65536"),
            (!is_idle || self.pace == Pace::Rate(0.0), "idle clients send nothing, so they take no rate"),
            ((0.0..=100_000.0).contains(&self.churn), "churn must be from 0 to 100000"),
            (
                !(is_wolfpack || is_bolt) || self.churn == 0.0,
                "paired devices stay connected, so they take no churn",
            ),
            (!is_bolt || self.peers == 2, "peers must be 2: one to send and one to receive"),
            (
                !is_wolfpack || self.clients() <= 256 * self.urls.len().max(1),
                "a device pairs with at most 256 others",
            ),
            ((1..=100_000_000).contains(&self.log), "log must be from 1 to 100 million"),
        ];
        let largest = self.scenario.max_size();
        let problem = (rules.iter().find(|(holds, _)| !holds).map(|(_, rule)| rule.to_string()))
            .or_else(|| (self.size > largest).then(|| format!("size must be at most {largest} bytes")))
            .or_else(|| self.urls.iter().find_map(|url| self.scenario.check_url(url).err()));
        problem.map_or(Ok(()), |problem| Err(Error(format!("{}: {problem}", printable(&self.name)))))
    }

    /// Wolfpack devices form no cluster.
    pub(crate) fn keeps_rooms_whole(&self) -> bool {
        self.spread == Spread::Rooms || self.scenario.name() == "wolfpack"
    }

    pub(crate) fn senders(&self) -> usize {
        if self.is_bolt() { 1 } else { self.senders.unwrap_or(self.peers) }
    }

    fn is_bolt(&self) -> bool {
        self.scenario.name() == "bolt-transfer"
    }
}

impl Scenario {
    /// Broadcasts to the rest of the room, with a dialect made for each connection.
    pub fn custom<D: Dialect>(dialect: impl Fn(&Place) -> D + Send + Sync + 'static) -> Self {
        Self::Custom(Custom(Arc::new(move |place| Box::new(dialect(place)))))
    }

    /// Its name in reports.
    pub fn name(&self) -> &'static str {
        match self {
            Self::LocalBolt => "localbolt",
            #[cfg(feature = "webrtc")]
            Self::BoltTransfer => "bolt-transfer",
            Self::OpenFileOps => "openfile",
            Self::OpenFileBroadcast => "openfile-broadcast",
            Self::OpenFileReplay => "openfile-replay",
            Self::OpenFileSignal => "openfile-signal",
            Self::Idle => "idle",
            Self::ReconnectStorm => "reconnect-storm",
            #[cfg(feature = "peernet")]
            Self::PeerNet => "peernet",
            #[cfg(feature = "lifeline")]
            Self::Lifeline => "lifeline",
            #[cfg(feature = "wolfpack")]
            Self::Wolfpack => "wolfpack",
            Self::Custom(_) => "custom",
        }
    }

    pub(crate) fn audience(&self) -> Audience {
        match self {
            Self::LocalBolt | Self::OpenFileSignal => Audience::OneOther,
            Self::OpenFileReplay | Self::ReconnectStorm => Audience::Sender,
            #[cfg(feature = "peernet")]
            Self::PeerNet => Audience::Sender,
            #[cfg(feature = "lifeline")]
            Self::Lifeline => Audience::OneOther,
            _ => Audience::Others,
        }
    }

    fn max_size(&self) -> usize {
        match self {
            #[cfg(feature = "lifeline")]
            Self::Lifeline => 153_600,
            #[cfg(feature = "peernet")]
            Self::PeerNet => 1_000_000,
            #[cfg(feature = "wolfpack")]
            Self::Wolfpack => 60_000,
            #[cfg(feature = "webrtc")]
            Self::BoltTransfer => 64 << 20,
            _ => 8 << 20,
        }
    }

    fn check_url(&self, url: &str) -> Result<(), String> {
        let (schemes, example): (&[_], _) = match self {
            #[cfg(feature = "peernet")]
            Self::PeerNet => (&["peernet"], "peernet://KEY@HOST:PORT"),
            #[cfg(feature = "wolfpack")]
            Self::Wolfpack => (&["http"], "http://127.0.0.1:9778"),
            _ => (&["ws", "wss"], "ws://HOST:PORT or wss://HOST"),
        };
        match url.split_once("://") {
            Some((scheme, rest)) if schemes.contains(&scheme) && !rest.is_empty() => Ok(()),
            _ => Err(format!("{} is not a URL like {example}", Self::shown_url(url))),
        }
    }

    /// Without the query or a password, which may be secret.
    pub(crate) fn shown_url(url: &str) -> String {
        let url = url.split(['?', '#']).next().unwrap_or_default();
        match url.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1))) {
            Some((scheme, place)) => printable(&format!("{scheme}://{place}")).into_owned(),
            None => printable(url).into_owned(),
        }
    }
}

impl fmt::Debug for Custom {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Custom").finish_non_exhaustive()
    }
}

const MAX_RATE: f64 = 1e8;
