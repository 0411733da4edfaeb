//! A Wolfpack device's pairing and sync machines, against a peer that follows a script.
//!
//! Each line is a letter and its text:
//!
//! | Letter | The user | Letter | The peer |
//! |---|---|---|---|
//! | `i` | opens a session | `n`, `d` | connects, disconnects |
//! | `a`, `c` | accepts, cancels | `r` | sends a request, with `CODE` filled in |
//! | `j` | joins the peer | `p` | pushes this plaintext, sealed |
//! | `u` | removes the peer | `q` | will answer with this |
//! | `m` | emits these events | `e` | will answer with this plaintext, sealed |
//!
//! Any other line lets a hundred seconds pass.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::{BoxFuture, ready};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;
use waypost_runtime::store::{Kv, MemoryStore};
use waypost_runtime::{Env, Runtime};
use waypost_wolfpack::crypto::{Cipher, Nonce, Sealed, SecretKey};
use waypost_wolfpack::wire::{ClockReply, Dialect, EncryptedEvent, Request, Response, SentTab};
use waypost_wolfpack::{
    Device, DeviceInfo, DeviceOptions, Envelope, Error, Event, JoinOutcome, JoinRequest, PeerId, Transport,
    VectorClock,
};

use crate::target::{Target, block_on};
use crate::wolfpack::history;

pub(crate) const DEVICE: Target = Target { name: "wolfpack-device", seeds, check: |input| _ = play(input) };

/// Nothing is paired or stored without the user's consent, and a restart changes nothing. Returns the events held.
pub(crate) fn play(input: &[u8]) -> u64 {
    block_on(async {
        let (store, script) = (Arc::new(MemoryStore::default()), Arc::new(Script::default()));
        let runtime = Runtime::builder().workers(0).env(Env::simulated(1 << 40)).start(store.clone());
        let (runtime, kv) = (runtime.expect("a runtime without threads"), Kv::new(store, "fuzz"));
        let open =
            || Device::open(&runtime, kv.clone(), [2; 32].into(), DeviceOptions::default(), script.clone());
        let device = open().await.expect("an empty store");
        let (mut code, mut requests, mut consents, mut emitted) = (String::new(), JoinSet::new(), 0, 0);
        let text = String::from_utf8_lossy(input);
        for (letter, text) in text.lines().filter_map(|line| line.split_at_checked(1)).take(40) {
            let mut request = |message| {
                let device = device.clone();
                requests.spawn(async move { device.handle_request(&peer(), message).await });
            };
            match letter {
                "i" => code = device.pairing().initiate().await.expect("a running device"),
                "a" => consents += usize::from(device.pairing().accept(None).await.is_ok()),
                "c" => device.pairing().cancel().await.expect("a running device"),
                "j" => consents += usize::from(device.join("there", "123456").await.is_ok()),
                "u" => drop(device.unpair("a").await),
                "m" => {
                    let events: Vec<Event> = serde_json::from_str(text).unwrap_or_default();
                    emitted += device.emit(events).await.map_or(0, |ids| ids.len() as u64);
                }
                "n" => device.handle_connected(&peer()),
                "d" => device.handle_disconnected(&peer()),
                "r" => request(text.replace("CODE", &code).into()),
                "p" => request(Request::PushEvents(sealed(text)).encode(Dialect::Spec)),
                "q" => script.will_answer(text.into()),
                "e" => script.will_answer(Response::Events(sealed(text)).encode(Dialect::Spec)),
                _ => sleep(Duration::from_secs(100)).await,
            }
            sleep(Duration::from_millis(1)).await;
        }
        device.handle_disconnected(&peer());
        requests.shutdown().await;

        let outcome = async |device: Device| (device.state().await, device.progress(), device.pairings());
        let (state, progress, pairings) = outcome(device).await;
        assert!(state.is_ok() && pairings.len() <= consents && (consents > 0 || progress.events == emitted));
        assert!(progress.frontier.iter().all(|(device, counter)| counter <= progress.clock.get(device)));
        let events = progress.events;
        let (state_again, progress_again, mut pairings_again) =
            outcome(open().await.expect("its own store")).await;
        pairings_again.retain(|pairing| !pairings.contains(pairing));
        assert_eq!((state_again, progress_again, pairings_again), (state, progress, Vec::new()));
        runtime.shutdown().await;
        events
    })
}

#[derive(Default)]
struct Script(Mutex<VecDeque<Vec<u8>>>);

impl Script {
    fn will_answer(&self, answer: Vec<u8>) {
        self.0.lock().expect("nothing panics under the lock").push_back(answer);
    }
}

impl Transport for Script {
    fn connect<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Result<PeerId, Error>> {
        Box::pin(ready(Ok(peer())))
    }

    fn request<'a>(
        &'a self,
        _: &'a PeerId,
        _: Vec<u8>,
        _: Duration,
    ) -> BoxFuture<'a, Result<Vec<u8>, Error>> {
        let answer = self.0.lock().expect("nothing panics under the lock").pop_front();
        Box::pin(ready(answer.ok_or_else(|| Error::Unreachable("the script has no answer".into()))))
    }

    fn disconnect(&self, _: &PeerId) {}

    fn keep_connected(&self, _: Vec<(PeerId, Option<String>)>) {}
}

fn peer() -> PeerId {
    PeerId::new("peer")
}

fn sealed(plaintext: &str) -> Vec<EncryptedEvent> {
    thread_local! {
        static PARTS: ([SecretKey; 2], Envelope) = ([[1; 32].into(), [2; 32].into()], history().remove(0));
    }
    PARTS.with(|([sender, recipient], hint)| {
        let (secret, nonce) = (sender.agree(&recipient.public()), Nonce::derive(Cipher::XChaCha, "a", 1));
        let sealed =
            Sealed::seal(&secret.expect("a strong key"), sender.public(), nonce, plaintext.as_bytes());
        vec![EncryptedEvent::new(sealed, hint)]
    })
}

/// Pairing from either side, in either dialect. Each ends with four of the peer's events and one of the user's.
fn seeds() -> Vec<Vec<u8>> {
    let (history, public_key) = (history(), SecretKey::from([1; 32]).public());
    let device = DeviceInfo { device_id: "a".into(), device_name: "A".into(), public_key };
    let seed = |((dialect, is_joiner), events): ((Dialect, bool), &[Envelope])| {
        let line = |letter: &str, message: Vec<u8>| letter.to_owned() + &String::from_utf8_lossy(&message);
        let ask = |request: Request| line("r", request.encode(dialect));
        let answer = |response: Response| line("q", response.encode(dialect));
        let pairing = match is_joiner {
            true => answer(Response::PairingResult(JoinOutcome::Accepted(device.clone()))) + "\nj",
            false => {
                let join =
                    ask(Request::JoinPairing(JoinRequest { code: "CODE".into(), device: device.clone() }));
                format!("i\n{join}\nc\ni\n{join}\na")
            }
        };
        let clock =
            ClockReply { clock: VectorClock::default(), device_id: "a".into(), device_name: "A".into() };
        let tab = SentTab { url: "https://a.example".into(), title: None, from_device: "a".into() };
        let lines = [
            pairing,
            format!("m{}", json!([Event::PrefRemoved { key: "k".into() }])),
            answer(Response::Clock(clock)),
            format!("e{}", json!(events[..2])),
            answer(Response::Events(Vec::new())),
            answer(Response::Ack(1)),
            "n".into(),
            format!("p{}", json!(events[2..])),
            ask(Request::GetEvents(VectorClock::default())),
            ask(Request::SendTab(tab)),
            "t\nd\nu".into(),
        ];
        lines.join("\n").into_bytes()
    };
    let ways = [Dialect::Spec, Dialect::Reference]
        .into_iter()
        .flat_map(|dialect| [(dialect, false), (dialect, true)]);
    ways.zip(history.chunks(4)).map(seed).collect()
}
