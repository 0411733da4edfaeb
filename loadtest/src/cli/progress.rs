//! Progress on standard error: one line that is rewritten on a terminal, and plain lines elsewhere.

use std::io::{IsTerminal, Write, stderr};
use std::time::Duration;

use waypost_loadtest::Progress;

pub(super) struct Meter {
    label: String,
    /// How long the stage should take, if that is known.
    length: Option<Duration>,
    is_live: bool,
    errors: u64,
}

impl Meter {
    pub(super) fn new(label: &str, length: Option<Duration>) -> Self {
        let is_live = stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        Self { label: label.into(), length, is_live, errors: 0 }
    }

    pub(super) fn show(&mut self, progress: &Progress) {
        let done = self.length.map(|length| progress.elapsed.div_duration_f64(length));
        let label = if done.is_some_and(|done| done > 1.05) { "waiting" } else { &self.label };
        if !self.is_live {
            return say(&format!("{label} {progress}"));
        }
        // A rewritten line would otherwise forget them.
        let earlier = (self.errors > 0).then(|| format!("  ({} errors earlier)", self.errors));
        self.errors += progress.counts.errors();
        let bar = done.map(|done| {
            let filled = (done.min(1.0) * BAR as f64).round() as usize;
            format!(" {}{}", "█".repeat(filled), "░".repeat(BAR - filled))
        });
        let line = format!("{label}{} {progress}{}", bar.unwrap_or_default(), earlier.unwrap_or_default());
        let columns =
            rustix::termios::tcgetwinsize(stderr()).ok().map(|size| size.ws_col).filter(|&width| width > 0);
        let line: String = line.chars().take(usize::from(columns.unwrap_or(80)) - 1).collect();
        let _ = write!(stderr(), "{CLEAR_LINE}{line}");
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if self.is_live {
            let _ = write!(stderr(), "{CLEAR_LINE}");
        }
    }
}

/// A closed standard error is no reason to end a test.
pub(super) fn say(line: &str) {
    let _ = writeln!(stderr(), "{line}");
}

const BAR: usize = 12;
const CLEAR_LINE: &str = "\r\x1b[K";
