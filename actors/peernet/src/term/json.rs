//! The lossless mapping between terms and JSON that the command line uses.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;
use waypost_runtime::text::steers;

use super::{Term, TermError, TermError::Conversion, Value};

pub(super) fn parse(text: &str) -> Result<Term, TermError> {
    convert(read(text)?, 0)
}

/// Works on raw text, because a JSON number type would round integers beyond 64 bits.
fn convert(json: &RawValue, depth: usize) -> Result<Term, TermError> {
    if depth > Term::MAX_DEPTH {
        return Err(TermError::TooDeep);
    }
    let text = json.get();
    match text.as_bytes().first() {
        Some(b'n') => Ok(Term::nil()),
        Some(b't' | b'f') => read::<bool>(text).map(Term::from),
        Some(b'"') => read::<String>(text).map(Term::from),
        Some(b'[') => items(text, depth).map(Term::list),
        Some(b'{') => object(read(text)?, depth),
        _ if text.contains(['.', 'e', 'E']) => Term::float(text.parse().unwrap_or(f64::NAN)),
        _ => text.parse::<i128>().map(Term::from).map_err(|_| {
            Conversion("an integer beyond 128 bits must be written as {\"$etf\": \"HEX\"}".into())
        }),
    }
}

fn object(members: BTreeMap<String, &RawValue>, depth: usize) -> Result<Term, TermError> {
    let only = members.first_key_value().filter(|_| members.len() == 1);
    let pairs: Result<Vec<_>, TermError> = match only.map(|(key, value)| (key.as_str(), value.get())) {
        Some(("$atom", name)) => return Term::atom(&read::<String>(name)?),
        Some(("$tuple", list)) => return items(list, depth).map(Term::tuple),
        Some(("$hex", digits)) => return unhex(digits).map(Term::binary),
        Some(("$etf", digits)) => return Term::from_bytes(unhex(digits)?),
        Some(("$map", pairs)) => read::<Vec<(&RawValue, &RawValue)>>(pairs)?
            .into_iter()
            .map(|(key, value)| Ok((convert(key, depth + 1)?, convert(value, depth + 1)?)))
            .collect(),
        _ => members
            .iter()
            .map(|(key, value)| {
                let key = key.strip_prefix(':').map_or_else(|| Ok(Term::binary(key)), Term::atom)?;
                Ok((key, convert(value, depth + 1)?))
            })
            .collect(),
    };
    Term::map(pairs?)
}

fn items(text: &str, depth: usize) -> Result<Vec<Term>, TermError> {
    read::<Vec<&RawValue>>(text)?.into_iter().map(|item| convert(item, depth + 1)).collect()
}

fn unhex(text: &str) -> Result<Vec<u8>, TermError> {
    hex::decode(read::<String>(text)?).map_err(|error| Conversion(format!("bad hex: {error}")))
}

fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, TermError> {
    serde_json::from_str(text).map_err(|error| Conversion(format!("bad JSON: {error}")))
}

pub(super) fn print(term: &Term, out: &mut String) {
    match term.value() {
        Value::Atom(name) => match name.as_str() {
            "nil" => out.push_str("null"),
            "true" | "false" => out.push_str(&name),
            _ => tagged("$atom", out, |out| quote(&name, out)),
        },
        Value::Integer(value) => out.push_str(&value.to_string()),
        // `Debug` always writes a point or an exponent, which keeps 1.0 apart from 1.
        Value::Float(value) => out.push_str(&format!("{value:?}")),
        Value::Binary(bytes) => match str::from_utf8(&bytes) {
            Ok(text) => quote(text, out),
            Err(_) => tagged("$hex", out, |out| quote(&hex::encode(&bytes), out)),
        },
        Value::List(items) => joined(['[', ']'], &items, out, print),
        Value::Tuple(items) => tagged("$tuple", out, |out| joined(['[', ']'], &items, out, print)),
        Value::Map(pairs) => {
            match pairs.iter().map(|(key, _)| member_name(key)).collect::<Option<Vec<_>>>() {
                Some(names) => {
                    joined(['{', '}'], names.iter().zip(&pairs), out, |(name, (_, value)), out| {
                        quote(name, out);
                        out.push(':');
                        print(value, out);
                    })
                }
                None => tagged("$map", out, |out| {
                    joined(['[', ']'], &pairs, out, |(key, value), out| {
                        joined(['[', ']'], [key, value], out, print)
                    });
                }),
            }
        }
        Value::Opaque => tagged("$etf", out, |out| quote(&hex::encode(term.to_bytes()), out)),
    }
}

/// The key as a member's name, unless that would read back as something else.
fn member_name(key: &Term) -> Option<String> {
    if let Some(name) = key.as_atom() {
        return Some(format!(":{name}"));
    }
    let text = str::from_utf8(key.as_binary()?).ok()?;
    let reserved = text.starts_with(':') || matches!(text, "$atom" | "$tuple" | "$hex" | "$etf" | "$map");
    (!reserved).then(|| text.to_owned())
}

fn tagged(tag: &str, out: &mut String, value: impl FnOnce(&mut String)) {
    out.extend(["{\"", tag, "\":"]);
    value(out);
    out.push('}');
}

fn joined<T>(
    [open, close]: [char; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut String,
    print: impl Fn(T, &mut String),
) {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        print(item, out);
    }
    out.push(close);
}

/// Escapes more than JSON requires: the controls and direction overrides that a terminal would obey.
fn quote(text: &str, out: &mut String) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\n' => out.push_str("\\n"),
            '\t' => out.push_str("\\t"),
            _ if steers(c) => out.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => out.push(c),
        }
    }
    out.push('"');
}
