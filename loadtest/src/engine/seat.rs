//! One client, as its scenario sees it, and the loop that keeps it connected.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use waypost_runtime::{Backoff, Bytes};
use waypost_web::Dialer;

use super::lane::Lane;
use super::ledger::Next;
use super::{Letter, Place, Tally, stamp};
use crate::Workload;
use crate::scenarios::Client;

pub(crate) struct Seat {
    lane: Rc<Lane>,
    /// The room's position in the lane.
    room: usize,
    place: Place,
    /// When it began to join; `None` once it has.
    dialed: Cell<Option<Instant>>,
    failures: Cell<usize>,
    /// Held during the first join, so that a test does not begin with a storm.
    permit: RefCell<Option<OwnedSemaphorePermit>>,
}

impl Seat {
    pub(super) fn new(lane: Rc<Lane>, room: usize, peer: usize) -> Self {
        let (setup, number) = (&lane.setup, lane.setup.rooms[room]);
        let place = Place {
            room: format!("load-{:016x}-{number}", setup.salt),
            peer,
            salt: setup.salt.wrapping_add((number as u64) << 32),
            index: number * setup.workload.peers + peer,
        };
        Self {
            lane,
            room,
            place,
            dialed: Cell::new(None),
            failures: Cell::new(0),
            permit: RefCell::new(None),
        }
    }

    pub(crate) fn place(&self) -> &Place {
        &self.place
    }

    pub(crate) fn workload(&self) -> &Workload {
        &self.lane.setup.workload
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.lane.timeout()
    }

    /// The server to dial now.
    pub(crate) fn url(&self) -> &str {
        let step =
            if self.workload().keeps_rooms_whole() { 0 } else { self.place.peer + self.failures.get() };
        let urls = &self.workload().urls;
        &urls[(self.lane.setup.rooms[self.room] + step) % urls.len()]
    }

    pub(crate) fn source(&self) -> Option<IpAddr> {
        let sources = &self.lane.setup.options.sources;
        Some(sources[self.place.index.checked_rem(sources.len())?])
    }

    pub(crate) fn dialer(&self) -> Dialer {
        self.source().into_iter().fold(self.lane.setup.dialer.clone(), Dialer::with_source)
    }

    /// The server has admitted the client, which is owed messages from now on.
    pub(crate) fn joined(&self) {
        let Some(dialed) = self.dialed.take() else { return };
        self.permit.take();
        self.lane.update(self.room, |ledger, tally| {
            ledger.join(self.place.peer);
            tally.connected += 1;
            tally.counts.joins += 1;
            tally.joining.record(dialed.elapsed());
        });
    }

    /// The next message to send, or `None` when it is time to leave.
    pub(crate) fn poll_next(&self, task: &mut Context<'_>) -> Poll<Option<Letter>> {
        if self.lane.is_closing.get() {
            return Poll::Ready(None);
        }
        match self.lane.update(self.room, |ledger, tally| ledger.next(self.place.peer, task.waker(), tally)) {
            Next::Send { number, to } => Poll::Ready(Some(Letter { to, ..self.letter(number) })),
            Next::Wait => Poll::Pending,
            Next::Leave => Poll::Ready(None),
        }
    }

    pub(crate) async fn next(&self) -> Option<Letter> {
        poll_fn(|task| self.poll_next(task)).await
    }

    pub(crate) fn letter(&self, number: u64) -> Letter {
        Letter { number, to: None, salt: self.place.salt, size: self.workload().size }
    }

    /// Says what the letter's receivers must get.
    pub(crate) fn expect(&self, letter: &Letter, expected: impl Into<Bytes>) {
        self.lane.rooms[self.room].ledger.borrow_mut().expect(letter.number, expected.into());
    }

    /// Accounts for something that arrived and should be a letter.
    pub(crate) fn received(&self, content: &[u8]) {
        self.received_as(stamp(content).unwrap_or(u64::MAX), content);
    }

    /// For a letter that is a task, with no content to compare.
    pub(crate) fn completed(&self, letter: &Letter) {
        self.received_as(letter.number, &[]);
    }

    pub(crate) fn received_as(&self, number: u64, content: &[u8]) {
        let (peer, now) = (self.place.peer, Instant::now());
        self.lane.update(self.room, |ledger, tally| ledger.receive(peer, number, content, now, tally));
    }

    /// The letter will never arrive, for a known reason.
    #[allow(dead_code, reason = "only optional scenarios can tell which letter was refused")]
    pub(crate) fn failed(&self, letter: &Letter, reason: &str) {
        self.lane.update(self.room, |ledger, _| ledger.cancel(letter.number));
        self.refused(reason);
    }

    pub(crate) fn refused(&self, reason: &str) {
        self.count(|tally| {
            tally.counts.refused += 1;
            tally.note(reason);
        });
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut Tally)) {
        change(&mut self.lane.setup.tally.lock());
    }

    /// How many of the room's messages somebody has received.
    pub(crate) fn seen(&self) -> u64 {
        self.lane.rooms[self.room].ledger.borrow().seen()
    }

    /// The server has kept fewer messages than [`seen`](Self::seen) had said.
    pub(crate) fn forgotten(&self, seen: u64, kept: u64) {
        self.lane.update(self.room, |ledger, tally| ledger.forget(seen - kept, tally));
    }

    /// Joins, and joins again whenever the session ends, until the lane closes.
    pub(super) async fn attend(self, client: Rc<dyn Client>, door: Arc<Semaphore>) {
        let Ok(permit) = door.acquire_owned().await else { return };
        self.permit.replace(Some(permit));
        if let Err(reason) = client.prepare(&self).await {
            return self.count(|tally| tally.refusal = Some(reason));
        }
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
        while !self.lane.is_closing.get() {
            let outcome = self.session(&*client).await;
            let had_joined = self.dialed.get().is_none();
            if had_joined {
                backoff.reset();
                self.lane.update(self.room, |ledger, tally| {
                    ledger.depart(self.place.peer, tally);
                    tally.connected -= 1;
                });
            }
            let Err(reason) = outcome else { continue };
            if self.permit.take().is_some() {
                self.count(|tally| tally.refusal = Some(reason));
                break;
            }
            self.count(|tally| {
                *if had_joined { &mut tally.counts.disconnects } else { &mut tally.counts.failed_joins } += 1;
                tally.note(&reason);
            });
            self.failures.set(self.failures.get() + 1);
            backoff.wait().await;
        }
        let _ = client.finish(&self).await;
    }

    async fn session(&self, client: &dyn Client) -> Result<(), String> {
        self.dialed.set(Some(Instant::now()));
        let (mut session, mut deadline) = (client.session(self), pin!(tokio::time::sleep(self.timeout())));
        poll_fn(|task| match session.as_mut().poll(task) {
            Poll::Pending if self.dialed.get().is_some() => deadline
                .as_mut()
                .poll(task)
                .map(|()| Err(format!("not admitted within {}", humantime::format_duration(self.timeout())))),
            other => other,
        })
        .await
    }
}
