//! `waypost lifeline`.

use waypost::Config;

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

/// This protocol's flags for `waypost serve`.
#[derive(clap::Args)]
#[group(id = "lifeline")]
pub(crate) struct ServeFlags {}

impl ServeFlags {
    pub(crate) fn apply(self, _config: &mut Config) {}
}

pub(crate) async fn run(command: Command, _config: Config) -> anyhow::Result<()> {
    match command {}
}
