//! WebSocket handshakes and frames.

use waypost_testkit::frame;

use crate::target::{Target, seeds};

pub(crate) const FRAMES: Target = Target {
    name: "websocket-frames",
    seeds: || {
        let fragments = [frame(0x01, b"caf\xc3"), frame(0x89, b"ping"), frame(0x80, b"\xa9")].concat();
        vec![fragments, frame(0x82, &[7; 200]), frame(0x88, b"\x03\xe8bye"), frame(0x8a, b"")]
    },
    check: waypost_web::fuzz::check_frames,
};

pub(crate) const REQUEST: Target = Target {
    name: "websocket-request",
    seeds: || {
        seeds(["GET /session/a?access_token=tok%65n HTTP/1.1\r\nHost: h\r\nOrigin: https://a.example\r\n\
                Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\nAuthorization: Bearer token\r\n\
                X-Forwarded-For: 192.0.2.1, [2001:db8::1]:80\r\n\r\n"])
    },
    check: waypost_web::fuzz::check_request,
};
