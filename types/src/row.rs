//! Rows: values with their columns' names.

use std::{fmt, sync::Arc};

use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::row_de::{RowDeserializer, ValueDeserializer};
use crate::{Result, Value, excerpt, names, row_ser};

/// Column names that the rows of one table or scan share.
pub type Names = Arc<Vec<Arc<str>>>;

/// Named values. In a row that is written, the order is free and a column left out takes its default, or NULL.
#[derive(Clone, Default, PartialEq)]
pub struct Row {
    names: Names,
    values: Vec<Value>,
}

impl Row {
    /// A row with no value yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The fields of a struct or the entries of a map. Each must be a plain value or an `Option` of one.
    pub fn from_serde(source: &impl Serialize) -> Result<Self> {
        row_ser::to_row(source)
    }

    /// Sets a column's value, in place of any that it had.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        match self.names.iter().position(|known| **known == *name) {
            Some(index) => self.values[index] = value.into(),
            None => {
                Arc::make_mut(&mut self.names).push(name.into());
                self.values.push(value.into());
            }
        }
        self
    }

    /// A column's value.
    pub fn value(&self, name: &str) -> Result<&Value> {
        Ok(&self.values[names::find("column", name, self.names())?])
    }

    /// A column's value as a Rust type: `row.get::<i64>("id")`, or `Option<String>` where it may be NULL.
    /// Any value can be read as a `String`.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let read = T::deserialize(ValueDeserializer(self.value(name)?));
        read.map_err(|error| error.0.context(format_args!("column {}", excerpt(name))))
    }

    /// The row as a struct or a map, by name, or as a tuple, by position.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(RowDeserializer::new(&self.names, &self.values)).map_err(|error| error.0)
    }

    /// The columns' names, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.names.iter().map(|name| &**name)
    }

    /// The values, in order.
    pub fn values(&self) -> &[Value] {
        &self.values
    }

    /// Takes the values out.
    pub fn into_values(self) -> Vec<Value> {
        self.values
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.names().zip(&self.values)).finish()
    }
}

/// Keeps a name that comes twice, which a write then refuses.
impl<N: AsRef<str>, V: Into<Value>> FromIterator<(N, V)> for Row {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let (names, values) = pairs.into_iter().map(|(name, value)| (Arc::from(name.as_ref()), value.into())).unzip();
        Self { names: Arc::new(names), values }
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.names, &self.values).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (names, values) = <(Names, Vec<Value>)>::deserialize(deserializer)?;
        let is_whole = names.len() == values.len();
        is_whole.then_some(Self { names, values }).ok_or_else(|| de::Error::custom("a row needs a value for each name"))
    }
}

/// A row from as many values as names.
#[inline]
pub fn from_parts(names: Names, values: Vec<Value>) -> Row {
    debug_assert_eq!(names.len(), values.len());
    Row { names, values }
}

/// The inverse of [`from_parts`].
pub fn into_parts(row: Row) -> (Names, Vec<Value>) {
    (row.names, row.values)
}
