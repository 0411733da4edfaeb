//! The rendezvous messages, as the server reads and writes them.

use std::borrow::Cow;

use serde::Serialize;
use waypost_runtime::json;

use crate::PeerCode;

pub(super) enum Request<'a> {
    Register(Registration<'a>),
    /// `payload` is the sender's own JSON text.
    Signal {
        to: Cow<'a, str>,
        payload: &'a str,
        is_manual: bool,
    },
    Ping,
}

/// Also the `peer` that others are shown, once the code is in its plain form.
#[derive(Serialize)]
pub(super) struct Registration<'a> {
    pub(super) peer_code: Cow<'a, str>,
    pub(super) device_name: Cow<'a, str>,
    device_type: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wt_url: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wt_cert_hash: Option<Cow<'a, str>>,
}

impl<'a> Request<'a> {
    /// An error says what is malformed, without repeating the client's text.
    pub(super) fn parse(text: &'a str) -> Result<Self, String> {
        let names =
            ["type", "to", "payload", "peer_code", "device_name", "device_type", "wt_url", "wt_cert_hash"];
        let [kind, to, payload, peer_code, device_name, device_type, wt_url, wt_cert_hash] =
            json::members(text, names).map_err(|error| error.to_string())?;
        let required = |name: &str, raw: Option<&'a str>| {
            raw.and_then(json::string).ok_or_else(|| format!("`{name}` must be a string"))
        };
        let optional = |name: &str, raw: Option<&'a str>| {
            let value = raw.filter(|raw| *raw != "null").map(|raw| required(name, Some(raw))).transpose()?;
            // Every member of the room is sent these, and every later joiner too.
            match value {
                Some(value) if value.len() > MAX_ENDPOINT_BYTES => {
                    Err(format!("`{name}` is over {MAX_ENDPOINT_BYTES} bytes"))
                }
                value => Ok(value),
            }
        };
        match &*required("type", kind)? {
            "ping" => Ok(Self::Ping),
            kind @ ("signal" | "manual_signal") => {
                let payload = payload.ok_or("`payload` is missing")?;
                if depth(payload) > MAX_DEPTH {
                    return Err(format!("`payload` is nested over {MAX_DEPTH} deep"));
                }
                Ok(Self::Signal { to: required("to", to)?, payload, is_manual: kind == "manual_signal" })
            }
            "register" => {
                let device_type = required("device_type", device_type)?;
                if !["phone", "tablet", "laptop", "desktop"].contains(&&*device_type) {
                    return Err("`device_type` must be phone, tablet, laptop or desktop".into());
                }
                Ok(Self::Register(Registration {
                    peer_code: required("peer_code", peer_code)?,
                    device_name: required("device_name", device_name)?,
                    device_type,
                    wt_url: optional("wt_url", wt_url)?,
                    wt_cert_hash: optional("wt_cert_hash", wt_cert_hash)?,
                }))
            }
            _ => Err("unknown `type`".into()),
        }
    }
}

pub(super) fn peers<'a>(peers: impl Iterator<Item = &'a str>) -> String {
    format!(r#"{{"type":"peers","peers":[{}]}}"#, peers.collect::<Vec<_>>().join(","))
}

pub(super) fn peer_joined(peer: &str) -> String {
    format!(r#"{{"type":"peer_joined","peer":{peer}}}"#)
}

pub(super) fn peer_left(code: PeerCode) -> String {
    format!(r#"{{"type":"peer_left","peer_code":"{code}"}}"#)
}

pub(super) fn signal(from: PeerCode, payload: &str) -> String {
    [r#"{"type":"signal","from":""#, from.as_str(), r#"","payload":"#, payload, "}"].concat()
}

pub(super) fn error(message: &str) -> String {
    format!(r#"{{"type":"error","message":{}}}"#, json::quote(message))
}

pub(super) fn not_found(code: PeerCode) -> String {
    error(&format!("peer '{code}' not found"))
}

/// The deepest nesting in valid JSON.
fn depth(json: &str) -> usize {
    let (mut depth, mut deepest, mut is_in_string) = (0usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => is_in_string = !is_in_string,
            b'[' | b'{' if !is_in_string => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

const MAX_DEPTH: usize = 128;
const MAX_ENDPOINT_BYTES: usize = 2048;
