//! What the other side says about itself, checked before str0m sees it.

use str0m::net::Protocol;
use str0m::{Candidate, CandidateKind};
use waypost_runtime::ChannelSpec;

use crate::MAX_MESSAGE_BYTES;

/// An offer or answer, with its candidates taken out so that they pass the same policy as trickled ones.
pub(crate) struct Description {
    pub(crate) text: String,
    pub(crate) candidates: Vec<String>,
    /// The largest message that we may send.
    pub(crate) max_message_bytes: usize,
}

impl Description {
    /// An error completes the sentence "the offer …".
    pub(crate) fn parse(sdp: &str) -> Result<Self, &'static str> {
        if sdp.len() > MAX_SDP_BYTES {
            return Err("is too long");
        }
        let media: Vec<_> = sdp.lines().filter(|line| line.starts_with("m=")).collect();
        if !matches!(media[..], [only] if only.starts_with("m=application ")) {
            return Err("does not describe data channels alone");
        }
        let (mut text, mut candidates, mut max_message_bytes) = (String::new(), Vec::new(), UNSTATED_LIMIT);
        for line in sdp.lines().filter(|line| !line.is_empty()) {
            if line.starts_with("a=candidate:") {
                candidates.push(line.to_owned());
            } else if let Some(limit) = line.strip_prefix("a=max-message-size:") {
                max_message_bytes = match limit.trim().parse::<u64>().map_err(|_| NOT_SDP)? {
                    0 => MAX_MESSAGE_BYTES,
                    limit => limit.min(MAX_MESSAGE_BYTES as u64) as usize,
                };
                text += &format!("a=max-message-size:{max_message_bytes}\r\n");
            } else {
                text.extend([line, "\r\n"]);
            }
        }
        Ok(Self { text, candidates, max_message_bytes })
    }
}

/// The candidate on this line, if we can and may use it.
///
/// A `.local` name does not parse. Its owner checks our candidates, and so shows us its address.
pub(crate) fn usable_candidate(line: &str, spec: ChannelSpec) -> Option<Candidate> {
    let line = line.trim();
    let candidate = Candidate::from_sdp_string(line.strip_prefix("a=").unwrap_or(line)).ok()?;
    let (address, is_relayed) = (candidate.addr(), candidate.kind() == CandidateKind::Relayed);
    let is_unicast = !address.ip().is_multicast() && !address.ip().is_unspecified() && address.port() != 0;
    (candidate.proto() == Protocol::Udp && is_unicast && !(is_relayed && spec.is_local_only))
        .then_some(candidate)
}

pub(crate) const NOT_SDP: &str = "is not valid SDP";
pub(crate) const INCOMPLETE: &str = "lacks what a connection needs";
pub(crate) const MAX_SDP_BYTES: usize = 64 * 1024;
/// RFC 8841, section 6.1.
const UNSTATED_LIMIT: usize = 65_536;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_reachable_and_permitted_candidates_are_used() {
        let anywhere = ChannelSpec::new("x", "");
        let uses = |rest: &str| {
            [anywhere, anywhere.local_only()]
                .map(|spec| usable_candidate(&format!("candidate:1 1 {rest}"), spec).is_some())
        };
        assert_eq!(uses("udp 9 192.0.2.1 5000 typ host generation 0 network-cost 999"), [true, true]);
        assert_eq!(uses("udp 9 192.0.2.1 5000 typ srflx raddr 0.0.0.0 rport 0"), [true, true]);
        assert_eq!(uses("udp 9 192.0.2.1 5000 typ relay raddr 0.0.0.0 rport 0"), [true, false]);
        for rest in [
            "udp 9 1f4712db-ea17-4bcf-a596-105139dfd8bf.local 5000 typ host",
            "tcp 9 192.0.2.1 9 typ host tcptype active",
            "udp 9 224.0.0.251 5353 typ host",
            "",
        ] {
            assert_eq!(uses(rest), [false, false], "{rest}");
        }
    }

    #[test]
    fn the_message_limit_is_the_smaller_of_theirs_and_ours() {
        let limit =
            |line: &str| Description::parse(&format!("m=application 9\n{line}")).unwrap().max_message_bytes;
        assert_eq!(limit(""), 65_536);
        assert_eq!(limit("a=max-message-size:1000"), 1000);
        assert_eq!(limit("a=max-message-size:0"), 262_144);
        assert_eq!(limit("a=max-message-size:1073741823"), 262_144);
    }
}
