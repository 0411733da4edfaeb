//! Text that people supply: files in the encodings their editors choose, and names from strangers.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Reads and [`decode`]s a file of at most `limit` bytes. Errors name the file.
pub fn read(path: &Path, limit: u64) -> io::Result<String> {
    File::open(path).and_then(|file| read_from(file, limit)).map_err(|error| {
        io::Error::new(error.kind(), format!("{}: {error}", printable(&path.to_string_lossy())))
    })
}

/// Reads and [`decode`]s a stream of at most `limit` bytes.
pub fn read_from(reader: impl Read, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    reader.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(invalid(format!("larger than the limit of {limit} bytes")));
    }
    decode(&bytes)
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and turns every line ending into `\n`.
///
/// Legacy code pages cannot be told apart, so they are refused with the line at fault.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(invalid("the text is UTF-32; save it as UTF-8".into()));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count() + 1;
            invalid(format!("line {line} is not UTF-8; save the file as UTF-8"))
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Escapes the characters that [steer](steers).
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if steers(c) { escaped.extend(c.escape_default()) } else { escaped.push(c) }
    }
    Cow::Owned(escaped)
}

/// Whether a character could steer a terminal, forge a log line or reorder what is shown.
pub fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| invalid("damaged UTF-16; save the file as UTF-8".into()))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for text in ["a = \"é♞\"\r\nb", "\u{feff}a = \"é♞\"\nb"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = \"é♞\"\nb");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(decode(b"one\ncaf\xe9").unwrap_err().to_string().starts_with("line 2 "));
    }

    #[test]
    fn the_size_limit_is_inclusive() {
        assert_eq!(read_from(&b"abc"[..], 3).unwrap(), "abc");
        assert!(read_from(&b"abcd"[..], 3).is_err());
    }

    #[test]
    fn control_codes_become_text() {
        assert_eq!(printable("Zoë\x1b[2J\n\u{202e}"), "Zoë\\u{1b}[2J\\n\\u{202e}");
    }
}
