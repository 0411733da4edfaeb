//! `waypost serve`.

use std::io::Write;
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use tokio::signal::unix::{SignalKind, signal};
use waypost::config::LogFormat;
use waypost::{Config, Node};
use waypost_runtime::files::raise_open_file_limit;

use super::admin_client::Notice;
use super::process::survive_file_size_limit;

#[derive(clap::Args)]
pub(super) struct Flags {
    /// The public WebSocket listener [default: 127.0.0.1:3001]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The dashboard, health checks, metrics and the admin API [default: 127.0.0.1:9901]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
    /// Worker threads [default: one per core]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    #[cfg(feature = "cluster")]
    #[command(flatten)]
    servers: super::cluster::Servers,
    #[cfg(feature = "peernet")]
    #[command(flatten)]
    peernet: super::peernet::ServeFlags,
    #[cfg(feature = "lifeline")]
    #[command(flatten)]
    lifeline: super::lifeline::ServeFlags,
    #[cfg(feature = "wolfpack")]
    #[command(flatten)]
    wolfpack: super::wolfpack::ServeFlags,
}

impl Flags {
    pub(super) fn apply(self, config: &mut Config) {
        config.listen = self.listen.unwrap_or(config.listen);
        config.admin.listen = self.admin_listen.unwrap_or(config.admin.listen);
        config.workers = self.workers.or(config.workers);
        #[cfg(feature = "cluster")]
        self.servers.apply(config);
        #[cfg(feature = "peernet")]
        self.peernet.apply(config);
        #[cfg(feature = "lifeline")]
        self.lifeline.apply(config);
        #[cfg(feature = "wolfpack")]
        self.wolfpack.apply(config);
    }
}

pub(super) async fn run(config: Config) -> anyhow::Result<()> {
    let open_files = raise_open_file_limit();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let _handler = survive_file_size_limit()?;
    let mut stop_signal = async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };

    let node = tokio::select! {
        node = Node::builder().config(config.clone()).start() => node?,
        () = stop_signal() => return Ok(()),
    };
    let notice = node.admin_address().map(|address| Notice::post(&config, address)).transpose();
    let _notice = notice.inspect_err(|error| tracing::warn!(%error, "commands will not find this node"));
    announce(&node, &config, open_files);

    let (failure, is_signalled) = tokio::select! {
        () = stop_signal() => (None, true),
        () = node.drain_requested() => (None, false),
        reason = node.runtime().failed() => (Some(reason), false),
    };
    tracing::info!("draining; a second signal stops at once");
    // A service manager's SIGTERM must not cut short a drain that began for another reason.
    let second_signal = async {
        if !is_signalled {
            stop_signal().await;
        }
        stop_signal().await;
    };
    tokio::select! {
        () = node.shutdown() => tracing::info!("stopped"),
        () = second_signal => anyhow::bail!("stopped before every client had gone"),
    }
    failure.map_or(Ok(()), |reason| Err(anyhow::anyhow!(reason)))
}

fn announce(node: &Node, config: &Config, open_files: u64) {
    let mut lines = vec![format!("Listening on {}", node.url().unwrap_or_default())];
    lines.extend(node.summary().iter().map(|line| format!("  {line}")));
    lines.extend(node.admin_address().map(|address| format!("Admin on http://{address}")));
    lines.push(format!("Data in {}; up to {open_files} open files", config.data_dir().display()));
    if config.store.unsafe_skip_fsync {
        lines.push("store.unsafe_skip_fsync is on: a power cut can lose what clients have seen.".into());
    }
    if config.listen.ip().is_loopback() {
        let port = Some(config.listen.port()).filter(|&port| port != 0).unwrap_or(3001);
        lines.push(format!(
            "Only this machine can connect. To open the node to a network: --listen 0.0.0.0:{port}"
        ));
    }
    lines.push("Waypost is running. Press Ctrl-C to stop.".into());
    if config.log.format == LogFormat::Json {
        lines.iter().for_each(|line| tracing::info!("{}", line.trim()));
    } else {
        let _ = writeln!(std::io::stderr(), "{}", lines.join("\n"));
    }
}
