//! Canonical JSON (RFC 8785).

use std::fmt;

use serde::Deserializer as _;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;
use waypost_runtime::json;

use super::Error;
use super::error::excerpt;

/// The canonical form of a JSON text.
///
/// It refuses what RFC 8785 refuses: repeated names, lone surrogates and numbers beyond a double.
/// It departs in one thing: an integer of up to 64 bits keeps all its digits, as clocks can be
/// larger than a double holds. Canonical text is left as it is.
///
/// ```
/// let text = waypost_openfile::transport::canonicalize(r#"{ "b": 4.50, "a": [1E30, "\u20ac"] }"#)?;
/// assert_eq!(text, r#"{"a":[1e+30,"€"],"b":4.5}"#);
/// # Ok::<(), waypost_openfile::transport::Error>(())
/// ```
pub fn canonicalize(text: &str) -> Result<String, Error> {
    let mut output = String::with_capacity(text.len());
    let written = serde_json::from_str(text).and_then(|value| write(value, MAX_DEPTH, &mut output));
    written.map(|()| output).map_err(|error| Error::InvalidJson(format!("not valid JSON: {error}")))
}

/// Values stay raw until here, so that each number is converted once, from its own digits.
fn write(value: &RawValue, depth: usize, output: &mut String) -> serde_json::Result<()> {
    let invalid = |problem: &str| Err(serde::de::Error::custom(problem));
    let text = value.get();
    match text.as_bytes() {
        [b'{' | b'[', ..] if depth == 0 => return invalid("nested too deeply"),
        [b'{', ..] => {
            let mut members = serde_json::Deserializer::from_str(text).deserialize_map(Members)?;
            members.sort_by(|(a, _), (b, _)| a.encode_utf16().cmp(b.encode_utf16()));
            if let Some(pair) = members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                return invalid(&format!("the name \"{}\" is repeated", excerpt(&pair[0].0)));
            }
            output.push('{');
            for (index, (name, value)) in members.iter().enumerate() {
                output.extend([if index == 0 { "" } else { "," }, &json::quote(name), ":"]);
                write(value, depth - 1, output)?;
            }
            output.push('}');
        }
        [b'[', ..] => {
            output.push('[');
            for (index, value) in serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter().enumerate() {
                output.push_str(if index == 0 { "" } else { "," });
                write(value, depth - 1, output)?;
            }
            output.push(']');
        }
        [b'"', ..] => match json::string(text) {
            Some(string) => output.push_str(&json::quote(&string)),
            None => return invalid("a string holds half of a surrogate pair"),
        },
        [b't' | b'f' | b'n', ..] => output.push_str(text),
        _ if text != "-0" && (text.parse::<i64>().is_ok() || text.parse::<u64>().is_ok()) => {
            output.push_str(text)
        }
        _ => match text.parse::<f64>() {
            Ok(number) if number.is_finite() => output.push_str(ryu_js::Buffer::new().format(number)),
            _ => return invalid("a number is out of range"),
        },
    }
    Ok(())
}

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

const MAX_DEPTH: usize = 128;

#[cfg(test)]
mod tests {
    use super::canonicalize;

    #[test]
    fn numbers_are_written_as_javascript_writes_them() {
        let text =
            "[333333333.33333329, 2e-3, 1e-27, -0, -0.0, 1e21, 1e20, 1e-7, 5e-324, 1.0, 9007199254740993]";
        let canonical =
            "[333333333.3333333,0.002,1e-27,0,0,1e+21,100000000000000000000,1e-7,5e-324,1,9007199254740993]";
        assert_eq!(canonicalize(text).unwrap(), canonical);
        assert_eq!(canonicalize(canonical).unwrap(), canonical);
    }

    #[test]
    fn names_sort_by_utf16_and_strings_have_the_fewest_escapes() {
        let text = r#"{"\ufb33":{}, "\ud83d\ude00":[], "1":"\u000F\u000a\/\u007f\"", "\r":[true, null]}"#;
        let canonical =
            "{\"\\r\":[true,null],\"1\":\"\\u000f\\n/\u{7f}\\\"\",\"\u{1f600}\":[],\"\u{fb33}\":{}}";
        assert_eq!(canonicalize(text).unwrap(), canonical);
    }

    #[test]
    fn nesting_ends_at_128() {
        let nested = |depth| canonicalize(&format!("{}{}", "[".repeat(depth), "]".repeat(depth)));
        assert_eq!([128, 129].map(|depth| nested(depth).is_ok()), [true, false]);
    }

    #[test]
    fn what_has_no_canonical_form_is_refused() {
        let deep = format!("{}{}", "[".repeat(10_000), "]".repeat(10_000));
        for text in [r#"{"a":1,"\u0061":2}"#, r#""\ud83d""#, r#"{"\ud83d":1}"#, "1e999", "", "{} {}", &deep] {
            assert!(canonicalize(text).is_err(), "{text}");
        }
    }
}
