//! Lifeline's figures: opening against tweetnacl-js, and a relay's rate and memory on one core.
//!
//! `MESSAGES` and `MAILBOXES` in the environment change the relay's load. It exits with 1 if a target is missed.

use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use waypost_lifeline::{Client, DEFAULT_TTL, Endpoint, Event, Identity, Message, Payload};
use waypost_runtime::store::{Kv, MemoryStore, SledStore};
use waypost_runtime::{Env, Runtime};
use waypost_testkit::{NodeProcess, workspace};
use waypost_web::Dialer;

const CONNECTIONS: usize = 8;
const IN_FLIGHT: usize = 256;
const OPENED: usize = 2048;
const OPENED_BY_RIVAL: usize = 500;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let setting = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    let (messages, mailboxes) = (setting("MESSAGES", 1_000_000), setting("MAILBOXES", 1000));
    let speed_up = opening().await;
    let (rate, mebibytes) = relaying(messages, mailboxes).await;
    let targets = [
        ("open is 20 times as fast as tweetnacl-js", speed_up >= 20.0),
        ("the relay stores 8,000 messages/s", rate >= 8000.0),
        ("the relay stays within 256 MiB", mebibytes <= 256),
    ];
    targets
        .iter()
        .for_each(|(target, is_met)| println!("{}: {target}", if *is_met { "met" } else { "MISSED" }));
    if targets.iter().all(|(_, is_met)| *is_met) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Messages of 100 characters between people drawn at random.
fn seal(count: usize, recipients: &[Identity]) -> Vec<String> {
    let (payload, now) = (Payload::text(&"x".repeat(100)).unwrap(), Env::default().unix_millis());
    let seal = |_| {
        let (from, to) = (rand::random_range(..recipients.len()), rand::random_range(..recipients.len()));
        let to = recipients[to].box_key();
        recipients[from].seal(&to, &payload, now, DEFAULT_TTL).unwrap().as_json().to_owned()
    };
    std::thread::scope(|scope| {
        let second_half = scope.spawn(|| (count / 2..count).map(seal).collect::<Vec<_>>());
        let mut messages: Vec<_> = (0..count / 2).map(seal).collect();
        messages.extend(second_half.join().unwrap());
        messages
    })
}

/// Returns how many times faster than tweetnacl-js the same work is done.
async fn opening() -> f64 {
    let (me, directory) = (Identity::from_secrets(&[7; 32], &[7; 32]), TempDir::new().unwrap());
    let messages = seal(2 * OPENED, std::slice::from_ref(&me));
    let file = directory.path().join("messages");
    std::fs::write(&file, messages[..OPENED_BY_RIVAL].join("\n")).unwrap();
    let script = workspace().join("actors/lifeline/benches/lifeline/open.mjs");
    let output = Command::new("node").arg(script).arg(file).output().expect("the benchmark needs Node.js");
    let rival: f64 =
        String::from_utf8_lossy(&output.stdout).trim().parse().unwrap_or_else(|_| panic!("{output:?}"));
    println!("open, tweetnacl-js: {rival:.0} µs");
    let report = |what: &str, started: Instant| {
        let each = started.elapsed().as_secs_f64() * 1e6 / OPENED as f64;
        println!("open, {what}: {each:.0} µs, {:.1} times as fast", rival / each);
        rival / each
    };

    let (parse, (first, second)) = (|text: &String| Message::parse(text).unwrap(), messages.split_at(OPENED));
    let (started, now) = (Instant::now(), Env::default().unix_millis());
    first.iter().for_each(|text| drop(me.open(&parse(text), now).unwrap()));
    let speed_up = report("the same work", started);

    let runtime = Runtime::builder().workers(0).start(Arc::new(MemoryStore::default())).unwrap();
    let kv =
        Kv::new(SledStore::open(&directory.path().join("store"), &Default::default()).unwrap(), "lifeline");
    let endpoint = Endpoint::start(&runtime, kv, me, Default::default());
    let started = Instant::now();
    for batch in first.chunks(256) {
        assert!(
            endpoint.open_all(batch.iter().map(parse).collect()).await.unwrap().iter().all(Result::is_ok)
        );
    }
    report("with replay guard and inbox, synced every 256", started);
    let started = Instant::now();
    for text in second {
        endpoint.open(parse(text)).await.unwrap();
    }
    report("with replay guard and inbox, synced each time", started);
    runtime.shutdown().await;
    speed_up
}

/// Returns the messages stored per second, and the most memory that the relay ever had.
async fn relaying(count: usize, mailboxes: usize) -> (f64, u64) {
    let recipients: Vec<_> = (0..mailboxes).map(|_| Identity::generate()).collect();
    let (messages, directory) =
        (seal(count, &recipients), TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let mut relay = start_on_one_core(&directory);
    let url = format!("{}/mesh", relay.url);
    let started = Instant::now();
    futures::future::join_all(messages.chunks(count.div_ceil(CONNECTIONS)).map(|share| store(&url, share)))
        .await;
    let (rate, cpu) =
        (count as f64 / started.elapsed().as_secs_f64(), relay.cpu_time().as_secs_f64() * 1e6 / count as f64);
    let filling = relay.memory_kib("VmHWM") / 1024;
    println!("relay, {count} messages of {} bytes to {mailboxes} mailboxes:", messages[0].len());
    println!("  {rate:.0} stored/s, {cpu:.0} µs of CPU each, at most {filling} MiB resident");

    while relay.metric("waypost_rooms", &["lifeline.mailbox"]).await > 0.0 {
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    println!("  once the mailboxes are idle: {} MiB resident", relay.memory_kib("VmRSS") / 1024);

    relay.kill();
    let started = Instant::now();
    let relay = start_on_one_core(&directory);
    while relay.metric("waypost_lifeline_held_messages", &[]).await < count as f64 {
        assert!(started.elapsed() < Duration::from_secs(600), "messages were lost");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let (seconds, mut client) =
        (started.elapsed().as_secs_f64(), connect(&format!("{}/mesh", relay.url)).await);
    client.collect(&recipients[0]).await.unwrap();
    let first = recipients[0].box_key().to_string();
    for _ in messages.iter().filter(|text| text.contains(&format!(r#""recipientBoxPK":"{first}""#))) {
        assert!(matches!(client.next().await.unwrap(), Event::Message(_)));
    }
    let restarted = relay.memory_kib("VmHWM") / 1024;
    println!("  after kill -9: all counted again in {seconds:.1} s, at most {restarted} MiB resident");
    (rate, filling.max(restarted))
}

/// Every thread of the node shares the core, the store's writer included.
fn start_on_one_core(directory: &TempDir) -> NodeProcess {
    let binary =
        std::env::var("WAYPOST_BINARY").expect("WAYPOST_BINARY is not set; run `make bench-lifeline`");
    let serve = NodeProcess::command(&binary, directory.path());
    let mut pinned = Command::new("taskset");
    pinned.args(["-c", "0"]).arg(serve.get_program()).args(serve.get_args());
    NodeProcess::spawn(pinned.envs(serve.get_envs().filter_map(|(name, value)| Some((name, value?)))))
}

async fn connect(url: &str) -> Client {
    Client::connect(&Dialer::default(), url).await.unwrap()
}

async fn store(url: &str, messages: &[String]) {
    let (mut client, mut unsent) = (connect(url).await, messages.iter());
    for message in unsent.by_ref().take(IN_FLIGHT) {
        client.submit(message).await.unwrap();
    }
    for _ in messages {
        let event = client.next().await.unwrap();
        assert!(matches!(event, Event::Answer(Ok(receipt)) if !receipt.duplicate), "{event:?}");
        if let Some(message) = unsent.next() {
            client.submit(message).await.unwrap();
        }
    }
}
