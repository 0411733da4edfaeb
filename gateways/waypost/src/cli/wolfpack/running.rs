//! The commands that read or change a running device.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, bail};
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use waypost_runtime::text::printable;
use waypost_wolfpack::{Event, State, Tab, xpi};

use super::client::{Client, Listed, Report};
use super::{note, print_indented_json, print_result};

pub(super) fn status(node: &Client, as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return print_indented_json(&node.get::<Value>("/device")?);
    }
    let (own, paired): (Report, Vec<Listed>) = (node.get("/device")?, node.get("/devices")?);
    let connected = paired.iter().filter(|device| device.connected).count();
    let mut lines = vec![
        format!("Device       {}", own.device),
        format!("Fingerprint  {}", own.device.public_key_fingerprint),
    ];
    lines.extend(own.addresses.iter().map(|address| format!("Address      {address}")));
    lines.push(format!("Paired       {}, of which {connected} connected", paired.len()));
    lines.push(format!("Events       {}", own.events));
    lines.extend(own.clock.iter().map(|(device, known)| {
        format!("  from {}: {} of {known} without a gap", printable(device), own.frontier.get(device))
    }));
    print_result(lines.join("\n"))
}

pub(super) fn devices(node: &Client, as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return print_indented_json(&node.get::<Value>("/devices")?);
    }
    let paired: Vec<Listed> = node.get("/devices")?;
    if paired.is_empty() {
        note("No device is paired; run `waypost wolfpack pair`.");
    }
    paired.iter().try_for_each(|device| {
        let presence = if device.connected { "connected" } else { "offline" };
        print_result(format_args!("{}  {presence:9}  {device}", device.public_key_fingerprint))
    })
}

pub(super) fn remove_device(node: &Client, name: &str) -> anyhow::Result<()> {
    let device = find_paired(node, name)?;
    node.post::<IgnoredAny>("/devices/remove", &json!({"device_id": device.device_id}))?;
    print_result(format_args!("Removed {device}"))
}

pub(super) fn emit(node: &Client, events: &[Event]) -> anyhow::Result<()> {
    node.post::<Vec<String>>("/events", &events)?.into_iter().try_for_each(print_result)
}

pub(super) fn send_tab(
    node: &Client,
    device: &str,
    url: String,
    title: Option<String>,
) -> anyhow::Result<()> {
    // A device that is paired only with the server is known here by its events, or not at all.
    let own: Report = node.get("/device")?;
    let is_known_id = own.clock.get(device) > 0 || own.device.device_id == device || looks_like_uuid(device);
    let to_device = if is_known_id { device.to_owned() } else { find_paired(node, device)?.device_id };
    emit(node, &[Event::TabSent { to_device, url, title }])
}

pub(super) fn tabs(node: &Client, as_json: bool) -> anyhow::Result<()> {
    let tabs: BTreeMap<String, Tab> = node.get("/tabs")?;
    if as_json {
        return print_indented_json(&tabs);
    }
    if tabs.is_empty() {
        note("No tab is waiting.");
    }
    tabs.iter().try_for_each(|(id, tab)| {
        // Terminals make links of addresses, so others are shown only by --json.
        let url = tab.web_url().unwrap_or("(not a web address)");
        let line = format!("{id}  {url}  {}", tab.title.as_deref().unwrap_or_default());
        print_result(printable(line.trim_end()))
    })
}

pub(super) fn receive_tab(node: &Client, id: &str) -> anyhow::Result<()> {
    if !node.get::<BTreeMap<String, Tab>>("/tabs")?.contains_key(id) {
        bail!("no tab with that id is waiting; `waypost wolfpack tabs` lists them");
    }
    emit(node, &[Event::TabReceived { event_id: id.parse()? }])
}

pub(super) fn save_package(node: &Client, id: &str, file: &Path) -> anyhow::Result<()> {
    let state: State = node.get("/state")?;
    let package = state.extension_xpi.get(id).context("no extension with that id has a package")?;
    let bytes = xpi::decompress(&package.xpi_data)?;
    let written = std::fs::File::create_new(file).and_then(|mut file| file.write_all(&bytes));
    written.with_context(|| format!("cannot write {}", file.display()))
}

/// Ids come first, so that no device can take another's place by choosing its id as a name.
fn find_paired(node: &Client, wanted: &str) -> anyhow::Result<Listed> {
    let mut paired: Vec<Listed> = node.get("/devices")?;
    let is_id = paired.iter().any(|device| device.device_id == wanted);
    paired.retain(|device| wanted == if is_id { &device.device_id } else { &device.device_name });
    match paired.len() {
        0 => bail!("no paired device is called {wanted:?}; `waypost wolfpack devices` lists them"),
        1 => Ok(paired.remove(0)),
        _ => bail!("several paired devices are called {wanted:?}; give the id"),
    }
}

fn looks_like_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.chars().all(|c| matches!(c, '0'..='9' | 'a'..='f' | '-'))
}
