//! `waypost bolt receive`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use bytesize::ByteSize;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use waypost_localbolt::peer::{Error, Request, Session};
use waypost_runtime::text::printable;

use super::home::{Home, PeerFlags};
use super::terminal::{Terminal, Unattended, explain};
use crate::cli::print_result;
use crate::cli::process::{Interruption, interruption, survive_file_size_limit};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Where to put the files; it is created if need be
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// Exit after one device has finished
    #[arg(long)]
    once: bool,
    /// The largest file to take
    #[arg(long, default_value = "10GiB", value_name = "SIZE")]
    max_size: ByteSize,
    #[command(flatten)]
    peer: PeerFlags,
}

pub(super) async fn run(
    home: &Home,
    Flags { dir, once, max_size, peer: flags }: Flags,
) -> anyhow::Result<()> {
    let _handler = survive_file_size_limit()?;
    let place = printable(&dir.to_string_lossy()).into_owned();
    let probe = std::fs::create_dir_all(&dir).and_then(|()| tempfile::tempfile_in(&dir).map(drop));
    probe.with_context(|| format!("cannot write to {place}"))?;
    let mut options = flags.options();
    options.max_file_size = max_size.0;

    let (peer, _claim) = home.join("receive", &flags, options).await?;
    let receiver =
        Receiver { home, dir: &dir, terminal: Terminal::new(flags.yes), interrupted: interruption()? };
    receiver.terminal.note(format_args!("Receiving into {place} as {}", peer.code()));
    // Questions come one at a time, so later devices wait their turn.
    let (mut visits, is_concurrent) = (FuturesUnordered::new(), flags.yes && !once);
    loop {
        tokio::select! {
            biased;
            () = receiver.interrupted.clone() => break,
            Some((device, outcome)) = visits.next() => match outcome {
                Ok(Visit::Finished) if once => return Ok(()),
                Ok(_) => {}
                Err(error) if once || anyhow::Error::is::<Unattended>(&error) => return Err(error),
                Err(error) => receiver.terminal.note(format_args!("error: {device}: {error:#}")),
            },
            request = peer.next_request(), if is_concurrent || visits.is_empty() => {
                let (request, receiver) = (request?, &receiver);
                visits.push(async move { (request.device().code, receiver.visit(request).await) });
            }
        }
    }
    visits.collect::<Vec<_>>().await.into_iter().try_for_each(|(_, outcome)| outcome.map(drop))
}

struct Receiver<'a> {
    home: &'a Home,
    dir: &'a Path,
    terminal: Terminal,
    interrupted: Interruption,
}

enum Visit {
    Declined,
    Finished,
}

impl Receiver<'_> {
    async fn visit(&self, request: Request) -> anyhow::Result<Visit> {
        let session = tokio::select! {
            admitted = self.admit(request) => admitted?,
            () = self.interrupted.clone() => None,
        };
        let Some(session) = session else { return Ok(Visit::Declined) };
        let outcome = tokio::select! {
            outcome = self.terminal.verify(&session, &self.home.keyring) => outcome,
            () = self.interrupted.clone() => Err(anyhow!("interrupted")),
        };
        let outcome = match outcome {
            // Closing fails the transfer, which has then removed its partial file.
            Ok(()) => tokio::select! {
                outcome = self.save_all(&session) => outcome,
                never = async {
                    self.interrupted.clone().await;
                    session.close().await;
                    std::future::pending().await
                } => never,
            },
            refused => refused,
        };
        session.close().await;
        outcome.map(|()| Visit::Finished)
    }

    async fn admit(&self, mut request: Request) -> anyhow::Result<Option<Session>> {
        let device = request.device().clone();
        let is_approved = tokio::select! {
            biased;
            is_approved = self.terminal.confirm(format!("Accept files from {device}?")) => is_approved?,
            _ = request.withdrawn() => {
                self.terminal.note("");
                self.terminal.note(format_args!("{} has given up", device.code));
                false
            }
        };
        if !is_approved {
            return Ok(None);
        }
        request.accept().await.map(Some).map_err(|error| explain(error, device.code))
    }

    async fn save_all(&self, session: &Session) -> anyhow::Result<()> {
        let (mut has_saved, mut cancelled) = (false, None);
        loop {
            let file = match session.next_file().await {
                Ok(Some(file)) => file,
                Ok(None) => break,
                // A phone that is put away after sending says no goodbye.
                Err(error @ Error::ConnectionLost(_)) if has_saved => {
                    self.terminal.note(format_args!("No file was on its way when the device went: {error}"));
                    break;
                }
                Err(error) => return Err(explain(error, session.device().code)),
            };
            let transfer = file.save_into(self.dir);
            match self.terminal.watch(&transfer).await {
                Ok(path) => {
                    self.terminal.print(|| print_result(printable(&path.to_string_lossy())))?;
                    has_saved = true;
                }
                Err(Error::CancelledByPeer) => {
                    self.terminal.note(format_args!("{} was cancelled", transfer.name()));
                    cancelled = Some(anyhow!(Error::CancelledByPeer).context(transfer.name().to_owned()));
                }
                Err(error) => return Err(anyhow!(error).context(transfer.name().to_owned())),
            }
        }
        cancelled.map_or(Ok(()), Err)
    }
}
