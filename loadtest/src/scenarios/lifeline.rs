//! People who seal messages to each other, and collect, open and acknowledge their own, through a Lifeline relay.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use waypost_lifeline::{Client as Connection, Error, Event, HoldKey, Identity, Payload};
use waypost_runtime::Env;

use super::socket::with_path;
use super::{Client, Step};
use crate::engine::Seat;

/// Everybody, by their number in the workload.
#[derive(Default)]
pub(super) struct Correspondents {
    identities: RefCell<HashMap<usize, Rc<Identity>>>,
    /// What each had opened but not acknowledged when its connection ended. The relay owes it again.
    unacknowledged: RefCell<HashMap<usize, Vec<HoldKey>>>,
}

impl Client for Correspondents {
    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            let index = seat.place().index;
            let mut opened = self.unacknowledged.borrow_mut().remove(&index).unwrap_or_default();
            let outcome = self.correspond(seat, &mut opened).await;
            self.unacknowledged.borrow_mut().insert(index, opened);
            outcome.map_err(|error| error.to_string())
        })
    }
}

impl Correspondents {
    async fn correspond(&self, seat: &Seat, opened: &mut Vec<HoldKey>) -> Result<(), Error> {
        let (me, clock) = (self.identity(seat, seat.place().peer), Env::default());
        let mut relay = Connection::connect(&seat.dialer(), &with_path(seat.url(), "/mesh")).await?;
        relay.collect(&me).await?;
        let (mut unanswered, mut owed) = (VecDeque::new(), opened.clone());
        loop {
            tokio::select! {
                biased;
                event = relay.next() => match event? {
                    Event::CaughtUp(_) => seat.joined(),
                    Event::Answer(answer) => {
                        if let Some((letter, refusal)) = unanswered.pop_front().zip(answer.err()) {
                            seat.failed(&letter, &refusal.to_string());
                        }
                    }
                    Event::Message(message) if owed.contains(&message.hold_key()) => {
                        owed.retain(|key| *key != message.hold_key());
                    }
                    Event::Message(message) => {
                        // One that does not open has no number, and counts as altered.
                        let payload = me.open(&message, clock.unix_millis());
                        seat.received(payload.as_ref().map_or("", Payload::content).as_bytes());
                        opened.push(message.hold_key());
                    }
                    _ => {}
                },
                letter = seat.next() => {
                    let Some(letter) = letter else { break };
                    let (text, to) = (letter.text("", ""), self.identity(seat, letter.to.unwrap_or_default()));
                    let message = me.seal(&to.box_key(), &Payload::text(&text)?, clock.unix_millis(), TTL)?;
                    seat.expect(&letter, text);
                    unanswered.push_back(letter);
                    relay.submit(message.as_json()).await?;
                }
            }
            if opened.len() >= ACKS_AT_ONCE {
                relay.ack(me.box_key(), opened).await?;
                opened.clear();
            }
        }
        relay.ack(me.box_key(), opened).await.map(|()| opened.clear())
    }

    fn identity(&self, seat: &Seat, peer: usize) -> Rc<Identity> {
        let index = seat.place().index - seat.place().peer + peer;
        self.identities.borrow_mut().entry(index).or_insert_with(|| Identity::generate().into()).clone()
    }
}

const ACKS_AT_ONCE: usize = 32;
/// What a broken run leaves on the relay is gone after this.
const TTL: Duration = Duration::from_secs(2 * 3600);
