//! The replay guard.
//!
//! Anyone can extend `exp`, so an old message could come back once its record is pruned. Pruning
//! therefore raises a floor for that sender, and a signed `ts` at or below the floor is a replay.

use super::Machine;
use super::store::Table;
use crate::direct::Direct;
use crate::refusal::require;
use crate::{Error, Fingerprint, MessageId};

const RETENTION_MS: u64 = 30 * 24 * 60 * 60 * 1000;
const MAX_RECORDS: u64 = 10_000_000;
const PRUNE_PAGE: usize = 4096;

impl Machine {
    pub(super) fn check_replay(&self, message: &Direct) -> Result<(), Error> {
        let sender = message.sender.fingerprint();
        let seen: Option<()> = self.txn.get(Table::Seen, seen_key(&message.id, &sender))?;
        require!(seen.is_none(), Replay, "message {} has been opened before", message.id);
        let floor: Option<u64> = self.txn.get(Table::Floors, sender)?;
        let above = floor.is_none_or(|floor| message.ts > floor);
        require!(above, Replay, "the message is older than this sender's replay records");
        Ok(())
    }

    /// Records an opened message. Returns whether another sender has signed the same ciphertext.
    pub(super) fn record_seen(&mut self, message: &Direct, now: u64) -> Result<bool, Error> {
        require!(self.txn.profile()?.seen < MAX_RECORDS, Quota, "the replay guard is full");
        let contested = self.txn.has_prefix(Table::Seen, &message.id.0)?;
        let sender = message.sender.fingerprint();
        let key = seen_key(&message.id, &sender);
        // Counting from a future `ts` keeps the floor in the past, so that one message from a
        // wrong clock cannot shut its sender out.
        let keep_until = now.max(message.ts) + RETENTION_MS;
        self.txn.put(Table::SeenByAge, [&keep_until.to_be_bytes()[..], &key].concat(), &(sender, message.ts));
        self.txn.put(Table::Seen, key, &());
        self.txn.edit_profile(|profile| profile.seen += 1)?;
        Ok(contested)
    }

    /// Prunes a page of old records. Returns whether more may be due.
    pub(super) fn prune(&mut self, now: u64) -> Result<bool, Error> {
        let mut pruned = 0;
        for record in self.txn.committed(Table::SeenByAge, &[]).take(PRUNE_PAGE) {
            let (key, (sender, ts)): (_, (Fingerprint, u64)) = record?;
            let Some((_, seen)) = key.split_first_chunk().filter(|(due, _)| u64::from_be_bytes(**due) < now)
            else {
                break;
            };
            let floor = self.txn.get(Table::Floors, sender)?.unwrap_or(0).max(ts);
            self.txn.put(Table::Floors, sender, &floor);
            self.txn.delete(Table::Seen, seen);
            self.txn.delete(Table::SeenByAge, &key);
            pruned += 1;
        }
        if pruned > 0 {
            self.txn.edit_profile(|profile| profile.seen -= pruned as u64)?;
        }
        Ok(pruned == PRUNE_PAGE)
    }
}

fn seen_key(id: &MessageId, sender: &Fingerprint) -> Vec<u8> {
    [&id.0[..], &sender.0].concat()
}
