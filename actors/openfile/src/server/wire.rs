//! The messages that the server writes: canonical JSON around values embedded as clients sent them.
//!
//! A `request` argument is the JSON text of the `messageId` that is being answered.

use std::fmt::Display;

use uuid::fmt::Hyphenated;
use waypost_runtime::{Env, Presence, json};

use super::members::Ticket;

pub(super) const MAX_ID_BYTES: usize = 1024;

/// A request's `messageId`, as JSON text. It is kept and repeated, hence the limit.
pub(super) fn request_id(raw: Option<&str>) -> Option<&str> {
    raw.filter(|raw| raw.starts_with('"') && raw.len() <= MAX_ID_BYTES + 2)
}

pub(super) fn message_id(env: &Env) -> Hyphenated {
    uuid::Builder::from_random_bytes(env.random()).into_uuid().hyphenated()
}

pub(super) fn welcome(
    env: &Env,
    request: &str,
    peers: &str,
    meta: Option<&str>,
    ops: u64,
    watermark: u64,
) -> String {
    let (id, meta) = (message_id(env), meta.unwrap_or("null"));
    format!(
        r#"{{"currentPeers":[{peers}],"inReplyTo":{request},"logSize":{ops},"messageId":"{id}","protocolVersion":1,"sessionMeta":{meta},"type":"welcome","watermark":{watermark}}}"#
    )
}

pub(super) fn refusal(env: &Env, request: &str, error: &str) -> String {
    let id = message_id(env);
    format!(
        r#"{{"currentPeers":[],"error":"{error}","inReplyTo":{request},"logSize":0,"messageId":"{id}","protocolVersion":1,"sessionMeta":null,"type":"welcome","watermark":0}}"#
    )
}

pub(super) fn signaling_welcome(env: &Env, peers: &str) -> String {
    format!(r#"{{"messageId":"{}","peers":[{peers}],"type":"welcome"}}"#, message_id(env))
}

pub(super) fn peer(Ticket { key, joined_at, transport_id, .. }: &Ticket) -> String {
    format!(r#"{{"joinedAt":{joined_at},"publicKey":{},"transportId":"{transport_id}"}}"#, json::quote(key))
}

pub(super) fn presence(env: &Env, presence: Presence, ticket: &Ticket) -> String {
    let id = message_id(env);
    match presence {
        Presence::Joined => format!(r#"{{"messageId":"{id}","peer":{},"type":"peer-join"}}"#, peer(ticket)),
        Presence::Left => format!(
            r#"{{"messageId":"{id}","peerPublicKey":{},"type":"peer-leave"}}"#,
            json::quote(&ticket.key)
        ),
    }
}

pub(super) fn snapshot_failure(env: &Env, request: &str, error: &str) -> String {
    format!(
        r#"{{"error":"{error}","inReplyTo":{request},"messageId":"{}","type":"snapshot-response"}}"#,
        message_id(env)
    )
}

pub(super) fn replay_chunk(env: &Env, request: &str, op: &str, index: impl Display) -> String {
    let mut id = uuid::Uuid::encode_buffer();
    let (id, index) = (&*message_id(env).encode_lower(&mut id), index.to_string());
    let tail = r#","type":"log-replay-chunk"}"#;
    [
        r#"{"inReplyTo":"#,
        request,
        r#","messageId":""#,
        id,
        r#"","op":"#,
        op,
        r#","seqInReplay":"#,
        &index,
        tail,
    ]
    .concat()
}

pub(super) fn replay_end(env: &Env, request: &str, sent: u64, watermark: u64) -> String {
    let id = message_id(env);
    format!(
        r#"{{"inReplyTo":{request},"messageId":"{id}","totalSent":{sent},"type":"log-replay-end","watermark":{watermark}}}"#
    )
}
