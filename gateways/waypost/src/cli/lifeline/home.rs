//! The user's own files: a key file and a store in `lifeline/`, apart from the node's, so that
//! commands work beside a running node.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use waypost::Config;
use waypost_lifeline::{Client, Endpoint, EndpointOptions, Error, Identity};
use waypost_runtime::store::{Kv, SledStore};
use waypost_web::Dialer;

use crate::cli::admin_client::reachable;
use crate::cli::process::runtime;

/// Commands take turns with the store, and none keeps it for long.
const LOCK_PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Home {
    pub(super) config: Config,
}

impl Home {
    pub(super) fn new(config: Config) -> Self {
        Self { config }
    }

    pub(super) fn key_file(&self) -> PathBuf {
        self.config.data_dir().join("lifeline/identity.json")
    }

    pub(super) fn find_identity(&self) -> anyhow::Result<Option<Identity>> {
        match Identity::load(&self.key_file()) {
            Err(Error::Io(error)) if error.kind() == ErrorKind::NotFound => Ok(None),
            loaded => Ok(Some(loaded?)),
        }
    }

    pub(super) fn identity(&self) -> anyhow::Result<Identity> {
        let place = self.config.data_dir();
        self.find_identity()?.with_context(|| {
            format!(
                "{} has no Lifeline identity; run `waypost lifeline id` or `waypost lifeline restore`",
                place.display()
            )
        })
    }

    /// Opens the store, and so keeps other commands out until it is dropped.
    pub(super) async fn lock(&self) -> anyhow::Result<Arc<SledStore>> {
        let directory = self.config.data_dir().join("lifeline");
        Ok(SledStore::open_when_free(&directory, &self.config.store, LOCK_PATIENCE).await?)
    }

    /// Creates an identity unless there is one.
    pub(super) async fn ensure_identity(&self) -> anyhow::Result<()> {
        if self.find_identity()?.is_none() {
            let _lock = self.lock().await?;
            if self.find_identity()?.is_none() {
                Identity::generate().save(&self.key_file())?;
                super::note("Created a new identity. Keep a copy with `waypost lifeline backup`.");
            }
        }
        Ok(())
    }

    pub(super) async fn with_endpoint<T>(
        &self,
        work: impl AsyncFnOnce(&Endpoint) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        self.with_options(&Checks::default(), work).await
    }

    /// Runs `work` with the endpoint, and lets go of its store afterwards.
    pub(super) async fn with_options<T>(
        &self,
        checks: &Checks,
        work: impl AsyncFnOnce(&Endpoint) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let (identity, mut options) = (self.identity()?, EndpointOptions::default());
        options.strict_skew = checks.strict_skew;
        // Each identity has records of its own, as its groups and replay guard mean nothing to another.
        let kv = Kv::new(self.lock().await?, &identity.fingerprint().to_string());
        let runtime = runtime()?;
        let outcome = work(&Endpoint::start(&runtime, kv, identity, options)).await;
        runtime.shutdown().await;
        outcome
    }
}

#[derive(Default, clap::Args)]
pub(super) struct Checks {
    /// Refuse a message whose time is over ten minutes from this clock, as protocol v1.0 does
    #[arg(long)]
    strict_skew: bool,
}

#[derive(clap::Args)]
pub(super) struct RelayUrl {
    /// The relay, such as ws://192.168.1.20:3001/mesh [default: this machine's node]
    #[arg(long, global = true, env = "WAYPOST_RELAY_URL", hide_env_values = true, value_name = "URL")]
    pub(super) url: Option<String>,
}

impl RelayUrl {
    pub(super) async fn connect(&self, home: &Home) -> anyhow::Result<Client> {
        let own = reachable(home.config.listen);
        let scheme = if home.config.tls.certificate.is_some() { "wss" } else { "ws" };
        connect(&self.url.clone().unwrap_or_else(|| format!("{scheme}://{own}"))).await
    }
}

/// A URL without a path means that node's `/mesh`.
pub(super) async fn connect(url: &str) -> anyhow::Result<Client> {
    let (place, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    let place = place.trim_end_matches('/');
    let Some((_, rest)) = place.split_once("://") else {
        bail!("the relay's URL must start with ws:// or wss://")
    };
    let path = if rest.contains('/') { "" } else { "/mesh" };
    Ok(Client::connect(&Dialer::default(), &format!("{place}{path}{query}")).await?)
}
