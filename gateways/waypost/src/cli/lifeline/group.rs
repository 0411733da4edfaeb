//! `group`.

use std::path::PathBuf;

use anyhow::ensure;
use waypost_lifeline::{Endpoint, Fingerprint, GroupInfo, GroupUpdate, pasted};
use waypost_runtime::text::printable;

use super::home::RelayUrl;
use super::{Home, mail, note, print_json, print_result, read_input};

/// A group is named by its name or the start of its id, and a member by a contact's name or a
/// fingerprint. Changes put envelopes in the outbox, which is sent at once if --url is given.
#[derive(clap::Args)]
pub(crate) struct Group {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    relay: RelayUrl,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List your groups and their members
    List,
    /// Create a group, and print its id
    Create { name: String, members: Vec<String> },
    /// Add members; everyone takes a new sender key
    Add {
        group: String,
        #[arg(required = true)]
        members: Vec<String>,
    },
    /// Remove members; everyone else takes a new sender key
    Remove {
        group: String,
        #[arg(required = true)]
        members: Vec<String>,
    },
    /// Take a new sender key, which also gets the others past a lost message of yours
    Rotate { group: String },
    /// Print the onboarding envelope, to pass by hand; it holds the group's keys
    Invite { group: String },
    /// Print your sender key in an envelope, to pass by hand
    Sync { group: String },
    /// Take envelopes from a file, or - for standard input: join, or learn members and keys
    #[command(visible_alias = "accept")]
    Join { file: PathBuf },
    /// Forget a group and its keys
    Leave { group: String },
}

impl Group {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        let envelopes = match &self.action {
            Action::Join { file } => pasted::objects(&read_input(file)?)?,
            _ => Vec::new(),
        };
        home.with_endpoint(async |endpoint| {
            let updates = self.action.run(endpoint, &envelopes).await?;
            updates.iter().for_each(report);
            if !updates.iter().any(|update| update.rotated) || endpoint.outbox().await?.is_empty() {
                return Ok(());
            }
            if self.relay.url.is_some() {
                return mail::flush(home, &self.relay, endpoint).await;
            }
            note("The envelopes are in the outbox, and go with the next `send` or `inbox`.");
            Ok(())
        })
        .await
    }
}

impl Action {
    async fn run(&self, endpoint: &Endpoint, envelopes: &[String]) -> anyhow::Result<Vec<GroupUpdate>> {
        let find = async |group: &str| endpoint.find_group(group).await.map(|group| group.id);
        let mut updates = Vec::new();
        match self {
            Self::List => {
                for group in endpoint.groups().await? {
                    list(endpoint, &group).await?;
                }
            }
            Self::Create { name, members } => {
                ensure!(!name.trim().is_empty(), "a group needs a name");
                updates.push(endpoint.create_group(name, resolve(endpoint, members).await?).await?);
                print_result(updates[0].group.id)?;
            }
            Self::Add { group, members } => {
                updates.push(
                    endpoint
                        .change_group(find(group).await?, resolve(endpoint, members).await?, Vec::new())
                        .await?,
                );
            }
            Self::Remove { group, members } => {
                updates.push(
                    endpoint
                        .change_group(find(group).await?, Vec::new(), resolve(endpoint, members).await?)
                        .await?,
                );
            }
            Self::Rotate { group } => updates.push(endpoint.rotate_group(find(group).await?).await?),
            Self::Invite { group } => {
                print_envelope(&endpoint.onboarding_envelope(find(group).await?).await?)?
            }
            Self::Sync { group } => print_envelope(&endpoint.sync_envelope(find(group).await?).await?)?,
            Self::Join { .. } => {
                for envelope in envelopes {
                    updates.push(endpoint.accept_envelope(envelope).await?);
                }
            }
            Self::Leave { group } => {
                endpoint.leave_group(find(group).await?).await?;
                note("The others are not told. Ask one of them to remove you, so that they take new keys.");
            }
        }
        Ok(updates)
    }
}

async fn resolve(endpoint: &Endpoint, members: &[String]) -> anyhow::Result<Vec<Fingerprint>> {
    let mut fingerprints = Vec::new();
    for member in members {
        fingerprints.push(match member.parse() {
            Ok(fingerprint) => fingerprint,
            Err(_) => endpoint.find_contact(member).await?.card.fingerprint(),
        });
    }
    Ok(fingerprints)
}

async fn list(endpoint: &Endpoint, group: &GroupInfo) -> anyhow::Result<()> {
    print_result(format_args!("{}  {}", group.id, printable(&group.name)))?;
    let contacts = endpoint.contacts().await?;
    for member in &group.members {
        let version = group.versions.iter().find(|(key, _)| key.fingerprint() == *member);
        let key = version.map_or("no key yet".into(), |(_, version)| format!("version {version}"));
        let contact = contacts.iter().find(|contact| contact.card.fingerprint() == *member);
        let name = if *member == endpoint.identity().fingerprint() {
            "(you)"
        } else {
            contact.map_or("", |it| &it.card.name)
        };
        print_result(format_args!("  {member}  {key:12}  {}", printable(name)))?;
    }
    Ok(())
}

fn print_envelope(envelope: &str) -> anyhow::Result<()> {
    note("Whoever sees this envelope can read the group. Pass it by hand.");
    print_json(envelope)
}

pub(super) fn report(update: &GroupUpdate) {
    let GroupInfo { name, members, .. } = &update.group;
    let change = if update.rotated { "you have a new sender key" } else { "its keys are up to date" };
    note(format!("Group {name:?} has {} members, and {change}.", members.len()));
    for member in &update.unreachable {
        note(format!("No card for {member}: pass them `group invite` by hand."));
    }
}
