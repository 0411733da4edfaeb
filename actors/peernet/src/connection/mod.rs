//! The actor that owns one connection, from the first byte of the handshake to the close.

mod established;

use std::io;
use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use self::established::Connection;
use crate::frame::{MAX_HANDSHAKE_FRAME, unwrap_handshake, wrap_handshake};
use crate::handshake::{AwaitingM1, AwaitingM2, Established};
use crate::node::Node;
use crate::{CloseReason, Error, Identity, PublicKey, Session};

/// A reliable byte stream to a peer.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

/// Opens streams to addresses. `waypost_tcp::Tcp` is one.
pub trait Dial: Send + Sync + 'static {
    /// Connects. The future runs on the connection's worker, within the handshake timeout.
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>>;
}

/// Tells a dialer how its connection turned out.
pub(crate) type Opened = oneshot::Sender<Result<Session, Error>>;

pub(crate) async fn accept(node: Arc<Node>, mut stream: Box<dyn Stream>, remote: String) {
    let give_up = Instant::now() + node.options.handshake_timeout;
    // Boxed, so that an idle session does not carry the handshake's state.
    let handshake = Box::pin(async {
        let mut place = node.lobby.enter(node.options.max_handshakes);
        tokio::select! {
            biased;
            () = place.evicted() => Err(CloseReason::TooManyHandshakes),
            established = in_time(&node, give_up, answer(&node, &mut stream)) => established,
        }
    });
    let connection = match handshake.await {
        Ok(established) => Connection::accepted(node, stream, established),
        Err(reason) => return node.metrics.closed(reason, remote),
    };
    connection.run().await;
}

pub(crate) async fn dial(node: Arc<Node>, address: String, peer: PublicKey, opened: Opened) {
    let give_up = Instant::now() + node.options.handshake_timeout;
    let handshake = Box::pin(async {
        let dialed = timeout_at(give_up, node.dialer.dial(&address)).await;
        let mut stream = dialed.map_err(|_| io::Error::from(io::ErrorKind::TimedOut))??;
        let established = in_time(&node, give_up, initiate(&node, &mut stream, peer)).await;
        Ok((stream, established.inspect_err(|&reason| node.metrics.closed(reason, &address))?))
    });
    let connection = match handshake.await {
        Ok((stream, established)) => Connection::dialed(node, stream, established, give_up, opened),
        Err(error) => return drop(opened.send(Err(error))),
    };
    connection.run().await;
}

async fn answer(node: &Node, stream: &mut dyn Stream) -> Result<Established, CloseReason> {
    let (state, m2) = AwaitingM1.handle_m1(&read(stream).await?, &node.identity, Identity::generate)?;
    write(stream, &m2).await?;
    state.handle_m3(&read(stream).await?, |key| node.peers.admit(key))
}

async fn initiate(node: &Node, stream: &mut dyn Stream, peer: PublicKey) -> Result<Established, CloseReason> {
    let (state, m1) = AwaitingM2::start(Identity::generate());
    write(stream, &m1).await?;
    let admit =
        |key: &PublicKey| if *key == peer { node.peers.admit(key) } else { Err(CloseReason::WrongPeer) };
    let m2 = read(stream).await.map_err(|reason| match reason {
        // The greeting of some other service reads as a huge length.
        CloseReason::Oversized => CloseReason::BadHandshake,
        reason => reason,
    })?;
    let (established, m3) = state.handle_m2(&m2, &node.identity, admit)?;
    write(stream, &m3).await?;
    Ok(established)
}

async fn in_time(
    node: &Node,
    give_up: Instant,
    handshake: impl Future<Output = Result<Established, CloseReason>>,
) -> Result<Established, CloseReason> {
    tokio::select! {
        result = timeout_at(give_up, handshake) => result.unwrap_or(Err(CloseReason::HandshakeTimeout)),
        () = node.stopping.cancelled() => Err(CloseReason::Local),
    }
}

/// Reads exactly one message, leaving whatever came with it for the session.
async fn read(stream: &mut dyn Stream) -> Result<Vec<u8>, CloseReason> {
    let length = stream.read_u32().await.map_err(|_| CloseReason::PeerClosed)?;
    let mut buffer = [0; MAX_HANDSHAKE_FRAME];
    let body = buffer.get_mut(..length as usize).ok_or(CloseReason::Oversized)?;
    stream.read_exact(body).await.map_err(|_| CloseReason::PeerClosed)?;
    unwrap_handshake(body).map(<[u8]>::to_vec)
}

async fn write(stream: &mut dyn Stream, message: &[u8]) -> Result<(), CloseReason> {
    stream.write_all(&wrap_handshake(message)).await.map_err(|_| CloseReason::PeerClosed)?;
    stream.flush().await.map_err(|_| CloseReason::PeerClosed)
}
