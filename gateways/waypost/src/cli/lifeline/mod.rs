//! `waypost lifeline`.

mod carry;
mod compose;
mod group;
mod home;
mod inbox;
mod keys;
mod mail;
mod qr;

use std::path::Path;

use waypost::Config;

use self::home::Home;
use super::console::{note, print_json, print_result, read_text};

/// Room for the largest message in the smallest chunks, indented and in UTF-16.
const MAX_INPUT_BYTES: u64 = 64 << 20;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print your card, creating the identity if needed
    Id(keys::Id),
    /// List, add, verify and remove contacts
    Contacts {
        #[command(subcommand)]
        command: Option<keys::Contacts>,
    },
    /// Seal a message and print it, to carry by any means
    Seal(Box<mail::Seal>),
    /// Open a message, or its chunks, and print the payload as JSON
    Open(mail::Open),
    /// Seal a message and leave it with a relay, after any that wait in the outbox
    Send(Box<mail::Send>),
    /// Fetch your messages from a relay
    Inbox(inbox::Inbox),
    /// Print the sealed messages that wait to be sent
    Outbox(mail::Outbox),
    /// Cut a sealed message into chunks for QR codes, SMS, LoRa or Bluetooth
    Chunk(mail::Chunk),
    /// Write your keys under a password, taken from WAYPOST_PASSWORD or a prompt
    Backup(keys::Backup),
    /// Take the identity from a key backup; the password is taken from WAYPOST_PASSWORD or a prompt
    Restore(keys::Restore),
    /// Create, join and change groups
    Group(group::Group),
    /// Copy all that a relay holds to a file
    Export(carry::Transfer),
    /// Leave the messages in a file with a relay
    Import(carry::Transfer),
}

/// This protocol's flags for `waypost serve`.
#[derive(clap::Args)]
#[group(id = "lifeline")]
pub(crate) struct ServeFlags {
    /// Stay linked to the Lifeline relay at this /mesh URL (repeatable)
    #[arg(long, value_name = "URL")]
    lifeline_link: Vec<String>,
}

impl ServeFlags {
    pub(crate) fn apply(self, config: &mut Config) {
        if !self.lifeline_link.is_empty() {
            config.lifeline.links = self.lifeline_link;
        }
    }
}

pub(crate) async fn run(command: Command, config: Config) -> anyhow::Result<()> {
    let home = &Home::new(config);
    match command {
        Command::Id(id) => id.run(home).await,
        Command::Contacts { command } => {
            command.unwrap_or(keys::Contacts::List { json: false }).run(home).await
        }
        Command::Seal(seal) => seal.run(home).await,
        Command::Open(open) => open.run(home).await,
        Command::Send(send) => send.run(home).await,
        Command::Inbox(inbox) => inbox.run(home).await,
        Command::Outbox(outbox) => outbox.run(home).await,
        Command::Chunk(chunk) => chunk.run(),
        Command::Backup(backup) => backup.run(home),
        Command::Restore(restore) => restore.run(home).await,
        Command::Group(group) => group.run(home).await,
        Command::Export(transfer) => transfer.export(home).await,
        Command::Import(transfer) => transfer.import(home).await,
    }
}

fn read_input(path: &Path) -> std::io::Result<String> {
    read_text(path, MAX_INPUT_BYTES)
}
