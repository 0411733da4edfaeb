//! `waypost peernet`.

mod backend;

use std::collections::HashSet;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use humantime_serde::re::humantime::parse_duration;
use serde_json::json;
use waypost::peernet::{Error, Identity, PublicKey, Term, parse_trust_file};
use waypost::tcp::Announcements;
use waypost::{Config, PeerNetPeer};
use waypost_runtime::text;

use self::backend::{Backend, Delivery};
use super::console::{note, print_json, print_result};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print this node's public key, creating its identity if needed
    Id {
        /// Take the identity from an Elixir node's identity.keys
        #[arg(long, value_name = "FILE")]
        import: Option<PathBuf>,
        /// Let the import replace a different identity, which is lost
        #[arg(long, requires = "import")]
        force: bool,
    },
    /// Change or list the keys that may connect
    #[command(subcommand)]
    Trust(TrustCommand),
    /// Call a trusted peer's handle and print its value as JSON
    Call(Request),
    /// Send to a trusted peer's handle, and wait only until the peer has read it
    Send(Request),
    /// Print the nodes that announce themselves, as one JSON object a line
    Discover {
        /// Where to listen for announcements [default: 0.0.0.0:4040]
        #[arg(long, value_name = "ADDR")]
        listen: Option<SocketAddr>,
        /// How long to listen
        #[arg(long, default_value = "6s", value_parser = parse_duration)]
        duration: Duration,
    },
}

#[derive(clap::Subcommand)]
pub(crate) enum TrustCommand {
    /// Trust a key
    Add {
        /// The peer's public key, in hex
        key: PublicKey,
        /// A name to list it by
        #[arg(long)]
        label: Option<String>,
    },
    /// Stop trusting a key, and end its session
    Remove {
        /// The peer's public key, in hex
        key: PublicKey,
    },
    /// Print the trusted keys as a JSON array
    List,
    /// Trust every key in an Elixir node's trust.bin
    Import {
        /// The file
        file: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct Request {
    /// The peer's key. The address may be left out if it is configured, or a running node has a session
    #[arg(value_name = "KEY[@HOST:PORT]", value_parser = parse_destination)]
    peer: (PublicKey, Option<String>),
    /// The handle's name
    handle: String,
    /// The argument as JSON, or - for standard input. Also {"$atom": "ok"}, {"$tuple": [1, 2]},
    /// {"$hex": "00ff"}, and ":name" for an atom as a key
    #[arg(default_value = "null", allow_negative_numbers = true)]
    json: String,
    /// How long to wait for the answer [default: 5s]
    #[arg(long, value_parser = parse_duration)]
    timeout: Option<Duration>,
}

/// This protocol's flags for `waypost serve`.
#[derive(clap::Args)]
#[group(id = "peernet")]
pub(crate) struct ServeFlags {
    /// Also serve PeerNet, with an `echo` handle
    #[arg(long, value_name = "ADDR")]
    peernet_listen: Option<SocketAddr>,
    /// Trust a PeerNet key until the node stops (repeatable)
    #[arg(long, value_name = "HEX")]
    peernet_trust: Vec<PublicKey>,
    /// Trust a PeerNet peer and stay connected to it (repeatable)
    #[arg(long, value_name = "KEY@HOST:PORT")]
    peernet_peer: Vec<PeerNetPeer>,
    /// Let trusted PeerNet peers call each other through this node, which sees the plaintext
    #[arg(long)]
    peernet_hub: bool,
    /// Broadcast this node's PeerNet key on the local network, and dial trusted peers that do
    #[arg(long)]
    peernet_discovery: bool,
}

impl ServeFlags {
    pub(crate) fn apply(self, config: &mut Config) {
        let settings = &mut config.peernet;
        settings.listen = self.peernet_listen.or(settings.listen);
        settings.hub |= self.peernet_hub;
        settings.discovery |= self.peernet_discovery;
        if !self.peernet_trust.is_empty() {
            settings.trust = self.peernet_trust;
        }
        if !self.peernet_peer.is_empty() {
            settings.peers = self.peernet_peer;
        }
    }
}

pub(crate) async fn run(command: Command, config: Config) -> anyhow::Result<()> {
    match command {
        Command::Id { import, force } => {
            let path = config.peernet_identity_path();
            if let Some(source) = import {
                import_identity(&source, &path, force)?;
            }
            print_result(Identity::load_or_create(&path)?.public_key())
        }
        Command::Trust(command) => trust(command, &config).await,
        Command::Call(request) => print_result(deliver(Delivery::Call, request, &config).await?.to_json()),
        Command::Send(request) => deliver(Delivery::Send, request, &config).await.map(drop),
        Command::Discover { listen, duration } => {
            let listening = discover(listen.unwrap_or(config.peernet.discovery_listen));
            tokio::time::timeout(duration, listening).await.unwrap_or(Ok(()))
        }
    }
}

fn import_identity(source: &Path, path: &Path, force: bool) -> anyhow::Result<()> {
    let imported = Identity::load(source)?;
    let replaces =
        path.exists() && Identity::load(path).ok().map(|old| old.public_key()) != Some(imported.public_key());
    ensure!(force || !replaces, "{} holds another identity; pass --force to replace it", path.display());
    imported.save(path)?;
    if replaces {
        note("A running node keeps the old identity until it restarts.");
    }
    Ok(())
}

async fn trust(command: TrustCommand, config: &Config) -> anyhow::Result<()> {
    let backend = Backend::find(config)?;
    match command {
        TrustCommand::Add { key, label } => backend.trust(key, label.as_deref()).await,
        TrustCommand::Remove { key } => {
            let listed = backend.trusted()?.into_iter().find(|peer| peer.key == key);
            ensure!(backend.distrust(key).await?, "{key} is not in the trust list");
            if listed.is_some_and(|peer| !peer.stored)
                || config.peernet.trusted_keys().any(|other| other == key)
            {
                note("The node's settings or flags trust this key again at its next start; remove it there.");
            }
            Ok(())
        }
        TrustCommand::List => print_json(&json!(backend.trusted()?).to_string()),
        TrustCommand::Import { file } => {
            let read = || {
                let mut bytes = Vec::new();
                std::fs::File::open(&file)?.take(MAX_TRUST_FILE).read_to_end(&mut bytes)?;
                parse_trust_file(&bytes)
            };
            let entries = read().with_context(|| file.display().to_string())?;
            for (key, label) in &entries {
                backend.trust(*key, label.as_deref()).await.with_context(|| format!("stopped at {key}"))?;
            }
            note(format_args!("Keys imported: {}", entries.len()));
            Ok(())
        }
    }
}

async fn deliver(delivery: Delivery, mut request: Request, config: &Config) -> anyhow::Result<Term> {
    if request.json == "-" {
        request.json = text::read_from(std::io::stdin(), MAX_JSON).context("standard input")?;
    }
    let is_bare_text = request.json.starts_with(char::is_alphabetic);
    let hint =
        if is_bare_text { "the argument is JSON, so text needs quotes: '\"hello\"'" } else { "the argument" };
    let args = Term::from_json(&request.json).context(hint)?;
    let (key, address) = &mut request.peer;
    let backend = Backend::find(config)?;
    if !backend.trusted()?.iter().any(|peer| peer.key == *key) {
        bail!("{key} is not trusted; run `waypost peernet trust add {key}`");
    }
    let configured = config.peernet.peers.iter().find(|peer| peer.key == *key);
    *address = address.take().or_else(|| configured.map(|peer| peer.address.clone()));
    let peer = address.clone().unwrap_or_else(|| key.to_string());
    backend.deliver(delivery, &request, args).await.context(peer)
}

async fn discover(address: SocketAddr) -> anyhow::Result<()> {
    let announcements =
        Announcements::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    note(format_args!("Listening for announcements on {}", announcements.local_addr()?));
    let mut seen = HashSet::new();
    while seen.len() < MAX_DISCOVERED {
        let (Some(announce), sender) = announcements.receive().await? else { continue };
        let (key, address) = (announce.key, SocketAddr::new(sender.ip(), announce.port));
        if seen.insert((key, address)) {
            print_result(json!({ "key": key, "fingerprint": key.fingerprint(), "address": address }))?;
        }
    }
    bail!("stopped after {MAX_DISCOVERED} different announcements")
}

fn parse_destination(text: &str) -> Result<(PublicKey, Option<String>), Error> {
    if !text.contains('@') {
        return Ok((text.parse()?, None));
    }
    text.parse().map(|PeerNetPeer { key, address, .. }| (key, Some(address)))
}

const MAX_JSON: u64 = 8 << 20;
const MAX_TRUST_FILE: u64 = 64 << 20;
const MAX_DISCOVERED: usize = 10_000;
