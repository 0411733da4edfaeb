//! `inbox`, and how an opened message is shown.

use std::time::{Duration, UNIX_EPOCH};

use waypost_lifeline::{
    Address, Courier, DEFAULT_TTL, Endpoint, Error, Message, Payload, Received, Refusal, Report,
};
use waypost_runtime::Backoff;
use waypost_runtime::text::printable;

use super::home::{Checks, RelayUrl};
use super::{Home, group, mail, note, print_json, print_result};

const END_OF_YEAR_9999: Duration = Duration::from_secs(253_402_300_799);

#[derive(clap::Args)]
pub(crate) struct Inbox {
    #[command(flatten)]
    relay: RelayUrl,
    /// Keep waiting for messages, and connect again when the relay goes away
    #[arg(long)]
    follow: bool,
    /// Answer each direct message with an ack
    #[arg(long)]
    ack: bool,
    /// Show the latest messages already opened, without any relay
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "50", conflicts_with_all = ["follow", "ack"])]
    history: Option<usize>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    checks: Checks,
}

impl Inbox {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        if let Some(limit) = self.history {
            let history = home.with_endpoint(async |endpoint| Ok(endpoint.history(limit).await?)).await?;
            return history.iter().try_for_each(|received| self.show(received));
        }
        let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(30));
        loop {
            match self.fetch(home, &mut backoff).await {
                Err(error) if self.follow && is_the_relays(&error) => note(format!("{error}; trying again")),
                outcome => return outcome,
            }
            backoff.wait().await;
        }
    }

    async fn fetch(&self, home: &Home, backoff: &mut Backoff) -> anyhow::Result<()> {
        let identity = home.identity()?;
        let mut courier = Courier::start(self.relay.connect(home).await?, &identity).await?;
        while self.follow || !courier.is_caught_up() {
            courier.wait().await?;
            home.with_options(&self.checks, async |endpoint| self.deliver(&mut courier, endpoint).await)
                .await?;
            backoff.reset();
        }
        Ok(())
    }

    async fn deliver(&self, courier: &mut Courier, endpoint: &Endpoint) -> anyhow::Result<()> {
        let (mut printed, mut to_ack) = (Ok(()), Vec::new());
        let show = |message: &Message, outcome: Result<&Received, &Refusal>| match outcome {
            Ok(received) => {
                printed = std::mem::replace(&mut printed, Ok(())).and(self.show(received));
                let wants_ack = received.group.is_none() && received.group_update.is_none();
                if self.ack && wants_ack && received.payload.type_name() != "ack" {
                    to_ack.push((received.sender, received.id));
                }
            }
            Err(refusal) => {
                let fate = if refusal.is_temporary() { "Left with the relay" } else { "Refused" };
                note(format!("{fate}, from {}: {refusal}", message.sender().fingerprint()));
            }
        };
        let delivered = courier.deliver(endpoint, show).await;
        for (sender, message) in to_ack {
            // The words are never quoted: whoever signed a message need not be able to read it.
            let ack = Payload::new("", &Report::Ack { message })?;
            let to = endpoint.find_contact(&sender.to_string()).await?.card.box_key;
            if let Err(error) = endpoint.send(Address::Person(to), ack, DEFAULT_TTL).await {
                note(format!("No ack for {sender}: {error}"));
            }
        }
        delivered?;
        mail::send_outbox(courier.client(), endpoint).await?;
        printed
    }

    fn show(&self, received: &Received) -> anyhow::Result<()> {
        warn(received);
        if received.group_update.is_some() {
            return Ok(());
        }
        if self.json {
            return print_json(&serde_json::to_string(received)?);
        }
        // Indenting every line keeps a message from passing for the heading of another.
        let mut text = printable(&heading(received)).into_owned();
        let payload = &received.payload;
        let is_plain = |name: &str| {
            ["v", "ts", "content"].contains(&name) || (name == "type" && payload.type_name() == "text")
        };
        let fields = payload.fields().iter().filter(|(name, _)| !is_plain(name));
        let fields = fields.map(|(name, value)| {
            format!("[{name}: {}]", value.as_str().map_or(value.to_string(), String::from))
        });
        for line in payload.content().lines().map(str::to_owned).chain(fields) {
            text.extend(["\n  ", &printable(&line)]);
        }
        print_result(text)
    }
}

fn is_the_relays(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(Error::Refused(refusal)) => refusal.is_temporary(),
        other => matches!(other, Some(Error::Io(error)) if error.kind() != std::io::ErrorKind::InvalidInput),
    }
}

pub(super) fn heading(received: &Received) -> String {
    let written = humantime::format_rfc3339_seconds(
        UNIX_EPOCH + Duration::from_millis(received.ts).min(END_OF_YEAR_9999),
    );
    let name = received.sender_name.as_ref().map_or_else(String::new, |name| format!(" ({name})"));
    let group = received.group.map_or_else(String::new, |group| format!(" in group {group}"));
    format!("{written} from {}{name}{group}, msgId {}", received.sender, received.id)
}

pub(super) fn warn(received: &Received) {
    let sender = received.sender;
    if received.first_use {
        note(format!("{sender} was trusted on first use. Compare cards with them when you can."));
    }
    if received.contested {
        note(format!(
            "warning: {sender} and another sender both signed {}; one of them did not write it",
            received.id
        ));
    }
    received.group_update.iter().for_each(group::report);
}
