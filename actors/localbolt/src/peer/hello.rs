//! The HELLO exchange, which settles the dialect, the capabilities and who the other side says it is.

use serde_json::{Value, json};
use waypost_runtime::Message;

use super::crypto::{self, BoxKey, PublicKey};
use super::options::{DEFAULT_MAX_FILE_SIZE, DEFAULT_MAX_TOTAL_CHUNKS};
use super::wire::{self, Frame};
use super::{Dialect, Error, ErrorCode, PeerOptions};

/// A channel on which the other side's HELLO is still to come.
pub(super) struct Greeting<'a> {
    pub(super) key: &'a BoxKey,
    pub(super) identity: PublicKey,
    pub(super) options: &'a PeerOptions,
}

/// What may come before the session is ready.
pub(super) enum Heard {
    Hello(Agreement),
    Ping,
    Pong,
}

#[derive(Clone, Debug)]
pub(super) struct Agreement {
    pub(super) dialect: Dialect,
    pub(super) identity: PublicKey,
    pub(super) has_envelope: bool,
    pub(super) has_hash: bool,
    pub(super) has_receipts: bool,
    /// What the other side takes.
    pub(super) max_file_size: u64,
    pub(super) max_total_chunks: u64,
}

impl Greeting<'_> {
    /// Our HELLO. Members are in canonical order.
    pub(super) fn hello(&self, dialect: Dialect) -> String {
        let identity = self.identity.to_string();
        match dialect {
            Dialect::Web => {
                let capabilities = [FILE_HASH, ENVELOPE, RECEIPTS];
                let hello = json!({
                    "capabilities": capabilities, "identityPublicKey": identity, "type": "hello", "version": 1,
                });
                let payload = crypto::encode(&self.key.seal(hello.to_string().as_bytes()));
                json!({ "payload": payload, "type": "hello" }).to_string()
            }
            Dialect::Core => {
                let limits = json!({
                    "maxConcurrentTransfers": 1,
                    "maxFileSize": self.options.max_file_size,
                    "maxTotalChunks": self.options.max_total_chunks(),
                });
                let hello = json!({
                    "boltVersion": 1, "capabilities": [FILE_HASH, RECEIPTS], "encoding": CORE_ENCODING,
                    "identityKey": identity, "limits": limits, "type": "hello",
                });
                wire::core_envelope(self.key, &hello.to_string())
            }
        }
    }

    /// `ours` is the dialect of our HELLO, if it has gone out.
    pub(super) fn handle_frame(&self, message: &Message, ours: Option<Dialect>) -> Result<Heard, Error> {
        let frame = Frame::parse(message)?;
        let dialect = frame.dialect(ours)?;
        let sealed = match &*frame.kind {
            "hello" => frame.web_box(),
            "bolt-envelope" => frame.core_box(self.key)?,
            "error" => return Err(wire::remote_error(frame.text)),
            "ping" if ours != Some(Dialect::Web) => return Ok(Heard::Ping),
            "pong" if ours != Some(Dialect::Web) => return Ok(Heard::Pong),
            _ => return Err(too_early()),
        };
        let opened = sealed.and_then(|sealed| self.key.open(sealed));
        let opened = opened.ok_or_else(|| ErrorCode::HelloDecryptFail.because("the HELLO does not open"))?;
        let hello: Value = serde_json::from_slice(&opened)
            .map_err(|_| ErrorCode::HelloParseError.because("the HELLO is not JSON"))?;
        let identity = match dialect {
            Some(Dialect::Core) => check_core(&hello)?,
            _ if hello["type"] == "hello" && hello["version"] == 1 => &hello["identityPublicKey"],
            _ => return Err(malformed("`type` or `version`")),
        };
        let identity =
            identity.as_str().and_then(PublicKey::parse).ok_or_else(|| malformed("identity key"))?;
        self.agree(dialect.unwrap_or(Dialect::Web), identity, &hello).map(Heard::Hello)
    }

    fn agree(&self, dialect: Dialect, identity: PublicKey, hello: &Value) -> Result<Agreement, Error> {
        let violation = |detail: &str| Err(ErrorCode::ProtocolViolation.because(detail));
        if identity == self.identity {
            return violation("the HELLO holds our own identity");
        }
        let capabilities: Option<Vec<String>> = serde::Deserialize::deserialize(&hello["capabilities"])
            .map_err(|_| malformed("`capabilities`"))?;
        let capabilities = capabilities.unwrap_or_default();
        if capabilities.len() > 32 || capabilities.iter().any(|name| name.len() > 64) {
            return violation("over 32 capabilities, or one over 64 bytes");
        }
        let has = |wanted: &str| capabilities.iter().any(|name| name == wanted);
        let has_envelope = dialect == Dialect::Core || has(ENVELOPE);
        if !has_envelope && !self.options.unsafe_allow_legacy {
            return violation("the capability bolt.profile-envelope-v1 is required");
        }
        let limit = |name: &str, default| match dialect {
            Dialect::Core => hello["limits"][name].as_u64().unwrap_or(default),
            Dialect::Web => u64::MAX,
        };
        Ok(Agreement {
            dialect,
            identity,
            has_envelope,
            has_hash: has(FILE_HASH),
            has_receipts: has(RECEIPTS),
            max_file_size: limit("maxFileSize", DEFAULT_MAX_FILE_SIZE),
            max_total_chunks: limit("maxTotalChunks", DEFAULT_MAX_TOTAL_CHUNKS),
        })
    }
}

/// Returns the identity key.
fn check_core(hello: &Value) -> Result<&Value, Error> {
    match hello["type"].as_str() {
        Some("hello") => {}
        Some("error") => return Err(wire::remote_error(&hello.to_string())),
        Some(_) => return Err(too_early()),
        None => return Err(malformed("`type`")),
    }
    match hello["boltVersion"].as_u64() {
        Some(1) if hello["encoding"] == CORE_ENCODING => Ok(&hello["identityKey"]),
        Some(1) | None => Err(malformed("`boltVersion` or `encoding`")),
        Some(_) => Err(ErrorCode::VersionMismatch.because("only Bolt version 1 is spoken")),
    }
}

fn malformed(what: &str) -> Error {
    ErrorCode::HelloSchemaError.because(format!("the HELLO has no valid {what}"))
}

fn too_early() -> Error {
    ErrorCode::InvalidState.because("a message came before HELLO")
}

const FILE_HASH: &str = "bolt.file-hash";
const ENVELOPE: &str = "bolt.profile-envelope-v1";
/// Ours: the receiver confirms each stored file, and is ready as soon as it has read our HELLO.
const RECEIPTS: &str = "bolt.waypost-receipt-v1";
const CORE_ENCODING: &str = "json-envelope-v1";
