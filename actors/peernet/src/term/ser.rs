//! Rust values to terms.

use serde::ser::{self, Serialize};

use super::{Term, TermError};

pub(super) struct Serializer;

/// The parts of a list, tuple or map so far. A map's keys and values alternate.
pub(super) struct Parts {
    items: Vec<Term>,
    /// The tag of the struct variant being written.
    variant: Option<Term>,
}

type Written = Result<Term, TermError>;
type Begun = Result<Parts, TermError>;

macro_rules! scalars {
    ($($method:ident($scalar:ty))*) => {$(
        fn $method(self, value: $scalar) -> Written {
            Ok(value.into())
        }
    )*};
}

impl ser::Serializer for Serializer {
    type Ok = Term;
    type Error = TermError;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

    scalars! {
        serialize_bool(bool) serialize_str(&str)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
    }

    fn serialize_f32(self, value: f32) -> Written {
        Term::float(value.into())
    }

    fn serialize_f64(self, value: f64) -> Written {
        Term::float(value)
    }

    fn serialize_char(self, value: char) -> Written {
        Ok(value.to_string().into())
    }

    fn serialize_bytes(self, value: &[u8]) -> Written {
        Ok(Term::binary(value))
    }

    fn serialize_none(self) -> Written {
        Ok(Term::nil())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Written {
        Ok(Term::nil())
    }

    fn serialize_unit_struct(self, _: &str) -> Written {
        Ok(Term::nil())
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Written {
        Term::atom(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Written {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(self, name: &str, _: u32, variant: &str, value: &T) -> Written
    where
        T: Serialize + ?Sized,
    {
        let tag = match (name, variant) {
            ("Result", "Ok") => "ok",
            ("Result", "Err") => "error",
            _ => variant,
        };
        Ok(Term::tuple([Term::atom(tag)?, value.serialize(self)?]))
    }

    fn serialize_seq(self, _: Option<usize>) -> Begun {
        Ok(Parts::EMPTY)
    }

    fn serialize_tuple(self, _: usize) -> Begun {
        Ok(Parts::EMPTY)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Begun {
        Ok(Parts::EMPTY)
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, variant: &str, _: usize) -> Begun {
        Ok(Parts { items: vec![Term::atom(variant)?], variant: None })
    }

    fn serialize_map(self, _: Option<usize>) -> Begun {
        Ok(Parts::EMPTY)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Begun {
        Ok(Parts::EMPTY)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, variant: &str, _: usize) -> Begun {
        Ok(Parts { items: Vec::new(), variant: Some(Term::atom(variant)?) })
    }
}

impl Parts {
    const EMPTY: Self = Self { items: Vec::new(), variant: None };

    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), TermError> {
        self.items.push(value.serialize(Serializer)?);
        Ok(())
    }

    fn into_map(self) -> Written {
        let mut items = self.items.into_iter();
        let map = Term::map(std::iter::from_fn(|| items.next().zip(items.next())))?;
        Ok(match self.variant {
            Some(tag) => Term::tuple([tag, map]),
            None => map,
        })
    }
}

macro_rules! sequences {
    ($($kind:ident::$method:ident => $build:ident,)*) => {$(
        impl ser::$kind for Parts {
            type Ok = Term;
            type Error = TermError;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), TermError> {
                self.push(value)
            }

            fn end(self) -> Written {
                Ok(Term::$build(self.items))
            }
        }
    )*};
}
sequences! {
    SerializeSeq::serialize_element => list,
    SerializeTuple::serialize_element => tuple,
    SerializeTupleStruct::serialize_field => tuple,
    SerializeTupleVariant::serialize_field => tuple,
}

macro_rules! structs {
    ($($kind:ident)*) => {$(
        impl ser::$kind for Parts {
            type Ok = Term;
            type Error = TermError;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Result<(), TermError> {
                self.items.push(Term::atom(name)?);
                self.push(value)
            }

            fn end(self) -> Written {
                self.into_map()
            }
        }
    )*};
}
structs!(SerializeStruct SerializeStructVariant);

impl ser::SerializeMap for Parts {
    type Ok = Term;
    type Error = TermError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), TermError> {
        self.push(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), TermError> {
        self.push(value)
    }

    fn end(self) -> Written {
        self.into_map()
    }
}

impl ser::Error for TermError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self::Conversion(message.to_string())
    }
}
