//! Erlang terms in the External Term Format.
//!
//! A [`Term`] keeps its encoded bytes. They are checked once, on arrival, and opened a level at a time on
//! request. A tree of values would take some thirty times the frame's size for a list of `[]`.

mod check;
mod de;
mod json;
mod read;
mod ser;
mod write;

use std::fmt;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use self::read::{Reader, Step, Token};
pub(crate) use self::write::{put_atom, put_tuple_header};

/// Any Erlang value. Cheap to clone; equal when Erlang's `=:=` would say so.
///
/// ```
/// use waypost_peernet::{Term, Value};
///
/// let term = Term::tuple([Term::atom("ok")?, Term::from("héllo"), Term::from(7)]);
/// assert_eq!(term.to_json(), r#"{"$tuple":[{"$atom":"ok"},"héllo",7]}"#);
/// assert_eq!(term.deserialize::<(String, String, u8)>()?, ("ok".into(), "héllo".into(), 7));
/// assert!(matches!(term.value(), Value::Tuple(items) if items.len() == 3));
/// # Ok::<(), waypost_peernet::TermError>(())
/// ```
#[derive(Clone)]
pub struct Term(
    /// Exactly one valid term, without the version byte.
    Bytes,
);

/// The outermost level of a [`Term`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// An atom, including `nil`, `true` and `false`.
    Atom(String),
    /// An integer that fits 128 bits.
    Integer(i128),
    /// A finite float.
    Float(f64),
    /// A binary, which is also how Elixir writes a string.
    Binary(Bytes),
    /// A proper list.
    List(Vec<Term>),
    /// A tuple.
    Tuple(Vec<Term>),
    /// A map's pairs, in the sender's order.
    Map(Vec<(Term, Term)>),
    /// A pid, port, reference, fun, bitstring, improper list or larger integer. It can be compared and sent on.
    Opaque,
}

/// Why bytes or a value are not a term, or a term is not the value asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TermError {
    /// The bytes break the format.
    #[error("malformed term: {0}")]
    Malformed(&'static str),
    /// Nested more than [`Term::MAX_DEPTH`] levels.
    #[error("term is nested more than {} levels deep", Term::MAX_DEPTH)]
    TooDeep,
    /// Inflating or checking it would take more memory than one frame.
    #[error("term needs more than 1 MiB to decode")]
    TooLarge,
    /// A conversion to or from a Rust type or JSON failed.
    #[error("{0}")]
    Conversion(String),
}

impl Term {
    /// The deepest nesting accepted from a peer.
    pub const MAX_DEPTH: usize = 256;

    /// Elixir's `nil`.
    pub const fn nil() -> Self {
        Self(Bytes::from_static(b"\x77\x03nil"))
    }

    /// An atom of at most 255 characters.
    ///
    /// An Elixir node closes the connection on an atom that its own code never names.
    pub fn atom(name: &str) -> Result<Self, TermError> {
        read::check_atom_length(name)?;
        Ok(Self::known_atom(name))
    }

    /// A float. Erlang has no NaN or infinity.
    pub fn float(value: f64) -> Result<Self, TermError> {
        let value = read::finite(value)?;
        Ok(Self::written(|out| write::put_float(out, value)))
    }

    /// A binary.
    pub fn binary(bytes: impl AsRef<[u8]>) -> Self {
        Self::written(|out| write::put_binary(out, bytes.as_ref()))
    }

    /// A tuple.
    pub fn tuple(items: impl IntoIterator<Item = Self>) -> Self {
        let items: Vec<Self> = items.into_iter().collect();
        Self::written(|out| {
            put_tuple_header(out, items.len());
            items.iter().for_each(|item| out.extend_from_slice(&item.0));
        })
    }

    /// A proper list.
    pub fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self::written(|out| {
            let mut list = write::ListWriter::begin(out);
            items.into_iter().for_each(|item| list.element(out).extend_from_slice(&item.0));
            list.end(out);
        })
    }

    /// A map. Fails on a repeated key, which would make the receiver close the connection.
    pub fn map(pairs: impl IntoIterator<Item = (Self, Self)>) -> Result<Self, TermError> {
        let pairs: Vec<_> = pairs.into_iter().collect();
        check::distinct_keys(pairs.iter().map(|(key, _)| key.encoded()))?;
        Ok(Self::written(|out| {
            write::put_map_header(out, pairs.len());
            for (key, value) in &pairs {
                out.extend_from_slice(&key.0);
                out.extend_from_slice(&value.0);
            }
        }))
    }

    /// Reads the output of `term_to_binary`. Bytes after the term are ignored, as Erlang ignores them.
    ///
    /// Allocates at most 1 MiB, whatever the input claims.
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self, TermError> {
        check::decode(bytes.into()).map(Self)
    }

    /// What `term_to_binary` gives on OTP 26 and later, except that maps keep their order.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        write::rewrite(&mut self.reader(), &mut out, write::MapOrder::Kept).expect(VALID);
        out
    }

    /// Converts a Rust value.
    ///
    /// Strings become binaries, `None` and `()` become `nil`, and a struct becomes a map with atom keys. An enum
    /// variant becomes an atom, or a tuple that starts with it; `Result` becomes `{ok, _}` or `{error, _}`.
    pub fn serialize<T: Serialize + ?Sized>(value: &T) -> Result<Self, TermError> {
        value.serialize(ser::Serializer)
    }

    /// Converts to a Rust value: the reverse of [`Term::serialize`]. Names may be atoms or binaries.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, TermError> {
        T::deserialize(&mut de::Deserializer(self.reader()))
    }

    /// Reads JSON as [`Term::to_json`] writes it.
    pub fn from_json(text: &str) -> Result<Self, TermError> {
        json::parse(text)
    }

    /// Writes JSON that loses nothing.
    ///
    /// Text, numbers, lists, `nil`, booleans and maps with text keys are plain JSON, and the key `":name"` is an
    /// atom. The rest is an object with one member: `$atom`, `$tuple`, `$hex` (a binary), `$map` (a list of
    /// pairs) or `$etf` (anything else, as the hex of `term_to_binary`).
    pub fn to_json(&self) -> String {
        let mut out = String::new();
        json::print(self, &mut out);
        out
    }

    /// Opens the outermost level. The parts share this term's bytes.
    pub fn value(&self) -> Value {
        self.open().expect(VALID)
    }

    fn open(&self) -> Result<Value, TermError> {
        let mut reader = self.reader();
        Ok(match reader.token()? {
            Token::Atom(name) => Value::Atom(name.into_owned()),
            Token::Integer(value) => Value::Integer(value),
            Token::Float(value) => Value::Float(value),
            Token::Binary(bytes) => Value::Binary(self.0.slice_ref(bytes)),
            Token::Tuple(arity) => {
                Value::Tuple((0..arity).map(|_| self.part(&mut reader)).collect::<Result<_, _>>()?)
            }
            Token::Map(size) => {
                Value::Map(
                    (0..size)
                        .map(|_| Ok((self.part(&mut reader)?, self.part(&mut reader)?)))
                        .collect::<Result<_, TermError>>()?,
                )
            }
            Token::List(mut list) => {
                let mut items = Vec::new();
                loop {
                    match reader.step(&mut list)? {
                        Step::Element => items.push(self.part(&mut reader)?),
                        Step::End => break Value::List(items),
                        Step::Tail => break Value::Opaque,
                    }
                }
            }
            Token::Big { .. } | Token::Bits { .. } | Token::Opaque { .. } => Value::Opaque,
        })
    }

    fn part(&self, reader: &mut Reader<'_>) -> Result<Self, TermError> {
        match reader.string_byte()? {
            Some(byte) => Ok(Self::from(byte)),
            None => Ok(Self(self.0.slice_ref(reader.skip()?))),
        }
    }

    /// The items of a tuple of exactly `N`. Allocates nothing, so it is safe on any term from a peer.
    pub(crate) fn as_tuple<const N: usize>(&self) -> Option<[Self; N]> {
        let mut reader = self.reader();
        matches!(reader.token(), Ok(Token::Tuple(arity)) if arity == N)
            .then(|| std::array::from_fn(|_| self.part(&mut reader).expect(VALID)))
    }

    pub(crate) fn as_atom(&self) -> Option<std::borrow::Cow<'_, str>> {
        match self.reader().token() {
            Ok(Token::Atom(name)) => Some(name),
            _ => None,
        }
    }

    pub(crate) fn as_binary(&self) -> Option<&[u8]> {
        match self.reader().token() {
            Ok(Token::Binary(bytes)) => Some(bytes),
            _ => None,
        }
    }

    pub(crate) fn as_u64(&self) -> Option<u64> {
        match self.reader().token() {
            Ok(Token::Integer(value)) => value.try_into().ok(),
            _ => None,
        }
    }

    /// Whether a peer with our limits would accept this term inside `depth` others.
    pub(crate) fn fits_at_depth(&self, depth: usize) -> bool {
        check::fits_at_depth(&self.0, depth)
    }

    /// For names written in this crate, which are short enough.
    pub(crate) fn known_atom(name: &str) -> Self {
        Self::written(|out| put_atom(out, name))
    }

    /// `{tag, value}`.
    pub(crate) fn tagged(tag: &str, value: Self) -> Self {
        Self::tuple([Self::known_atom(tag), value])
    }

    pub(crate) fn encoded(&self) -> &[u8] {
        &self.0
    }

    fn reader(&self) -> Reader<'_> {
        Reader::new(&self.0)
    }

    fn written(write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut out = Vec::new();
        write(&mut out);
        Self(out.into())
    }

    fn canonical(&self) -> Self {
        Self::written(|out| write::rewrite(&mut self.reader(), out, write::MapOrder::Sorted).expect(VALID))
    }
}

impl PartialEq for Term {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 || self.canonical().0 == other.canonical().0
    }
}

impl Eq for Term {}

impl fmt::Debug for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_json())
    }
}

impl From<bool> for Term {
    fn from(value: bool) -> Self {
        Self::known_atom(if value { "true" } else { "false" })
    }
}

impl From<&str> for Term {
    fn from(text: &str) -> Self {
        Self::binary(text)
    }
}

impl From<String> for Term {
    fn from(text: String) -> Self {
        Self::binary(text)
    }
}

impl From<u128> for Term {
    fn from(value: u128) -> Self {
        match i128::try_from(value) {
            Ok(value) => value.into(),
            Err(_) => Self::written(|out| write::put_big(out, false, &value.to_le_bytes())),
        }
    }
}

macro_rules! from_integers {
    ($($integer:ty)*) => {$(
        impl From<$integer> for Term {
            fn from(value: $integer) -> Self {
                Self::written(|out| write::put_integer(out, value.into()))
            }
        }
    )*};
}
from_integers!(u8 u16 u32 u64 i8 i16 i32 i64 i128);

/// The first byte of every encoded term.
pub(crate) const VERSION: u8 = 131;
const VALID: &str = "a term is checked when it is made";

mod tag {
    pub(super) const FLOAT: u8 = 70;
    pub(super) const BITS: u8 = 77;
    pub(super) const COMPRESSED: u8 = 80;
    pub(super) const PID: u8 = 88;
    pub(super) const PORT: u8 = 89;
    pub(super) const REFERENCE: u8 = 90;
    pub(super) const BYTE: u8 = 97;
    pub(super) const INTEGER: u8 = 98;
    pub(super) const TEXT_FLOAT: u8 = 99;
    pub(super) const LATIN1_ATOM: u8 = 100;
    pub(super) const SMALL_TUPLE: u8 = 104;
    pub(super) const TUPLE: u8 = 105;
    pub(super) const EMPTY_LIST: u8 = 106;
    pub(super) const STRING: u8 = 107;
    pub(super) const LIST: u8 = 108;
    pub(super) const BINARY: u8 = 109;
    pub(super) const SMALL_BIG: u8 = 110;
    pub(super) const BIG: u8 = 111;
    pub(super) const FUN: u8 = 112;
    pub(super) const EXPORT: u8 = 113;
    pub(super) const SMALL_LATIN1_ATOM: u8 = 115;
    pub(super) const MAP: u8 = 116;
    pub(super) const ATOM: u8 = 118;
    pub(super) const SMALL_ATOM: u8 = 119;
    pub(super) const WIDE_PORT: u8 = 120;
}
