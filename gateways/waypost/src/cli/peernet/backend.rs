//! Where a command takes effect: in the data directory, or in the node that is running on it.

use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use serde_json::{json, value::RawValue};
use waypost::Config;
use waypost::peernet::{Identity, PeerNet, PublicKey, Term, TrustedPeer};
use waypost::tcp::Tcp;

use super::Request;
use crate::cli::admin_client::{AdminClient, Target};
use crate::cli::process::runtime;

pub(super) enum Backend {
    Own(PeerNet),
    Node(AdminClient),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    Call,
    Send,
}

impl Backend {
    pub(super) fn find(config: &Config) -> anyhow::Result<Self> {
        let store = match Target::find(config)? {
            Target::Node(node) => return Ok(Self::Node(node)),
            Target::Store(store) => store,
        };
        let runtime = runtime()?;
        let identity = Identity::load_or_create(&config.peernet_identity_path())?;
        let peernet =
            PeerNet::builder(identity, Tcp).options(config.peernet.options()).store(store).start(&runtime)?;
        config.peernet.trusted_keys().try_for_each(|key| peernet.trust_until_restart(key))?;
        Ok(Self::Own(peernet))
    }

    pub(super) fn trusted(&self) -> anyhow::Result<Vec<TrustedPeer>> {
        match self {
            Self::Own(peernet) => Ok(peernet.trusted()),
            Self::Node(node) => node.get("/peernet/peers"),
        }
    }

    pub(super) async fn trust(&self, key: PublicKey, label: Option<&str>) -> anyhow::Result<()> {
        match self {
            Self::Own(peernet) => Ok(peernet.trust(key, label).await?),
            Self::Node(node) => node.post("/peernet/trust", &json!({ "key": key, "label": label })),
        }
    }

    pub(super) async fn distrust(&self, key: PublicKey) -> anyhow::Result<bool> {
        match self {
            Self::Own(peernet) => Ok(peernet.distrust(key).await?),
            Self::Node(node) => node.post("/peernet/distrust", &json!({ "key": key })),
        }
    }

    /// A send gives `nil`.
    pub(super) async fn deliver(
        &self,
        delivery: Delivery,
        request: &Request,
        args: Term,
    ) -> anyhow::Result<Term> {
        let Request { peer: (key, address), handle, json, timeout } = request;
        let peernet = match self {
            Self::Own(peernet) => peernet,
            Self::Node(node) => {
                let path = if delivery == Delivery::Call { "/peernet/call" } else { "/peernet/send" };
                let body =
                    Body { key, address, handle, args: serde_json::from_str(json)?, timeout: *timeout };
                return Ok(Term::from_json(node.post::<Box<RawValue>>(path, &body)?.get())?);
            }
        };
        let address = address.as_ref().context("no address is known; write the peer as KEY@HOST:PORT")?;
        let session = peernet.connect(*key, address).await?;
        let session = timeout.map_or(session.clone(), |timeout| session.with_timeout(timeout));
        let value = match delivery {
            Delivery::Call => session.call(handle, args).await?,
            Delivery::Send => {
                session.send(handle, args).await?;
                session.ping().await.map(|_| Term::nil())?
            }
        };
        session.close().await;
        Ok(value)
    }
}

#[derive(Serialize)]
struct Body<'a> {
    key: &'a PublicKey,
    address: &'a Option<String>,
    handle: &'a str,
    args: &'a RawValue,
    #[serde(with = "humantime_serde")]
    timeout: Option<Duration>,
}
