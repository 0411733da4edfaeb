//! Routing on JSON without rebuilding it: members are borrowed as the sender spelled them.
//!
//! Unlike a derived `Deserialize`, this takes all that `JSON.parse` takes: repeated names (the last
//! wins), lone surrogates, numbers of any size, and any depth without recursion.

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
    let mut parser = serde_json::Deserializer::from_str(text);
    let found = parser.deserialize_map(Pick(names))?;
    parser.end()?;
    Ok(found)
}

/// The value of a string that [`members`] returned; `None` for another type, or a lone surrogate.
pub fn string(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        serde_json::from_str(raw).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(inner))
    }
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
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
    fn refuses_what_is_not_one_object() {
        for text in ["", "[]", "null", "{", "{} {}", r#"{"a":01}"#, "{\"a\u{1}\":1}", r#"{"a":1,}"#, "{1:2}"]
        {
            assert!(members(text, ["a"]).is_err(), "{text:?}");
        }
    }
}
