//! Reading JSON as JavaScript writes it, without JavaScript's type coercion.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use crate::refusal::require;
use crate::{Reason, Refusal, ids};

/// The largest integer that JavaScript holds exactly.
pub(crate) const MAX_INTEGER: u64 = (1 << 53) - 1;
const MAX_MEMBERS: usize = 256;

/// The members of one object, borrowed and unparsed. Of a repeated name the last counts, as in JavaScript.
pub(crate) struct Fields<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'a> Fields<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Refusal> {
        serde_json::from_str(text).map_err(|error| malformed("not a JSON object", &error))
    }

    pub(crate) fn raw(&self, name: &str) -> Option<&'a str> {
        self.0.iter().rev().find(|(key, _)| key == name).map(|(_, value)| value.get())
    }

    /// The member, if it is present and a string.
    pub(crate) fn string(&self, name: &str) -> Option<Cow<'a, str>> {
        let raw = self.raw(name)?;
        let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
        if !inner.contains('\\') {
            return Some(Cow::Borrowed(inner));
        }
        serde_json::from_str(&mend_surrogates(raw)).ok().map(Cow::Owned)
    }

    pub(crate) fn optional_integer(&self, name: &str) -> Result<Option<u64>, Refusal> {
        self.raw(name).map(|_| self.integer(name)).transpose()
    }

    pub(crate) fn integer(&self, name: &str) -> Result<u64, Refusal> {
        let number = self.raw(name).and_then(|raw| raw.parse::<f64>().ok());
        let whole = number.filter(|n| n.fract() == 0.0 && (0.0..=MAX_INTEGER as f64).contains(n));
        let wrong = || Reason::BadFormat.because(format!("{name} must be an integer from 0 to 2^53-1"));
        whole.map(|n| n as u64).ok_or_else(wrong)
    }

    pub(crate) fn bytes(&self, name: &str) -> Result<Vec<u8>, Refusal> {
        let missing = || Reason::BadBase64.because(format!("{name} is missing or is not a string"));
        ids::decode(name, &self.string(name).ok_or_else(missing)?)
    }

    pub(crate) fn array<const N: usize>(&self, name: &str) -> Result<[u8; N], Refusal> {
        ids::sized(name, &self.bytes(name)?)
    }

    pub(crate) fn kind(&self) -> Cow<'a, str> {
        self.string("kind").unwrap_or_default()
    }

    pub(crate) fn require_v1(&self) -> Result<(), Refusal> {
        require!(self.integer("v") == Ok(1), BadFormat, "v must be the number 1");
        Ok(())
    }

    /// The object on one line, without the members named in `omit`.
    pub(crate) fn compact_without(&self, omit: &[&str]) -> String {
        let size: usize = self.0.iter().map(|(key, value)| key.len() + value.get().len() + 4).sum();
        let mut text = String::with_capacity(size + 2);
        text.push('{');
        for (key, value) in self.0.iter().filter(|(key, _)| !omit.contains(&&**key)) {
            if text.len() > 1 {
                text.push(',');
            }
            match key {
                Cow::Borrowed(plain) => text.extend(["\"", plain, "\":"]),
                Cow::Owned(escaped) => text.extend([&to_text(escaped), ":"]),
            }
            push_compact(&mut text, value.get());
        }
        text.push('}');
        text
    }
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);
        struct Members;

        impl<'de> Visitor<'de> for Members {
            type Value = Fields<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Fields<'de>, M::Error> {
                let mut members = Vec::with_capacity(16);
                while let Some((Name(name), value)) = map.next_entry()? {
                    if members.len() == MAX_MEMBERS {
                        return Err(serde::de::Error::custom("too many members"));
                    }
                    members.push((name, value));
                }
                Ok(Fields(members))
            }
        }
        deserializer.deserialize_map(Members)
    }
}

/// A `bad-format` refusal. The parser's words may quote the input, so they are cut short and escaped.
pub(crate) fn malformed(what: &str, error: &serde_json::Error) -> Refusal {
    let safe = |c: char| if c.is_ascii_graphic() || c == ' ' { c } else { '?' };
    let cause: String = error.to_string().chars().take(160).map(safe).collect();
    Reason::BadFormat.because(format!("{what} ({cause})"))
}

pub(crate) fn to_text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("this crate's types have string keys and cannot fail to serialise")
}

/// Appends valid JSON without the white space between its tokens.
pub(crate) fn push_compact(out: &mut String, json: &str) {
    if !json.trim_start().starts_with(['{', '[']) {
        return out.push_str(json);
    }
    let (mut quoted, mut escaped) = (false, false);
    for c in json.chars() {
        if quoted || !c.is_ascii_whitespace() {
            out.push(c);
        }
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
    }
}

/// Replaces each unpaired `\uD800`..`\uDFFF` escape with U+FFFD. JavaScript writes one when it cuts an emoji.
pub(crate) fn mend_surrogates(json: &str) -> Cow<'_, str> {
    let unit = |at: usize| u16::from_str_radix(json.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let mut mended = Cow::Borrowed(json);
    let mut from = 0;
    while let Some(at) = json.get(from..).and_then(|rest| rest.find('\\')).map(|found| from + found) {
        from = at + 2;
        match (unit(at), unit(at + 6)) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => from = at + 12,
            (Some(0xD800..=0xDFFF), _) => mended.to_mut().replace_range(at + 2..at + 6, "fffd"),
            _ => {}
        }
    }
    mended
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unpaired_surrogates_are_replaced() {
        let mended = mend_surrogates(r#""\ud83d\ude4f \ud83d \ude4f \\ud83d \ud83d\ud83d\ude4f""#);
        assert_eq!(
            serde_json::from_str::<String>(&mended).unwrap(),
            "🙏 \u{fffd} \u{fffd} \\ud83d \u{fffd}🙏"
        );
    }

    #[test]
    fn compacting_keeps_strings_and_unknown_members() {
        let fields =
            Fields::parse("{ \"a\\n\": [1,\r\n \"x \\\" \\\\\", 2], \"relay\": 1, \"b\": \"y z\" }").unwrap();
        assert_eq!(fields.compact_without(&["relay"]), r#"{"a\n":[1,"x \" \\",2],"b":"y z"}"#);
    }

    #[test]
    fn integers_are_whole_safe_numbers() {
        let read = |raw: &str| Fields::parse(&format!(r#"{{"n":0,"n":{raw}}}"#)).unwrap().integer("n").ok();
        assert_eq!(read("9007199254740991"), Some(MAX_INTEGER));
        assert_eq!(read("1e3"), Some(1000));
        for wrong in ["9007199254740992", "-1", "1.5", "\"1\"", "null", "1e999"] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
