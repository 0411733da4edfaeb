//! Wolfpack devices that are each paired with the server's device alone, and get each other's events through it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::sync::Mutex;
use waypost_libp2p::{NetworkOptions, WolfpackNode};
use waypost_runtime::Runtime;
use waypost_runtime::store::{SledStore, StoreSettings};
use waypost_wolfpack::{Change, DeviceInfo, DeviceOptions, Event, JoinOutcome, PrefValue};

use super::{Client, Step, local_runtime};
use crate::Letter;
use crate::engine::Seat;

/// A device has one pairing session at a time.
static PAIRING: Mutex<()> = Mutex::const_new(());

pub(super) struct Pack {
    runtime: Runtime,
    /// By their number in the workload.
    members: RefCell<HashMap<usize, Rc<Member>>>,
}

struct Member {
    node: WolfpackNode,
    hub: DeviceInfo,
    api: Api,
    _directory: TempDir,
}

/// The HTTP API of the server's device.
#[derive(Clone)]
struct Api {
    agent: ureq::Agent,
    url: String,
    token: String,
}

impl Pack {
    pub(super) fn new() -> Result<Self, String> {
        Ok(Self { runtime: local_runtime()?, members: RefCell::default() })
    }

    async fn pair(&self, seat: &Seat) -> anyhow::Result<Member> {
        let directory = tempfile::Builder::new().prefix("waypost-loadtest-").tempdir()?;
        // The server's syncs are being measured, not the generator's.
        let mut settings = StoreSettings::default();
        (settings.unsafe_skip_fsync, settings.cache_size.0) = (true, 4 << 20);
        let (store, keys) =
            (SledStore::open(directory.path(), &settings)?, directory.path().join("wolfpack"));
        let (mut config, mut network) = (DeviceOptions::default(), NetworkOptions::default());
        (config.name, network.listen) = ("Load test".into(), Vec::new());
        let node = WolfpackNode::start(&self.runtime, store, &keys, config, network).await?;

        let (url, address) = seat.url().split_once("?address=").unzip();
        let api = Api::new(url.unwrap_or(seat.url()), seat)?;
        let address = match address {
            Some(address) => address.to_owned(),
            None => api.address().await?,
        };
        let _turn = PAIRING.lock().await;
        let session = api.call("/pair/initiate", Some(json!({}))).await?;
        let join =
            async { Ok(node.device().join(&address, session["code"].as_str().unwrap_or_default()).await?) };
        let accept = api.accept(node.device().info().public_key.fingerprint());
        let pairing = tokio::time::timeout(seat.timeout(), async { tokio::try_join!(join, accept) });
        match pairing.await.context("pairing took too long")?? {
            (JoinOutcome::Accepted(hub), ()) => Ok(Member { node, hub, api, _directory: directory }),
            _ => bail!("the server's device refused to pair"),
        }
    }

    fn member(&self, seat: &Seat) -> Rc<Member> {
        self.members.borrow()[&seat.place().index].clone()
    }
}

impl Client for Pack {
    fn prepare<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            let member = self.pair(seat).await.map_err(|error| format!("{error:#}"))?;
            self.members.borrow_mut().insert(seat.place().index, member.into());
            Ok(())
        })
    }

    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move { self.member(seat).sync(seat).await.map_err(|error| error.to_string()) })
    }

    fn finish<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            let member = self.member(seat);
            let removal = json!({"device_id": member.node.device().info().device_id});
            member
                .api
                .call("/devices/remove", Some(removal))
                .await
                .map(drop)
                .map_err(|error| error.to_string())
        })
    }
}

impl Member {
    /// The device dials again by itself, so this only watches its connection.
    async fn sync(&self, seat: &Seat) -> anyhow::Result<()> {
        let device = self.node.device();
        while !device.is_connected(&self.hub) {
            tokio::time::sleep(POLL).await;
        }
        let mut changes = device.subscribe().await?;
        seat.joined();
        let prefix = format!("{}.", seat.place().room);
        let own = format!("{prefix}{}.", seat.place().peer);
        let receive = async {
            loop {
                // Other rooms may share the server's device.
                if let Change::Pref(key, Some(PrefValue::Text(text))) = changes.next().await?
                    && key.starts_with(&prefix)
                    && !key.starts_with(&own)
                {
                    seat.received(text.as_bytes());
                }
            }
        };
        let send = async {
            while let Some(letters) = due(seat).await {
                let events = letters.iter().map(|letter| {
                    let text = letter.text("", "");
                    seat.expect(letter, text.clone());
                    Event::PrefSet {
                        key: format!("{own}{:05}", letter.number % KEYS),
                        value: PrefValue::Text(text),
                    }
                });
                device.emit(events.collect::<Vec<_>>()).await?;
            }
            Ok(())
        };
        let watch = async {
            while device.is_connected(&self.hub) {
                tokio::time::sleep(POLL).await;
            }
            bail!("the connection was lost")
        };
        tokio::select! { end = receive => end, end = send => end, end = watch => end }
    }
}

/// Letters that fell due during one commit share the next.
async fn due(seat: &Seat) -> Option<Vec<Letter>> {
    let mut letters = vec![seat.next().await?];
    while letters.len() < EVENTS_AT_ONCE
        && let Poll::Ready(Some(letter)) = poll_fn(|task| Poll::Ready(seat.poll_next(task))).await
    {
        letters.push(letter);
    }
    Some(letters)
}

impl Api {
    fn new(url: &str, seat: &Seat) -> anyhow::Result<Self> {
        let token =
            seat.workload().secret.as_ref().context("give the token in wolfpack/api.token as the secret")?;
        let agent =
            ureq::Agent::config_builder().proxy(None).max_redirects(0).timeout_global(Some(seat.timeout()));
        let (url, token) = (url.trim_end_matches('/').into(), token.expose().trim().into());
        Ok(Self { agent: agent.build().new_agent(), url, token })
    }

    async fn address(&self) -> anyhow::Result<String> {
        let advice = "cannot learn the device's libp2p address; add it to the URL as ?address=/ip4/…";
        let device = self.call("/device", None).await?;
        let mut addresses = device["addresses"].as_array().into_iter().flatten().filter_map(Value::as_str);
        addresses.find(|address| address.contains("/tcp/")).map(String::from).context(advice)
    }

    async fn accept(&self, fingerprint: String) -> anyhow::Result<()> {
        loop {
            // Somebody else's request must not be accepted.
            if self.call("/pair/pending", None).await?["request"]["public_key_fingerprint"] == fingerprint {
                let answer = json!({"accept": true, "public_key_fingerprint": fingerprint});
                return self.call("/pair/respond", Some(answer)).await.map(drop);
            }
            tokio::time::sleep(POLL / 5).await;
        }
    }

    async fn call(&self, path: &'static str, body: Option<Value>) -> anyhow::Result<Value> {
        let (Self { agent, url, token }, place) = (self.clone(), crate::Scenario::shown_url(&self.url));
        let request = move || {
            let mut response = match body {
                Some(body) => agent
                    .post(url + path)
                    .header(TOKEN, token)
                    .content_type("application/json")
                    .send(body.to_string()),
                None => agent.get(url + path).header(TOKEN, token).call(),
            }?;
            anyhow::Ok(serde_json::from_slice(&response.body_mut().read_to_vec()?)?)
        };
        tokio::task::spawn_blocking(request).await?.with_context(|| format!("{place}{path}"))
    }
}

const TOKEN: &str = "X-Wolfpack-Token";
const POLL: Duration = Duration::from_millis(50);
const EVENTS_AT_ONCE: usize = 64;
/// Keys are used again, so that the state stops growing. An event that is overwritten before it
/// arrives would be no change, so there are many.
const KEYS: u64 = 65_536;
