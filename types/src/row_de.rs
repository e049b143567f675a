//! Rows into serde types.

use std::{fmt, sync::Arc};

use serde::de::{self, DeserializeSeed, IntoDeserializer, Visitor, value::SeqDeserializer};
use serde::{Deserializer, forward_to_deserialize_any};

use crate::coerce::{convert, is_number};
use crate::{Error, Type, Value, err, excerpt};

/// Keeps serde's error traits off the public [`Error`].
#[derive(Debug)]
pub(crate) struct SerdeError(pub Error);

impl fmt::Display for SerdeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for SerdeError {}

impl de::Error for SerdeError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(err!(InvalidInput, "{message}"))
    }
}

pub(crate) struct RowDeserializer<'a> {
    names: &'a [Arc<str>],
    values: &'a [Value],
    next: usize,
}

impl<'a> RowDeserializer<'a> {
    pub fn new(names: &'a [Arc<str>], values: &'a [Value]) -> Self {
        Self { names, values, next: 0 }
    }
}

impl<'de> de::SeqAccess<'de> for RowDeserializer<'_> {
    type Error = SerdeError;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, SerdeError> {
        let Some((name, value)) = self.names.get(self.next).zip(self.values.get(self.next)) else { return Ok(None) };
        self.next += 1;
        let read = seed.deserialize(ValueDeserializer(value));
        read.map(Some).map_err(|error| SerdeError(error.0.context(format_args!("column {}", excerpt(name)))))
    }
}

impl<'de> de::MapAccess<'de> for RowDeserializer<'_> {
    type Error = SerdeError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, SerdeError> {
        self.names.get(self.next).map(|name| seed.deserialize(name.into_deserializer())).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, SerdeError> {
        de::SeqAccess::next_element_seed(self, seed)?.ok_or_else(|| de::Error::custom("the row has no more columns"))
    }
}

impl<'de> Deserializer<'de> for RowDeserializer<'_> {
    type Error = SerdeError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
        visitor.visit_map(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
        visitor.visit_seq(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, SerdeError> {
        if length != self.values.len() {
            return Err(SerdeError(err!(InvalidInput, "{} columns do not fit a tuple of {length}", self.values.len())));
        }
        visitor.visit_seq(self)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, SerdeError> {
        self.deserialize_tuple(length, visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct map struct enum identifier ignored_any
    }
}

pub(crate) struct ValueDeserializer<'a>(pub &'a Value);

/// Lets a decimal be read as a Rust number. Left to itself it is text, which keeps every digit.
macro_rules! numbers {
    ($ty:expr => $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
            self.number($ty, visitor)
        }
    )*};
}

impl ValueDeserializer<'_> {
    fn number<'de, V: Visitor<'de>>(self, ty: Type, visitor: V) -> Result<V::Value, SerdeError> {
        debug_assert!(is_number(ty));
        let Value::Decimal(_) = self.0 else { return self.deserialize_any(visitor) };
        match convert(self.0, ty) {
            Some(Value::Double(value)) => visitor.visit_f64(value),
            Some(Value::Decimal(whole)) => match (i64::try_from(whole.units), u64::try_from(whole.units)) {
                (Ok(value), _) => visitor.visit_i64(value),
                (_, Ok(value)) => visitor.visit_u64(value),
                _ => visitor.visit_i128(whole.units),
            },
            _ => self.deserialize_any(visitor),
        }
    }
}

impl<'de> Deserializer<'de> for ValueDeserializer<'_> {
    type Error = SerdeError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
        match self.0 {
            Value::Null => visitor.visit_none::<SerdeError>().map_err(|_| de::Error::custom("NULL needs an Option")),
            Value::Boolean(value) => visitor.visit_bool(*value),
            Value::SmallInt(value) => visitor.visit_i16(*value),
            Value::Integer(value) => visitor.visit_i32(*value),
            Value::BigInt(value) => visitor.visit_i64(*value),
            Value::Real(value) => visitor.visit_f32(*value),
            Value::Double(value) => visitor.visit_f64(*value),
            Value::Text(text) => visitor.visit_str(text),
            Value::Binary(bytes) => visitor.visit_bytes(bytes),
            other => visitor.visit_string(other.to_string()),
        }
    }

    numbers!(Type::Double => deserialize_f32 deserialize_f64);
    numbers!(Type::Decimal { precision: 38, scale: 0 } =>
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128);

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
        if self.0.is_null() { self.deserialize_any(visitor) } else { visitor.visit_string(self.0.to_string()) }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, SerdeError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, SerdeError> {
        match self.0 {
            Value::Binary(bytes) => SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, SerdeError> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, SerdeError> {
        match self.0 {
            Value::Text(text) => visitor.visit_enum(text.as_str().into_deserializer()),
            _ => self.deserialize_any(visitor),
        }
    }

    forward_to_deserialize_any! {
        bool char str bytes byte_buf unit unit_struct tuple_struct map struct identifier ignored_any
    }
}

impl<'de> de::Deserialize<'de> for crate::Decimal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}
