//! `waypost bolt`.

use waypost::Config;

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

pub(crate) async fn run(command: Command, _config: Config) -> anyhow::Result<()> {
    match command {}
}
