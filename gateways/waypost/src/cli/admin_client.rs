//! How commands reach the node that is running on their data directory.

#![allow(dead_code, reason = "each protocol uses only some of it, and any may be compiled out")]

use std::io::Read;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use waypost::Config;
use waypost_runtime::files;
use waypost_runtime::store::{SledStore, StoreError};

/// A data directory, either opened or reached through the node that has it open.
pub(super) enum Target {
    Store(Arc<SledStore>),
    Node(AdminClient),
}

impl Target {
    pub(super) fn find(config: &Config) -> anyhow::Result<Self> {
        match SledStore::open(&config.data_dir(), &config.store) {
            Ok(store) => Ok(Self::Store(store)),
            Err(locked @ StoreError::Locked(_)) => {
                AdminClient::find(config).map(Self::Node).map_err(|_| locked.into())
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// A running node's admin API. Its calls block.
#[derive(Deserialize, Serialize)]
pub(super) struct AdminClient {
    version: u32,
    address: SocketAddr,
    token: Option<String>,
}

impl AdminClient {
    pub(super) fn find(config: &Config) -> anyhow::Result<Self> {
        let data_dir = config.data_dir();
        let text = std::fs::read(notice_path(&data_dir)).with_context(|| {
            format!(
                "no node is running on {}; start `waypost serve`, or pass its --data-dir",
                data_dir.display()
            )
        })?;
        Ok(serde_json::from_slice(&text)?)
    }

    pub(super) fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        Ok(serde_json::from_reader(std::io::BufReader::new(self.request("GET", path, Vec::new())?))?)
    }

    pub(super) fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> anyhow::Result<T> {
        Ok(serde_json::from_reader(std::io::BufReader::new(self.request(
            "POST",
            path,
            serde_json::to_vec(body)?,
        )?))?)
    }

    /// `path` is below `/api`. A status other than success is an error with the body as its message.
    pub(super) fn request(
        &self,
        method: &str,
        path: &str,
        json: Vec<u8>,
    ) -> anyhow::Result<impl Read + use<>> {
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .allow_non_standard_methods(true);
        let agent = agent.timeout_connect(Some(Duration::from_secs(5))).build().new_agent();
        let mut request =
            ureq::http::Request::builder().method(method).uri(format!("http://{}/api{path}", self.address));
        if let Some(token) = &self.token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let response = agent.run(request.header("Content-Type", "application/json").body(json)?);
        let mut response = response
            .with_context(|| format!("the node at {} does not answer; is it still running?", self.address))?;
        if !response.status().is_success() {
            let message = response.body_mut().read_to_string().unwrap_or_default();
            bail!(
                "{}",
                if message.is_empty() {
                    format!("the node answered {}", response.status())
                } else {
                    message.trim().to_owned()
                }
            );
        }
        Ok(response.into_body().into_reader())
    }
}

/// A file that tells commands where the node is, for as long as this value lives.
pub(super) struct Notice(PathBuf);

impl Notice {
    pub(super) fn post(config: &Config, address: SocketAddr) -> anyhow::Result<Self> {
        let token = config.admin.token.as_ref().map(|token| token.expose().to_owned());
        let path = notice_path(&config.data_dir());
        files::write_secret(
            &path,
            &serde_json::to_vec(&AdminClient { version: 1, address: reachable(address), token })?,
        )?;
        Ok(Self(path))
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

/// Where this machine reaches a listener, which may be on every address.
pub(super) fn reachable(mut listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        listener.set_ip(if listener.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    listener
}

fn notice_path(data_dir: &Path) -> PathBuf {
    data_dir.join("admin.json")
}
