//! `pair` and `join`.

use std::time::Duration;

use anyhow::{Context, bail};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use waypost_runtime::text::printable;
use waypost_wolfpack::JoinOutcome;

use super::client::{Client, Listed, Report};
use super::{ask, is_yes, note, print_result};

pub(super) fn parse_code(text: &str) -> Result<String, &'static str> {
    let code = text.replace([' ', '-'], "");
    (code.len() == 6 && code.bytes().all(|digit| digit.is_ascii_digit()))
        .then_some(code)
        .ok_or("a code is six digits")
}

pub(super) async fn pair(node: Client) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    // A thread of its own, because Tokio would wait at exit for one of its own that is reading the answer.
    let (finish, finished) = tokio::sync::oneshot::channel();
    let for_thread = node.clone();
    std::thread::spawn(move || finish.send(host_session(&for_thread)));
    tokio::select! {
        outcome = finished => outcome?,
        _ = interrupt.recv() => {
            node.post::<IgnoredAny>("/pair/cancel", &())?;
            bail!("pairing was cancelled")
        }
    }
}

fn host_session(node: &Client) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Session {
        code: String,
    }
    let own: Report = node.get("/device")?;
    let (address, others) =
        own.addresses.split_first().context("this device listens nowhere; set --wolfpack-listen")?;
    let Session { code } = node.post("/pair/initiate", &())?;
    note(format_args!(
        "This device's fingerprint is {}. On the other device, within five minutes, run:",
        own.device.public_key_fingerprint
    ));
    print_result(format_args!("waypost wolfpack join {code} --address {address}"))?;
    others.iter().for_each(|other| note(format_args!("  or use --address {other}")));

    let joiner = wait_for_joiner(node)?;
    note(format_args!("{joiner} asks to pair. It would be able to read and change everything."));
    ask(format_args!("Does it show the fingerprint {}?", joiner.public_key_fingerprint));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    let accept = is_yes(&answer);
    node.post::<IgnoredAny>(
        "/pair/respond",
        &json!({"accept": accept, "public_key_fingerprint": joiner.public_key_fingerprint}),
    )?;
    if !accept {
        bail!("rejected {joiner}");
    }
    print_result(format_args!("Paired with {joiner}"))
}

fn wait_for_joiner(node: &Client) -> anyhow::Result<Listed> {
    #[derive(Deserialize)]
    struct Pending {
        request: Option<Listed>,
    }
    loop {
        if let Pending { request: Some(joiner) } = node.get("/pair/pending")? {
            return Ok(joiner);
        }
        if !node.get::<Report>("/device")?.pairing_open {
            bail!("the session is over: it expired, was cancelled, or saw five wrong codes");
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

pub(super) fn join(node: &Client, code: &str, address: &str) -> anyhow::Result<()> {
    let fingerprint = node.get::<Report>("/device")?.device.public_key_fingerprint;
    note(format_args!(
        "This device's fingerprint is {fingerprint}. Waiting for the other device's user to accept it."
    ));
    match node.post("/pair/connect", &json!({"code": code, "address": address.trim()}))? {
        JoinOutcome::Accepted(other) => print_result(format_args!(
            "Paired with {} ({}), whose fingerprint is {}",
            printable(&other.device_name),
            printable(&other.device_id),
            other.public_key.fingerprint()
        )),
        JoinOutcome::Expired => bail!("the code has expired; run `waypost wolfpack pair` there again"),
        JoinOutcome::InvalidCode => bail!("the code is wrong, or its session is over"),
        _ => bail!("the other device rejected the request"),
    }
}
