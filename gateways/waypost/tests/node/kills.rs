//! `kill -9` at random moments, while everything that stores is being written to.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use serde_json::{Value, json};
use waypost_lifeline::{Client, DEFAULT_TTL, Event, Identity, Payload};
use waypost_runtime::Env;
use waypost_testkit::{NodeProcess, eventually};
use waypost_web::Dialer;

use crate::WAYPOST;
use crate::support::{join, op, output_of, replay, waypost};

/// The writes of one round. Each store's are numbered from 0, and `acknowledged` counts them.
#[derive(Default)]
struct Round {
    number: usize,
    acknowledged: [AtomicUsize; 5],
    is_over: AtomicBool,
}

impl Round {
    async fn repeat(&self, store: usize, mut write: impl AsyncFnMut(usize) -> bool) {
        let count = &self.acknowledged[store];
        while !self.is_over.load(Relaxed) && write(count.load(Relaxed)).await {
            count.fetch_add(1, Relaxed);
        }
    }

    /// A command is killed with the node, as it may have a store of its own open.
    async fn command(&self, command: Command) -> bool {
        let mut command = tokio::process::Command::from(command);
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        tokio::select! {
            status = child.wait() => status.unwrap().success(),
            () = eventually("the round to end", async || self.is_over.load(Relaxed).then_some(())) => {
                child.kill().await.unwrap();
                false
            }
        }
    }

    fn key(&self, count: usize) -> String {
        format!("{:032x}{count:032x}", self.number + 1)
    }

    fn person(&self, count: usize) -> Identity {
        // X25519 ignores some bits of the first and last byte.
        let mut secret: [u8; 32] = hex::decode(self.key(count)).unwrap().try_into().unwrap();
        secret.rotate_left(4);
        Identity::from_secrets(&secret, &secret)
    }

    async fn write(&self, node: &NodeProcess, home: &Path) {
        let (mut reader, _) = join(&node.url, &self.key(0), "reader").await;
        let (mut writer, _) = join(&node.url, &self.key(0), "writer").await;
        reader.expect("peer-join").await;
        let mut mesh = Client::connect(&Dialer::default(), &format!("{}/mesh", node.url)).await.unwrap();
        let (owner, card) = (self.person(0), home.join("card"));
        tokio::join!(
            self.repeat(0, async |count| {
                writer
                    .try_send(op(
                        "writer",
                        count as u64,
                        if self.number.is_multiple_of(2) { 0 } else { count % 7 * 3000 },
                    ))
                    .await
                    && reader.next().await.is_ok()
            }),
            self.repeat(1, async |count| {
                let (payload, now) =
                    (Payload::text(&count.to_string()).unwrap(), Env::default().unix_millis());
                mesh.send(&owner.seal(&owner.box_key(), &payload, now, DEFAULT_TTL).unwrap()).await.is_ok()
            }),
            self.repeat(2, async |count| {
                self.command(at(home, "node", &["peernet", "trust", "add", &self.key(count)])).await
            }),
            self.repeat(3, async |count| {
                let event = json!({ "type": "PrefSet", "data": { "key": self.key(count), "value": 1 } });
                self.command(at(home, "node", &["wolfpack", "emit", &event.to_string()])).await
            }),
            self.repeat(4, async |count| {
                std::fs::write(&card, self.person(count).card(&self.key(count)).to_json()).unwrap();
                self.command(at(home, "user", &["lifeline", "contacts", "add", card.to_str().unwrap()])).await
            }),
        );
    }

    async fn check(&self, node: &NodeProcess, listings: &[String; 3]) {
        let [ops, mail, counts @ ..] = self.acknowledged.each_ref().map(|count| count.load(Relaxed));
        let log = replay(&mut join(&node.url, &self.key(0), "reader").await.0).await;
        assert!(log.len() >= ops && log.iter().map(|(_, seq)| *seq).eq(0..log.len() as u64));

        let mut mesh = Client::connect(&Dialer::default(), &format!("{}/mesh", node.url)).await.unwrap();
        mesh.collect(&self.person(0)).await.unwrap();
        for count in 0..mail {
            let Event::Message(message) = mesh.next().await.unwrap() else {
                panic!("message {count} is lost")
            };
            let payload = self.person(0).open(&message, Env::default().unix_millis()).unwrap();
            assert_eq!(payload.content(), count.to_string());
        }
        for (listing, acknowledged) in listings.iter().zip(counts) {
            assert!((0..acknowledged).all(|count| listing.contains(&self.key(count))), "{listing}");
        }
    }
}

fn at(home: &Path, owner: &str, arguments: &[&str]) -> Command {
    let mut command = waypost(arguments);
    command.arg("--data-dir").arg(home.join(owner));
    command
}

/// `make kills` raises the number of rounds.
#[tokio::test]
async fn no_store_loses_what_it_acknowledged() {
    let kills = std::env::var("WAYPOST_KILLS").map_or(3, |kills| kills.parse().unwrap());
    let directory = tempfile::tempdir().unwrap();
    let home = directory.path();
    output_of(&mut at(home, "user", &["lifeline", "id"]));
    let flags = ["--peernet-listen", "127.0.0.1:0", "--wolfpack-api", "127.0.0.1:0"];
    let start = || NodeProcess::start(WAYPOST, &home.join("node"), &flags);

    let rounds: Vec<_> = (0..kills).map(|number| Round { number, ..Round::default() }).collect();
    for round in &rounds {
        let node = start();
        let kill = async {
            let have_begun =
                async || round.acknowledged.iter().all(|count| count.load(Relaxed) > 0).then_some(());
            eventually("a write to every store", have_begun).await;
            tokio::time::sleep(Duration::from_micros(rand::random_range(0..200_000))).await;
            node.kill_now();
            round.is_over.store(true, Relaxed);
        };
        tokio::join!(round.write(&node, home), kill);
    }

    let node = start();
    let listings = [
        at(home, "node", &["peernet", "trust", "list"]),
        at(home, "node", &["wolfpack", "state"]),
        at(home, "user", &["lifeline", "contacts", "list"]),
    ];
    let listings = listings.map(|mut command| output_of(&mut command));
    for round in &rounds {
        round.check(&node, &listings).await;
    }
    let total =
        |store: usize| rounds.iter().map(|round| round.acknowledged[store].load(Relaxed)).sum::<usize>();
    println!("{kills} kills kept {} writes", Value::from_iter((0..5).map(total)));
}
