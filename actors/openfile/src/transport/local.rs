//! A connection to the relay of this process, with no socket.

use std::io;
use std::net::Ipv4Addr;

use bytesize::ByteSize;
use futures::future::{BoxFuture, ready};
use waypost_runtime::{Dial, Endpoint, LocalClient, Peer, Runtime, WireReceiver, WireSender};

use crate::server::{self, RelaySettings};

pub(super) struct LocalDial(Runtime, Endpoint);

impl LocalDial {
    pub(super) fn new(runtime: Runtime, max_message_bytes: usize) -> Self {
        let settings =
            RelaySettings { max_message_size: ByteSize(max_message_bytes as u64), ..Default::default() };
        Self(runtime, server::relay_endpoint(&settings))
    }
}

/// A [`LocalClient`] must be used from one task, as the two halves are by a transport's actor.
impl Dial for LocalDial {
    fn dial(&self, _: &str) -> BoxFuture<'static, io::Result<(WireSender, WireReceiver)>> {
        let client = self.0.connect(&self.1, &Peer::new((Ipv4Addr::LOCALHOST, 0).into(), "/session"));
        let halves = client.map(LocalClient::into_wire);
        Box::pin(ready(halves.ok_or_else(|| io::Error::other("the runtime takes no more connections"))))
    }
}
