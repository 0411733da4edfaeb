//! `waypost wolfpack`.

mod client;
mod files;
mod pairing;
mod running;

use std::net::SocketAddr;
use std::path::PathBuf;

use waypost::Config;
use waypost_libp2p::Multiaddr;
use waypost_wolfpack::crypto::PublicKey;

use self::client::Client;
use super::console::{ask, is_yes, note, print_indented_json, print_result, read_text};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show a code for another device to join with, and ask before accepting it
    Pair,
    /// Join the pairing session of another device
    Join {
        /// The six digits that `pair` shows there
        #[arg(value_parser = pairing::parse_code)]
        code: String,
        /// The address that `pair` shows there; with mDNS or Kademlia, its peer id is enough
        #[arg(long, value_name = "ADDR")]
        address: String,
    },
    /// List the paired devices, or remove one
    Devices {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Remove the pairing with this id or name
        #[arg(long, value_name = "DEVICE", conflicts_with = "json")]
        remove: Option<String>,
    },
    /// Show this device's identity, addresses and clocks
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the synced state as JSON
    State {
        /// Instead, save the package of the extension with this id
        #[arg(long, value_name = "ID", requires = "out")]
        xpi: Option<String>,
        /// The new file to save it in
        #[arg(long, value_name = "FILE", requires = "xpi")]
        out: Option<PathBuf>,
    },
    /// Record an event, or an array of events, and print their ids
    Emit {
        /// JSON like '{"type":"PrefSet","data":{"key":"k","value":1}}', a file of it, or - for standard input
        #[arg(default_value = "-")]
        events: String,
    },
    /// Send a tab to another device
    SendTab {
        /// A device's id, or a paired device's name
        device: String,
        /// An http or https address
        url: String,
        /// The page's title
        #[arg(long)]
        title: Option<String>,
    },
    /// List the tabs sent to this device, or take one off the list
    Tabs {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Take the tab with this id off the list
        #[arg(long, value_name = "ID", conflicts_with = "json")]
        received: Option<String>,
    },
    /// Decrypt an event file and print its envelopes
    Open {
        /// An event file in either layout
        file: PathBuf,
        /// A file with the recipient's private key in hex
        #[arg(long, value_name = "FILE")]
        key_file: PathBuf,
        /// Refuse the file unless this public key sealed it (repeatable)
        #[arg(long, value_name = "HEX")]
        from: Vec<PublicKey>,
    },
    /// Print the state that a JSON array of envelopes gives
    Replay {
        /// The envelopes in any order, or - for standard input
        file: PathBuf,
        /// The device whose pending tabs to show
        #[arg(long, value_name = "ID")]
        device: String,
    },
}

/// This protocol's flags for `waypost serve`.
#[derive(clap::Args)]
#[group(id = "wolfpack")]
pub(crate) struct ServeFlags {
    /// Also run a Wolfpack device, with its HTTP API on this loopback address (usually 127.0.0.1:9778)
    #[arg(long, value_name = "ADDR")]
    wolfpack_api: Option<SocketAddr>,
    /// The name that other Wolfpack devices show [default: Waypost]
    #[arg(long, value_name = "NAME")]
    wolfpack_name: Option<String>,
    /// Where other devices connect, like /ip4/0.0.0.0/tcp/9779 (repeatable) [default: loopback]
    #[arg(long, value_name = "MULTIADDR")]
    wolfpack_listen: Vec<Multiaddr>,
    /// A Wolfpack peer to stay connected to (repeatable)
    #[arg(long, value_name = "MULTIADDR")]
    wolfpack_peer: Vec<Multiaddr>,
    /// Find Wolfpack devices on the local network, by multicast
    #[arg(long)]
    wolfpack_mdns: bool,
    /// Find Wolfpack devices through a Kademlia DHT
    #[arg(long)]
    wolfpack_kademlia: bool,
    /// A first contact in that DHT (repeatable)
    #[arg(long, value_name = "MULTIADDR")]
    wolfpack_bootstrap: Vec<Multiaddr>,
}

impl ServeFlags {
    pub(crate) fn apply(self, config: &mut Config) {
        let settings = &mut config.wolfpack;
        settings.api = self.wolfpack_api.or(settings.api);
        settings.mdns |= self.wolfpack_mdns;
        settings.kademlia |= self.wolfpack_kademlia;
        if let Some(name) = self.wolfpack_name {
            settings.name = name;
        }
        for (setting, flags) in [
            (&mut settings.listen, self.wolfpack_listen),
            (&mut settings.peers, self.wolfpack_peer),
            (&mut settings.bootstrap, self.wolfpack_bootstrap),
        ] {
            if !flags.is_empty() {
                *setting = flags;
            }
        }
    }
}

pub(crate) async fn run(command: Command, config: Config) -> anyhow::Result<()> {
    let node = || Client::find(&config);
    match command {
        Command::Pair => pairing::pair(node()?).await,
        Command::Join { code, address } => pairing::join(&node()?, &code, &address),
        Command::Devices { remove: Some(device), .. } => running::remove_device(&node()?, &device),
        Command::Devices { json, .. } => running::devices(&node()?, json),
        Command::Status { json } => running::status(&node()?, json),
        Command::State { xpi: Some(id), out: Some(file) } => running::save_package(&node()?, &id, &file),
        Command::State { .. } => print_indented_json(&node()?.get::<waypost_wolfpack::State>("/state")?),
        Command::Emit { events } => running::emit(&node()?, &files::read_events(&events)?),
        Command::SendTab { device, url, title } => running::send_tab(&node()?, &device, url, title),
        Command::Tabs { received: Some(id), .. } => running::receive_tab(&node()?, &id),
        Command::Tabs { json, .. } => running::tabs(&node()?, json),
        Command::Open { file, key_file, from } => files::open(&file, &key_file, &from),
        Command::Replay { file, device } => files::replay(&file, &device),
    }
}
