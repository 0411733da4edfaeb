//! The ops that have passed through `join`, to drop repeats and to bring late peers of a mesh up to date.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use waypost_openfile::transport::{Op, Snapshot};

pub(super) struct History {
    /// Randomly keyed, so that no peer can make two ops collide.
    hashers: [RandomState; 2],
    seen: HashSet<[u64; 2]>,
    oldest_first: VecDeque<[u64; 2]>,
    /// `None` once they are too many for one message, and on a relay, which has its log.
    ops: Option<Vec<Op>>,
    bytes: usize,
    /// What `ops` apply to.
    state: String,
}

impl History {
    pub(super) fn new(serves_snapshots: bool) -> Self {
        let (hashers, seen, oldest_first) = Default::default();
        Self {
            hashers,
            seen,
            oldest_first,
            ops: serves_snapshots.then(Vec::new),
            bytes: 0,
            state: NO_STATE.into(),
        }
    }

    /// Returns whether the op is new.
    pub(super) fn insert(&mut self, op: &Op) -> bool {
        let digest = self.hashers.each_ref().map(|hasher| hasher.hash_one(op));
        if !self.seen.insert(digest) {
            return false;
        }
        self.oldest_first.push_back(digest);
        if self.oldest_first.len() > MAX_REMEMBERED {
            self.oldest_first.pop_front().map(|oldest| self.seen.remove(&oldest));
        }
        self.bytes += op.as_str().len() + 1;
        self.ops = self.ops.take().filter(|_| self.bytes <= MAX_SNAPSHOT_BYTES);
        self.ops.iter_mut().for_each(|ops| ops.push(op.clone()));
        true
    }

    /// Keeps an app's state to pass on, and returns whether the snapshot has any.
    pub(super) fn adopt_state(&mut self, snapshot: &Snapshot) -> bool {
        let has_state = snapshot.state() != NO_STATE;
        if has_state {
            snapshot.state().clone_into(&mut self.state);
        }
        has_state
    }

    pub(super) fn snapshot(&self) -> Option<Snapshot> {
        Snapshot::new(&self.state, self.ops.clone()?).ok()
    }
}

const NO_STATE: &str = "null";
const MAX_REMEMBERED: usize = 1 << 20;
pub(super) const MAX_SNAPSHOT_BYTES: usize = 4 << 20;
