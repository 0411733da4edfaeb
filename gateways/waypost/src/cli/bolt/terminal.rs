//! Questions, the SAS and progress bars.

use std::fmt::Display;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures::FutureExt;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tokio::io::{AsyncBufReadExt, BufReader, Lines, Stdin};
use tokio::sync::Mutex;
use waypost_localbolt::PeerCode;
use waypost_localbolt::peer::{Error, ErrorCode, Keyring, Session, Transfer, Trust};

use crate::cli::console::{ask, is_yes, note};

pub(super) struct Terminal {
    /// `None` if every answer is yes.
    answers: Option<Mutex<Lines<BufReader<Stdin>>>>,
    bars: MultiProgress,
}

/// Standard input has ended, so no question can be answered any more.
#[derive(Debug, thiserror::Error)]
#[error("standard input has ended, so nobody can confirm; --yes skips the questions")]
pub(super) struct Unattended;

impl Terminal {
    pub(super) fn new(is_always_yes: bool) -> Self {
        let answers = (!is_always_yes).then(|| Mutex::new(BufReader::new(tokio::io::stdin()).lines()));
        Self { answers, bars: MultiProgress::new() }
    }

    /// Prints without tearing the progress bars.
    pub(super) fn print<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bars.suspend(print)
    }

    pub(super) fn note(&self, text: impl Display) {
        self.print(|| note(text));
    }

    pub(super) async fn confirm(&self, question: impl Display) -> anyhow::Result<bool> {
        let Some(answers) = &self.answers else { return Ok(true) };
        let mut answers = answers.lock().await;
        // An answer typed to a question that has lapsed must not count for this one.
        while std::io::stdin().is_terminal()
            && matches!(answers.next_line().now_or_never(), Some(Ok(Some(_))))
        {}
        ask(question);
        let answer = answers.next_line().await;
        if !std::io::stdin().is_terminal() {
            note("");
        }
        let answer = answer.context("cannot read the answer")?.ok_or(Unattended)?;
        Ok(is_yes(&answer))
    }

    /// Shows who is there and has the SAS confirmed. A key that fails this does not stay pinned.
    pub(super) async fn verify(&self, session: &Session, keyring: &Keyring) -> anyhow::Result<()> {
        let is_new = session.trust() == Trust::FirstContact;
        let history = if is_new { "first contact" } else { "same key as before" };
        self.note(format_args!("Connected to {} ({history})", session.device()));
        self.note(format_args!("SAS: {}", session.sas()));
        if !session.checks_hashes() {
            self.note("This device does not use file hashes, so files are not verified.");
        }
        let confirmed = self.confirm("Does the other device show the same SAS?").await;
        if is_new && !matches!(confirmed, Ok(true)) {
            keyring.forget(session.device().code).await?;
        }
        if confirmed? { Ok(()) } else { bail!("the SAS was not confirmed") }
    }

    /// Draws a bar, if standard error is a terminal, until the transfer ends.
    pub(super) async fn watch(&self, transfer: &Transfer) -> Result<PathBuf, Error> {
        let style = ProgressStyle::with_template(BAR).expect("the template is valid").progress_chars("=> ");
        let bar = ProgressBar::new(transfer.size()).with_style(style).with_prefix(transfer.name().to_owned());
        let bar = self.bars.add(bar);
        loop {
            if let Ok(outcome) = tokio::time::timeout(REDRAW_INTERVAL, transfer.finished()).await {
                bar.finish_and_clear();
                self.bars.remove(&bar);
                return outcome;
            }
            let progress = transfer.progress();
            bar.set_position(progress.bytes);
            bar.set_message(if progress.is_paused { "paused" } else { "" });
        }
    }
}

/// Adds what to do about an error, where the user can do something.
pub(super) fn explain(error: Error, other: PeerCode) -> anyhow::Error {
    match error {
        Error::Local(ErrorCode::KeyMismatch, _) => {
            anyhow!("{error}; if you expect that, run `waypost bolt forget {other}` and compare the SAS")
        }
        Error::Remote(ErrorCode::KeyMismatch, _) => {
            anyhow!("{error}; it must forget our code, or we use another --code")
        }
        error => error.into(),
    }
}

const BAR: &str = "{prefix:24!} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec} {eta} {msg}";
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
