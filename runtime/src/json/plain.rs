//! The quick way through JSON as `JSON.stringify` writes it, which is nearly all that a relay sees.
//!
//! It never refuses anything: at white space, a `\u`, deep nesting or a mistake it gives `None`, and
//! serde_json decides. Each function takes the position of a value and returns the one after it.

#[inline]
pub(super) fn members<'a, const N: usize>(text: &'a str, names: &[&str; N]) -> Option<[Option<&'a str>; N]> {
    let (bytes, mut found) = (text.as_bytes(), [None; N]);
    let end = list(bytes, 0, *b"{}", |at| {
        let colon = name(bytes, at, false)?;
        let (own, end) = (bytes.get(at + 1..colon - 1)?, value(bytes, colon + 1, MAX_DEPTH)?);
        if let Some(index) = names.iter().position(|wanted| wanted.as_bytes() == own) {
            found[index] = Some(text.get(colon + 1..end)?);
        }
        Some(end)
    })?;
    (end == bytes.len()).then_some(found)
}

fn value(bytes: &[u8], at: usize, depth: u8) -> Option<usize> {
    let inner = |at| value(bytes, at, depth.checked_sub(1)?);
    match bytes.get(at..)? {
        [b'"', ..] => string(bytes, at, true),
        [b'{', ..] => list(bytes, at, *b"{}", |at| inner(name(bytes, at, true)? + 1)),
        [b'[', ..] => list(bytes, at, *b"[]", inner),
        [b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..] => Some(at + 4),
        [b'f', b'a', b'l', b's', b'e', ..] => Some(at + 5),
        _ => number(bytes, at),
    }
}

#[inline(always)]
fn list(
    bytes: &[u8],
    mut at: usize,
    [open, close]: [u8; 2],
    mut item: impl FnMut(usize) -> Option<usize>,
) -> Option<usize> {
    if *bytes.get(at)? != open {
        return None;
    }
    if *bytes.get(at + 1)? == close {
        return Some(at + 2);
    }
    loop {
        at = item(at + 1)?;
        if *bytes.get(at)? != b',' {
            return (bytes[at] == close).then_some(at + 1);
        }
    }
}

/// Returns the position of the colon.
#[inline]
fn name(bytes: &[u8], at: usize, may_escape: bool) -> Option<usize> {
    bytes.get(at).filter(|&&byte| byte == b'"')?;
    string(bytes, at, may_escape).filter(|&end| bytes.get(end) == Some(&b':'))
}

#[inline]
fn string(bytes: &[u8], mut at: usize, may_escape: bool) -> Option<usize> {
    at += 1;
    loop {
        while let Some(&word) = bytes.get(at..)?.first_chunk() {
            let marks = special_bytes(u64::from_le_bytes(word));
            if marks != 0 {
                at += marks.trailing_zeros() as usize / 8;
                break;
            }
            at += 8;
        }
        at += match bytes.get(at..)? {
            [b'"', ..] => return Some(at + 1),
            [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] if may_escape => 2,
            [] | [b'\\' | ..b' ', ..] => return None,
            _ => 1,
        };
    }
}

/// The lowest bit that is set lies in the first byte that is a quote, a backslash or a control code.
#[inline]
fn special_bytes(word: u64) -> u64 {
    let each = |byte: u8| u64::from_ne_bytes([byte; 8]);
    let below = |word: u64, limit: u8| word.wrapping_sub(each(limit)) & !word;
    (below(word, b' ') | below(word ^ each(b'"'), 1) | below(word ^ each(b'\\'), 1)) & each(0x80)
}

fn number(bytes: &[u8], mut at: usize) -> Option<usize> {
    let digits = |at: usize| {
        let count = bytes.get(at..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(at + count)
    };
    at += usize::from(bytes.get(at) == Some(&b'-'));
    at = if bytes.get(at) == Some(&b'0') { at + 1 } else { digits(at)? };
    if bytes.get(at) == Some(&b'.') {
        at = digits(at + 1)?;
    }
    if matches!(bytes.get(at), Some(b'e' | b'E')) {
        at = digits(at + 1 + usize::from(matches!(bytes.get(at + 1), Some(b'+' | b'-'))))?;
    }
    Some(at)
}

const MAX_DEPTH: u8 = 32;
