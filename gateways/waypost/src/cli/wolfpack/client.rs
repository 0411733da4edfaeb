//! How commands reach the Wolfpack API of the node on their data directory.

use std::io::BufReader;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ureq::Agent;
use ureq::http::Response;
use waypost::Config;
use waypost_runtime::text::{self, printable};
use waypost_wolfpack::VectorClock;
use waypost_wolfpack::limits::JOIN_TIMEOUT;

/// Its calls block.
#[derive(Clone)]
pub(super) struct Client {
    agent: Agent,
    address: SocketAddr,
    token: String,
}

/// A device as the API lists it: a paired one, one that asks to pair, or this one.
#[derive(Deserialize)]
pub(super) struct Listed {
    pub(super) device_id: String,
    pub(super) device_name: String,
    pub(super) public_key_fingerprint: String,
    #[serde(default)]
    pub(super) connected: bool,
}

/// The answer to `GET /device`.
#[derive(Deserialize)]
pub(super) struct Report {
    #[serde(flatten)]
    pub(super) device: Listed,
    pub(super) addresses: Vec<String>,
    pub(super) pairing_open: bool,
    pub(super) events: u64,
    pub(super) clock: VectorClock,
    pub(super) frontier: VectorClock,
}

impl Client {
    pub(super) fn find(config: &Config) -> anyhow::Result<Self> {
        let address =
            text::read(&config.wolfpack_address_file(), 256).ok().and_then(|text| text.parse().ok());
        let Some(address) = address else {
            let data_dir = config.data_dir();
            bail!(
                "no Wolfpack device is running on {}; start `waypost serve --wolfpack-api 127.0.0.1:9778`, or pass its --data-dir",
                data_dir.display()
            );
        };
        let token = text::read(&config.wolfpack_token_file(), 256)?.trim().to_owned();
        let agent = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = agent.timeout_global(Some(JOIN_TIMEOUT + Duration::from_secs(30))).build().new_agent();
        Ok(Self { agent, address, token })
    }

    pub(super) fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.read(self.agent.get(self.url(path)).header(TOKEN, &self.token).call())
    }

    pub(super) fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> anyhow::Result<T> {
        let request =
            self.agent.post(self.url(path)).header(TOKEN, &self.token).content_type("application/json");
        self.read(request.send(serde_json::to_vec(body)?))
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    fn read<T: DeserializeOwned>(
        &self,
        response: Result<Response<ureq::Body>, ureq::Error>,
    ) -> anyhow::Result<T> {
        #[derive(Deserialize)]
        struct Failure {
            error: String,
        }
        let gone =
            || format!("the Wolfpack device at {} does not answer; is it still running?", self.address);
        let (head, body) = response.with_context(gone)?.into_parts();
        let body = BufReader::new(body.into_reader());
        if head.status.is_success() {
            return serde_json::from_reader(body).with_context(gone);
        }
        match serde_json::from_reader(body) {
            Ok(Failure { error }) => bail!("{}", printable(&error)),
            Err(_) => {
                bail!("the Wolfpack device answered {}; pass the same --data-dir as to `serve`", head.status)
            }
        }
    }
}

impl std::fmt::Display for Listed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} ({})", printable(&self.device_name), printable(&self.device_id))
    }
}

const TOKEN: &str = "X-Wolfpack-Token";
