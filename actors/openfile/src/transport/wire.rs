//! The messages of a peer: written in canonical form, and read without touching the ops in them.

use std::borrow::Cow;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use waypost_runtime::{Env, json};

use super::error::excerpt;
use super::{Error, Op, PeerInfo, SessionInfo, Snapshot, TransportOptions};
use crate::hlc;

/// A message that is being written.
pub(super) struct Draft {
    pub(super) id: String,
    members: Vec<(&'static str, String)>,
}

impl Draft {
    pub(super) fn new(kind: &str) -> Self {
        let id = uuid::Builder::from_random_bytes(Env::default().random()).into_uuid().to_string();
        Self { id: id.clone(), members: Vec::new() }.text("messageId", &id).text("type", kind)
    }

    pub(super) fn hello(options: &TransportOptions) -> Self {
        Self::new("hello").text("publicKey", &options.public_key).text("sessionId", &options.session_id)
    }

    /// The hello for a relay or a peer, which unlike a signaling server get the secret and the seed.
    pub(super) fn full_hello(options: &TransportOptions, meta: Option<&str>) -> Self {
        let secret = options.session_secret.as_ref().map(|secret| json::quote(secret.expose()));
        Self::hello(options)
            .raw("protocolVersion", 1)
            .maybe("sessionSecret", secret)
            .maybe("seedSessionMeta", meta)
    }

    pub(super) fn text(self, name: &'static str, value: &str) -> Self {
        self.raw(name, json::quote(value))
    }

    /// `json` goes in as it is.
    pub(super) fn raw(mut self, name: &'static str, json: impl ToString) -> Self {
        self.members.push((name, json.to_string()));
        self
    }

    pub(super) fn maybe(self, name: &'static str, json: Option<impl ToString>) -> Self {
        json.into_iter().fold(self, |draft, json| draft.raw(name, json))
    }

    pub(super) fn finish(mut self) -> String {
        self.members.sort_by_key(|(name, _)| *name);
        let members: Vec<_> = self.members.iter().map(|(name, json)| format!(r#""{name}":{json}"#)).collect();
        format!("{{{}}}", members.join(","))
    }
}

/// A message that has been received.
pub(super) struct Line<'a> {
    pub(super) kind: Cow<'a, str>,
    pub(super) bytes: usize,
    values: [Option<&'a str>; NAMES.len()],
}

impl<'a> Line<'a> {
    /// The messages of a frame, one a line, or the frame itself if it is one. Junk is passed over.
    pub(super) fn all_in(frame: &'a str) -> impl Iterator<Item = Self> {
        let whole = Self::parse(frame);
        let lines = whole.is_none().then(|| frame.lines().filter_map(Self::parse));
        whole.into_iter().chain(lines.into_iter().flatten())
    }

    fn parse(text: &'a str) -> Option<Self> {
        let values = json::members(text, NAMES).ok()?;
        Some(Self { kind: json::string(values[0]?)?, bytes: text.len(), values })
    }

    /// The JSON text of a member that is not `null`.
    pub(super) fn raw(&self, name: &str) -> Option<&'a str> {
        debug_assert!(NAMES.contains(&name));
        self.values[NAMES.iter().position(|&known| known == name)?].filter(|&raw| raw != "null")
    }

    pub(super) fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        json::string(self.raw(name)?)
    }

    pub(super) fn number(&self, name: &str) -> Option<u64> {
        hlc::parse(self.raw(name))
    }

    pub(super) fn value<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.raw(name)?).ok()
    }

    /// Those of a list of peers that are well formed.
    pub(super) fn peers(&self, name: &str) -> Vec<PeerInfo> {
        self.items(name).filter_map(|peer| serde_json::from_str(peer).ok()).collect()
    }

    pub(super) fn welcome(&self) -> Result<SessionInfo, Error> {
        if let Some(error) = self.text("error") {
            return Err(Error::Refused(excerpt(&error)));
        }
        if self.number("protocolVersion") != Some(1) {
            return Err(Error::Refused("version-mismatch".into()));
        }
        Ok(SessionInfo {
            meta: self.raw("sessionMeta").map(str::to_owned),
            log_size: self.number("logSize").unwrap_or_default(),
            watermark: self.number("watermark").unwrap_or_default(),
        })
    }

    pub(super) fn snapshot(&self) -> Result<Snapshot, Error> {
        if let Some(error) = self.raw("error") {
            return Err(Error::NoSnapshot(excerpt(error.trim_matches('"'))));
        }
        let (state, tail) = (self.raw("snapshot"), self.raw("tail"));
        if state.is_none() && tail.is_none() {
            return Err(Error::NoSnapshot("malformed".into()));
        }
        let tail = self.items("tail").filter_map(Op::received).collect();
        Ok(Snapshot { state: state.unwrap_or("null").into(), tail })
    }

    fn items(&self, name: &str) -> impl Iterator<Item = &'a str> {
        let items: Option<Vec<&RawValue>> = self.raw(name).and_then(|list| serde_json::from_str(list).ok());
        items.into_iter().flatten().map(RawValue::get)
    }
}

/// The canonical text of one of our own types.
pub(super) fn canonical(value: &impl serde::Serialize) -> String {
    let text = serde_json::to_string(value).ok().and_then(|text| super::canonicalize(&text).ok());
    text.expect("our types are shallow, and have string keys and integers")
}

#[rustfmt::skip]
const NAMES: [&str; 31] = [
    "type", "messageId", "op", "inReplyTo", "seqInReplay", "totalSent", "fromPeer", "toPeer", "hlc", "atHlc",
    "requestedBy", "snapshot", "tail", "error", "summary", "opId", "reason", "peer", "peers", "currentPeers",
    "peerPublicKey", "publicKey", "sessionId", "sessionSecret", "sessionMeta", "seedSessionMeta",
    "protocolVersion", "logSize", "watermark", "sdp", "candidate",
];
