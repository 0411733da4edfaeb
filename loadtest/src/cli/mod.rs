//! The command line.

mod file;
mod node;
mod plan;
mod progress;
mod reports;
mod run;
mod search;

use std::path::PathBuf;

use clap::{Args, Parser};

use self::plan::{Kind, Limits, Load, Mode, Plan, Settings};

/// Loads a server, checks every delivery, and reports throughput and latency.
///
/// Without --url it starts a Waypost node of its own. Try: waypost-loadtest openfile
///
/// It exits with 1 on any loss or missed threshold. Load only servers that you are allowed to.
#[derive(Parser)]
#[command(name = "waypost-loadtest", version)]
pub(crate) enum Command {
    /// Signals between the devices at a LocalBolt rendezvous
    Localbolt(Single),
    /// Files between pairs of Bolt peers, over WebRTC; --rate counts files
    #[cfg(feature = "webrtc")]
    BoltTransfer(Single),
    /// Ops, broadcasts or late joiners on an OpenFile relay
    Openfile {
        /// What the clients do
        #[arg(long, value_enum, default_value_t)]
        mode: Mode,
        /// Ops in each session's log, for --mode replay [default: 10000]
        #[arg(long, value_name = "N")]
        log: Option<u64>,
        #[command(flatten)]
        single: Single,
    },
    /// Offers between the peers at an OpenFile signaling server
    OpenfileSignal(Single),
    /// Encrypted calls to a PeerNet node's echo handle
    #[cfg(feature = "peernet")]
    Peernet {
        /// Only print the clients' public keys, which the server must trust
        #[arg(long, requires = "secret")]
        print_keys: bool,
        #[command(flatten)]
        single: Single,
    },
    /// Sealed messages through a Lifeline relay
    #[cfg(feature = "lifeline")]
    Lifeline(Single),
    /// Encrypted events between devices that are paired with one Wolfpack device
    #[cfg(feature = "wolfpack")]
    Wolfpack(Single),
    /// Connections that stay open and send nothing
    Idle(Single),
    /// Clients that all drop their connections at once and dial again; --rate is the average
    ReconnectStorm(Single),
    /// Several workloads at once, from a TOML file
    Mixed {
        /// The scenario file; flags override its top-level settings
        file: PathBuf,
        #[command(flatten)]
        flags: Flags,
    },
    /// Shows two JSON reports side by side
    Compare(reports::Compare),
    /// Adds up the JSON reports of generators that ran at the same time
    Merge(reports::Merge),
    /// Runs the tester's own node
    #[command(hide = true)]
    Node,
}

#[derive(Args)]
pub(crate) struct Single {
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    outputs: reports::Outputs,
}

/// A mistake in the flags, for which the exit status is 2.
#[derive(Debug)]
pub(crate) struct Usage(String);

impl Command {
    /// Returns whether the test passed.
    pub(crate) async fn run(self) -> anyhow::Result<bool> {
        let (kind, single) = match self {
            Self::Localbolt(single) => (Kind::Localbolt, single),
            #[cfg(feature = "webrtc")]
            Self::BoltTransfer(single) => (Kind::BoltTransfer, single),
            Self::Openfile { mode, log, mut single } => {
                (single.load.mode, single.load.log) = (Some(mode), log);
                (Kind::Openfile, single)
            }
            Self::OpenfileSignal(single) => (Kind::OpenfileSignal, single),
            #[cfg(feature = "peernet")]
            Self::Peernet { print_keys: false, single } => (Kind::Peernet, single),
            #[cfg(feature = "peernet")]
            Self::Peernet { print_keys: true, single } => {
                let plan =
                    Plan::single(Kind::Peernet, single.load, single.flags.settings, single.flags.limits)?;
                let keys = waypost_loadtest::peernet_keys(&plan.workloads[0]);
                return reports::print(&keys.join("\n")).map(|()| true);
            }
            #[cfg(feature = "lifeline")]
            Self::Lifeline(single) => (Kind::Lifeline, single),
            #[cfg(feature = "wolfpack")]
            Self::Wolfpack(single) => (Kind::Wolfpack, single),
            Self::Idle(single) => (Kind::Idle, single),
            Self::ReconnectStorm(single) => (Kind::ReconnectStorm, single),
            Self::Mixed { file, flags } => {
                return run::run(file::plan(&file, flags.settings, flags.limits)?, &flags.outputs).await;
            }
            Self::Compare(compare) => return compare.run(),
            Self::Merge(merge) => return merge.run(),
            Self::Node => return node::serve().await.map(|()| true),
        };
        let Single { load, flags } = single;
        run::run(Plan::single(kind, load, flags.settings, flags.limits)?, &flags.outputs).await
    }
}

impl std::fmt::Display for Usage {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}
