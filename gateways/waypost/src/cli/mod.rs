//! The command line.

mod admin_client;
mod backup;
#[cfg(feature = "webrtc")]
mod bolt;
#[cfg(feature = "cluster")]
mod cluster;
mod config;
mod console;
#[cfg(feature = "lifeline")]
mod lifeline;
mod logging;
#[cfg(feature = "webrtc")]
mod openfile;
#[cfg(feature = "otlp")]
mod otlp;
#[cfg(feature = "peernet")]
mod peernet;
mod process;
mod serve;
#[cfg(feature = "webrtc")]
mod webrtc;
#[cfg(feature = "wolfpack")]
mod wolfpack;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use waypost::Config;

use self::console::{note, print_result};

/// Relay and rendezvous nodes for peer-to-peer protocols.
///
/// Flags override WAYPOST_* variables, which override the configuration file.
#[derive(Parser)]
#[command(name = "waypost", version)]
pub(crate) struct Cli {
    #[command(flatten)]
    sources: Sources,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
struct Sources {
    /// The TOML configuration file
    #[arg(long, global = true, env = "WAYPOST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where data is kept [default: ~/.local/share/waypost]
    #[arg(long, global = true, env = "WAYPOST_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Serve(Box<serve::Flags>),
    /// Check or print the configuration
    #[command(subcommand)]
    Config(config::Command),
    /// Save a node's rooms, values and keys, whether it is running or not
    Backup {
        /// The file to write
        file: PathBuf,
    },
    /// Fill an empty data directory from a backup
    Restore {
        /// The backup
        file: PathBuf,
    },
    /// Set up, inspect or fill a cluster
    #[cfg(feature = "cluster")]
    Cluster(cluster::Command),
    /// Send and receive files as a LocalBolt peer
    #[cfg(feature = "webrtc")]
    #[command(subcommand)]
    Bolt(bolt::Command),
    /// Join or export an OpenFile session
    #[cfg(feature = "webrtc")]
    #[command(subcommand)]
    Openfile(openfile::Command),
    /// Manage PeerNet keys, and call peers
    #[cfg(feature = "peernet")]
    #[command(subcommand)]
    Peernet(peernet::Command),
    /// Seal, open and carry Lifeline Mesh messages
    #[cfg(feature = "lifeline")]
    #[command(subcommand)]
    Lifeline(lifeline::Command),
    /// Pair and sync as a Wolfpack device
    #[cfg(feature = "wolfpack")]
    #[command(subcommand)]
    Wolfpack(wolfpack::Command),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Cli {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let Self { sources, command } = self;
        match command {
            Command::Serve(flags) => {
                let config = sources.load(|config| flags.apply(config))?;
                logging::start_for_node(&config)?;
                let outcome = serve::run(config).await;
                #[cfg(feature = "otlp")]
                otlp::finish();
                outcome
            }
            Command::Backup { file } => backup::write(sources.load_for_command()?, file).await,
            Command::Restore { file } => backup::restore(sources.load_for_command()?, file).await,
            Command::Config(command) => config::run(command, sources),
            #[cfg(feature = "cluster")]
            Command::Cluster(command) => cluster::run(command, sources).await,
            #[cfg(feature = "webrtc")]
            Command::Bolt(command) => bolt::run(command, sources.load_for_command()?).await,
            #[cfg(feature = "webrtc")]
            Command::Openfile(command) => openfile::run(command, sources.load_for_command()?).await,
            #[cfg(feature = "peernet")]
            Command::Peernet(command) => peernet::run(command, sources.load_for_command()?).await,
            #[cfg(feature = "lifeline")]
            Command::Lifeline(command) => lifeline::run(command, sources.load_for_command()?).await,
            #[cfg(feature = "wolfpack")]
            Command::Wolfpack(command) => wolfpack::run(command, sources.load_for_command()?).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "waypost", &mut script);
                print_result(String::from_utf8_lossy(&script).trim_end())
            }
        }
    }
}

/// Returns the exit status for an outcome, after showing its error.
pub(crate) fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    note(format_args!("error: {error:#}"));
    ExitCode::FAILURE
}

impl Sources {
    fn load(self, flags: impl FnOnce(&mut Config)) -> anyhow::Result<Config> {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Ok(Config::load(self.config.as_deref(), variables, |config| {
            config.data_dir = self.data_dir.or(config.data_dir.take());
            flags(config);
        })?)
    }

    fn load_for_command(self) -> anyhow::Result<Config> {
        let config = self.load(|_| {})?;
        logging::start_for_command(&config.log);
        Ok(config)
    }
}
