//! Finding Lifeline objects in text that a person pasted or saved.
//!
//! The text may be indented, wrapped or quoted by a mail program, surrounded by words, a JSON
//! array, or chunks in any order. What lies between objects is passed over.

use std::collections::HashSet;

use serde_json::value::RawValue;

use crate::chunk::CHUNK_KIND;
use crate::json::{self, Fields};
use crate::message::{DIRECT_KIND, GROUP_KIND};
use crate::{Message, Reason, Reassembler, Refusal};

/// The messages in `text`, whole or chunked, in the order they are completed and without repeats.
///
/// A damaged line is passed over if the rest still makes whole messages. Unknown kinds are ignored.
/// The result is never empty.
pub fn messages(text: &str) -> Result<Vec<Message>, Refusal> {
    read_messages(text).or_else(|refusal| read_messages(&unwrap_lines(text)).map_err(|_| refusal))
}

/// The JSON objects in `text`, such as cards, a backup or envelopes. The result is never empty.
pub fn objects(text: &str) -> Result<Vec<String>, Refusal> {
    let read = |text: &str| {
        let found =
            Objects::new(text).map(|object| object.map(str::to_owned)).collect::<Result<Vec<_>, _>>()?;
        if found.is_empty() { Err(nothing()) } else { Ok(found) }
    };
    read(text).or_else(|refusal| read(&unwrap_lines(text)).map_err(|_| refusal))
}

fn read_messages(text: &str) -> Result<Vec<Message>, Refusal> {
    let mut chunks = Reassembler::default();
    let (mut messages, mut seen) = (Vec::new(), HashSet::new());
    let (mut damage, mut other_kind) = (None, None);
    for object in Objects::new(text) {
        let read = object.and_then(|object| {
            let fields = Fields::parse(object)?;
            match &*fields.kind() {
                CHUNK_KIND => chunks.push_fields(&fields, 0),
                DIRECT_KIND | GROUP_KIND => Message::parse(object).map(Some),
                _ => {
                    other_kind = Message::parse(object).err();
                    Ok(None)
                }
            }
        });
        match read {
            Ok(Some(message)) if seen.insert(message.as_json().to_owned()) => messages.push(message),
            Ok(_) => {}
            Err(refusal) => drop(damage.get_or_insert(refusal)),
        }
    }
    match (damage, chunks.incomplete()) {
        (Some(damage), Some(missing)) => {
            Err(damage.reason().because(format!("{}; {missing}", damage.detail())))
        }
        (None, Some(missing)) => Err(missing),
        (damage, None) if messages.is_empty() => Err(damage.or(other_kind).unwrap_or_else(nothing)),
        (_, None) => Ok(messages),
    }
}

fn nothing() -> Refusal {
    Reason::BadFormat.because("the text holds no JSON object")
}

/// Undoes what mail and chat programs do: hard wraps, `>` quoting, no-break spaces and curled quotes.
fn unwrap_lines(text: &str) -> String {
    let margin = |c: char| c.is_whitespace() || matches!(c, '>' | '\u{feff}' | '\u{200b}');
    let joined: String =
        text.split(['\n', '\r']).map(|line| line.trim_start_matches(margin).trim_end()).collect();
    joined.replace(['\u{a0}', '\u{3000}'], " ").replace(['“', '”'], "\"")
}

struct Objects<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Objects<'a> {
    fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1 }
    }

    fn advance(&mut self, bytes: usize) {
        let (passed, rest) = self.rest.split_at(bytes);
        self.line += passed.matches('\n').count();
        self.rest = rest;
    }
}

impl<'a> Iterator for Objects<'a> {
    type Item = Result<&'a str, Refusal>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(self.rest.find('{')?);
        match serde_json::Deserializer::from_str(self.rest).into_iter::<&RawValue>().next()? {
            Ok(object) => {
                self.advance(object.get().len());
                Some(Ok(object.get()))
            }
            Err(error) => {
                let refusal = json::malformed(
                    &format!("the JSON that starts on line {} is damaged", self.line),
                    &error,
                );
                // A cut line fails on the line after it, which may itself be sound.
                let lines = self.rest.split_inclusive('\n').take(error.line().saturating_sub(1).max(1));
                self.advance(lines.map(str::len).sum());
                Some(Err(refusal))
            }
        }
    }
}
