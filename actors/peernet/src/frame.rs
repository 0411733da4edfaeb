//! Length-prefixed frames, and the encrypted channel that a handshake yields. No I/O.

use crate::CloseReason;
use crate::cipher::{Cipher, TAG_LEN};

/// The longest frame body, tag included.
pub(crate) const MAX_FRAME: usize = 1 << 20;
pub(crate) const MAX_PLAINTEXT: usize = MAX_FRAME - TAG_LEN;
/// M2, the longest handshake message, in its wrapper. A stranger can make us hold no more.
pub(crate) const MAX_HANDSHAKE_FRAME: usize = 6 + 96;

/// A handshake message travels as `term_to_binary` of a binary.
pub(crate) fn wrap_handshake(message: &[u8]) -> Vec<u8> {
    let length = message.len() as u32;
    [&(length + 6).to_be_bytes()[..], BINARY_PREFIX, &length.to_be_bytes(), message].concat()
}

pub(crate) fn unwrap_handshake(body: &[u8]) -> Result<&[u8], CloseReason> {
    match body.strip_prefix(BINARY_PREFIX).and_then(<[u8]>::split_first_chunk) {
        Some((length, message)) if u32::from_be_bytes(*length) as usize == message.len() => Ok(message),
        _ => Err(CloseReason::BadHandshake),
    }
}

/// Both directions of a session. It holds a buffer only while bytes are in it.
pub(crate) struct Channel {
    sending: Cipher,
    receiving: Cipher,
    inbox: Vec<u8>,
    consumed: usize,
    outbox: Vec<u8>,
    written: usize,
}

impl Channel {
    pub(crate) fn new(sending: Cipher, receiving: Cipher) -> Self {
        Self { sending, receiving, inbox: Vec::new(), consumed: 0, outbox: Vec::new(), written: 0 }
    }

    /// Where to append bytes from the peer, once [`Self::poll_plaintext`] has nothing. Fill only spare capacity.
    pub(crate) fn read_buffer(&mut self) -> Result<&mut Vec<u8>, CloseReason> {
        self.inbox.drain(..std::mem::take(&mut self.consumed));
        let wanted = self.next_frame_size()?.unwrap_or(0).max(READ_SIZE);
        self.inbox.reserve_exact(wanted.saturating_sub(self.inbox.len()));
        Ok(&mut self.inbox)
    }

    /// Frees the read buffer if it is empty.
    pub(crate) fn rest(&mut self) {
        if self.consumed == self.inbox.len() {
            (self.inbox, self.consumed) = (Vec::new(), 0);
        }
    }

    /// Decrypts the next whole frame.
    pub(crate) fn poll_plaintext(&mut self) -> Result<Option<bytes::Bytes>, CloseReason> {
        let unread = &self.inbox[self.consumed..];
        let Some(size) = self.next_frame_size()?.filter(|&size| size <= unread.len()) else {
            return Ok(None);
        };
        // A large frame keeps the buffer. A small one is copied, so that a term never pins more than itself.
        let mut frame = if size == self.inbox.capacity() {
            std::mem::take(&mut self.inbox)
        } else {
            self.consumed += size;
            unread[..size].to_vec()
        };
        let length = self.receiving.open(&[], &mut frame[HEADER..])?.len();
        Ok(Some(bytes::Bytes::from(frame).slice(HEADER..HEADER + length)))
    }

    /// Queues the plaintext that `write` appends. Returns false, queueing nothing, if it is too long.
    pub(crate) fn send(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Result<bool, CloseReason> {
        let start = self.outbox.len();
        self.outbox.extend([0; HEADER]);
        write(&mut self.outbox);
        let length = self.outbox.len() - start - HEADER;
        let sealed = match length {
            ..=MAX_PLAINTEXT => self.sending.seal(&[], &mut self.outbox, start + HEADER).map(|()| true),
            _ => Ok(false),
        };
        match sealed {
            Ok(true) => {
                self.outbox[start..][..HEADER].copy_from_slice(&((length + TAG_LEN) as u32).to_be_bytes())
            }
            _ => self.outbox.truncate(start),
        }
        sealed
    }

    pub(crate) fn unsent(&self) -> &[u8] {
        &self.outbox[self.written..]
    }

    pub(crate) fn handle_written(&mut self, count: usize) {
        self.written += count;
        if self.written == self.outbox.len() {
            (self.outbox, self.written) = (Vec::new(), 0);
        } else if self.written > MAX_FRAME {
            self.outbox.drain(..std::mem::take(&mut self.written));
        }
    }

    /// Header included. An oversized frame is refused here, before any of its body is awaited.
    fn next_frame_size(&self) -> Result<Option<usize>, CloseReason> {
        match self.inbox[self.consumed..].first_chunk().map(|header| u32::from_be_bytes(*header) as usize) {
            Some(length) if length > MAX_FRAME => Err(CloseReason::Oversized),
            length => Ok(length.map(|length| HEADER + length)),
        }
    }

    #[cfg(test)]
    pub(crate) fn sending_key(&self) -> &[u8] {
        self.sending.key()
    }
}

const HEADER: usize = 4;
const READ_SIZE: usize = 32 * 1024;
const BINARY_PREFIX: &[u8] = &[131, 109];
