//! What the fuzzer needs of the parsers that come before str0m.

use str0m::change::SdpOffer;
use waypost_runtime::ChannelSpec;

use crate::sdp::{Description, usable_candidate};
use crate::{MAX_MESSAGE_BYTES, stun};

/// Reads the bytes as a STUN reply and as an offer.
pub fn check(bytes: &[u8]) {
    stun::parse_reply(bytes);
    let Ok(description) = Description::parse(&String::from_utf8_lossy(bytes)) else { return };
    assert!(description.max_message_bytes <= MAX_MESSAGE_BYTES);
    let _ = SdpOffer::from_sdp_string(&description.text);
    for line in &description.candidates {
        let candidate = usable_candidate(line, ChannelSpec::new("fuzz", ""));
        assert!(candidate.is_none_or(|candidate| !candidate.addr().ip().is_multicast()));
    }
}
