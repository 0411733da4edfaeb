//! Yamux, with a limit on what a peer can send ahead of our reading.
//!
//! libp2p's own adapter lets each connection park 64 MiB in streams that nobody has accepted, and
//! changing any of its settings falls back to an old release of yamux.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo};
use yamux::{Connection, ConnectionError, Mode, Stream};

#[derive(Clone)]
pub(crate) struct Yamux;

pub(crate) struct Muxer<C> {
    connection: Connection<C>,
    /// Streams that opened while the swarm was only driving the connection.
    unaccepted: VecDeque<Stream>,
    acceptor: Option<Waker>,
}

impl<C: AsyncRead + AsyncWrite + Unpin> Muxer<C> {
    fn new(socket: C, mode: Mode) -> Self {
        let mut config = yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS).set_max_connection_receive_window(Some(MAX_UNREAD_BYTES));
        // Otherwise the streams of a closed connection go on yielding what they had buffered.
        config.set_read_after_close(false);
        Self {
            connection: Connection::new(socket, config, mode),
            unaccepted: VecDeque::new(),
            acceptor: None,
        }
    }

    fn poll_opened(&mut self, task: &mut Context<'_>) -> Poll<Result<Stream, ConnectionError>> {
        self.connection.poll_next_inbound(task).map(|next| next.unwrap_or(Err(ConnectionError::Closed)))
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<C> {
    type Substream = Stream;
    type Error = ConnectionError;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionError>> {
        self.acceptor = Some(task.waker().clone());
        self.unaccepted.pop_front().map_or_else(|| self.poll_opened(task), |stream| Poll::Ready(Ok(stream)))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionError>> {
        self.connection.poll_new_outbound(task)
    }

    fn poll_close(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Result<(), ConnectionError>> {
        self.connection.poll_close(task)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, ConnectionError>> {
        while let Poll::Ready(stream) = self.poll_opened(task)? {
            self.unaccepted.push_back(stream);
            self.acceptor.take().into_iter().for_each(Waker::wake);
        }
        Poll::Pending
    }
}

impl UpgradeInfo for Yamux {
    type Info = &'static str;
    type InfoIter = [&'static str; 1];

    fn protocol_info(&self) -> Self::InfoIter {
        ["/yamux/1.0.0"]
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> InboundConnectionUpgrade<C> for Yamux {
    type Output = Muxer<C>;
    type Error = Infallible;
    type Future = Ready<Result<Muxer<C>, Infallible>>;

    fn upgrade_inbound(self, socket: C, _: Self::Info) -> Self::Future {
        ready(Ok(Muxer::new(socket, Mode::Server)))
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> OutboundConnectionUpgrade<C> for Yamux {
    type Output = Muxer<C>;
    type Error = Infallible;
    type Future = Ready<Result<Muxer<C>, Infallible>>;

    fn upgrade_outbound(self, socket: C, _: Self::Info) -> Self::Future {
        ready(Ok(Muxer::new(socket, Mode::Client)))
    }
}

/// Room for the sync protocol's streams, identify's and Kademlia's. One more is not opened.
const MAX_STREAMS: usize = 48;
/// About what libp2p's QUIC allows. Each stream is owed 256 KiB of it, and busy ones share the rest.
const MAX_UNREAD_BYTES: usize = 16 << 20;

#[cfg(test)]
mod tests {
    use libp2p::core::muxing::StreamMuxerExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};
    use waypost_testkit::soon;

    use super::*;

    #[tokio::test]
    async fn the_peer_of_one_stream_past_the_limit_is_told_to_go_away() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut muxer =
            Muxer::new(libp2p::tcp::tokio::TcpStream(listener.accept().await.unwrap().0), Mode::Server);
        for id in (1..).step_by(2).take(MAX_STREAMS + 1) {
            // A window update with the SYN flag.
            peer.write_all(&[0, 1, 0, 1, 0, 0, 0, id, 0, 0, 0, 0]).await.unwrap();
        }
        let (mut open, mut frame) = (Vec::new(), [0; 12]);
        let accepting = async {
            loop {
                open.push(std::future::poll_fn(|task| muxer.poll_inbound_unpin(task)).await.unwrap());
            }
        };
        let reading = async {
            while frame[1] != GO_AWAY {
                peer.read_exact(&mut frame).await.unwrap();
            }
        };
        soon("the refusal", async {
            tokio::select! { () = accepting => {}, () = reading => {} }
        })
        .await;
        assert_eq!(open.len(), MAX_STREAMS);
    }

    const GO_AWAY: u8 = 3;
}
