//! Terms to Rust values, straight from the encoded bytes.

use std::borrow::Cow;

use serde::de::{self, DeserializeSeed, Error as _, IntoDeserializer, Visitor};

use super::TermError;
use super::read::{List, Reader, Step, Token, magnitude};

pub(super) struct Deserializer<'a>(pub(super) Reader<'a>);

impl<'a> Deserializer<'a> {
    /// An atom, or a binary that holds text.
    fn peek_name(&self) -> Result<Option<Cow<'a, str>>, TermError> {
        Ok(match self.0.peek()? {
            Token::Atom(name) => Some(name),
            Token::Binary(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
            _ => None,
        })
    }

    fn visit_items<'de, V: Visitor<'de>>(&mut self, left: Left, visitor: V) -> Result<V::Value, TermError> {
        let mut items = Items { terms: self, left };
        let value = visitor.visit_seq(&mut items)?;
        items.finish(value)
    }
}

impl<'de> de::Deserializer<'de> for &mut Deserializer<'_> {
    type Error = TermError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        match self.0.token()? {
            Token::Atom(name) => match &*name {
                "nil" => visitor.visit_unit(),
                "true" | "false" => visitor.visit_bool(name == "true"),
                name => visitor.visit_str(name),
            },
            Token::Integer(value) => match (u64::try_from(value), i64::try_from(value)) {
                (Ok(value), _) => visitor.visit_u64(value),
                (_, Ok(value)) => visitor.visit_i64(value),
                _ => visitor.visit_i128(value),
            },
            Token::Big { negative, digits } => match magnitude(digits) {
                Some(value) if !negative => visitor.visit_u128(value),
                _ => Err(TermError::custom("the integer does not fit 128 bits")),
            },
            Token::Float(value) => visitor.visit_f64(value),
            Token::Binary(bytes) => match str::from_utf8(bytes) {
                Ok(text) => visitor.visit_str(text),
                Err(_) => visitor.visit_bytes(bytes),
            },
            Token::List(list) => self.visit_items(Left::List(list), visitor),
            Token::Tuple(arity) => self.visit_items(Left::Count(arity), visitor),
            Token::Map(size) => {
                let mut pairs = Items { terms: self, left: Left::Count(size) };
                let value = visitor.visit_map(&mut pairs)?;
                pairs.finish(value)
            }
            Token::Bits { .. } | Token::Opaque { .. } => {
                Err(TermError::custom("a pid, port, reference, fun or bitstring has no Rust equivalent"))
            }
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        if !matches!(self.0.peek()?, Token::Atom(name) if name == "nil") {
            return visitor.visit_some(self);
        }
        self.0.skip()?;
        visitor.visit_none()
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        let Token::Binary(bytes) = self.0.peek()? else { return self.deserialize_any(visitor) };
        self.0.skip()?;
        visitor.visit_bytes(bytes)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        self.deserialize_bytes(visitor)
    }

    /// A binary is also a sequence of bytes, so that it can fill a `Vec<u8>`.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        let Token::Binary(bytes) = self.0.peek()? else { return self.deserialize_any(visitor) };
        self.0.skip()?;
        de::value::SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, TermError> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        let Some(name) = self.peek_name()? else { return self.deserialize_any(visitor) };
        self.0.skip()?;
        visitor.visit_str(&name)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, TermError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V>(self, name: &str, _: &[&str], visitor: V) -> Result<V::Value, TermError>
    where
        V: Visitor<'de>,
    {
        let mut fields = 0;
        if let Token::Tuple(arity @ 1..) = self.0.peek()? {
            self.0.token()?;
            fields = arity - 1;
        }
        let tag = self.peek_name()?.ok_or_else(|| TermError::custom(format!("expected a tag of {name}")))?;
        self.0.skip()?;
        let tag = match (name, &*tag) {
            ("Result", "ok") => "Ok",
            ("Result", "error") => "Err",
            (_, tag) => tag,
        };
        visitor.visit_enum(Variant { terms: self, tag, fields })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TermError> {
        self.0.skip()?;
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string unit unit_struct tuple_struct map struct
    }
}

struct Items<'r, 'a> {
    terms: &'r mut Deserializer<'a>,
    left: Left,
}

enum Left {
    Count(usize),
    List(List),
}

impl Items<'_, '_> {
    fn advance(&mut self) -> Result<bool, TermError> {
        match &mut self.left {
            Left::Count(0) => Ok(false),
            Left::Count(count) => {
                *count -= 1;
                Ok(true)
            }
            Left::List(list) => match self.terms.0.step(list)? {
                Step::Element => Ok(true),
                Step::End => Ok(false),
                Step::Tail => Err(TermError::custom("an improper list has no Rust equivalent")),
            },
        }
    }

    fn finish<T>(mut self, value: T) -> Result<T, TermError> {
        if self.advance()? { Err(TermError::custom("more elements than expected")) } else { Ok(value) }
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, '_> {
    type Error = TermError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, TermError> {
        self.advance()?.then(|| seed.deserialize(&mut *self.terms)).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, '_> {
    type Error = TermError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, TermError> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, TermError> {
        seed.deserialize(&mut *self.terms)
    }
}

struct Variant<'r, 'a> {
    terms: &'r mut Deserializer<'a>,
    tag: &'r str,
    /// Tuple elements after the tag.
    fields: usize,
}

impl Variant<'_, '_> {
    fn expect_fields(&self, wanted: usize) -> Result<(), TermError> {
        match self.fields {
            found if found == wanted => Ok(()),
            found => Err(TermError::custom(format!("expected {wanted} values after the tag, found {found}"))),
        }
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, '_> {
    type Error = TermError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), TermError> {
        Ok((seed.deserialize(IntoDeserializer::<TermError>::into_deserializer(self.tag))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, '_> {
    type Error = TermError;

    fn unit_variant(self) -> Result<(), TermError> {
        self.expect_fields(0)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, TermError> {
        self.expect_fields(1)?;
        seed.deserialize(self.terms)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, TermError> {
        self.terms.visit_items(Left::Count(self.fields), visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value, TermError> {
        self.expect_fields(1)?;
        de::Deserializer::deserialize_any(self.terms, visitor)
    }
}

impl de::Error for TermError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self::Conversion(message.to_string())
    }
}
