//! The tester's own node: this program again, in a process of its own.
//!
//! The two exchange one line of JSON each way. The node ends, and removes its data, when its standard
//! input closes, so it cannot outlive the tester.

use std::net::Ipv4Addr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use waypost::Node;
use waypost_loadtest::{Scenario, Workload};

use super::progress::say;

pub(super) struct OwnNode(Child);

#[derive(Default, Serialize, Deserialize)]
struct Wishes {
    /// PeerNet runs if there are any.
    peernet_keys: Vec<String>,
    wolfpack: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Addresses {
    web: String,
    peernet: String,
    wolfpack: String,
    wolfpack_token: String,
}

impl OwnNode {
    /// Starts a node if any workload has no URL, and points those at it.
    pub(super) async fn start_for(workloads: &mut [Workload]) -> anyhow::Result<Option<Self>> {
        let mut homeless: Vec<_> = workloads.iter_mut().filter(|workload| workload.urls.is_empty()).collect();
        if homeless.is_empty() {
            return Ok(None);
        }
        let mut wishes = Wishes::default();
        homeless.iter_mut().for_each(|workload| wishes.add(workload));
        let started = tokio::time::timeout(PATIENCE, Self::start(&wishes)).await;
        let (node, addresses) =
            started.unwrap_or_else(|late| Err(late.into())).context("cannot start a node")?;
        say(&format!("No --url was given, so the tester has started a node of its own on {}", addresses.web));
        for workload in homeless {
            workload.urls.push(match workload.scenario {
                #[cfg(feature = "peernet")]
                Scenario::PeerNet => addresses.peernet.clone(),
                #[cfg(feature = "wolfpack")]
                Scenario::Wolfpack => {
                    workload.secret = Some(addresses.wolfpack_token.as_str().into());
                    addresses.wolfpack.clone()
                }
                _ => addresses.web.clone(),
            });
        }
        Ok(Some(node))
    }

    /// Waiting closes the node's input.
    pub(super) async fn stop(mut self) {
        if tokio::time::timeout(PATIENCE, self.0.wait()).await.is_err() {
            let _ = self.0.kill().await;
        }
    }

    async fn start(wishes: &Wishes) -> anyhow::Result<(Self, Addresses)> {
        let mut command = Command::new(std::env::current_exe()?);
        // In a group of its own, Ctrl-C leaves it to deliver what is under way.
        let mut child =
            command.arg("node").stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0).spawn()?;
        let (input, output) = child.stdin.as_mut().zip(child.stdout.take()).context("it has no pipes")?;
        input.write_all((serde_json::to_string(wishes)? + "\n").as_bytes()).await?;
        let line = BufReader::new(output).lines().next_line().await?.context("it ended at once")?;
        Ok((Self(child), serde_json::from_str(&line)?))
    }
}

impl Wishes {
    fn add(&mut self, workload: &mut Workload) {
        #[cfg(feature = "peernet")]
        if let Scenario::PeerNet = workload.scenario {
            workload.secret = Some(format!("{:032x}", rand::random::<u128>()).into());
            self.peernet_keys.extend(waypost_loadtest::peernet_keys(workload));
        }
        self.wolfpack |= Scenario::name(&workload.scenario) == "wolfpack";
    }
}

/// The node's side.
pub(super) async fn serve() -> anyhow::Result<()> {
    let mut input = BufReader::new(tokio::io::stdin()).lines();
    let wishes: Wishes = serde_json::from_str(&input.next_line().await?.unwrap_or_default())?;
    waypost_runtime::files::raise_open_file_limit();
    let directory = tempfile::Builder::new().prefix("waypost-loadtest-").tempdir()?;
    let (node, addresses) = start(directory.path(), &wishes).await?;
    super::reports::print(&serde_json::to_string(&addresses)?)?;
    while let Ok(Some(_)) = input.next_line().await {}
    node.shutdown().await;
    Ok(())
}

#[cfg_attr(
    not(all(feature = "peernet", feature = "wolfpack")),
    allow(unused, reason = "wishes are for those two")
)]
async fn start(directory: &std::path::Path, wishes: &Wishes) -> anyhow::Result<(Node, Addresses)> {
    let (mut config, any_port) = (waypost::Config::default(), (Ipv4Addr::LOCALHOST, 0).into());
    (config.data_dir, config.listen) = (Some(directory.into()), any_port);
    config.drain.timeout = Duration::from_secs(1);
    // The test is of the node's speed, not of its limits on one client.
    (config.localbolt.max_messages_per_second, config.localbolt.max_peers_per_room) = (u32::MAX, 4096);
    #[cfg(feature = "peernet")]
    if !wishes.peernet_keys.is_empty() {
        config.peernet.listen = Some(any_port);
        config.peernet.trust = wishes.peernet_keys.iter().map(|key| key.parse()).collect::<Result<_, _>>()?;
    }
    #[cfg(feature = "wolfpack")]
    if wishes.wolfpack {
        config.wolfpack.api = Some(any_port);
    }
    let node = Node::builder().configure(|own| *own = config.clone()).listen(any_port).start().await?;

    let mut addresses = Addresses { web: node.url().unwrap_or_default().into(), ..Addresses::default() };
    #[cfg(feature = "peernet")]
    if let Some((peernet, address)) = node.peernet().zip(node.peernet_address()) {
        addresses.peernet = format!("peernet://{}@{address}", peernet.public_key());
    }
    #[cfg(feature = "wolfpack")]
    if wishes.wolfpack {
        let read =
            |path: std::path::PathBuf| std::fs::read_to_string(path).map(|text| text.trim().to_owned());
        addresses.wolfpack = format!("http://{}", read(config.wolfpack_address_file())?);
        addresses.wolfpack_token = read(config.wolfpack_token_file())?;
    }
    Ok((node, addresses))
}

const PATIENCE: Duration = Duration::from_secs(60);
