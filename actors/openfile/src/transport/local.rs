//! A connection to the relay of this process, with no socket.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use bytesize::ByteSize;
use futures::future::{BoxFuture, ready};
use futures::{StreamExt, sink, stream};
use waypost_runtime::{Dial, Endpoint, LocalClient, Message, Peer, Runtime, WireReceiver, WireSender};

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
        let halves = client.map(Arc::new).map(|client| -> (WireSender, WireReceiver) {
            let sender = sink::unfold(client.clone(), async |client: Arc<LocalClient>, message: Message| {
                if client.send(message).await { Ok(client) } else { Err(io::ErrorKind::BrokenPipe.into()) }
            });
            let receiver = stream::unfold(Some(client), async |client| {
                let next = client.as_ref()?.recv().await;
                let client = client.filter(|_| next.is_ok());
                Some((next, client))
            });
            (Box::pin(sender), receiver.fuse().boxed())
        });
        Box::pin(ready(halves.ok_or_else(|| io::Error::other("the runtime takes no more connections"))))
    }
}
