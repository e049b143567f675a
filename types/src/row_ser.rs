//! Serde types into rows.

use serde::ser::{self, Impossible, Serialize};

use crate::row_de::SerdeError;
use crate::{Decimal, Result, Row, Value, err, excerpt};

pub(crate) fn to_row(source: &impl Serialize) -> Result<Row> {
    match source.serialize(Serializer).map_err(|error| error.0)? {
        Serialized::Row(fields) => Ok(fields.into_iter().collect()),
        Serialized::Value(_) => Err(err!(InvalidInput, "a row is made from a struct or a map, not from one value")),
    }
}

impl Serialize for Decimal {
    fn serialize<S: ser::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl ser::Error for SerdeError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        serde::de::Error::custom(message)
    }
}

enum Serialized {
    Value(Value),
    Row(Vec<(String, Value)>),
}

type Outcome<T = Serialized> = Result<T, SerdeError>;

fn nested<T>() -> Outcome<T> {
    Err(ser::Error::custom("a column holds one plain value, not a list, a map or a struct"))
}

fn plain(source: &(impl Serialize + ?Sized)) -> Outcome<Value> {
    match source.serialize(Serializer)? {
        Serialized::Value(value) => Ok(value),
        Serialized::Row(_) => nested(),
    }
}

struct Serializer;

macro_rules! values {
    ($($method:ident($ty:ty) => $convert:expr;)*) => {$(
        fn $method(self, value: $ty) -> Outcome {
            Ok(Serialized::Value($convert(value).into()))
        }
    )*};
}

impl ser::Serializer for Serializer {
    type Ok = Serialized;
    type Error = SerdeError;
    type SerializeSeq = ByteList;
    type SerializeTuple = ByteList;
    type SerializeTupleStruct = Impossible<Serialized, SerdeError>;
    type SerializeTupleVariant = Impossible<Serialized, SerdeError>;
    type SerializeMap = Fields;
    type SerializeStruct = Fields;
    type SerializeStructVariant = Impossible<Serialized, SerdeError>;

    values! {
        serialize_bool(bool) => Value::from;
        serialize_i8(i8) => i16::from;
        serialize_i16(i16) => Value::from;
        serialize_i32(i32) => Value::from;
        serialize_i64(i64) => Value::from;
        serialize_u8(u8) => i16::from;
        serialize_u16(u16) => Value::from;
        serialize_u32(u32) => Value::from;
        serialize_u64(u64) => Value::from;
        serialize_f32(f32) => Value::from;
        serialize_f64(f64) => Value::from;
        serialize_char(char) => String::from;
        serialize_str(&str) => Value::from;
        serialize_bytes(&[u8]) => Value::from;
    }

    fn serialize_i128(self, value: i128) -> Outcome {
        Ok(Serialized::Value(Decimal::new(value, 0).map_err(SerdeError)?.into()))
    }

    fn serialize_none(self) -> Outcome {
        Ok(Serialized::Value(Value::Null))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Outcome {
        self.serialize_none()
    }

    fn serialize_unit_struct(self, _: &str) -> Outcome {
        self.serialize_none()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Outcome {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Outcome {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: &str, _: u32, _: &str, _: &T) -> Outcome {
        nested()
    }

    fn serialize_seq(self, _: Option<usize>) -> Outcome<ByteList> {
        Ok(ByteList(Vec::new()))
    }

    fn serialize_tuple(self, _: usize) -> Outcome<ByteList> {
        self.serialize_seq(None)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Outcome<Self::SerializeTupleStruct> {
        nested()
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, _: &str, _: usize) -> Outcome<Self::SerializeTupleVariant> {
        nested()
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<Fields> {
        Ok(Fields::default())
    }

    fn serialize_struct(self, _: &str, _: usize) -> Outcome<Fields> {
        self.serialize_map(None)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, _: &str, _: usize) -> Outcome<Self::SerializeStructVariant> {
        nested()
    }
}

/// Serde presents `Vec<u8>` and `[u8; N]` as lists.
struct ByteList(Vec<u8>);

impl ser::SerializeSeq for ByteList {
    type Ok = Serialized;
    type Error = SerdeError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, element: &T) -> Outcome<()> {
        let Value::SmallInt(byte @ 0..=255) = plain(element)? else { return nested() };
        self.0.push(byte as u8);
        Ok(())
    }

    fn end(self) -> Outcome {
        Ok(Serialized::Value(Value::Binary(self.0)))
    }
}

impl ser::SerializeTuple for ByteList {
    type Ok = Serialized;
    type Error = SerdeError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, element: &T) -> Outcome<()> {
        ser::SerializeSeq::serialize_element(self, element)
    }

    fn end(self) -> Outcome {
        ser::SerializeSeq::end(self)
    }
}

#[derive(Default)]
struct Fields {
    done: Vec<(String, Value)>,
    name: String,
}

impl ser::SerializeMap for Fields {
    type Ok = Serialized;
    type Error = SerdeError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome<()> {
        self.name = plain(key)?.to_string();
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome<()> {
        let name = std::mem::take(&mut self.name);
        let value =
            plain(value).map_err(|error| SerdeError(error.0.context(format_args!("field {}", excerpt(&name)))))?;
        self.done.push((name, value));
        Ok(())
    }

    fn end(self) -> Outcome {
        Ok(Serialized::Row(self.done))
    }
}

impl ser::SerializeStruct for Fields {
    type Ok = Serialized;
    type Error = SerdeError;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Outcome<()> {
        ser::SerializeMap::serialize_entry(self, name, value)
    }

    fn end(self) -> Outcome {
        ser::SerializeMap::end(self)
    }
}
