//! Op-set summaries, by which peers notice that one of them lacks ops.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use waypost_runtime::json;

use super::{Error, OpId};

/// The ops that a peer has applied, in brief.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct OpSetSummary {
    /// By the author's key.
    pub per_author: BTreeMap<String, AuthorSummary>,
}

/// The applied ops of one author.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AuthorSummary {
    /// The highest `seq` among them.
    pub max_seq: u64,
    /// In hex, the XOR over them of the SHA-256 of `{"author":…,"seq":…}` in canonical form.
    pub hash: String,
}

/// How our ops of the named author differ from a peer's. Ops on their way show as lag too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Discrepancy {
    /// The peer has later ones than we do.
    Behind(String),
    /// We have later ones than the peer does.
    Ahead(String),
    /// We end at the same one, but do not have the same ones before it.
    Diverged(String),
}

/// The ids that the caller has applied.
#[derive(Default)]
pub(super) struct OpSet {
    authors: BTreeMap<String, Applied>,
    /// Of all authors together.
    runs: usize,
}

#[derive(Default)]
struct Applied {
    /// First and last `seq` of each unbroken run, so that a complete history takes one entry.
    runs: BTreeMap<u64, u64>,
    hash: [u8; 32],
}

impl OpSet {
    pub(super) fn insert(&mut self, OpId { author, seq }: &OpId) -> Result<(), Error> {
        let before = self.authors.get(author).and_then(|applied| applied.runs.range(..=seq).next_back());
        let first = match before {
            Some((_, last)) if last >= seq => return Ok(()),
            Some((&first, last)) if last + 1 == *seq => first,
            _ if self.runs >= MAX_RUNS => return Err(Error::OpSetFull),
            _ if self.authors.len() >= MAX_AUTHORS && !self.authors.contains_key(author) => {
                return Err(Error::OpSetFull);
            }
            _ => *seq,
        };
        let applied = self.authors.entry(author.clone()).or_default();
        self.runs -= applied.runs.len();
        let last = seq.checked_add(1).and_then(|next| applied.runs.remove(&next)).unwrap_or(*seq);
        applied.runs.insert(first, last);
        self.runs += applied.runs.len();
        let digest = Sha256::digest(format!(r#"{{"author":{},"seq":{seq}}}"#, json::quote(author)));
        applied.hash.iter_mut().zip(digest).for_each(|(byte, other)| *byte ^= other);
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.authors.is_empty()
    }

    pub(super) fn summary(&self) -> OpSetSummary {
        let brief = |(author, applied): (&String, &Applied)| {
            let max_seq = *applied.runs.last_key_value()?.1;
            Some((author.clone(), AuthorSummary { max_seq, hash: hex::encode(applied.hash) }))
        };
        OpSetSummary { per_author: self.authors.iter().filter_map(brief).collect() }
    }

    /// An author whom only one side knows counts as lag, which is how a wholly withheld author shows.
    pub(super) fn compare(&self, theirs: &OpSetSummary) -> Vec<Discrepancy> {
        let (mut ours, mut found) = (self.summary().per_author, Vec::new());
        for (author, theirs) in &theirs.per_author {
            let kind = match ours.remove(author) {
                Some(ours) if ours == *theirs => continue,
                Some(ours) if ours.max_seq == theirs.max_seq => Discrepancy::Diverged,
                Some(ours) if ours.max_seq > theirs.max_seq => Discrepancy::Ahead,
                _ => Discrepancy::Behind,
            };
            found.push(kind(author.clone()));
        }
        found.extend(ours.into_keys().map(Discrepancy::Ahead));
        found
    }
}

const MAX_AUTHORS: usize = 8192;
const MAX_RUNS: usize = 1 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    fn set(seqs: &[u64]) -> OpSet {
        let mut set = OpSet::default();
        seqs.iter().for_each(|&seq| set.insert(&OpId { author: "a".into(), seq }).unwrap());
        set
    }

    #[test]
    fn order_and_repeats_do_not_matter_and_runs_merge() {
        let shuffled = set(&[3, u64::MAX, 0, 2, 2, 1, 0, u64::MAX]);
        assert_eq!(shuffled.summary(), set(&[0, 1, 2, 3, u64::MAX]).summary());
        assert_eq!(shuffled.runs, 2);
    }

    #[test]
    fn authors_and_runs_have_limits_that_spare_what_is_known() {
        let id = |author: usize, seq: usize| OpId { author: author.to_string(), seq: seq as u64 };
        let mut set = OpSet::default();
        (0..8192).for_each(|author| set.insert(&id(author, 0)).unwrap());
        assert_eq!(set.insert(&id(8192, 0)), Err(Error::OpSetFull));
        // A million digests would be slow, and add nothing.
        set.runs = (1 << 20) - 1;
        assert_eq!([2, 4, 1, 4].map(|seq| set.insert(&id(0, seq)).is_ok()), [true, false, true, true]);
    }

    #[test]
    fn lag_and_divergence_are_told_apart() {
        let against = |seqs| set(&[1, 2, 3]).compare(&set(seqs).summary());
        assert_eq!(against(&[1, 2, 3]), []);
        assert_eq!(against(&[1, 2, 3, 4]), [Discrepancy::Behind("a".into())]);
        assert_eq!(against(&[1, 3]), [Discrepancy::Diverged("a".into())]);
        assert_eq!(against(&[]), [Discrepancy::Ahead("a".into())]);
    }
}
