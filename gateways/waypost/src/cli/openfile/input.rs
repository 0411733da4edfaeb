//! Ops from standard input, one a line, in the encodings that editors and shells write.

use std::io::{BufRead, Read};

use anyhow::{Context, anyhow, ensure};
use tokio::sync::mpsc;
use waypost_openfile::transport::Op;
use waypost_runtime::text;

/// An op and its line number.
pub(super) type Numbered = anyhow::Result<(usize, Op)>;

/// Reads on a thread of its own, as a read cannot be cancelled. It stops at the first bad line.
pub(super) fn read_standard_input() -> mpsc::Receiver<Numbered> {
    let (ops, receiver) = mpsc::channel(64);
    std::thread::spawn(move || {
        if let Err(error) = read(std::io::stdin().lock(), |op| ops.blocking_send(Ok(op)).is_ok()) {
            let _ = ops.blocking_send(Err(error));
        }
    });
    receiver
}

fn read(mut input: impl BufRead, take: impl FnMut((usize, Op)) -> bool) -> anyhow::Result<()> {
    // UTF-16 cannot be split at bytes, and only ever comes from a file, so it is read whole.
    if matches!(
        input.fill_buf().context(UNREADABLE)?,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]
    ) {
        return read_lines(text::read_from(input, MAX_UTF16_BYTES).context(UNREADABLE)?.as_bytes(), take);
    }
    read_lines(input, take)
}

fn read_lines(mut input: impl BufRead, mut take: impl FnMut((usize, Op)) -> bool) -> anyhow::Result<()> {
    let mut number = 0;
    loop {
        let mut bytes = Vec::new();
        if input.by_ref().take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut bytes).context(UNREADABLE)? == 0 {
            return Ok(());
        }
        ensure!(bytes.len() as u64 <= MAX_LINE_BYTES, "line {} is too long for an op", number + 1);
        let lines = text::decode(&bytes).map_err(|_| anyhow!("line {} is not UTF-8", number + 1))?;
        for line in lines.lines().map(str::trim) {
            number += 1;
            let parse =
                || Op::new(line).with_context(|| format!("line {number} is no op (one JSON object a line)"));
            if !line.is_empty() && !take((number, parse()?)) {
                return Ok(());
            }
        }
    }
}

const UNREADABLE: &str = "cannot read standard input";
const MAX_LINE_BYTES: u64 = 8 << 20;
const MAX_UTF16_BYTES: u64 = 256 << 20;
