//! Writes each value in the spelling that current OTP chooses.

use super::read::{Reader, Step, Token, without_padding};
use super::{TermError, tag};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum MapOrder {
    Kept,
    /// By encoded key, so that equal maps give equal bytes.
    Sorted,
}

/// Copies one term from `reader`, respelling it.
pub(super) fn rewrite(reader: &mut Reader<'_>, out: &mut Vec<u8>, order: MapOrder) -> Result<(), TermError> {
    match reader.token()? {
        Token::Atom(name) => put_atom(out, &name),
        Token::Integer(value) => put_integer(out, value),
        Token::Big { negative, digits } => put_big(out, negative, digits),
        Token::Float(value) => put_float(out, value),
        Token::Binary(bytes) => put_binary(out, bytes),
        Token::Bits { whole, last, bits } => {
            put_header(out, tag::BITS, whole.len() + 1);
            out.push(bits);
            out.extend_from_slice(whole);
            out.push(last);
        }
        Token::Opaque { head, atoms, body } => {
            out.extend_from_slice(head);
            atoms.iter().flatten().for_each(|name| put_atom(out, name));
            out.extend_from_slice(body);
        }
        Token::Tuple(arity) => {
            put_tuple_header(out, arity);
            (0..arity).try_for_each(|_| rewrite(reader, out, order))?;
        }
        Token::List(mut list) => {
            let mut writer = ListWriter::begin(out);
            loop {
                match reader.step(&mut list)? {
                    Step::Element => rewrite(reader, writer.element(out), order)?,
                    Step::End => break writer.end(out),
                    Step::Tail => break rewrite(reader, writer.tail(out), order)?,
                }
            }
        }
        Token::Map(size) => {
            put_map_header(out, size);
            let mut pairs = vec![Vec::new(); size];
            for pair in &mut pairs {
                rewrite(reader, pair, order)?;
                rewrite(reader, pair, order)?;
            }
            if order == MapOrder::Sorted {
                pairs.sort_unstable();
            }
            pairs.iter().for_each(|pair| out.extend_from_slice(pair));
        }
    }
    Ok(())
}

/// Writes a list whose length is not known at its start.
pub(super) struct ListWriter {
    start: usize,
    count: usize,
}

impl ListWriter {
    pub(super) fn begin(out: &mut Vec<u8>) -> Self {
        let start = out.len();
        put_header(out, tag::LIST, 0);
        Self { start, count: 0 }
    }

    /// Counts the element that the caller writes next.
    pub(super) fn element<'a>(&mut self, out: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        self.count += 1;
        out
    }

    /// Ends the elements. The caller writes the tail.
    pub(super) fn tail(self, out: &mut Vec<u8>) -> &mut Vec<u8> {
        out[self.start + 1..][..4].copy_from_slice(&length(self.count));
        out
    }

    pub(super) fn end(self, out: &mut Vec<u8>) {
        let elements = &out[self.start + 5..];
        let all_bytes = elements.len() == 2 * self.count && elements.chunks(2).all(|e| e[0] == tag::BYTE);
        match u16::try_from(self.count) {
            Ok(0) => {
                out.truncate(self.start);
                out.push(tag::EMPTY_LIST);
            }
            Ok(count) if all_bytes => {
                let bytes: Vec<u8> = elements.chunks(2).map(|element| element[1]).collect();
                out.truncate(self.start);
                out.push(tag::STRING);
                out.extend(count.to_be_bytes());
                out.extend(bytes);
            }
            _ => self.tail(out).push(tag::EMPTY_LIST),
        }
    }
}

pub(crate) fn put_atom(out: &mut Vec<u8>, name: &str) {
    match u8::try_from(name.len()) {
        Ok(length) => out.extend([tag::SMALL_ATOM, length]),
        Err(_) => {
            out.push(tag::ATOM);
            out.extend_from_slice(&length(name.len())[2..]);
        }
    }
    out.extend_from_slice(name.as_bytes());
}

pub(super) fn put_integer(out: &mut Vec<u8>, value: i128) {
    if let Ok(byte) = u8::try_from(value) {
        out.extend([tag::BYTE, byte]);
    } else if let Ok(value) = i32::try_from(value) {
        out.push(tag::INTEGER);
        out.extend(value.to_be_bytes());
    } else {
        put_big(out, value < 0, without_padding(&value.unsigned_abs().to_le_bytes()));
    }
}

pub(super) fn put_big(out: &mut Vec<u8>, negative: bool, digits: &[u8]) {
    put_shortest_header(out, tag::SMALL_BIG, tag::BIG, digits.len());
    out.push(negative.into());
    out.extend_from_slice(digits);
}

pub(super) fn put_float(out: &mut Vec<u8>, value: f64) {
    out.push(tag::FLOAT);
    out.extend(value.to_be_bytes());
}

pub(super) fn put_binary(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(5 + bytes.len());
    put_header(out, tag::BINARY, bytes.len());
    out.extend_from_slice(bytes);
}

pub(crate) fn put_tuple_header(out: &mut Vec<u8>, arity: usize) {
    put_shortest_header(out, tag::SMALL_TUPLE, tag::TUPLE, arity);
}

pub(super) fn put_map_header(out: &mut Vec<u8>, size: usize) {
    put_header(out, tag::MAP, size);
}

fn put_shortest_header(out: &mut Vec<u8>, small_tag: u8, tag: u8, count: usize) {
    match u8::try_from(count) {
        Ok(count) => out.extend([small_tag, count]),
        Err(_) => put_header(out, tag, count),
    }
}

fn put_header(out: &mut Vec<u8>, tag: u8, count: usize) {
    out.push(tag);
    out.extend(length(count));
}

fn length(count: usize) -> [u8; 4] {
    u32::try_from(count).expect("only local code can build a term of 4 GiB").to_be_bytes()
}
