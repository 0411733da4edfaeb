//! What the fuzzer needs of a session's parsers and its actor.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use waypost_runtime::Runtime;
use waypost_runtime::store::MemoryStore;

use crate::envelope::{self, Envelope};
use crate::frame::{unwrap_handshake, wrap_handshake};
use crate::handshake::{AwaitingM1, AwaitingM2};
use crate::{Access, Dial, Identity, PeerNet, Stream, hub_rooms};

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

/// The trusted peer that [`play`] speaks as.
pub fn player() -> Identity {
    Identity::from_private_key(&[1; 32])
}

/// Sends a hub plaintexts, each behind a one-byte length, and returns how many envelopes came back.
/// Those must all parse, and the session must end once the peer falls silent. It needs a paused clock.
pub async fn play(mut script: &[u8]) -> usize {
    let runtime = Runtime::builder().workers(0).rooms(hub_rooms()).start(Arc::new(MemoryStore::default()));
    let (runtime, identity) = (runtime.expect("a runtime without threads"), player());
    let node = PeerNet::builder(Identity::from_private_key(&[2; 32]), Nowhere).start(&runtime).expect(VALID);
    let slow = |_, args| async {
        sleep(Duration::from_secs(1)).await;
        args
    };
    node.expose("slow", Access::trusted(), slow).expect(VALID);
    node.enable_hub(Access::trusted()).and(node.trust_until_restart(identity.public_key())).expect(VALID);

    let (mut stream, theirs) = tokio::io::duplex(1 << 20);
    node.accept("script", || Ok(theirs));
    let ((dialer, m1), mut m2) = (AwaitingM2::start(player()), [0; 106]);
    stream.write_all(&wrap_handshake(&m1)).await.and(stream.read_exact(&mut m2).await).expect(VALID);
    let (established, m3) = dialer.handle_m2(&m2[10..], &identity, |_| Ok(())).expect(VALID);
    let mut channel = established.channel;
    while let Some((&length, rest)) = script.split_first() {
        let plaintext;
        (plaintext, script) = rest.split_at(rest.len().min(length.into()));
        channel.send(|out| out.extend(plaintext)).expect(VALID);
    }
    let _ = stream.write_all(&[&wrap_handshake(&m3), channel.unsent()].concat()).await;

    let mut envelopes = 0;
    let listen = async {
        while let Ok(1..) = stream.read_buf(channel.read_buffer().expect(VALID)).await {
            while let Some(plaintext) = channel.poll_plaintext().expect(VALID) {
                Envelope::parse(plaintext).expect("the node sends only what it would take");
                envelopes += 1;
            }
        }
    };
    timeout(Duration::from_secs(100), listen).await.expect("a silent peer is dropped");
    assert!(node.session(identity.public_key()).is_none());
    node.shutdown().await;
    runtime.shutdown().await;
    envelopes
}

struct Nowhere;

impl Dial for Nowhere {
    fn dial<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(ready(Err(io::ErrorKind::Unsupported.into())))
    }
}

const VALID: &str = "no input has a say in this step";
