//! This user's Bolt identities and pins, in `bolt/` beside the node's data, and the flags of a peer.

use std::fs::{File, TryLockError};
use std::sync::Arc;

use anyhow::{Context, bail};
use waypost::Config;
use waypost_localbolt::PeerCode;
use waypost_localbolt::peer::{Dialect, Identity, Keyring, Peer, PeerOptions, Scope};
use waypost_runtime::{Runtime, files};
use waypost_web::Dialer;
use waypost_webrtc::WebRtc;

use crate::cli::webrtc::WebRtcFlags;
use crate::cli::{note, process};

#[derive(clap::Args)]
pub(crate) struct Rendezvous {
    /// The rendezvous
    #[arg(long, env = "WAYPOST_BOLT_URL", hide_env_values = true, default_value = "ws://127.0.0.1:3001")]
    url: String,
}

#[derive(clap::Args)]
pub(super) struct PeerFlags {
    #[command(flatten)]
    rendezvous: Rendezvous,
    /// This device's code [default: a random one, kept for next time]
    #[arg(long)]
    code: Option<PeerCode>,
    /// The name that other devices see
    #[arg(long, default_value = "Waypost")]
    name: String,
    /// Skip the confirmation prompts
    #[arg(long, short)]
    pub(super) yes: bool,
    /// The dialect to open with; auto replies in the other side's
    #[arg(long, value_enum, default_value = "auto")]
    dialect: DialectFlag,
    /// Allow peers without the envelope or transfer ids, whose messages can be forged and replayed
    #[arg(long)]
    unsafe_allow_legacy: bool,
    #[command(flatten)]
    webrtc: WebRtcFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DialectFlag {
    Auto,
    Web,
    Core,
}

impl PeerFlags {
    pub(super) fn options(&self) -> PeerOptions {
        let mut options = PeerOptions::default();
        options.device_name.clone_from(&self.name);
        options.unsafe_allow_legacy = self.unsafe_allow_legacy;
        options.dialect = match self.dialect {
            DialectFlag::Auto => None,
            DialectFlag::Web => Some(Dialect::Web),
            DialectFlag::Core => Some(Dialect::Core),
        };
        options
    }
}

pub(super) struct Home {
    config: Config,
    runtime: Runtime,
    pub(super) keyring: Keyring,
}

/// Keeps other commands from using the same default code, which would evict us from the rendezvous.
pub(super) struct Claim {
    _lock: Option<File>,
}

impl Home {
    pub(super) fn new(config: Config) -> anyhow::Result<Self> {
        let keyring = Keyring::in_directory(config.data_dir().join("bolt"), config.store.clone());
        Ok(Self { config, runtime: process::runtime()?, keyring })
    }

    /// Registers under `--code`, or else under the first of this `role`'s codes that is not in use.
    pub(super) async fn join(
        &self,
        role: &str,
        flags: &PeerFlags,
        options: PeerOptions,
    ) -> anyhow::Result<(Peer, Claim)> {
        let (identity, lock) = match flags.code {
            Some(code) => (self.keyring.identity(code).await?, None),
            None => {
                let (name, lock) = self.claim(role)?;
                (self.keyring.named_identity(&name).await?, Some(lock))
            }
        };
        Ok((self.start(&flags.rendezvous, &flags.webrtc, identity, options).await?, Claim { _lock: lock }))
    }

    pub(super) async fn start(
        &self,
        rendezvous: &Rendezvous,
        webrtc: &WebRtcFlags,
        identity: Identity,
        options: PeerOptions,
    ) -> anyhow::Result<Peer> {
        let (dialer, webrtc) = (Arc::new(Dialer::default()), Arc::new(WebRtc::new(webrtc.options())));
        let builder = Peer::builder(&rendezvous.url, dialer, webrtc).identity(identity).options(options);
        let peer = builder.keyring(self.keyring.clone()).start(&self.runtime).await?;
        if peer.scope() != Scope::Local {
            note(
                "Internet mode: this rendezvous is not on a local network, and its devices may be anywhere.",
            );
        }
        Ok(peer)
    }

    fn claim(&self, role: &str) -> anyhow::Result<(String, File)> {
        let directory = self.config.data_dir().join("bolt-locks");
        let unusable = || format!("cannot use {}", directory.display());
        files::create_private_dir(&directory).with_context(unusable)?;
        for name in (0..MAX_DEFAULT_CODES).map(|number| format!("{role}-{number}")) {
            let lock = File::create(directory.join(&name)).with_context(unusable)?;
            match lock.try_lock() {
                Ok(()) => return Ok((name, lock)),
                Err(TryLockError::WouldBlock) => {}
                Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
            }
        }
        bail!("{MAX_DEFAULT_CODES} of these commands are running; give this one a --code")
    }
}

const MAX_DEFAULT_CODES: usize = 64;
