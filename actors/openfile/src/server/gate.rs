//! One connection to the relay or the signaling server: its lines, and its hello.

use std::borrow::Cow;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use prost::Message as _;
use sha2::{Digest, Sha256};
use waypost_runtime::{Bytes, Close, Gate, GateContext, Message, RoomId, json};

use super::members::Hello;
use super::wire::{self, MAX_ID_BYTES};
use super::{relay, signaling};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Relay,
    Signaling,
}

pub(super) struct SessionGate {
    state: State,
}

enum State {
    AwaitingHello(Box<Greeting>),
    Joined,
    Refused,
}

struct Greeting {
    service: Service,
    /// The id in the path, decoded; empty if there is none.
    path_id: Vec<u8>,
    timeout: Duration,
}

impl SessionGate {
    pub(super) fn new(service: Service, path: &str, timeout: Duration) -> Self {
        let path_id =
            path.split_once("/session/").filter(|_| service == Service::Relay).map_or("", |(_, id)| id);
        let greeting = Greeting { service, path_id: percent_decode_str(path_id).collect(), timeout };
        Self { state: State::AwaitingHello(Box::new(greeting)) }
    }

    fn handle_line(&mut self, cx: &mut GateContext, line: Message) {
        let greeting = match &self.state {
            State::Joined => return cx.forward(line),
            State::Refused => return,
            State::AwaitingHello(greeting) => greeting,
        };
        match greeting.join(cx, line.as_text().unwrap_or_default()) {
            None => return cx.dropped("before_hello"),
            Some(Ok(())) => self.state = State::Joined,
            Some(Err(close)) => {
                cx.close(close);
                self.state = State::Refused;
            }
        }
        cx.set_timer(None);
    }
}

impl Gate for SessionGate {
    fn handle_open(&mut self, cx: &mut GateContext) {
        if let State::AwaitingHello(greeting) = &self.state {
            cx.set_timer(cx.now().checked_add(greeting.timeout));
        }
    }

    fn handle_message(&mut self, cx: &mut GateContext, message: Message) {
        let Some(text) = message.as_text() else { return cx.dropped("binary") };
        if memchr::memchr(b'\n', text.as_bytes()).is_none() {
            return self.handle_line(cx, message);
        }
        // Lines are copied, so that a short one in a slow reader's outbox does not pin a large frame.
        let mut has_junk = false;
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            if line.len() < SHORTEST_MESSAGE.len() {
                has_junk = true
            } else {
                self.handle_line(cx, line.into())
            }
        }
        if has_junk {
            cx.dropped("malformed");
        }
    }

    fn handle_timer(&mut self, cx: &mut GateContext) {
        cx.close(Close::new(Close::POLICY, "hello_timeout"));
    }
}

impl Greeting {
    /// `None` if the line is no hello.
    fn join(&self, cx: &mut GateContext, line: &str) -> Option<Result<(), Close>> {
        let names = [
            "type",
            "messageId",
            "protocolVersion",
            "publicKey",
            "sessionId",
            "sessionSecret",
            "seedSessionMeta",
        ];
        let [kind, request, version, key, id, secret, seed] = json::members(line, names).ok()?;
        json::string(kind?).filter(|kind| kind == "hello")?;
        let is_relay = self.service == Service::Relay;
        let request = if is_relay { wire::request_id(request)? } else { "" };
        let mut refuse = |error, reason| {
            if is_relay {
                cx.send(wire::refusal(cx, request, error));
            }
            Some(Err(Close::new(Close::POLICY, reason)))
        };

        if is_relay && version.and_then(|raw| raw.parse().ok()) != Some(1.0) {
            return refuse("version-mismatch", "version_mismatch");
        }
        let Some(key) = key.and_then(json::string).filter(|key| (1..=MAX_ID_BYTES).contains(&key.len()))
        else {
            return Some(Err(Close::new(Close::POLICY, "bad_public_key")));
        };
        let Some(id) = self.session_id(id) else { return refuse("session-not-found", "session_not_found") };

        let mut hello = Hello { key: key.into_owned(), ..Hello::default() };
        if is_relay {
            hello.request = request.to_owned();
            hello.secret = secret.map(|secret| secret_digest(&id, secret)).unwrap_or_default();
            hello.seed = seed.filter(|seed| seed.starts_with('{')).map(str::to_owned);
        }
        let room = RoomId::new(if is_relay { relay::KIND } else { signaling::KIND }, &id);
        Some(cx.join(&room, hello.encode_to_vec()).map_err(|_| Close::new(Close::TRY_LATER, "session_limit")))
    }

    fn session_id<'a>(&'a self, in_hello: Option<&'a str>) -> Option<Cow<'a, str>> {
        let in_path = str::from_utf8(&self.path_id).ok()?;
        let id = match in_hello.filter(|raw| *raw != "null") {
            Some(raw) => json::string(raw).filter(|id| in_path.is_empty() || id == in_path)?,
            None => in_path.into(),
        };
        (1..=MAX_ID_BYTES).contains(&id.len()).then_some(id)
    }
}

/// Only this digest is stored or shown to other nodes. It is empty unless the secret is a non-empty string.
fn secret_digest(session_id: &str, raw: &str) -> Bytes {
    if !raw.starts_with('"') || raw == r#""""# {
        return Bytes::new();
    }
    // A lone surrogate has no UTF-8 form, but must still lock the session.
    let secret =
        json::string(raw).map_or_else(|| [b"\xff", raw.as_bytes()].concat(), |text| text.as_bytes().to_vec());
    Bytes::copy_from_slice(
        &Sha256::new().chain_update(Sha256::digest(session_id)).chain_update(secret).finalize(),
    )
}

/// Shorter lines go no further, so that a frame of them cannot become a million queued messages.
const SHORTEST_MESSAGE: &str = r#"{"type":"hello"}"#;
