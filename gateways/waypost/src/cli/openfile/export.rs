//! `waypost openfile export`.

use std::io::{BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use waypost_openfile::transport::{Event, State, SyncMode, Transport, WebSocketTransport};
use waypost_runtime::files::Draft;
use waypost_web::Dialer;

use super::SessionFlags;
use super::join::for_standard_output;
use crate::cli::note;
use crate::cli::process::{interruption, runtime};

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    session: SessionFlags,
    /// The file to write, which is replaced only by a complete log [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(super) async fn run(Flags { session, output }: Flags) -> anyhow::Result<()> {
    ensure!(!session.names_signaling(), "a mesh has no log; export from a relay's /session/ID");
    let mut options = session.options()?;
    options.sync_mode = SyncMode::Spectator;
    // A second connection would replay from the start.
    options.max_reconnect_attempts = 0;
    let (runtime, id) = (runtime()?, options.session_id.clone());
    let transport =
        WebSocketTransport::new(&runtime, session.relay_url(), Arc::new(Dialer::default()), options);
    let info = transport.connect().await?;
    let outcome = match output {
        _ if info.meta.is_none() && info.log_size == 0 => {
            Err(anyhow::anyhow!("the relay has no session \"{id}\""))
        }
        Some(path) => {
            save(&transport, &path).await.with_context(|| format!("cannot export to {}", path.display()))
        }
        None => print(&transport).await,
    };
    transport.disconnect().await;
    outcome
}

async fn print(transport: &dyn Transport) -> anyhow::Result<()> {
    let mut output = BufWriter::new(std::io::stdout());
    let copied = copy_log(transport, |op| writeln!(output, "{}", for_standard_output(op))).await;
    match copied.and_then(|_| Ok(output.flush()?)) {
        Err(error) if error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::BrokenPipe) => Ok(()),
        outcome => outcome,
    }
}

async fn save(transport: &dyn Transport, path: &Path) -> anyhow::Result<()> {
    let (interrupted, draft) = (interruption()?, Draft::new(path, 0o666)?);
    let mut output = BufWriter::new(draft.file());
    let count = tokio::select! {
        count = copy_log(transport, |op| writeln!(output, "{op}")) => count?,
        () = interrupted => bail!("interrupted"),
    };
    output.into_inner().map_err(|error| error.into_error())?;
    draft.commit()?;
    note(format_args!("Exported {count} ops"));
    Ok(())
}

async fn copy_log(
    transport: &dyn Transport,
    mut write: impl FnMut(&str) -> std::io::Result<()>,
) -> anyhow::Result<u64> {
    let mut count = 0;
    loop {
        match transport.next_event().await.context("the transport closed")? {
            Event::Replayed(op) => {
                write(op.as_str())?;
                count += 1;
            }
            Event::CaughtUp(outcome) => return Ok(outcome.map(|()| count)?),
            Event::State(State::Closed(error)) => return Err(error.into()),
            _ => {}
        }
    }
}
