//! The server's side of WebSocket framing (RFC 6455, section 5), without I/O.
//!
//! tungstenite reads the frame headers. Its message layer is not used, because it keeps
//! two buffers for every connection, idle or not.

use std::io::Cursor;

use bytes::Bytes;
use bytestring::ByteString;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use waypost_runtime::{Close, Message};

/// Assembles messages. It holds memory only for bytes that have arrived, and refuses a message as
/// soon as a header shows that it will be too large.
pub(crate) struct Decoder {
    max_message_bytes: usize,
    partial: Option<Box<Partial>>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Incoming {
    Message(Message),
    Ping(Vec<u8>),
    Pong,
    /// With the code to answer with.
    Close(u16),
}

#[derive(Default)]
struct Partial {
    is_text: bool,
    payload: Vec<u8>,
    /// How much of a text payload is known to be UTF-8.
    checked: usize,
    /// What is left of the frame being read; `None` between fragments.
    frame: Option<Remainder>,
}

struct Remainder {
    bytes: usize,
    mask: [u8; 4],
    is_final: bool,
}

impl Decoder {
    pub(crate) fn new(max_message_bytes: usize) -> Self {
        Self { max_message_bytes, partial: None }
    }

    /// Takes the next item off the front of `input`. After `None`, what is left of `input` (less
    /// than a control frame) must be offered again with more behind it.
    pub(crate) fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Incoming>, Close> {
        loop {
            if let Some(partial) = &mut self.partial
                && partial.frame.is_some()
            {
                match partial.fill(input)? {
                    Filled::Nothing => return Ok(None),
                    Filled::Fragment => continue,
                    Filled::Message => {
                        return self
                            .partial
                            .take()
                            .map(|whole| message(whole.is_text, whole.payload))
                            .transpose();
                    }
                }
            }

            let mut cursor = Cursor::new(*input);
            let Some((header, length)) = FrameHeader::parse(&mut cursor).map_err(|_| BAD_FRAME)? else {
                return Ok(None);
            };
            let body = &input[cursor.position() as usize..];
            let mask =
                header.mask.filter(|_| !(header.rsv1 || header.rsv2 || header.rsv3)).ok_or(BAD_FRAME)?;
            let kind = match header.opcode {
                OpCode::Control(_) if length > 125 || !header.is_final => return Err(BAD_FRAME),
                OpCode::Control(kind) => {
                    let Some((payload, rest)) = body.split_at_checked(length as usize) else {
                        return Ok(None);
                    };
                    *input = rest;
                    return control(kind, unmasked(payload, mask)).map(Some);
                }
                OpCode::Data(kind) => kind,
            };
            let so_far = match (kind, &self.partial) {
                (Data::Text | Data::Binary, None) => 0,
                (Data::Continue, Some(partial)) => partial.payload.len(),
                _ => return Err(BAD_FRAME),
            };
            let bytes = usize::try_from(length)
                .ok()
                .filter(|&bytes| bytes <= self.max_message_bytes - so_far)
                .ok_or(TOO_BIG)?;

            let is_text = kind == Data::Text;
            if self.partial.is_none()
                && header.is_final
                && let Some((payload, rest)) = body.split_at_checked(bytes)
            {
                *input = rest;
                return message(is_text, unmasked(payload, mask)).map(Some);
            }
            *input = body;
            let partial =
                self.partial.get_or_insert_with(|| Box::new(Partial { is_text, ..Partial::default() }));
            partial.frame = Some(Remainder { bytes, mask, is_final: header.is_final });
        }
    }
}

enum Filled {
    Nothing,
    Fragment,
    Message,
}

impl Partial {
    fn fill(&mut self, input: &mut &[u8]) -> Result<Filled, Close> {
        let Some(frame) = &mut self.frame else { return Ok(Filled::Fragment) };
        let (arrived, rest) = input.split_at(frame.bytes.min(input.len()));
        *input = rest;
        let start = self.payload.len();
        self.payload.extend_from_slice(arrived);
        unmask(&mut self.payload[start..], frame.mask);
        frame.mask.rotate_left(arrived.len() % 4);
        frame.bytes -= arrived.len();
        if frame.bytes == 0 && frame.is_final {
            self.payload.shrink_to_fit();
            return Ok(Filled::Message);
        }
        if self.is_text {
            self.checked += match str::from_utf8(&self.payload[self.checked..]) {
                Ok(text) => text.len(),
                Err(error) if error.error_len().is_none() => error.valid_up_to(),
                Err(_) => return Err(BAD_TEXT),
            };
        }
        Ok(self.frame.take_if(|frame| frame.bytes == 0).map_or(Filled::Nothing, |_| Filled::Fragment))
    }
}

#[inline]
pub(crate) fn encode_message(message: &Message, output: &mut Vec<u8>) {
    let kind = if message.as_text().is_some() { Data::Text } else { Data::Binary };
    encode(OpCode::Data(kind), message.as_bytes(), output);
}

pub(crate) fn encode_ping(output: &mut Vec<u8>) {
    encode(OpCode::Control(Control::Ping), &[], output);
}

pub(crate) fn encode_pong(payload: &[u8], output: &mut Vec<u8>) {
    encode(OpCode::Control(Control::Pong), payload, output);
}

pub(crate) fn encode_close(close: &Close, output: &mut Vec<u8>) {
    let reason = &close.reason()[..close.reason().floor_char_boundary(123)];
    encode(
        OpCode::Control(Control::Close),
        &[&close.code().to_be_bytes(), reason.as_bytes()].concat(),
        output,
    );
}

#[inline]
fn encode(opcode: OpCode, payload: &[u8], output: &mut Vec<u8>) {
    let (first, length) = (0x80 | u8::from(opcode), payload.len() as u64);
    match length.to_be_bytes() {
        [.., short] if length < 126 => output.extend_from_slice(&[first, short]),
        [0, 0, 0, 0, 0, 0, high, low] => output.extend_from_slice(&[first, 126, high, low]),
        long => output.extend([first, 127].into_iter().chain(long)),
    }
    output.extend_from_slice(payload);
}

fn message(is_text: bool, payload: Vec<u8>) -> Result<Incoming, Close> {
    let payload = Bytes::from(payload);
    let message = if is_text {
        Message::Text(ByteString::try_from(payload).map_err(|_| BAD_TEXT)?)
    } else {
        Message::Binary(payload)
    };
    Ok(Incoming::Message(message))
}

fn control(kind: Control, payload: Vec<u8>) -> Result<Incoming, Close> {
    match kind {
        Control::Ping => Ok(Incoming::Ping(payload)),
        Control::Pong => Ok(Incoming::Pong),
        Control::Close if payload.is_empty() => Ok(Incoming::Close(Close::NORMAL)),
        Control::Close => {
            let (code, reason) = payload.split_first_chunk().ok_or(BAD_FRAME)?;
            let code @ (1000..=1003 | 1007..=1014 | 3000..=4999) = u16::from_be_bytes(*code) else {
                return Err(BAD_FRAME);
            };
            str::from_utf8(reason).map(|_| Incoming::Close(code)).map_err(|_| BAD_TEXT)
        }
        Control::Reserved(_) => Err(BAD_FRAME),
    }
}

fn unmasked(payload: &[u8], mask: [u8; 4]) -> Vec<u8> {
    let mut payload = payload.to_vec();
    unmask(&mut payload, mask);
    payload
}

fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let (words, rest) = payload.as_chunks_mut();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    rest.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}

const BAD_FRAME: Close = Close::new(1002, "bad_frame");
const BAD_TEXT: Close = Close::new(1007, "bad_utf8");
const TOO_BIG: Close = Close::new(Close::TOO_BIG, "message_too_big");

/// All that `bytes` hold, and the code of the violation that ends them.
#[cfg(any(test, feature = "__fuzz"))]
pub(crate) fn decode_in_reads(bytes: &[u8], read: usize, limit: usize) -> (Vec<Incoming>, Option<u16>) {
    let (mut decoder, mut unread, mut items) = (Decoder::new(limit), Vec::new(), Vec::new());
    for chunk in bytes.chunks(read) {
        unread.extend_from_slice(chunk);
        let mut input = &unread[..];
        loop {
            match decoder.decode(&mut input) {
                Ok(Some(item)) => items.push(item),
                Ok(None) => break,
                Err(close) => return (items, Some(close.code())),
            }
        }
        assert!(input.len() < 14 + 125);
        unread = input.to_vec();
    }
    (items, None)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use waypost_testkit::frame;

    use super::*;

    #[test]
    fn violations_get_their_close_codes() {
        let cases = [
            (vec![0x81, 0x01, b'a'], 1002),
            (frame(0xc1, b"a"), 1002),
            (frame(0x83, b""), 1002),
            (frame(0x8b, b""), 1002),
            (frame(0x09, b""), 1002),
            (frame(0x89, &[0; 126]), 1002),
            (frame(0x80, b"a"), 1002),
            ([frame(0x01, b"a"), frame(0x81, b"b")].concat(), 1002),
            (frame(0x88, &[3]), 1002),
            (frame(0x88, &1005u16.to_be_bytes()), 1002),
            (frame(0x88, &[3, 232, 0xff]), 1007),
            (frame(0x81, &[0xed, 0xa0, 0x80]), 1007),
            (frame(0x01, &[b'a', 0xff]), 1007),
            ([frame(0x01, &[0xc3]), frame(0x80, b"")].concat(), 1007),
            (frame(0x82, &[0; 201])[..8].to_vec(), 1009),
            ([frame(0x02, &[0; 200]), frame(0x80, &[0])].concat(), 1009),
            ([&[0x82, 0xff][..], &[0xff; 12]].concat(), 1009),
        ];
        for (bytes, code) in cases {
            for read in [1, 1000] {
                assert_eq!(decode_in_reads(&bytes, read, 200), (vec![], Some(code)), "{bytes:x?}");
            }
        }
    }

    proptest! {
        #[test]
        fn fragments_and_reads_may_split_anywhere(text in ".{0,300}", fragment in 1..400usize, read in 1..50usize) {
            let mut bytes = frame(0x01, b"");
            for piece in text.as_bytes().chunks(fragment) {
                bytes.extend(frame(0x00, piece));
            }
            bytes.extend([frame(0x89, b"ping"), frame(0x80, b""), frame(0x81, text.as_bytes())].concat());
            let whole = || Incoming::Message(text.as_str().into());
            let expected = vec![Incoming::Ping(b"ping".to_vec()), whole(), whole()];
            prop_assert_eq!(decode_in_reads(&bytes, read, text.len()), (expected, None));
        }

        #[test]
        fn noise_decodes_the_same_however_it_arrives(bytes in prop::collection::vec(prop_oneof![any::<u8>(), 0x80..0x8bu8, 0..3u8], 1..200)) {
            prop_assert_eq!(decode_in_reads(&bytes, 1, 64), decode_in_reads(&bytes, 200, 64));
        }
    }
}
