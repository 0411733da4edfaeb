//! Messages on a data channel: text if they fit, or else binary, length-prefixed and in pieces.

use std::io;

use waypost_runtime::Message;

use super::Open;

pub(super) fn send(Open { channel, max_message_bytes }: &Open, message: &Message) -> io::Result<()> {
    let bytes = message.as_bytes();
    if bytes.len() <= *max_message_bytes {
        return channel.send(message.clone());
    }
    let prefixed = [&(bytes.len() as u32).to_be_bytes()[..], bytes].concat();
    prefixed.chunks(*max_message_bytes).try_for_each(|piece| channel.send(piece.to_vec().into()))
}

/// Binary messages form one stream, in which each text follows its length as four big-endian bytes.
#[derive(Default)]
pub(in crate::transport) struct Reassembly(Vec<u8>);

impl Reassembly {
    /// The texts that this message completes, or `None` if it announces one over the limit.
    pub(in crate::transport) fn handle_message(&mut self, message: Message) -> Option<Vec<Message>> {
        let Message::Binary(bytes) = message else { return Some(vec![message]) };
        self.0.extend_from_slice(&bytes);
        let (mut texts, mut rest) = (Vec::new(), &self.0[..]);
        while let Some((&prefix, body)) = rest.split_first_chunk() {
            let length =
                Some(u32::from_be_bytes(prefix) as usize).filter(|&length| length <= MAX_MESSAGE_BYTES)?;
            let Some((text, after)) = body.split_at_checked(length) else { break };
            texts.extend(str::from_utf8(text).ok().map(Message::from));
            rest = after;
        }
        if rest.len() < self.0.len() {
            self.0 = rest.to_vec();
        }
        Some(texts)
    }
}

pub(in crate::transport) const MAX_MESSAGE_BYTES: usize = 4 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_are_found_wherever_the_stream_is_cut() {
        let stream = b"\0\0\0\x02{}\0\0\0\x01\xff\0\0\0\x03[1]";
        for size in 1..=stream.len() {
            let mut reassembly = Reassembly::default();
            let pieces =
                stream.chunks(size).map(|piece| reassembly.handle_message(piece.to_vec().into()).unwrap());
            assert_eq!(pieces.flatten().collect::<Vec<_>>(), ["{}".into(), "[1]".into()]);
        }
    }

    #[test]
    fn a_message_may_have_4_mib() {
        let take = |length: u32| {
            let framed = [&length.to_be_bytes()[..], &vec![b' '; length as usize]].concat();
            Reassembly::default().handle_message(framed.into()).map(|texts| texts.len())
        };
        assert_eq!([4 << 20, (4 << 20) + 1].map(take), [Some(1), None]);
        // The length alone is enough to refuse.
        assert_eq!(Reassembly::default().handle_message(vec![0xff; 4].into()), None);
    }
}
