//! What a relay checks before it holds a message, none of which needs a secret, and the stamp it adds.
//!
//! The order is kind, format, expiry, id, signature, hops. Deduplication comes last, in the
//! mailbox, so a forged or spent copy never stands in the way of the real one.

use std::fmt::Write;
use std::num::NonZeroU64;

use waypost_runtime::Mark;

use super::shelf::{DIRECT_HOLD_MS, GROUP_HOLD_MS, Item};
use crate::json::Fields;
use crate::message::{Body, DIRECT_KIND, GROUP_KIND, check_size};
use crate::refusal::require;
use crate::{Address, MessageId, Refusal};

/// No message is trusted with more hops than this, whatever it asks for.
pub(crate) const MAX_HOPS: u8 = 8;
/// The most that [`Terms::stamp`] adds, with the longest relay id.
const STAMP_BYTES: usize = 128;

/// A verified message, ready for its mailbox.
pub(crate) struct Admitted {
    pub(crate) address: Address,
    pub(crate) id: MessageId,
    pub(crate) item: Item,
    /// The JSON without the members that [`Terms`] stands for.
    pub(crate) body: String,
}

/// The unsigned part of a held message. It is kept apart so that a better copy can improve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(Rust, packed)] // Every held message has one, and padding would be a fifth of it.
pub(crate) struct Terms {
    /// The last valid millisecond; a group message has none.
    valid_until: Option<NonZeroU64>,
    /// Whether the message itself said so, in `exp`.
    pub(crate) states_exp: bool,
    /// Relays passed, this one included.
    pub(crate) hops: u8,
    pub(crate) max_hops: u8,
}

impl Terms {
    pub(crate) fn new(valid_until: Option<u64>, states_exp: bool, hops: u8, max_hops: u8) -> Self {
        let valid_until = valid_until.map(|until| NonZeroU64::new(until).unwrap_or(NonZeroU64::MIN));
        Self { valid_until, states_exp, hops, max_hops }
    }

    pub(crate) fn valid_until(self) -> Option<u64> {
        self.valid_until.map(NonZeroU64::get)
    }

    pub(crate) fn hops_left(&self) -> u8 {
        self.max_hops.saturating_sub(self.hops)
    }

    /// The later expiry and the better budget of two copies.
    pub(crate) fn best(self, other: Self) -> Self {
        let time = if other.valid_until() > self.valid_until() { other } else { self };
        let budget = if other.hops_left() > self.hops_left() { other } else { self };
        Self { hops: budget.hops, max_hops: budget.max_hops, ..time }
    }

    /// The message to hand on. `via` is a checked relay id, which needs no escaping.
    pub(crate) fn stamp(&self, body: &str, via: &str) -> String {
        let mut text = String::with_capacity(body.len() + STAMP_BYTES);
        text.push_str(body.strip_suffix('}').unwrap_or(body));
        if let Some(exp) = self.valid_until().filter(|_| self.states_exp) {
            let _ = write!(text, r#","exp":{exp}"#);
        }
        let _ =
            write!(text, r#","relay":{{"via":"{via}","hops":{},"maxHops":{}}}}}"#, self.hops, self.max_hops);
        text
    }
}

pub(crate) fn admit(fields: &Fields<'_>, default_max_hops: u8, now: u64) -> Result<Admitted, Refusal> {
    require!(
        matches!(&*fields.kind(), DIRECT_KIND | GROUP_KIND),
        UnknownKind,
        "a relay carries only messages"
    );
    let message = Body::parse(fields)?;
    let (hops, max_hops) = match fields.raw("relay").map(Fields::parse).transpose()? {
        Some(relay) => (relay.optional_integer("hops")?, relay.optional_integer("maxHops")?),
        None => (None, None),
    };
    let (hops, max_hops) =
        (hops.unwrap_or(0), max_hops.unwrap_or(default_max_hops.into()).min(MAX_HOPS.into()));
    let (body, valid_until, states_exp, order) = match &message {
        Body::Direct(direct) => {
            direct.check_expiry_and_id(now)?;
            direct.check_signature()?;
            (
                fields.compact_without(&["relay", "exp"]),
                Some(direct.valid_until()),
                direct.exp.is_some(),
                None,
            )
        }
        Body::Group(group) => {
            group.check_signature()?;
            (fields.compact_without(&["relay"]), None, false, Some(Box::new((group.sender, group.version))))
        }
    };
    require!(hops < max_hops, HopLimit, "the message has made {hops} of its {max_hops} hops");
    check_size(body.len() + STAMP_BYTES)?;
    let terms = Terms::new(valid_until, states_exp, hops as u8 + 1, max_hops as u8);
    let limit = now + if order.is_some() { GROUP_HOLD_MS } else { DIRECT_HOLD_MS };
    let item =
        Item { key: message.hold_key(), terms, limit, size: body.len() as u32, order, mark: Mark::default() };
    Ok(Admitted { address: message.address(), id: message.id(), item, body })
}
