//! Standard input and output. Results go to standard output; notes and errors go to standard error.
#![allow(dead_code, reason = "each protocol uses only some of it, and any may be compiled out")]

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use waypost_runtime::text::{self, printable, steers};

/// Like `println!`, but a reader that has gone, as `head` does, is no failure.
pub(super) fn print_result(text: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// JSON itself escapes only the first 32 of the characters that can steer a terminal. This adds the rest.
pub(super) fn print_json(json: &str) -> anyhow::Result<()> {
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        if c > '~' && steers(c) { write!(safe, "\\u{:04x}", u32::from(c))? } else { safe.push(c) }
    }
    print_result(safe)
}

pub(super) fn print_indented_json(value: &impl Serialize) -> anyhow::Result<()> {
    print_json(&serde_json::to_string_pretty(value)?)
}

/// Tells the user one line, which may hold a stranger's words. Unlike `eprintln!`, it cannot panic.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Shows a question whose answer is no unless it [`is_yes`].
pub(super) fn ask(question: impl Display) {
    let _ = write!(io::stderr(), "{} [y/N] ", printable(&question.to_string()));
}

pub(super) fn is_yes(answer: &str) -> bool {
    matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}

/// Reads a file, or standard input for `-`, in whatever encoding it was saved.
pub(super) fn read_text(path: &Path, limit: u64) -> io::Result<String> {
    if path == "-" { text::read_from(io::stdin(), limit) } else { text::read(path, limit) }
}
