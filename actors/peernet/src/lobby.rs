//! The bounded table of unfinished incoming handshakes.
//!
//! When it is full the oldest gives way, so silent strangers cannot lock out a peer that answers promptly.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Default)]
pub(crate) struct Lobby(Mutex<Places>);

#[derive(Default)]
struct Places {
    last: u64,
    taken: BTreeMap<u64, oneshot::Sender<()>>,
}

pub(crate) struct Place<'a> {
    lobby: &'a Lobby,
    number: u64,
    evicted: oneshot::Receiver<()>,
}

impl Lobby {
    pub(crate) fn enter(&self, capacity: usize) -> Place<'_> {
        let (sender, evicted) = oneshot::channel();
        let mut places = self.0.lock();
        if places.taken.len() >= capacity {
            places.taken.pop_first();
        }
        places.last += 1;
        let number = places.last;
        places.taken.insert(number, sender);
        Place { lobby: self, number, evicted }
    }
}

impl Place<'_> {
    pub(crate) async fn evicted(&mut self) {
        let _ = (&mut self.evicted).await;
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.lobby.0.lock().taken.remove(&self.number);
    }
}
