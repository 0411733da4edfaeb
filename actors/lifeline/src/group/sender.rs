//! What a member knows of another member's sender keys.
//!
//! A new key can overtake messages sent under the old one, since the two wait in different
//! mailboxes. So an old chain stays usable for the versions below its successor's first. The ranges
//! never overlap and chains only move forward, which lets each version open at most once.

use serde::{Deserialize, Serialize};

use super::envelope::KeyState;
use super::{Chain, GroupMessage};
use crate::refusal::require;
use crate::{Payload, Reason, Refusal};

const MAX_RETIRED: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sender {
    pub(crate) current: Chain,
    retired: Vec<Retired>,
    /// False while the key rests only on a third member's word, which must not lock its owner out.
    confirmed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Retired {
    chain: Chain,
    below: u64,
}

impl Sender {
    pub(crate) fn new(state: &KeyState, confirmed: bool) -> Self {
        let retired = state.previous().map(|chain| Retired { chain, below: state.chain.version });
        Self { current: state.chain.clone(), retired: retired.into_iter().collect(), confirmed }
    }

    /// Takes a key that its owner signed.
    pub(crate) fn update(&mut self, state: &KeyState) -> Result<(), Refusal> {
        let (known, offered) = (self.current.version, state.chain.version);
        if offered > known {
            let previous = state.previous().filter(|previous| previous.version > known);
            for next in previous.into_iter().chain([state.chain.clone()]) {
                let below = next.version;
                self.retired.push(Retired { chain: std::mem::replace(&mut self.current, next), below });
            }
            self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED));
        } else if self.confirmed {
            require!(
                offered == known,
                VersionMismatch,
                "the sender key is at version {offered}, behind {known}"
            );
            require!(
                state.chain == self.current,
                VersionMismatch,
                "another key is known for version {known}"
            );
        } else if state.chain != self.current {
            *self = Self::new(state, true);
        }
        self.confirmed = true;
        Ok(())
    }

    pub(crate) fn open(&mut self, message: &GroupMessage) -> Result<Payload, Refusal> {
        let version = message.version;
        let chain = match self.retired.iter_mut().find(|old| version < old.below) {
            Some(old) => &mut old.chain,
            None => &mut self.current,
        };
        if version != chain.version {
            let detail =
                format!("the message has sender key version {version}, and {} is next", chain.version);
            let refusal = Reason::VersionMismatch.because(detail);
            return Err(if version > chain.version { refusal.temporary() } else { refusal });
        }
        let payload = chain.open(message)?;
        self.confirmed = true;
        // A rotation skips one version, so a chain that is one short of its successor has ended too.
        self.retired.retain(|old| old.chain.version + u64::from(version >= old.below) < old.below);
        Ok(payload)
    }

    /// The lowest version that can still be opened.
    pub(crate) fn awaited(&self) -> u64 {
        self.retired.first().map_or(self.current.version, |old| old.chain.version)
    }
}
