//! `waypost config`.

use std::path::PathBuf;

use waypost_runtime::text::printable;

use super::{Sources, print_result};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Check a configuration file, and the files that it names
    Check {
        /// The file [default: the one given by --config]
        file: Option<PathBuf>,
    },
    /// Print the settings in force as TOML, with secrets left out
    Print {
        /// The file [default: the one given by --config]
        file: Option<PathBuf>,
    },
}

pub(super) fn run(command: Command, sources: Sources) -> anyhow::Result<()> {
    let (Command::Check { file } | Command::Print { file }) = &command;
    let file = file.clone().or(sources.config);
    let mut config = Sources { config: file.clone(), ..sources }.load(|_| {})?;
    match command {
        Command::Check { .. } => {
            config.tls.check()?;
            config.access.check()?;
            let name = file.map_or("The configuration".into(), |file| file.display().to_string());
            print_result(format_args!("{} is valid.", printable(&name)))
        }
        Command::Print { .. } => {
            config.data_dir = Some(config.data_dir());
            print_result(config.to_toml()?.trim_end())
        }
    }
}
