//! Reading users' files: `open`, `replay` and the input of `emit`.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use waypost_runtime::text::{self, printable};
use waypost_wolfpack::crypto::{PublicKey, Sealed, SecretKey};
use waypost_wolfpack::limits::MAX_MESSAGE_BYTES;
use waypost_wolfpack::{Envelope, Event, State};

use super::{note, print_indented_json, read_text};

pub(super) fn open(file: &Path, key_file: &Path, senders: &[PublicKey]) -> anyhow::Result<()> {
    let key: SecretKey =
        text::read(key_file, 1024)?.parse().with_context(|| key_file.display().to_string())?;
    let read = || {
        let mut bytes = Vec::new();
        std::fs::File::open(file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "larger than {MAX_FILE_BYTES} bytes");
        let sealed = Sealed::from_file(&bytes)?;
        let sender = sealed.sender();
        if !senders.is_empty() && !senders.contains(&sender) {
            bail!("the sender, {sender}, is not among the --from keys");
        }
        Ok((sealed.open(&key.agree(&sender)?)?, sender))
    };
    let (envelopes, sender) = read().with_context(|| file.display().to_string())?;
    note(format_args!("Sealed by {sender}"));
    print_indented_json(&envelopes)
}

pub(super) fn replay(file: &Path, device: &str) -> anyhow::Result<()> {
    let envelopes = Envelope::parse_all(read_text(file, MAX_FILE_BYTES)?.as_bytes())
        .with_context(|| file.display().to_string())?;
    let skipped = envelopes.iter().filter(|envelope| envelope.event().is_none()).count();
    if skipped > 0 {
        note(format_args!(
            "Not applied, for an unknown type or unfit data: {skipped} of {} events",
            envelopes.len()
        ));
    }
    print_indented_json(&State::replay(&envelopes, device))
}

/// `source` is JSON itself, or names a file of it.
pub(super) fn read_events(source: &str) -> anyhow::Result<Vec<Event>> {
    let json = match source.trim_start().starts_with(['{', '[']) {
        true => source.to_owned(),
        false => read_text(Path::new(source), MAX_MESSAGE_BYTES as u64)?,
    };
    let events = match json.trim_start().starts_with('[') {
        true => serde_json::from_str(&json),
        false => serde_json::Deserializer::from_str(&json).into_iter().collect(),
    };
    let events: Vec<Event> =
        events.map_err(|error| anyhow!("not an event: {}", printable(&error.to_string())))?;
    ensure!(!events.is_empty(), "no event was given");
    Ok(events)
}

const MAX_FILE_BYTES: u64 = 1 << 30;
