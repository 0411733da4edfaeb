//! `seal`, `open`, `send`, `outbox` and `chunk`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use waypost_lifeline::{ChunkSize, Client, Endpoint, Reason, pasted};

use super::compose::Compose;
use super::home::{Checks, RelayUrl};
use super::{Home, inbox, note, print_json, print_result, qr, read_input};

#[derive(clap::Args)]
#[command(mut_group("address", |group| group.required(true)))]
pub(crate) struct Seal {
    #[command(flatten)]
    compose: Compose,
}

impl Seal {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        let Self { compose } = self;
        let payload = compose.payload()?.context("name a contact with --to or a group with --group")?;
        let seal = async |endpoint: &Endpoint| {
            Ok(endpoint.seal(compose.address(endpoint).await?, payload, compose.ttl).await?)
        };
        print_json(home.with_endpoint(seal).await?.as_json())
    }
}

#[derive(clap::Args)]
pub(crate) struct Open {
    /// A message, or its chunks in any order; - for standard input
    file: PathBuf,
    #[command(flatten)]
    checks: Checks,
}

impl Open {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        let messages = pasted::messages(&read_input(&self.file)?)?;
        let outcomes =
            home.with_options(&self.checks, async |endpoint| Ok(endpoint.open_all(messages).await?)).await?;
        let mut refusals = Vec::new();
        for outcome in &outcomes {
            match outcome {
                Ok(received) => {
                    note(inbox::heading(received));
                    inbox::warn(received);
                    print_json(received.payload.as_json())?;
                }
                Err(refusal) => refusals.push(refusal),
            }
        }
        // A relay's export holds everybody's mail, and copies of one message.
        if refusals.len() < outcomes.len() {
            let is_expected =
                |reason| matches!(reason, Reason::WrongRecipient | Reason::UnknownGroup | Reason::Replay);
            for refusal in refusals.extract_if(.., |refusal| is_expected(refusal.reason())) {
                note(format!("Passed over: {refusal}"));
            }
        }
        let Some(last) = refusals.pop() else { return Ok(()) };
        refusals.iter().for_each(|refusal| note(format!("error: {refusal}")));
        Err(last.clone().into())
    }
}

#[derive(clap::Args)]
pub(crate) struct Send {
    #[command(flatten)]
    compose: Compose,
    #[command(flatten)]
    relay: RelayUrl,
}

impl Send {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        let Self { compose, relay } = self;
        let payload = compose.payload()?;
        home.with_endpoint(async |endpoint| {
            if let Some(payload) = payload {
                print_result(
                    endpoint.send(compose.address(endpoint).await?, payload, compose.ttl).await?.message.id(),
                )?;
            }
            flush(home, &relay, endpoint).await
        })
        .await
    }
}

/// Sends the outbox, and fails unless the relay has stored all of it.
pub(super) async fn flush(home: &Home, relay: &RelayUrl, endpoint: &Endpoint) -> anyhow::Result<()> {
    let sent = async { send_outbox(&mut relay.connect(home).await?, endpoint).await }.await;
    if !endpoint.outbox().await?.is_empty() {
        note("What was not sent is kept in the outbox. `waypost lifeline send` with no message tries again.");
    }
    ensure!(sent? == 0, "the relay did not take everything");
    Ok(())
}

/// Returns how many messages the relay refused.
pub(super) async fn send_outbox(client: &mut Client, endpoint: &Endpoint) -> anyhow::Result<usize> {
    let refused = client.send_outbox(endpoint).await?;
    refused
        .iter()
        .for_each(|(queued, refusal)| note(format!("The relay refused {}: {refusal}", queued.message.id())));
    Ok(refused.len())
}

#[derive(clap::Args)]
pub(crate) struct Outbox {
    /// Empty the outbox after printing it, when you will carry the messages yourself
    #[arg(long)]
    clear: bool,
}

impl Outbox {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        home.with_endpoint(async |endpoint| {
            let queued = endpoint.outbox().await?;
            // Unlike elsewhere a closed pipe is a failure, as clearing would then lose messages.
            let lines: String = queued.iter().flat_map(|queued| [queued.message.as_json(), "\n"]).collect();
            std::io::Write::write_all(&mut std::io::stdout(), lines.as_bytes())?;
            if self.clear {
                endpoint.dequeue(queued.iter().map(|queued| queued.number).collect()).await?;
            }
            Ok(())
        })
        .await
    }
}

#[derive(clap::Args)]
pub(crate) struct Chunk {
    /// The sealed message, or - for standard input
    file: PathBuf,
    /// qr (2048), sms (1200), ble (512), lora (200), or the most bytes that a chunk may have
    #[arg(long = "for", value_name = "TRANSPORT", default_value = "qr", value_parser = chunk_size)]
    size: ChunkSize,
    /// Show the chunks as QR codes instead of JSON; a small size such as 300 fits most terminals
    #[arg(long)]
    qr: bool,
    /// Also write the QR codes to this directory, as chunk-SEQ.png
    #[arg(long, value_name = "DIR")]
    png: Option<PathBuf>,
}

impl Chunk {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let messages = pasted::messages(&read_input(&self.file)?)?;
        ensure!(
            messages.len() == 1 || self.png.is_none(),
            "--png takes one message, and the file has {}",
            messages.len()
        );
        if let Some(directory) = &self.png {
            std::fs::create_dir_all(directory).with_context(|| directory.display().to_string())?;
        }
        for message in messages {
            let chunks = message.to_chunks(self.size)?;
            let digits = (chunks.len() - 1).to_string().len();
            for (seq, chunk) in chunks.iter().enumerate() {
                if let Some(directory) = &self.png {
                    qr::write_png(&directory.join(format!("chunk-{seq:0digits$}.png")), chunk)?;
                }
                if self.qr {
                    note(format!("seq {seq} of {} chunks", chunks.len()));
                    qr::print(chunk)?;
                } else {
                    print_result(chunk)?;
                }
            }
        }
        Ok(())
    }
}

fn chunk_size(text: &str) -> Result<ChunkSize, &'static str> {
    match &*text.to_lowercase() {
        "qr" => Ok(ChunkSize::QR),
        "sms" => Ok(ChunkSize::SMS),
        "ble" => Ok(ChunkSize::BLE),
        "lora" => Ok(ChunkSize::LORA),
        bytes => bytes.parse().map(ChunkSize).map_err(|_| "use qr, sms, ble, lora or a number of bytes"),
    }
}
