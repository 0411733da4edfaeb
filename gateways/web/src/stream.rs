//! A client's socket, with or without TLS, that can move to another worker.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio_rustls::server::TlsStream;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// Has `worker` watch the socket from now on, so that its readiness wakes no other thread.
    fn move_to(&mut self, worker: &Handle) -> io::Result<()>;
}

/// Empty only after a move has failed.
pub(crate) struct Socket(Option<TcpStream>);

impl Socket {
    pub(crate) fn new(stream: TcpStream) -> Self {
        Self(Some(stream))
    }

    fn inner(self: Pin<&mut Self>) -> io::Result<Pin<&mut TcpStream>> {
        self.get_mut().0.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl Stream for Socket {
    fn move_to(&mut self, worker: &Handle) -> io::Result<()> {
        let _worker = worker.enter();
        self.0 = self.0.take().map(|stream| TcpStream::from_std(stream.into_std()?)).transpose()?;
        Ok(())
    }
}

impl Stream for TlsStream<Socket> {
    fn move_to(&mut self, worker: &Handle) -> io::Result<()> {
        self.get_mut().0.move_to(worker)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.inner()?.poll_read(task, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.inner()?.poll_write(task, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.inner()?.poll_write_vectored(task, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner()?.poll_shutdown(task)
    }
}
