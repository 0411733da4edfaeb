//! One message in each direction of a stream, ended by closing the write half.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The bytes of a request or response.
#[derive(Debug, Default)]
pub struct Message {
    /// The whole message, or only its start if it was [`cut`](Self::cut).
    pub bytes: Vec<u8>,
    /// Why the rest was discarded, if it was.
    pub cut: Option<Cut>,
    /// How long the sender of a request waits for the response.
    pub(crate) patience: Duration,
    /// This message's share of the memory for large messages.
    share: Option<OwnedSemaphorePermit>,
}

/// Why a message was not kept whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cut {
    /// It is longer than the protocol allows.
    TooLarge,
    /// Other large messages are using up the memory set aside for them.
    Busy,
}

/// libp2p clones the codec for each stream.
#[derive(Clone)]
pub(crate) struct Codec {
    max_bytes: usize,
    timeout: Duration,
    patience: Duration,
    large_messages: Arc<Semaphore>,
}

impl Message {
    pub(crate) fn new(bytes: Vec<u8>, patience: Duration) -> Self {
        Self { bytes, patience, ..Self::default() }
    }
}

impl Codec {
    pub(crate) fn new(max_bytes: usize, timeout: Duration) -> Self {
        let large_messages = Arc::new(Semaphore::new(LARGE_MESSAGES_AT_ONCE * max_bytes));
        Self { max_bytes, timeout, patience: timeout, large_messages }
    }

    /// Reads to the end even of a message it cuts, because the sender only listens once it has written.
    async fn read(&self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Message> {
        let mut message = Message::default();
        let mut chunk = vec![0; CHUNK_BYTES];
        loop {
            let read = stream.read(&mut chunk).await?;
            if read == 0 {
                return Ok(message);
            }
            if message.cut.is_none()
                && let Err(cut) = self.append(&mut message, &chunk[..read])
            {
                let start = message.bytes.iter().take(KEPT_WHEN_CUT).copied().collect();
                message = Message { bytes: start, cut: Some(cut), ..Message::default() };
            }
        }
    }

    fn append(&self, message: &mut Message, chunk: &[u8]) -> Result<(), Cut> {
        let len = message.bytes.len() + chunk.len();
        if len > self.max_bytes {
            return Err(Cut::TooLarge);
        }
        if len > SMALL_MESSAGE_BYTES {
            let more = self.large_messages.clone().try_acquire_many_owned(chunk.len() as u32);
            let more = more.map_err(|_| Cut::Busy)?;
            match &mut message.share {
                Some(share) => share.merge(more),
                None => message.share = Some(more),
            }
        }
        message.bytes.extend_from_slice(chunk);
        Ok(())
    }
}

#[async_trait]
impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Message;
    type Response = Message;

    async fn read_request<T>(&mut self, _: &StreamProtocol, stream: &mut T) -> io::Result<Message>
    where
        T: AsyncRead + Unpin + Send,
    {
        tokio::time::timeout(self.timeout, self.read(stream)).await?
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, stream: &mut T) -> io::Result<Message>
    where
        T: AsyncRead + Unpin + Send,
    {
        tokio::time::timeout(self.patience, self.read(stream)).await?
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        request: Message,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        self.patience = request.patience;
        tokio::time::timeout(self.timeout, stream.write_all(&request.bytes)).await?
    }

    async fn write_response<T>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        response: Message,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        // A peer that does not read holds the response in memory until the timeout.
        let excess = response.bytes.len().saturating_sub(SMALL_MESSAGE_BYTES);
        let _share = self.large_messages.try_acquire_many(excess as u32).map_err(io::Error::other)?;
        tokio::time::timeout(self.timeout, stream.write_all(&response.bytes)).await?
    }
}

const CHUNK_BYTES: usize = 16 << 10;
const KEPT_WHEN_CUT: usize = 256;
/// Ordinary traffic stays below this, so peers that hog the shared memory cannot block it.
const SMALL_MESSAGE_BYTES: usize = 1 << 20;
const LARGE_MESSAGES_AT_ONCE: usize = 4;

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 8 * SMALL_MESSAGE_BYTES;

    async fn read(codec: &Codec, len: usize) -> Message {
        codec.read(&mut vec![b'x'; len].as_slice()).await.unwrap()
    }

    #[tokio::test]
    async fn the_limit_is_exact() {
        let codec = Codec::new(LIMIT, Duration::MAX);
        assert_eq!(read(&codec, LIMIT).await.bytes.len(), LIMIT);
        let over = read(&codec, LIMIT + 1).await;
        assert_eq!((over.cut, over.bytes.len()), (Some(Cut::TooLarge), KEPT_WHEN_CUT));
    }

    #[tokio::test]
    async fn large_messages_share_a_budget_that_small_ones_do_not_need() {
        let codec = Codec::new(LIMIT, Duration::MAX);
        let mut held = Vec::new();
        for _ in 0..LARGE_MESSAGES_AT_ONCE {
            held.push(read(&codec, LIMIT).await);
        }
        assert_eq!(read(&codec, LIMIT).await.cut, Some(Cut::Busy));
        assert_eq!(read(&codec, SMALL_MESSAGE_BYTES).await.cut, None);
        held.pop();
        assert_eq!(read(&codec, LIMIT).await.cut, None);
    }
}
