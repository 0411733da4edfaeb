//! `waypost bolt send`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytesize::ByteSize;
use tokio::time::{Instant, sleep};
use waypost_localbolt::PeerCode;
use waypost_localbolt::peer::{Dialect, Error, OutgoingFile, Peer, Session};

use super::home::{Home, PeerFlags};
use super::terminal::{Terminal, explain};
use crate::cli::print_result;
use crate::cli::process::interruption;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The files
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The code of the device to send to
    #[arg(long, value_name = "CODE")]
    to: PeerCode,
    #[command(flatten)]
    peer: PeerFlags,
}

pub(super) async fn run(home: &Home, Flags { files, to, peer: flags }: Flags) -> anyhow::Result<()> {
    let mut options = flags.options();
    options.max_incoming_sessions = 0;
    let files = files.into_iter().map(OutgoingFile::new).collect::<Result<Vec<_>, _>>()?;
    files.iter().try_for_each(|file| file.check(options.dialect.unwrap_or(Dialect::Web)))?;

    let (peer, _claim) = home.join("send", &flags, options).await?;
    let (terminal, interrupted) = (Terminal::new(flags.yes), interruption()?);
    terminal.note(format_args!("Asking {to} to accept, as {}", peer.code()));
    let session = tokio::select! {
        session = connect(&peer, to) => session.map_err(|error| explain(error, to))?,
        () = interrupted.clone() => bail!("interrupted"),
    };
    let sending = async {
        terminal.verify(&session, &home.keyring).await?;
        send_all(&session, files, &terminal).await
    };
    let refusing = async {
        while let Ok(Some(file)) = session.next_file().await {
            terminal.note(format_args!("Refused {}: this command only sends", file.name()));
        }
        std::future::pending().await
    };
    let outcome = tokio::select! {
        outcome = sending => outcome,
        never = refusing => never,
        () = interrupted => Err(anyhow!("interrupted")),
    };
    session.close().await;
    outcome
}

/// A receiver that was started a moment ago, as by a script, may not have registered yet.
async fn connect(peer: &Peer, to: PeerCode) -> Result<Session, Error> {
    let started = Instant::now();
    loop {
        match peer.connect(to).await {
            Err(Error::PeerNotFound(_)) if started.elapsed() < SEARCH_TIME => sleep(SEARCH_INTERVAL).await,
            outcome => return outcome,
        }
    }
}

async fn send_all(session: &Session, files: Vec<OutgoingFile>, terminal: &Terminal) -> anyhow::Result<()> {
    let (to, count) = (session.device().code, files.len());
    for (index, file) in files.into_iter().enumerate() {
        let transfer = session.send(file).await?;
        let mut outcome = terminal.watch(&transfer).await.map(drop);
        if outcome.is_ok() && index + 1 == count {
            outcome = session.finish().await;
        }
        outcome.map_err(|error| explain(error, to)).with_context(|| transfer.name().to_owned())?;
        print_result(format_args!("Sent {} ({})", transfer.name(), ByteSize(transfer.size())))?;
    }
    Ok(())
}

const SEARCH_TIME: Duration = Duration::from_secs(3);
const SEARCH_INTERVAL: Duration = Duration::from_millis(250);
