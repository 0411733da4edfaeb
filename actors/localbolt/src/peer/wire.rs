//! The frames of a ready session, in both dialects. What we write has its members in canonical order.

use std::borrow::Cow;
use std::fmt;

use waypost_runtime::{Bytes, Message, json};

use super::crypto::{self, BoxKey, NONCE_BYTES, PublicKey};
use super::error::excerpt;
use super::hello::Agreement;
use super::{Dialect, Error, ErrorCode};

pub(super) struct Codec {
    pub(super) key: BoxKey,
    pub(super) agreed: Agreement,
    pub(super) allows_legacy: bool,
}

/// A message of the other side. An id is `None` only in legacy mode.
#[derive(Debug)]
pub(super) enum Inner {
    Offer(Manifest),
    Chunk(Chunk),
    Finish(TransferId),
    Control(Control, Option<TransferId>),
    Ping,
    Ignored,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Control {
    Accept,
    Pause,
    Resume,
    Cancel,
    Receipt,
}

/// What a sender says about a file.
#[derive(Clone, Debug)]
pub(super) struct Manifest {
    pub(super) id: Option<TransferId>,
    pub(super) name: String,
    pub(super) size: u64,
    pub(super) total_chunks: u64,
    /// The web dialect does not state it.
    pub(super) chunk_size: Option<u64>,
    pub(super) hash: Option<FileHash>,
}

#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) id: Option<TransferId>,
    pub(super) index: u64,
    pub(super) total_chunks: u64,
    pub(super) bytes: Bytes,
    /// The web dialect repeats it in every chunk.
    pub(super) manifest: Option<Manifest>,
}

pub(super) type FileHash = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct TransferId(pub(super) [u8; 16]);

impl fmt::Display for TransferId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl Codec {
    /// An `error` of the other side is returned as such.
    pub(super) fn decode(&self, message: &Message) -> Result<Inner, Error> {
        let frame = Frame::parse(message)?;
        frame.dialect(Some(self.agreed.dialect))?;
        let is_core = self.agreed.dialect == Dialect::Core;
        let (sealed, failure) = match &*frame.kind {
            "error" => return Err(remote_error(frame.text)),
            "hello" => return Err(second_hello()),
            "ping" if is_core => return Ok(Inner::Ping),
            "pong" if is_core => return Ok(Inner::Ignored),
            "bolt-envelope" => (frame.core_box(&self.key)?, ErrorCode::EncryptionFailed),
            "profile-envelope" if !self.agreed.has_envelope => {
                return Err(ErrorCode::EnvelopeUnnegotiated.because("the envelope was not agreed"));
            }
            "profile-envelope" if !frame.is_valid_profile_envelope() => {
                return Err(ErrorCode::EnvelopeInvalid.because("wrong `version`, `encoding` or `payload`"));
            }
            "profile-envelope" => (frame.web_box(), ErrorCode::EnvelopeDecryptFail),
            _ if self.allows_legacy && !is_core => return self.decode_inner(frame.text.as_bytes()),
            _ => return Err(ErrorCode::EnvelopeRequired.because("a message came without its envelope")),
        };
        let opened = sealed.and_then(|sealed| self.key.open(sealed));
        self.decode_inner(&opened.ok_or_else(|| failure.because("an envelope does not open"))?)
    }

    fn decode_inner(&self, inner: &[u8]) -> Result<Inner, Error> {
        let not_json = || ErrorCode::InvalidMessage.because("an envelope holds no JSON object");
        let text = str::from_utf8(inner).map_err(|_| not_json())?;
        let fields = Fields(json::members(text, FIELDS).map_err(|_| not_json())?);
        let id = || match fields.hex("transferId")? {
            None if !self.allows_legacy || self.agreed.dialect == Dialect::Core => Err(missing("transferId")),
            id => Ok(id.map(TransferId)),
        };
        let control = |control| Ok(Inner::Control(control, id()?));
        let flag = |name| fields.raw(name) == Some("true");
        match (&*fields.text("type")?, self.agreed.dialect) {
            ("error", _) => Err(remote_error(text)),
            ("hello", _) => Err(second_hello()),
            ("pause", _) => control(Control::Pause),
            ("resume", _) => control(Control::Resume),
            ("cancel", _) => control(Control::Cancel),
            ("file-receipt", _) if self.agreed.has_receipts => control(Control::Receipt),
            ("file-chunk", Dialect::Web) if flag("cancelled") => control(Control::Cancel),
            ("file-chunk", Dialect::Web) if flag("paused") => control(Control::Pause),
            ("file-chunk", Dialect::Web) if flag("resumed") => control(Control::Resume),
            ("file-chunk", Dialect::Web) => {
                let manifest = fields.manifest(id()?, "fileSize", None)?;
                let bytes = crypto::decode(&fields.text("chunk")?).and_then(|sealed| self.key.open(sealed));
                let bytes =
                    bytes.ok_or_else(|| ErrorCode::EncryptionFailed.because("a chunk does not open"))?;
                fields.chunk(manifest.id, bytes, Some(manifest))
            }
            (_, Dialect::Web) => {
                Err(ErrorCode::UnknownMessageType.because("a message has an unknown `type`"))
            }
            ("file-offer", _) => {
                fields.manifest(id()?, "size", Some(fields.number("chunkSize")?)).map(Inner::Offer)
            }
            ("file-accept", _) => control(Control::Accept),
            ("file-chunk", _) => {
                let bytes = crypto::decode(&fields.text("payload")?).ok_or_else(|| missing("payload"))?;
                fields.chunk(id()?, bytes.into(), None)
            }
            ("file-finish", _) => id()?.map(Inner::Finish).ok_or_else(|| missing("transferId")),
            ("ping", _) => Ok(Inner::Ping),
            _ => Ok(Inner::Ignored),
        }
    }

    /// Puts a message in the session's envelope.
    pub(super) fn seal(&self, inner: String) -> String {
        match self.agreed.dialect {
            Dialect::Core => core_envelope(&self.key, &inner),
            Dialect::Web if !self.agreed.has_envelope => inner,
            Dialect::Web => {
                let payload = crypto::encode(&self.key.seal(inner.as_bytes()));
                [
                    r#"{"encoding":"base64","payload":""#,
                    &payload,
                    r#"","type":"profile-envelope","version":1}"#,
                ]
                .concat()
            }
        }
    }

    pub(super) fn chunk(&self, file: &Manifest, index: u64, bytes: &[u8]) -> String {
        let Manifest { name, size, total_chunks, .. } = file;
        let tail = format!(r#""totalChunks":{total_chunks},{}"type":"file-chunk"}}"#, id_member(file.id));
        if self.agreed.dialect == Dialect::Core {
            return format!(r#"{{"chunkIndex":{index},"payload":"{}",{tail}"#, crypto::encode(bytes));
        }
        let (chunk, name) = (crypto::encode(&self.key.seal(bytes)), json::quote(name));
        let hash = hash_member(file.hash.filter(|_| index == 0));
        format!(
            r#"{{"chunk":"{chunk}","chunkIndex":{index},{hash}"fileSize":{size},"filename":{name},{tail}"#
        )
    }
}

/// The most bytes of a file that fit in a frame, after two rounds of base64 and the longest name.
pub(super) fn max_chunk_size(max_frame_bytes: usize) -> usize {
    max_frame_bytes.saturating_sub(4096) / 16 * 9
}

pub(super) fn offer(file: &Manifest) -> String {
    let Manifest { size, total_chunks, .. } = file;
    let (chunk_size, name) = (file.chunk_size.unwrap_or_default(), json::quote(&file.name));
    let (hash, id) = (hash_member(file.hash), id_member(file.id));
    format!(
        r#"{{"chunkSize":{chunk_size},{hash}"filename":{name},"size":{size},"totalChunks":{total_chunks},{id}"type":"file-offer"}}"#
    )
}

pub(super) fn finish(file: &Manifest) -> String {
    format!(r#"{{{}{}"type":"file-finish"}}"#, hash_member(file.hash), id_member(file.id))
}

pub(super) fn control(control: Control, id: Option<TransferId>, cancelled_by: &str) -> String {
    let id = id_member(id);
    let kind = match control {
        Control::Accept => "file-accept",
        Control::Pause => "pause",
        Control::Resume => "resume",
        Control::Receipt => "file-receipt",
        Control::Cancel => return format!(r#"{{"cancelledBy":"{cancelled_by}",{id}"type":"cancel"}}"#),
    };
    format!(r#"{{{id}"type":"{kind}"}}"#)
}

pub(super) fn error(code: ErrorCode, detail: &str) -> String {
    format!(r#"{{"code":"{code}","message":{},"type":"error"}}"#, json::quote(detail))
}

pub(super) fn core_envelope(key: &BoxKey, inner: &str) -> String {
    let (sealed, ours) = (key.seal(inner.as_bytes()), key.ours);
    let (nonce, ciphertext) =
        (crypto::encode(&sealed[..NONCE_BYTES]), crypto::encode(&sealed[NONCE_BYTES..]));
    format!(
        r#"{{"ciphertext":"{ciphertext}","nonce":"{nonce}","senderEphemeralKey":"{ours}","type":"bolt-envelope"}}"#
    )
}

fn id_member(id: Option<TransferId>) -> String {
    id.map(|id| format!(r#""transferId":"{id}","#)).unwrap_or_default()
}

fn hash_member(hash: Option<FileHash>) -> String {
    hash.map(|hash| format!(r#""fileHash":"{}","#, hex::encode(hash))).unwrap_or_default()
}

/// What an `error` message says, or that it is not one of the registry's.
pub(super) fn remote_error(text: &str) -> Error {
    let [code, message] = json::members(text, ["code", "message"]).unwrap_or_default();
    let code = code.and_then(json::string).and_then(|code| ErrorCode::parse(&code));
    match code.zip(message.map_or(Some("no detail".into()), json::string)) {
        Some((code, message)) => Error::Remote(code, excerpt(&message)),
        None => ErrorCode::ProtocolViolation.because("an `error` has an unknown code or a bad message"),
    }
}

/// The outside of a frame.
pub(super) struct Frame<'a> {
    pub(super) text: &'a str,
    pub(super) kind: Cow<'a, str>,
    /// `version`, `encoding` and `payload`.
    web: [Option<&'a str>; 3],
    /// `senderEphemeralKey`, `nonce` and `ciphertext`.
    core: [Option<&'a str>; 3],
}

impl<'a> Frame<'a> {
    pub(super) fn parse(message: &'a Message) -> Result<Self, Error> {
        let invalid = || ErrorCode::ProtocolViolation.because("a frame is not JSON text with a `type`");
        let text = message.as_text().ok_or_else(invalid)?;
        let names = ["type", "version", "encoding", "payload", "senderEphemeralKey", "nonce", "ciphertext"];
        let [kind, version, encoding, payload, core @ ..] =
            json::members(text, names).map_err(|_| invalid())?;
        let kind = kind.and_then(json::string).ok_or_else(invalid)?;
        Ok(Self { text, kind, web: [version, encoding, payload], core })
    }

    /// The dialect that the frame belongs to, which must be `ours` if we have one.
    pub(super) fn dialect(&self, ours: Option<Dialect>) -> Result<Option<Dialect>, Error> {
        let theirs = match &*self.kind {
            "hello" | "profile-envelope" => Some(Dialect::Web),
            "bolt-envelope" => Some(Dialect::Core),
            _ => None,
        };
        match ours.zip(theirs) {
            Some((ours, theirs)) if ours != theirs => {
                Err(ErrorCode::ProtocolViolation.because("the two sides speak different dialects"))
            }
            _ => Ok(theirs),
        }
    }

    fn is_valid_profile_envelope(&self) -> bool {
        matches!(self.web, [Some("1"), Some("\"base64\""), Some(payload)] if payload.starts_with('"'))
    }

    pub(super) fn web_box(&self) -> Option<Vec<u8>> {
        binary(self.web[2])
    }

    pub(super) fn core_box(&self, key: &BoxKey) -> Result<Option<Vec<u8>>, Error> {
        let [sender, nonce, ciphertext] = self.core;
        if sender.and_then(json::string).and_then(|sender| PublicKey::parse(&sender)) != Some(key.theirs) {
            return Err(ErrorCode::ProtocolViolation.because("`senderEphemeralKey` is not the signalled key"));
        }
        let nonce = binary(nonce).filter(|nonce| nonce.len() == NONCE_BYTES);
        Ok(nonce.zip(binary(ciphertext)).map(|(nonce, ciphertext)| [nonce, ciphertext].concat()))
    }
}

fn binary(raw: Option<&str>) -> Option<Vec<u8>> {
    crypto::decode(&json::string(raw?)?)
}

/// The members of an inner message, in the order of [`FIELDS`].
struct Fields<'a>([Option<&'a str>; FIELDS.len()]);

impl<'a> Fields<'a> {
    fn raw(&self, name: &str) -> Option<&'a str> {
        self.0[FIELDS.iter().position(|&field| field == name)?].filter(|&raw| raw != "null")
    }

    fn text(&self, name: &str) -> Result<Cow<'a, str>, Error> {
        self.raw(name).and_then(json::string).ok_or_else(|| missing(name))
    }

    fn number(&self, name: &str) -> Result<u64, Error> {
        self.raw(name).and_then(|raw| raw.parse().ok()).ok_or_else(|| missing(name))
    }

    fn hex<const N: usize>(&self, name: &str) -> Result<Option<[u8; N]>, Error> {
        let decode = |_| {
            hex::decode(&*self.text(name)?)
                .ok()
                .and_then(|bytes| bytes.try_into().ok())
                .ok_or_else(|| missing(name))
        };
        self.raw(name).map(decode).transpose()
    }

    fn manifest(
        &self,
        id: Option<TransferId>,
        size: &str,
        chunk_size: Option<u64>,
    ) -> Result<Manifest, Error> {
        Ok(Manifest {
            id,
            name: self.text("filename")?.into_owned(),
            size: self.number(size)?,
            total_chunks: self.number("totalChunks")?,
            chunk_size,
            hash: self.hex("fileHash")?,
        })
    }

    fn chunk(
        &self,
        id: Option<TransferId>,
        bytes: Bytes,
        manifest: Option<Manifest>,
    ) -> Result<Inner, Error> {
        let (index, total_chunks) = (self.number("chunkIndex")?, self.number("totalChunks")?);
        Ok(Inner::Chunk(Chunk { id, index, total_chunks, bytes, manifest }))
    }
}

pub(super) fn missing(name: &str) -> Error {
    ErrorCode::InvalidMessage.because(format!("a message has no valid `{name}`"))
}

fn second_hello() -> Error {
    ErrorCode::DuplicateHello.because("a second HELLO came")
}

pub(super) const PONG: &str = r#"{"type":"pong"}"#;
#[rustfmt::skip]
const FIELDS: [&str; 14] = [
    "type", "transferId", "filename", "fileSize", "size", "totalChunks", "chunkSize", "chunkIndex", "fileHash",
    "chunk", "payload", "paused", "resumed", "cancelled",
];
