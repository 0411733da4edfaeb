//! `waypost openfile join`.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::io::{ErrorKind, IsTerminal};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, ensure};
use futures::FutureExt;
use tokio::io::{AsyncWriteExt, BufWriter, Stdout};
use tokio::sync::watch;
use waypost_openfile::transport::{
    Error, Event, MeshTransport, Op, State, SyncMode, Transport, TransportOptions, WebSocketTransport,
};
use waypost_runtime::Runtime;
use waypost_runtime::text::printable;
use waypost_web::Dialer;
use waypost_webrtc::WebRtc;

use super::history::{History, MAX_SNAPSHOT_BYTES};
use super::{SessionFlags, input};
use crate::cli::note;
use crate::cli::process::{interruption, runtime};
use crate::cli::webrtc::WebRtcFlags;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    session: SessionFlags,
    /// Connect to the other peers directly; a URL that ends in /signal implies it
    #[arg(long)]
    mesh: bool,
    /// Stay after standard input has ended
    #[arg(long, short)]
    follow: bool,
    /// Whether our ops are sent; the last two keep them local, and imply --follow
    #[arg(long, value_enum, default_value = "collaborative")]
    mode: Mode,
    /// A JSON object that becomes the session's metadata if it has none; {} with --secret
    #[arg(long, value_name = "JSON")]
    seed: Option<String>,
    /// A STUN server for a mesh across networks; may be repeated
    #[arg(long, env = "WAYPOST_WEBRTC_STUN", value_delimiter = ',', value_name = "HOST:PORT")]
    stun: Vec<String>,
    #[command(flatten)]
    webrtc: WebRtcFlags,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Mode {
    Collaborative,
    FollowLeader,
    Spectator,
}

pub(super) async fn run(flags: Flags) -> anyhow::Result<()> {
    let (is_mesh, mut options) = (flags.mesh || flags.session.names_signaling(), flags.session.options()?);
    // A secret guards only a session that was seeded with it.
    options.seed_session_meta = flags.seed.clone().or(options.session_secret.as_ref().map(|_| "{}".into()));
    options.sync_mode = match flags.mode {
        Mode::Collaborative => SyncMode::Collaborative,
        Mode::FollowLeader => SyncMode::FollowLeader,
        Mode::Spectator => SyncMode::Spectator,
    };
    let (runtime, key) = (runtime()?, options.public_key.clone());
    let transport = flags.transport(&runtime, is_mesh, options);
    transport.connect().await?;
    let interrupted = interruption()?;
    note(format_args!("Joined as {key}"));

    let pipe = Pipe {
        transport: &*transport,
        is_mesh,
        history: RefCell::new(History::new(is_mesh)),
        has_unshared_ops: Cell::new(false),
        caught_up: Default::default(),
    };
    let stays = flags.follow || flags.mode != Mode::Collaborative;
    let mut printer =
        Printer { output: BufWriter::new(tokio::io::stdout()), held: Some(Vec::new()), held_bytes: 0 };
    let leaving = async {
        let outcome = tokio::select! {
            outcome = pipe.send_input(stays) => outcome,
            () = interrupted => match transport.flush().now_or_never() {
                Some(flushed) => flushed.map_err(Into::into),
                None => Err(anyhow::anyhow!("interrupted before every op was delivered")),
            },
        };
        transport.disconnect().await;
        outcome
    };
    // What has arrived by the time that we leave is still printed.
    let outcome = tokio::try_join!(leaving.map(Ok), pipe.print_events(&mut printer));
    transport.disconnect().await;
    match outcome {
        Ok((outcome, ())) => outcome,
        Err(error) if error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::BrokenPipe) => Ok(()),
        Err(error) => Err(error),
    }
}

impl Flags {
    fn transport(
        &self,
        runtime: &Runtime,
        is_mesh: bool,
        mut options: TransportOptions,
    ) -> Box<dyn Transport> {
        let dialer = Arc::new(Dialer::default());
        if !is_mesh {
            return Box::new(WebSocketTransport::new(runtime, self.session.relay_url(), dialer, options));
        }
        let mut webrtc = self.webrtc.options();
        webrtc.stun_servers.clone_from(&self.stun);
        options.max_message_bytes = MAX_SNAPSHOT_BYTES;
        let webrtc = Arc::new(WebRtc::new(webrtc));
        Box::new(MeshTransport::new(runtime, self.session.signaling_url(), dialer, webrtc, options))
    }
}

struct Pipe<'a> {
    transport: &'a dyn Transport,
    is_mesh: bool,
    history: RefCell<History>,
    /// Whether we alone hold some op, because the mesh was empty when it was sent.
    has_unshared_ops: Cell<bool>,
    /// Whether the latest catch-up succeeded; `None` while one is due.
    caught_up: watch::Sender<Option<bool>>,
}

impl Pipe<'_> {
    async fn send_input(&self, stays: bool) -> anyhow::Result<()> {
        let mut ops = input::read_standard_input();
        let sending = async {
            while let Some(next) = ops.recv().await {
                let (number, op) = next?;
                self.transport.writable().await;
                self.transport.send(op.clone()).with_context(|| format!("line {number}"))?;
                self.history.borrow_mut().insert(&op);
                if self.is_mesh
                    && self.transport.state() == State::Connected
                    && self.transport.peers().is_empty()
                {
                    self.has_unshared_ops.set(true);
                }
            }
            anyhow::Ok(())
        };
        // The ops before a bad line are delivered all the same.
        let sent = sending.await;
        self.transport.flush().await?;
        sent?;
        if stays {
            std::future::pending::<()>().await;
        }
        ensure!(
            !self.has_unshared_ops.get(),
            "the mesh was empty, so ops reached nobody; --follow stays to hand them to later peers"
        );
        let is_complete = *self.caught_up.subscribe().wait_for(Option::is_some).await? == Some(true);
        ensure!(is_complete, "the session's earlier ops could not be fetched");
        Ok(())
    }

    async fn print_events(&self, printer: &mut Printer) -> anyhow::Result<()> {
        loop {
            let event = match self.transport.next_event().now_or_never() {
                Some(event) => event,
                None => {
                    printer.output.flush().await?;
                    self.transport.next_event().await
                }
            };
            let Some(event) = event else { break };
            self.handle_event(event, printer).await?;
        }
        self.release(printer).await?;
        printer.output.flush().await?;
        match self.transport.state() {
            State::Closed(error) if error != Error::Closed => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn handle_event(&self, event: Event, printer: &mut Printer) -> std::io::Result<()> {
        match event {
            Event::Op(op) => {
                printer.held_bytes += op.as_str().len();
                match &mut printer.held {
                    Some(held) if printer.held_bytes < MAX_HELD_BYTES => held.push(op),
                    _ => {
                        self.release(printer).await?;
                        self.print(&op, printer).await?;
                    }
                }
            }
            Event::Replayed(op) => self.print(&op, printer).await?,
            Event::Snapshot(snapshot) => {
                if self.history.borrow_mut().adopt_state(&snapshot) {
                    note("Earlier ops are folded into an app's snapshot; only those after it are printed");
                }
                for op in snapshot.tail() {
                    self.print(op, printer).await?;
                }
            }
            Event::CaughtUp(outcome) => {
                self.release(printer).await?;
                outcome
                    .as_ref()
                    .err()
                    .into_iter()
                    .for_each(|error| note(format_args!("Could not catch up: {error}")));
                self.caught_up.send_replace(Some(outcome.is_ok()));
            }
            Event::SnapshotRequested(request) => {
                // Ours has no clock, and must not pass for complete if it is not.
                let may_serve = request.at_hlc().is_none() && *self.caught_up.borrow() != Some(false);
                if let Some(snapshot) = self.history.borrow().snapshot().filter(|_| may_serve) {
                    request.respond(&snapshot);
                    self.has_unshared_ops.set(false);
                }
            }
            Event::State(State::Reconnecting) => {
                note("Lost the session; reconnecting");
                printer.held.get_or_insert_default();
                printer.held_bytes = 0;
                self.caught_up.send_replace(None);
            }
            Event::PeerJoined(peer) => note(format_args!("{} is here", peer.public_key)),
            Event::PeerLeft(key) if self.transport.state() == State::Connected => {
                note(format_args!("{key} has left"));
            }
            Event::Rejected(rejection) => {
                let (author, seq) = (&rejection.op_id.author, rejection.op_id.seq);
                note(format_args!("A peer rejected op {seq} of {author}: {}", rejection.reason));
            }
            _ => {}
        }
        Ok(())
    }

    async fn release(&self, printer: &mut Printer) -> std::io::Result<()> {
        for op in printer.held.take().unwrap_or_default() {
            self.print(&op, printer).await?;
        }
        Ok(())
    }

    async fn print(&self, op: &Op, printer: &mut Printer) -> std::io::Result<()> {
        if self.history.borrow_mut().insert(op) {
            printer.output.write_all(format!("{}\n", for_standard_output(op.as_str())).as_bytes()).await?;
        }
        Ok(())
    }
}

struct Printer {
    output: BufWriter<Stdout>,
    /// Live ops wait here during a catch-up, so that older ones are printed first.
    held: Option<Vec<Op>>,
    held_bytes: usize,
}

/// A pipe gets an op's exact bytes, which its signature covers; a terminal gets no control codes.
pub(super) fn for_standard_output(op: &str) -> Cow<'_, str> {
    static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::io::stdout().is_terminal());
    if *IS_TERMINAL { printable(op) } else { op.into() }
}

const MAX_HELD_BYTES: usize = 8 << 20;
