//! What the fuzzer needs of a session's parsers.

use bytes::Bytes;

use crate::Identity;
use crate::envelope::{self, Envelope};
use crate::frame::unwrap_handshake;
use crate::handshake::{AwaitingM1, AwaitingM2};

/// An envelope that parses must be written as it was read.
pub fn check_envelope(plaintext: &[u8]) {
    let Ok(envelope) = Envelope::parse(Bytes::copy_from_slice(plaintext)) else { return };
    let mut written = Vec::new();
    envelope.write(&mut written);
    assert_eq!(written.len(), envelope.encoded_len());
    assert_eq!(Envelope::parse(written.into()).as_ref(), Ok(&envelope));
    if let Envelope::Reply { result, .. } = envelope {
        let _ = envelope::unwrap_result(result);
    }
}

/// Offers a frame as each message of a handshake. Without a key it must complete none.
pub fn check_handshake(frame: &[u8]) {
    let Ok(message) = unwrap_handshake(frame) else { return };
    let (identity, anyone) = (Identity::generate(), |_: &_| Ok(()));
    let (dialer, m1) = AwaitingM2::start(Identity::generate());
    assert!(dialer.handle_m2(message, &identity, anyone).is_err());
    for first in [message, &m1] {
        if let Ok((acceptor, _)) = AwaitingM1.handle_m1(first, &identity, Identity::generate) {
            assert!(acceptor.handle_m3(message, anyone).is_err());
        }
    }
}
