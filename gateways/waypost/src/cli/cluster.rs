//! `waypost cluster`.

use std::fmt::Write;

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use waypost::Config;
use waypost_runtime::cluster::{Cluster, ClusterStatus, NatsUrl};
use waypost_runtime::store::{SledStore, copy_logs};
use waypost_runtime::text::printable;

use super::console::{note, print_indented_json, print_result};
use super::{Sources, logging};

#[derive(clap::Args)]
pub(super) struct Command {
    #[command(flatten)]
    servers: Servers,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Args)]
pub(super) struct Servers {
    /// The cluster's NATS servers
    #[arg(long, global = true, value_name = "URL,URL", value_delimiter = ',')]
    nats: Vec<NatsUrl>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create the cluster's streams, or repair their settings; data is kept
    Init {
        /// Room for logs on each NATS server [default: 4GiB, or what the streams have]
        #[arg(long, value_name = "SIZE")]
        max_size: Option<ByteSize>,
    },
    /// Show nodes, shards, rooms and the health of NATS; exit 1 if a replica is behind
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Copy the rooms of a stopped single node's data directory into the cluster
    Import,
}

impl Servers {
    pub(super) fn apply(self, config: &mut Config) {
        if !self.nats.is_empty() {
            config.cluster.nats = self.nats;
        }
    }
}

pub(super) async fn run(Command { servers, action }: Command, sources: Sources) -> anyhow::Result<()> {
    let mut config = sources.load(|config| servers.apply(config))?;
    logging::start(&config.log, None);
    match action {
        Action::Init { max_size } => {
            config.cluster.max_size = max_size.or(config.cluster.max_size);
            Cluster::init(&config.cluster).await?;
            print_result(
                "The cluster is ready. Start each node with `waypost serve --nats …` and its own --data-dir.",
            )
        }
        Action::Status { json } => {
            let status = Cluster::connect(&config.cluster).await?.status().await?;
            if json {
                print_indented_json(&status)?
            } else {
                print_result(describe(&status)?)?
            }
            ensure!(
                status.streams.iter().all(|stream| stream.current_replicas >= 3),
                "not every replica is current"
            );
            Ok(())
        }
        Action::Import => import(&config).await,
    }
}

async fn import(config: &Config) -> anyhow::Result<()> {
    let data_dir = config.data_dir();
    super::backup::ensure_holds_data(&data_dir)?;
    let source = SledStore::open(&data_dir, &config.store)?;
    let report = copy_logs(source, Cluster::connect(&config.cluster).await?.logs()).await?;
    let (rooms, entries, known) = (report.rooms, report.entries, report.already_there);
    print_result(format_args!("Imported {rooms} rooms with {entries} entries; {known} were there already."))?;
    if !report.conflicts.is_empty() {
        report.conflicts.iter().for_each(|room| note(format_args!("not imported: {room}")));
        bail!(
            "{} rooms have another log in the cluster; delete them there and import again",
            report.conflicts.len()
        );
    }
    Ok(())
}

fn describe(status: &ClusterStatus) -> anyhow::Result<String> {
    let mut text = format!("{} nodes at epoch {}\n\n", status.nodes.len(), status.epoch);
    writeln!(text, "{:16}  {:8}  SHARDS   ROOMS  CONNECTIONS  NAME", "NODE", "STATE")?;
    for node in &status.nodes {
        let state = if node.is_draining { "draining" } else { "serving" };
        let name = printable(&node.name);
        writeln!(
            text,
            "{}  {state:8}  {:6}  {:6}  {:11}  {name}",
            node.id, node.shards, node.rooms, node.connections
        )?;
    }
    write!(
        text,
        "\nNATS {}\n\n{:13}  REPLICAS     RECORDS  {:22}  LEADER",
        printable(&status.nats_version),
        "STREAM",
        "SIZE"
    )?;
    for stream in &status.streams {
        let size = format!("{} of {}", ByteSize(stream.bytes), ByteSize(stream.max_bytes));
        let leader = printable(stream.leader.as_deref().unwrap_or("none"));
        write!(
            text,
            "\n{:13}  {} of 3    {:10}  {size:22}  {leader}",
            stream.name, stream.current_replicas, stream.messages
        )?;
    }
    Ok(text)
}
