//! What the fuzzer needs of the WebSocket server.

use crate::access::Access;
use crate::admission::Admission;
use crate::codec::decode_in_reads;
use crate::handshake::Request;
use crate::{AccessSettings, WebSettings};

/// Frames must decode the same however they arrive.
pub fn check_frames(bytes: &[u8]) {
    let whole = decode_in_reads(bytes, usize::MAX, 300);
    for read in [1, 7] {
        assert_eq!(decode_in_reads(bytes, read, 300), whole);
    }
}

/// Takes a request from a trusted proxy through admission. Nothing of it may shape the answer's head.
pub fn check_request(bytes: &[u8]) {
    let Ok(Some((request, _))) = Request::parse(bytes) else { return };
    let access = AccessSettings { tokens: vec!["token".to_owned().into()], ..AccessSettings::default() };
    let admission = Admission::new(WebSettings::default(), Access::new(&access).expect("valid settings"));
    let _ = admission.check(admission.client_address(([127, 0, 0, 1], 1).into(), &request), &request);
    if request.is_upgrade()
        && let Ok(response) = request.upgrade_response()
    {
        assert_eq!(response.lines().count(), 5);
    }
}
