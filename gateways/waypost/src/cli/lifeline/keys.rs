//! `id`, `contacts`, `backup` and `restore`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use waypost_lifeline::{Card, Contact, Endpoint, Identity, Kdf, Reason, pasted};
use waypost_runtime::text::printable;
use waypost_runtime::{Env, files};
use zeroize::Zeroizing;

use super::{Home, note, print_json, print_result, qr, read_input};

#[derive(clap::Args)]
pub(crate) struct Id {
    /// Set the name on your card
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    picture: Picture,
}

#[derive(clap::Args)]
pub(crate) struct Picture {
    /// Show the card as a QR code instead of JSON
    #[arg(long)]
    qr: bool,
    /// Also write the card's QR code to this PNG file
    #[arg(long, value_name = "FILE")]
    png: Option<PathBuf>,
}

impl Picture {
    fn show(&self, card: &Card) -> anyhow::Result<()> {
        let json = card.to_json();
        if let Some(path) = &self.png {
            qr::write_png(path, &json)?;
        }
        if self.qr { qr::print(&json) } else { print_json(&json) }
    }
}

impl Id {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        home.ensure_identity().await?;
        let card = home.with_endpoint(async |endpoint| {
            if let Some(name) = &self.name {
                endpoint.set_name(name).await?;
            }
            Ok(endpoint.card().await?)
        });
        self.picture.show(&card.await?)
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Contacts {
    /// List the contacts
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Pin the cards in a file, or on standard input for -
    Add {
        file: PathBuf,
        /// Your own name for the contact
        #[arg(long)]
        name: Option<String>,
        /// Accept a card whose box key differs from the one pinned
        #[arg(long)]
        replace: bool,
    },
    /// Print a contact's card, and what to compare with them
    Show {
        /// A name, or the start of a fingerprint
        contact: String,
        #[command(flatten)]
        picture: Picture,
    },
    /// Forget a contact
    Remove {
        /// A name, or the start of a fingerprint
        contact: String,
    },
    /// Show or set whether a stranger's first message pins them (trust on first use)
    Tofu {
        #[arg(value_parser = ["on", "off"])]
        state: Option<String>,
    },
}

impl Contacts {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        let cards = match &self {
            Self::Add { file, .. } => pasted::objects(&read_input(file)?)?
                .iter()
                .map(|json| Card::parse(json))
                .collect::<Result<_, _>>()?,
            _ => Vec::new(),
        };
        home.with_endpoint(async |endpoint| match self {
            Self::List { json } => {
                endpoint.contacts().await?.iter().try_for_each(|contact| list(contact, json))
            }
            Self::Add { name, replace, .. } => add(endpoint, cards, name, replace).await,
            Self::Show { contact, picture } => {
                let card = endpoint.find_contact(&contact).await?.card;
                let number = card.fingerprint().safety_number(&endpoint.identity().fingerprint());
                note(format!("Safety number {number}. It is easy to forge: compare the whole fp and boxPK."));
                picture.show(&card)
            }
            Self::Remove { contact } => {
                Ok(endpoint.remove_contact(endpoint.find_contact(&contact).await?.card.fingerprint()).await?)
            }
            Self::Tofu { state } => {
                if let Some(state) = state {
                    endpoint.set_trust_on_first_use(state == "on").await?;
                }
                print_result(if endpoint.trusts_on_first_use().await? { "on" } else { "off" })
            }
        })
        .await
    }
}

async fn add(
    endpoint: &Endpoint,
    cards: Vec<Card>,
    name: Option<String>,
    replace: bool,
) -> anyhow::Result<()> {
    ensure!(name.is_none() || cards.len() == 1, "--name fits one card, and the file has {}", cards.len());
    for card in cards {
        let card = Card::new(name.as_ref().unwrap_or(&card.name), card.sign_key, card.box_key);
        let added =
            if replace { endpoint.replace_contact(card).await } else { endpoint.add_contact(card).await };
        if added
            .as_ref()
            .is_err_and(|error| error.refusal().is_some_and(|it| it.reason() == Reason::SenderKeyMismatch))
        {
            note("If its owner confirms the new key in person, add the card again with --replace.");
        }
        list(&added?, false)?;
    }
    Ok(())
}

fn list(contact: &Contact, as_json: bool) -> anyhow::Result<()> {
    let fingerprint = contact.card.fingerprint();
    if as_json {
        let mut json = serde_json::to_value(contact)?;
        json["fp"] = fingerprint.to_string().into();
        return print_json(&json.to_string());
    }
    let source = if contact.imported { "card" } else { "first use" };
    print_result(format_args!("{fingerprint}  {source:9}  {}", printable(&contact.card.name)))
}

#[derive(clap::Args)]
pub(crate) struct Backup {
    /// The file to create [default: standard output]
    file: Option<PathBuf>,
    /// How the key is derived; the Lifeline app needs an add-on library to open argon2id
    #[arg(long, value_parser = ["argon2id", "pbkdf2"], default_value = "argon2id")]
    kdf: String,
}

impl Backup {
    pub(super) fn run(self, home: &Home) -> anyhow::Result<()> {
        let (identity, file) = (home.identity()?, self.file.filter(|file| file.as_os_str() != "-"));
        if let Some(file) = &file {
            ensure!(!file.exists(), "{} exists; choose another name or remove it", file.display());
        }
        let chosen = password("Password: ")?;
        ensure!(!chosen.is_empty(), "a backup needs a password");
        ensure!(chosen == password("Again: ")?, "the passwords differ");
        let kdf = if self.kdf == "pbkdf2" { Kdf::Pbkdf2 } else { Kdf::Argon2id };
        let backup = identity.to_backup(&chosen, kdf, Env::default().unix_millis());
        match file {
            Some(file) => {
                files::write_secret(&file, backup.as_bytes()).with_context(|| file.display().to_string())
            }
            None => print_result(backup),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Restore {
    /// The backup, or - for standard input
    backup: PathBuf,
    /// Put a different identity that is here aside, instead of stopping
    #[arg(long)]
    replace: bool,
}

impl Restore {
    pub(super) async fn run(self, home: &Home) -> anyhow::Result<()> {
        let backup = pasted::objects(&read_input(&self.backup)?)?.swap_remove(0);
        let identity = Identity::from_backup(&backup, &password("Password: ")?)?;
        let (_lock, path) = (home.lock().await?, home.key_file());
        let is_same =
            home.find_identity().is_ok_and(|old| old.is_none_or(|old| old.card("") == identity.card("")));
        if !is_same {
            ensure!(
                self.replace,
                "{} holds another identity; pass --replace to put it aside",
                path.display()
            );
            let aside = path.with_extension(format!("{}.json", Env::default().unix_millis()));
            std::fs::hard_link(&path, &aside).or_else(|_| std::fs::copy(&path, &aside).map(drop))?;
            note(format!("The earlier keys are in {}.", aside.display()));
        }
        identity.save(&path)?;
        print_result(identity.fingerprint())
    }
}

fn password(prompt: &str) -> anyhow::Result<Zeroizing<String>> {
    let given = std::env::var("WAYPOST_PASSWORD").or_else(|_| rpassword::prompt_password(prompt));
    given.map(Zeroizing::new).context("cannot ask for the password; set WAYPOST_PASSWORD")
}
