//! `waypost openfile`: a peer of an OpenFile session in a pipeline.

mod export;
mod history;
mod input;
mod join;

use anyhow::Context;
use waypost::Config;
use waypost_openfile::transport::{CatchUp, TransportOptions, session_in_url};
use waypost_runtime::Env;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send the ops on standard input to a session and print the others', one JSON object a line
    Join(join::Flags),
    /// Save the log of a relay's session, one op a line
    Export(export::Flags),
}

pub(crate) async fn run(command: Command, _config: Config) -> anyhow::Result<()> {
    match command {
        Command::Join(flags) => join::run(flags).await,
        Command::Export(flags) => export::run(flags).await,
    }
}

#[derive(clap::Args)]
struct SessionFlags {
    /// The session, such as ws://192.168.1.20:3001/session/game-1
    url: String,
    /// The session's id, if the URL does not hold it
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// The public key to join as [default: a random one]
    #[arg(long)]
    key: Option<String>,
    /// The session's secret; other users of this machine can see a flag, but not the variable
    #[arg(long, env = "WAYPOST_SESSION_SECRET", hide_env_values = true)]
    secret: Option<String>,
}

impl SessionFlags {
    fn options(&self) -> anyhow::Result<TransportOptions> {
        let id = self.session.clone().or_else(|| session_in_url(&self.url));
        let id = id.context("the URL names no session; end it with /session/ID, or pass --session")?;
        let key = self.key.clone().unwrap_or_else(|| hex::encode(Env::default().random::<16>()));
        let mut options = TransportOptions::new(id, key);
        options.session_secret = self.secret.clone().filter(|secret| !secret.is_empty()).map(Into::into);
        // A snapshot holds state that only an app can read.
        options.catch_up = CatchUp::Replay;
        Ok(options)
    }

    /// The URL's scheme and host, its path and its query.
    fn url_parts(&self) -> (&str, &str, &str) {
        let (place, query) = self.url.split_at(self.url.find('?').unwrap_or(self.url.len()));
        let host_start = place.find("://").map_or(0, |scheme| scheme + 3);
        let (origin, path) =
            place.split_at(place[host_start..].find('/').map_or(place.len(), |at| host_start + at));
        (origin, path.trim_end_matches('/'), query)
    }

    fn names_signaling(&self) -> bool {
        let (_, path, _) = self.url_parts();
        path.ends_with("/signal") && !path.contains("/session/")
    }

    /// A URL without a path means that node's relay.
    fn relay_url(&self) -> String {
        match self.url_parts() {
            (origin, "", query) => format!("{origin}/session{query}"),
            _ => self.url.clone(),
        }
    }

    /// A URL without a path, or a relay's, means the signaling server of the same node.
    fn signaling_url(&self) -> String {
        let (origin, path, query) = self.url_parts();
        match format!("{path}/").split_once("/session/") {
            Some((prefix, _)) => format!("{origin}{prefix}/signal{query}"),
            None if path.is_empty() => format!("{origin}/signal{query}"),
            None => self.url.clone(),
        }
    }
}
