//! A pull parser that hides the format's several spellings of one value.

use std::borrow::Cow;

use super::{TermError, TermError::Malformed, tag};

pub(super) struct Reader<'a> {
    rest: &'a [u8],
    /// The next token is an element of a `STRING_EXT`, which has no tag.
    in_string: bool,
}

/// A whole scalar, or the header of a container whose items follow.
pub(super) enum Token<'a> {
    Atom(Cow<'a, str>),
    Integer(i128),
    /// Beyond `i128`. The digits are little-endian, without padding.
    Big {
        negative: bool,
        digits: &'a [u8],
    },
    Float(f64),
    Binary(&'a [u8]),
    /// Whole bytes, then the top `bits` of `last`.
    Bits {
        whole: &'a [u8],
        last: u8,
        bits: u8,
    },
    List(List),
    Tuple(usize),
    Map(usize),
    /// A pid, port, reference or fun: the bytes before and after its atoms.
    Opaque {
        head: &'a [u8],
        atoms: [Option<Cow<'a, str>>; 2],
        body: &'a [u8],
    },
}

/// A position in a list, advanced by [`Reader::step`].
pub(super) struct List {
    left: usize,
    has_tail: bool,
}

pub(super) enum Step {
    /// Read one term, then step again.
    Element,
    End,
    /// The list is improper. Read one term, which ends it.
    Tail,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, in_string: false }
    }

    pub(super) fn remaining(&self) -> usize {
        self.rest.len()
    }

    /// The next token, left unread.
    pub(super) fn peek(&self) -> Result<Token<'a>, TermError> {
        Self { rest: self.rest, in_string: self.in_string }.token()
    }

    pub(super) fn token(&mut self) -> Result<Token<'a>, TermError> {
        if let Some(byte) = self.string_byte()? {
            return Ok(Token::Integer(byte.into()));
        }
        self.skip_empty_segments();
        let start = self.rest;
        let tag = self.byte()?;
        Ok(match tag {
            tag::BYTE => Token::Integer(self.byte()?.into()),
            tag::INTEGER => Token::Integer(i32::from_be_bytes(self.array()?).into()),
            tag::SMALL_BIG => self.big::<1>()?,
            tag::BIG => self.big::<4>()?,
            tag::FLOAT => Token::Float(finite(f64::from_be_bytes(self.array()?))?),
            tag::TEXT_FLOAT => Token::Float(text_float(self.take(31)?)?),
            tag::BINARY => Token::Binary(self.sized::<4>()?),
            tag::BITS => self.bits()?,
            tag::EMPTY_LIST => Token::List(List { left: 0, has_tail: false }),
            tag::STRING => Token::List(List { left: self.count::<2>()?, has_tail: false }),
            tag::LIST => Token::List(List { left: self.count::<4>()?, has_tail: true }),
            tag::SMALL_TUPLE => Token::Tuple(self.count::<1>()?),
            tag::TUPLE => Token::Tuple(self.count::<4>()?),
            tag::MAP => Token::Map(self.count::<4>()?),
            tag::PID | tag::WIDE_PORT => self.identifier(&start[..1], 12)?,
            tag::PORT => self.identifier(&start[..1], 8)?,
            tag::REFERENCE => {
                let words = self.count::<2>()?;
                self.identifier(&start[..3], 4 + 4 * words)?
            }
            tag::EXPORT => {
                let atoms = [Some(self.atom()?), Some(self.atom()?)];
                let arity @ [tag::BYTE, _] = self.take(2)? else { return Err(Malformed("bad arity")) };
                Token::Opaque { head: &start[..1], atoms, body: arity }
            }
            tag::FUN => {
                // The size counts its own four bytes.
                let size = usize::try_from(u32::from_be_bytes(self.array()?)).map_err(|_| TRUNCATED)?;
                let body = self.take(size.checked_sub(4).ok_or(TRUNCATED)?)?;
                Token::Opaque { head: &start[..5], atoms: [None, None], body }
            }
            _ => Token::Atom(self.atom_after(tag)?),
        })
    }

    /// Moves to the next element, following a tail that is itself a list.
    pub(super) fn step(&mut self, list: &mut List) -> Result<Step, TermError> {
        while list.left == 0 {
            if !list.has_tail {
                return Ok(Step::End);
            }
            self.skip_empty_segments();
            if !matches!(self.rest.first(), Some(&(tag::EMPTY_LIST | tag::STRING | tag::LIST))) {
                return Ok(Step::Tail);
            }
            if let Token::List(next) = self.token()? {
                *list = next;
            }
        }
        list.left -= 1;
        self.in_string = !list.has_tail;
        Ok(Step::Element)
    }

    /// Reads the next term if it is an untagged element of a string.
    pub(super) fn string_byte(&mut self) -> Result<Option<u8>, TermError> {
        std::mem::take(&mut self.in_string).then(|| self.byte()).transpose()
    }

    /// Passes over one term, without recursion, and returns its bytes.
    pub(super) fn skip(&mut self) -> Result<&'a [u8], TermError> {
        let start = self.rest;
        let mut terms = 1;
        while terms > 0 {
            terms -= 1;
            match self.token()? {
                Token::Tuple(arity) => terms += arity,
                Token::Map(size) => terms += 2 * size,
                Token::List(List { left, has_tail: true }) => terms += left + 1,
                Token::List(List { left, has_tail: false }) => drop(self.take(left)?),
                _ => {}
            }
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    /// A list of no elements is just its tail.
    fn skip_empty_segments(&mut self) {
        while let [tag::LIST, 0, 0, 0, 0, rest @ ..] = self.rest {
            self.rest = rest;
        }
    }

    fn identifier(&mut self, head: &'a [u8], length: usize) -> Result<Token<'a>, TermError> {
        Ok(Token::Opaque { head, atoms: [Some(self.atom()?), None], body: self.take(length)? })
    }

    fn atom(&mut self) -> Result<Cow<'a, str>, TermError> {
        let tag = self.byte()?;
        self.atom_after(tag)
    }

    fn atom_after(&mut self, tag: u8) -> Result<Cow<'a, str>, TermError> {
        let bytes = match tag {
            tag::SMALL_ATOM | tag::SMALL_LATIN1_ATOM => self.sized::<1>()?,
            tag::ATOM | tag::LATIN1_ATOM => self.sized::<2>()?,
            _ => return Err(Malformed("unknown tag")),
        };
        let name = if matches!(tag, tag::ATOM | tag::SMALL_ATOM) || bytes.is_ascii() {
            Cow::Borrowed(str::from_utf8(bytes).map_err(|_| Malformed("atom is not UTF-8"))?)
        } else {
            Cow::Owned(bytes.iter().take(MAX_ATOM_CHARS + 1).copied().map(char::from).collect())
        };
        check_atom_length(&name)?;
        Ok(name)
    }

    fn big<const WIDTH: usize>(&mut self) -> Result<Token<'a>, TermError> {
        let length = self.count::<WIDTH>()?;
        let negative = self.byte()? != 0;
        let digits = without_padding(self.take(length)?);
        let small = magnitude(digits).and_then(|magnitude| match negative {
            true => 0i128.checked_sub_unsigned(magnitude),
            false => magnitude.try_into().ok(),
        });
        Ok(small.map_or(Token::Big { negative, digits }, Token::Integer))
    }

    fn bits(&mut self) -> Result<Token<'a>, TermError> {
        let length = self.count::<4>()?;
        match (self.byte()?, self.take(length)?) {
            (0, bytes @ []) | (8, bytes @ [_, ..]) => Ok(Token::Binary(bytes)),
            (bits @ 1..8, [whole @ .., last]) => {
                Ok(Token::Bits { whole, last: last & !(0xff >> bits), bits })
            }
            _ => Err(Malformed("bad bit count")),
        }
    }

    /// A count of things that take a byte or more each, so it cannot exceed the bytes left.
    fn count<const WIDTH: usize>(&mut self) -> Result<usize, TermError> {
        let count = self.array::<WIDTH>()?.into_iter().fold(0, |count, byte| count << 8 | usize::from(byte));
        if count > self.rest.len() { Err(TRUNCATED) } else { Ok(count) }
    }

    fn sized<const WIDTH: usize>(&mut self) -> Result<&'a [u8], TermError> {
        let length = self.count::<WIDTH>()?;
        self.take(length)
    }

    fn byte(&mut self) -> Result<u8, TermError> {
        self.array().map(|[byte]| byte)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], TermError> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(TRUNCATED)?;
        self.rest = rest;
        Ok(*bytes)
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], TermError> {
        self.rest.split_off(..length).ok_or(TRUNCATED)
    }
}

pub(super) fn check_atom_length(name: &str) -> Result<(), TermError> {
    match name.len() > MAX_ATOM_CHARS && name.chars().count() > MAX_ATOM_CHARS {
        true => Err(Malformed("atom is longer than 255 characters")),
        false => Ok(()),
    }
}

pub(super) fn finite(value: f64) -> Result<f64, TermError> {
    if value.is_finite() { Ok(value) } else { Err(Malformed("float is not finite")) }
}

pub(super) fn without_padding(digits: &[u8]) -> &[u8] {
    &digits[..digits.iter().rposition(|&digit| digit != 0).map_or(0, |last| last + 1)]
}

pub(super) fn magnitude(digits: &[u8]) -> Option<u128> {
    let mut bytes = [0; 16];
    bytes.get_mut(..digits.len())?.copy_from_slice(digits);
    Some(u128::from_le_bytes(bytes))
}

fn text_float(field: &[u8]) -> Result<f64, TermError> {
    let text = field.split(|&byte| byte == 0).next().and_then(|text| str::from_utf8(text).ok());
    finite(text.and_then(|text| text.parse().ok()).ok_or(Malformed("bad float"))?)
}

const MAX_ATOM_CHARS: usize = 255;
const TRUNCATED: TermError = Malformed("it ends too soon");
