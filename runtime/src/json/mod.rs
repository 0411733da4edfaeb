//! Routing on JSON without rebuilding it: members are borrowed as the sender spelled them.
//!
//! Unlike a derived `Deserialize`, this takes all that `JSON.parse` takes: repeated names (the last
//! wins), lone surrogates, numbers of any size, and any depth without recursion.

mod plain;

use std::borrow::Cow;
use std::fmt;

use serde::Deserializer as _;
use serde::de::{self, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Checks that `text` is one JSON object and returns the exact text of the named members.
///
/// ```
/// let [kind, op, absent] = waypost_runtime::json::members(r#"{"op": [1.50], "type": "op"}"#, ["type", "op", "x"])?;
/// assert_eq!((kind, op, absent), (Some("\"op\""), Some("[1.50]"), None));
/// # Ok::<(), serde_json::Error>(())
/// ```
pub fn members<'a, const N: usize>(
    text: &'a str,
    names: [&str; N],
) -> serde_json::Result<[Option<&'a str>; N]> {
    plain::members(text, &names).map_or_else(|| any_members(text, names), Ok)
}

fn any_members<'a, const N: usize>(
    text: &'a str,
    names: [&str; N],
) -> serde_json::Result<[Option<&'a str>; N]> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let found = parser.deserialize_map(Pick(names))?;
    parser.end()?;
    Ok(found)
}

/// The value of a string that [`members`] returned; `None` for another type, or a lone surrogate.
#[inline]
pub fn string(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if inner.bytes().fold(false, |found, byte| found | (byte == b'\\')) {
        serde_json::from_str(raw).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(inner))
    }
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The quick way must agree with serde_json on whatever it takes.
#[cfg(any(test, feature = "__fuzz"))]
#[doc(hidden)]
pub fn check_agreement(text: &str) -> bool {
    let quick = plain::members(text, &["a", "type"]);
    assert!(quick.is_none() || quick == any_members(text, ["a", "type"]).ok(), "{text}");
    quick.is_some()
}

struct Pick<'n, const N: usize>([&'n str; N]);

impl<'a, const N: usize> Visitor<'a> for Pick<'_, N> {
    type Value = [Option<&'a str>; N];

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    // The default error would quote the whole string back.
    fn visit_str<E: de::Error>(self, _: &str) -> Result<Self::Value, E> {
        Err(E::custom("expected an object"))
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = [None; N];
        while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            if let Some(index) =
                string(name.get()).and_then(|name| self.0.iter().position(|&wanted| wanted == name))
            {
                found[index] = Some(value.get());
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_what_browsers_take() {
        let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
        let text = format!(r#"{{"a":1,"\ud83d":"\ud83d","big":1e999,"deep":{deep},"\u0061": 2 }}"#);
        assert_eq!(members(&text, ["a", "big"]).unwrap(), [Some("2"), Some("1e999")]);
    }

    #[test]
    fn compact_json_takes_the_quick_way_and_no_edit_of_it_fools_that() {
        let text =
            r#"{"type":"é and eight more","a":[-0.5e+3,10,true,false,null,{"b":{}},[]],"":"\"\n","a":0}"#;
        assert!(check_agreement(text) && check_agreement("{}"));
        for (at, old) in text.char_indices() {
            for new in
                ["", "\"", "\\", "\u{1f}", "\u{7f}", " ", ",", ":", "0", "-", ".", "e", "{", "}", "[", "]"]
            {
                check_agreement(&[&text[..at], new, &text[at + old.len_utf8()..]].concat());
                check_agreement(&[&text[..at], new, &text[at..]].concat());
            }
        }
    }

    #[test]
    fn refuses_what_is_not_one_object() {
        for text in ["", "[]", "null", "{", "{} {}", r#"{"a":01}"#, "{\"a\u{1}\":1}", r#"{"a":1,}"#, "{1:2}"]
        {
            assert!(members(text, ["a"]).is_err(), "{text:?}");
        }
    }
}
