//! `export` and `import`: held messages on a file, for relays with no network between them.
//!
//! The file is JSON lines: a header, the messages as the relay would hand them on, and a trailer
//! that counts them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};
use waypost_lifeline::{Client, Event, MAX_MESSAGE_BYTES, Reason, Refusal, Relay, pasted};
use waypost_runtime::files::Draft;
use waypost_runtime::store::{SledStore, StoreError};
use waypost_runtime::{Runtime, Secret};

use super::{Home, home, note, print_result, read_input};

const HEADER: &str = "{\"kind\":\"mesh-export\",\"v\":1}\n";
const TRAILER_KIND: &str = "mesh-export-end";
const PATIENCE: Duration = Duration::from_secs(300);
const IN_FLIGHT: u64 = 256;

#[derive(clap::Args)]
pub(crate) struct Transfer {
    file: PathBuf,
    /// A running relay [default: the stopped relay in the data directory]
    #[arg(long, value_name = "URL")]
    url: Option<String>,
}

impl Transfer {
    pub(super) async fn export(self, home: &Home) -> anyhow::Result<()> {
        let name = || self.file.display().to_string();
        // The file appears only once it is whole and synced, as it is likely to be unplugged next.
        let draft = Draft::new(&self.file, 0o600).with_context(name)?;
        let mut file = BufWriter::new(draft.file());
        let mut count = 0_u64;
        self.with_relay(home, async |client| {
            client.carry(home.config.lifeline.link_token.as_ref().map(Secret::expose)).await?;
            file.write_all(HEADER.as_bytes())?;
            while let Event::Message(message) = next(client).await? {
                writeln!(file, "{}", message.as_json())?;
                count += 1;
            }
            Ok(writeln!(file, "{}", json!({ "kind": TRAILER_KIND, "messages": count }))?)
        })
        .await?;
        file.into_inner().map_err(|error| error.into_error())?;
        draft.commit().with_context(name)?;
        print_result(format_args!("{count} exported"))
    }

    pub(super) async fn import(self, home: &Home) -> anyhow::Result<()> {
        let (objects, mut tally) = (read_objects(&self.file)?, Tally::default());
        self.with_relay(home, async |client| {
            for object in objects {
                tally.offer(client, &object?).await?;
                tally.settle(client, IN_FLIGHT).await?;
            }
            tally.settle(client, 0).await
        })
        .await?;
        tally.report()
    }

    async fn with_relay(
        &self,
        home: &Home,
        work: impl AsyncFnOnce(&mut Client) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if let Some(url) = &self.url {
            return work(&mut home::connect(url).await?).await;
        }
        #[cfg(feature = "cluster")]
        ensure!(
            home.config.cluster.nats.is_empty(),
            "a cluster's messages are in NATS; pass any node's --url"
        );
        let store = match SledStore::open(&home.config.data_dir(), &home.config.store) {
            Err(StoreError::Locked(path)) => {
                bail!(
                    "a node is running in {}; stop it, or pass its address as --url ws://HOST:PORT",
                    path.display()
                )
            }
            opened => opened?,
        };
        // The quota per connection is for strangers, not for the relay's own operator.
        let mut settings = home.config.lifeline.clone();
        (settings.link_messages, settings.link_size) = (settings.total_messages, settings.total_size);
        let runtime = Runtime::builder().workers(0).rooms(Relay::rooms(&settings)).start(store)?;
        let relay = Relay::start(&runtime, settings).map_err(anyhow::Error::msg)?;
        let outcome = work(&mut Client::connect(&relay, "ws://localhost/mesh").await?).await;
        runtime.shutdown().await;
        outcome
    }
}

async fn next(client: &mut Client) -> anyhow::Result<Event> {
    Ok(tokio::time::timeout(PATIENCE, client.next()).await.context("the relay has fallen silent")??)
}

/// An export is read a line at a time, as it may be larger than memory. Anything else, such as an
/// export that an editor has saved again, or sealed messages and chunks, is read whole.
fn read_objects(path: &Path) -> anyhow::Result<Box<dyn Iterator<Item = std::io::Result<String>>>> {
    if path.is_file() {
        let (mut file, mut start) = (BufReader::new(File::open(path)?), Vec::new());
        file.by_ref().take(HEADER.len() as u64).read_to_end(&mut start)?;
        if start == HEADER.as_bytes() {
            let lines = std::iter::from_fn(move || {
                let mut line = Vec::new();
                match file.by_ref().take(MAX_MESSAGE_BYTES as u64).read_until(b'\n', &mut line) {
                    Ok(0) => None,
                    read => Some(read.map(|_| String::from_utf8_lossy(&line).into_owned())),
                }
            });
            return Ok(Box::new(std::iter::once(Ok(HEADER.into())).chain(lines)));
        }
    }
    let text = read_input(path)?;
    if text.contains("dmesh-chunk") {
        // Joined here, so that missing ones are listed.
        return Ok(Box::new(
            pasted::messages(&text)?.into_iter().map(|message| Ok(message.as_json().to_owned())),
        ));
    }
    Ok(Box::new(pasted::objects(&text)?.into_iter().map(Ok)))
}

#[derive(Default)]
struct Tally {
    submitted: u64,
    answered: u64,
    stored: u64,
    duplicates: u64,
    refused: BTreeMap<&'static str, (u64, Refusal)>,
    /// Headers that no trailer has closed.
    open_exports: i64,
    promised: u64,
}

impl Tally {
    async fn offer(&mut self, client: &mut Client, object: &str) -> anyhow::Result<()> {
        if object.trim().is_empty() {
            return Ok(());
        }
        match client.submit(object).await {
            Ok(()) => self.submitted += 1,
            Err(waypost_lifeline::Error::Refused(refusal)) if refusal.reason() == Reason::UnknownKind => {
                let frame: Value = object.parse().unwrap_or_default();
                if frame["kind"] == "mesh-export" {
                    ensure!(
                        frame["v"] == 1.0,
                        "bad-format: the export's v is not 1; a newer waypost may read it"
                    );
                    self.open_exports += 1;
                } else if frame["kind"] == TRAILER_KIND {
                    self.open_exports -= 1;
                    self.promised = self.promised.saturating_add(frame["messages"].as_u64().unwrap_or(0));
                } else {
                    self.refuse(refusal);
                }
            }
            Err(waypost_lifeline::Error::Refused(refusal)) => self.refuse(refusal),
            Err(failure) => return Err(failure.into()),
        }
        Ok(())
    }

    async fn settle(&mut self, client: &mut Client, in_flight: u64) -> anyhow::Result<()> {
        while self.submitted - self.answered > in_flight {
            let Event::Answer(answer) = next(client).await? else { continue };
            self.answered += 1;
            match answer {
                Ok(receipt) if receipt.duplicate => self.duplicates += 1,
                Ok(_) => self.stored += 1,
                Err(refusal) => self.refuse(refusal),
            }
        }
        Ok(())
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.refused.entry(refusal.reason().as_str()).or_insert((0, refusal)).0 += 1;
    }

    /// Messages that expired or ran out of hops on the way are no fault of the file or the relay.
    fn report(&self) -> anyhow::Result<()> {
        let refused: u64 = self.refused.values().map(|(count, _)| count).sum();
        print_result(format_args!(
            "{} stored, {} already known, {refused} refused",
            self.stored, self.duplicates
        ))?;
        let mut faults = Vec::new();
        for (reason, (count, example)) in &self.refused {
            note(format!("{count} refused like this: {example}"));
            if !matches!(example.reason(), Reason::Expired | Reason::HopLimit | Reason::UnknownKind) {
                faults.push(*reason);
            }
        }
        ensure!(faults.is_empty(), "{}: some messages were not stored", faults.join(", "));
        ensure!(
            self.open_exports <= 0 && self.promised <= self.submitted,
            "incomplete: the export has been cut short"
        );
        ensure!(self.submitted > 0 || refused == 0, "bad-format: the file holds no message");
        Ok(())
    }
}
