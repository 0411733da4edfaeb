//! One client of the rendezvous: its registration, its rate, and its way to other networks.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prost::Message as _;
use waypost_runtime::{Bytes, Close, Gate, GateContext, Message, RoomId, RoomUnavailable};

use super::directory::{self, Lookup};
use super::room::{self, Errand, OVER_RATE, Ticket};
use super::wire::{self, Registration, Request};
use super::{RendezvousSettings, network};
use crate::{InvalidPeerCode, PeerCode};

pub(super) struct RendezvousGate {
    settings: Arc<RendezvousSettings>,
    address: IpAddr,
    state: State,
    rate: Rate,
    /// A `manual_signal` on its way, which the client's later messages wait for.
    manual: Option<Box<(PeerCode, String)>>,
}

#[derive(Clone, Copy)]
enum State {
    Unregistered,
    Registered(PeerCode),
    /// A newer connection has the code.
    Superseded,
}

impl RendezvousGate {
    pub(super) fn new(settings: Arc<RendezvousSettings>, address: IpAddr) -> Self {
        Self { settings, address, state: State::Unregistered, rate: Rate::default(), manual: None }
    }

    fn home(&self) -> RoomId {
        RoomId::new(room::KIND, &network::room_key(self.address, self.settings.ipv6_prefix))
    }

    fn reply(&self, cx: &mut GateContext, text: String) {
        match self.state {
            State::Registered(_) => cx.forward(Errand::Reply.with(&text)),
            State::Unregistered | State::Superseded => cx.send(text),
        }
    }

    fn refuse(&self, cx: &mut GateContext, reason: &'static str, message: &str) {
        cx.dropped(reason);
        self.reply(cx, wire::error(message));
    }

    fn handle_request(&mut self, cx: &mut GateContext, request: Request<'_>) {
        match (self.state, request) {
            (State::Unregistered, Request::Register(registration)) => self.register(cx, registration),
            (State::Unregistered, _) => {
                self.refuse(cx, "not_registered", "must send 'register' as first message")
            }
            (_, Request::Register(_)) => self.refuse(cx, "already_registered", "already registered"),
            (_, Request::Ping) => {}
            (State::Superseded, Request::Signal { .. }) => cx.dropped("superseded"),
            (State::Registered(from), Request::Signal { to, payload, is_manual }) => {
                let Ok(to) = to.parse() else { return self.refuse(cx, "invalid_peer_code", &invalid_code()) };
                let errand = Errand::Deliver(to).with(&wire::signal(from, payload));
                if !(is_manual && self.settings.manual_signal) {
                    return cx.forward(errand);
                }
                self.manual = Some(Box::new((to, errand)));
                cx.hold(true);
                cx.ask(&directory::room_of(to), to.to_string(), LOOKUP);
            }
        }
    }

    fn register(&mut self, cx: &mut GateContext, mut registration: Registration<'_>) {
        if registration.device_name.len() > MAX_NAME_BYTES {
            return self.refuse(
                cx,
                "name_too_long",
                &format!("device_name too long (at most {MAX_NAME_BYTES} bytes)"),
            );
        }
        let Ok(code) = registration.peer_code.parse::<PeerCode>() else {
            cx.send(wire::error(&invalid_code()));
            return cx.close(Close::new(Close::POLICY, "invalid_peer_code"));
        };
        registration.peer_code = code.to_string().into();
        let peer = serde_json::to_string(&registration)
            .expect("strings always serialize")
            .into_bytes()
            .into_boxed_slice()
            .into();
        let home = self.home();
        if cx.join(&home, Ticket { code: code.to_string(), peer, rank: 0 }.encode_to_vec()).is_err() {
            cx.send(wire::error("room limit reached on this server"));
            return cx.close(Close::new(Close::TRY_LATER, "room_limit"));
        }
        if self.settings.manual_signal {
            // Failing means that the node is stopping, which closes this connection anyway.
            let _ = cx.join(&directory::room_of(code), directory::listing(code, home.key()));
        }
        self.state = State::Registered(code);
        cx.set_timer(None);
    }
}

impl Gate for RendezvousGate {
    fn handle_open(&mut self, cx: &mut GateContext) {
        cx.set_timer(cx.now().checked_add(self.settings.register_timeout));
    }

    fn handle_message(&mut self, cx: &mut GateContext, message: Message) {
        let Some(text) = message.as_text() else {
            return self.refuse(cx, "binary", "binary frames not accepted");
        };
        match (self.rate.count(cx.now(), self.settings.max_messages_per_second), self.state) {
            (0, _) => match Request::parse(text) {
                Ok(request) => self.handle_request(cx, request),
                Err(problem) => self.refuse(cx, "malformed", &format!("malformed message: {problem}")),
            },
            (..MAX_STRIKES, _) => self.refuse(cx, "rate_limited", RATE_LIMITED),
            (_, State::Registered(_)) => {
                cx.forward(Errand::ReplyAndClose.with(&wire::error(RATE_LIMITED)));
                cx.hold(true);
            }
            _ => {
                cx.send(wire::error(RATE_LIMITED));
                cx.close(OVER_RATE);
            }
        }
    }

    /// The only notice is that the code has gone to a newer connection.
    fn handle_notice(&mut self, cx: &mut GateContext, _: Bytes) {
        if let State::Registered(code) = std::mem::replace(&mut self.state, State::Superseded) {
            cx.leave(&directory::room_of(code));
            cx.leave(&self.home());
        }
        if self.rate.strikes >= MAX_STRIKES {
            cx.close(OVER_RATE);
        }
    }

    fn handle_answer(&mut self, cx: &mut GateContext, tag: u64, answer: Result<Bytes, RoomUnavailable>) {
        let Some((to, errand)) = self.manual.as_deref_mut() else { return };
        let to = *to;
        match (tag, answer) {
            (LOOKUP, Ok(answer)) => {
                let errand = std::mem::take(errand);
                match Lookup::parse(&answer) {
                    Lookup::In(network) => {
                        return cx.ask(&RoomId::new(room::KIND, network), errand, DELIVERY);
                    }
                    // A neighbour can be announced a moment before the directory hears of it.
                    Lookup::Absent => cx.forward(errand),
                    Lookup::Ambiguous => {
                        self.refuse(cx, "ambiguous_peer", &format!("peer '{to}' is ambiguous"))
                    }
                }
            }
            (_, Ok(error)) if error.is_empty() => {}
            (_, Ok(_) | Err(_)) => self.reply(cx, wire::not_found(to)),
        }
        self.manual = None;
        cx.hold(false);
    }

    fn handle_timer(&mut self, cx: &mut GateContext) {
        cx.close(Close::new(Close::POLICY, "register_timeout"));
    }
}

/// Fixed windows of a second, each opened by the first message after the last has ended.
#[derive(Default)]
struct Rate {
    window_end: Option<Instant>,
    accepted: u32,
    strikes: u32,
}

impl Rate {
    /// Returns how many messages in a row, this one included, have been over the limit.
    fn count(&mut self, now: Instant, limit: u32) -> u32 {
        if self.window_end.is_none_or(|end| now >= end) {
            (self.window_end, self.accepted) = (Some(now + Duration::from_secs(1)), 0);
        }
        if self.accepted < limit {
            (self.accepted, self.strikes) = (self.accepted + 1, 0);
        } else {
            self.strikes = self.strikes.saturating_add(1);
        }
        self.strikes
    }
}

fn invalid_code() -> String {
    format!("invalid_peer_code: {InvalidPeerCode}")
}

const LOOKUP: u64 = 0;
const DELIVERY: u64 = 1;
const MAX_NAME_BYTES: usize = 256;
const MAX_STRIKES: u32 = 3;
const RATE_LIMITED: &str = "rate limited";
