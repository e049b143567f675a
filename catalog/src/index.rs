//! The definition of an index.

use es2_types::cell::Cell;
use es2_types::coerce::{is_number, shown};
use es2_types::tuple::Decoder;
use es2_types::{Error, Index, IndexKind, Result, Type, err, excerpt, key, limits, names};
use serde::{Deserialize, Serialize};

use crate::TableDef;

/// An index's identity. It gets a new one when its files have to be built anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IndexId(pub u64);

/// An index, resolved.
#[derive(Debug)]
pub struct IndexDef {
    /// Its identity.
    pub id: IndexId,
    /// Its name within its table.
    pub name: String,
    /// How it is organized.
    pub kind: IndexKind,
    /// The stored columns that it is searched by, in order.
    pub columns: Vec<usize>,
    /// Their types.
    pub types: Vec<Type>,
    /// The stored columns that it has a copy of, ascending. Unless there are none, they include the key.
    pub covered: Vec<usize>,
    /// Whether no two rows may agree in `columns`.
    pub is_unique: bool,
}

impl TableDef {
    /// Checks an index and adds it.
    pub(crate) fn add_index(&mut self, id: IndexId, given: &Index) -> Result<()> {
        let find = |name: &String| names::find("column", name, self.names.iter().map(|name| &**name));
        let resolve = |names: &[String]| names.iter().map(find).collect::<Result<Vec<_>>>();
        let (kind, columns, included) = (given.kind(), resolve(given.columns())?, resolve(given.included())?);
        self.check_index(given, &columns)?;
        let included: Vec<_> =
            (0..included.len()).filter(|&at| !included[..at].contains(&included[at])).map(|at| included[at]).collect();
        let named = |columns: &[usize]| columns.iter().map(|&column| &*self.names[column]).collect::<Vec<_>>();
        let name =
            given.name().map_or_else(|| format!("{}_{}_{kind}", self.name, named(&columns).join("_")), Into::into);
        names::validate("index", &name)?;
        if self.indexes.iter().any(|index| index.name == name) {
            return Err(err!(
                Constraint as TableExists,
                "the index {} exists already; drop it, or give this one another name",
                excerpt(&name)
            ));
        }
        let index = Index::new(kind, named(&columns)).named(&name).include(named(&included));
        let index = if given.is_unique() { index.unique() } else { index };
        let is_covered = |column: &usize| [&columns, &included, &self.key].iter().any(|some| some.contains(column));
        let covered = (0..self.types.len()).filter(|column| !included.is_empty() && is_covered(column)).collect();
        let types = columns.iter().map(|&column| self.types[column]).collect();
        self.indexes.push(IndexDef { id, name, kind, columns, types, covered, is_unique: given.is_unique() }.into());
        self.schema = std::mem::take(&mut self.schema).index(index);
        Ok(())
    }

    fn check_index(&self, given: &Index, columns: &[usize]) -> Result<()> {
        let (kind, count) = (given.kind(), columns.len());
        let (least, most) = match kind {
            IndexKind::Kd => (2, limits::KD_COLUMNS),
            IndexKind::Bitmap => (1, 1),
            _ => (1, limits::INDEX_COLUMNS),
        };
        let is_spatial = |ty: Type| is_number(ty) || matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz);
        let fault = if self.indexes.len() >= limits::INDEXES {
            format!("a table has {} indexes at most", limits::INDEXES)
        } else if kind == IndexKind::Bitmap && count > 1 {
            "a bitmap index has one column; make one for each, and they are used together".into()
        } else if !(least..=most).contains(&count) {
            format!("a {kind} index has {least} to {most} columns, not {count}")
        } else if let Some(at) = (1..count).find(|&at| columns[..at].contains(&columns[at])) {
            format!("the index names {} twice", excerpt(&self.names[columns[at]]))
        } else if let Some(&column) = columns.iter().find(|&&it| kind == IndexKind::Kd && !is_spatial(self.types[it])) {
            let (name, ty) = (excerpt(&self.names[column]), self.types[column]);
            format!("a kd index takes numbers, dates and timestamps, and {name} has the type {ty}")
        } else if given.is_unique() && matches!(kind, IndexKind::Kd | IndexKind::Bitmap) {
            format!("a {kind} index cannot be unique; use hash or btree")
        } else if kind == IndexKind::Bitmap && !given.included().is_empty() {
            "a bitmap index cannot include columns".into()
        } else {
            return Ok(());
        };
        Err(err!(InvalidInput, "{fault}"))
    }

    /// The index that a user means by `name`.
    pub fn index(&self, name: &str) -> Result<&std::sync::Arc<IndexDef>> {
        Ok(&self.indexes[names::find("index", name, self.indexes.iter().map(|index| &*index.name))?])
    }
}

impl IndexDef {
    /// Sets `value` to its columns of a row in the tuple encoding, encoded as a key, and tells whether one is NULL.
    pub fn value_of(&self, row: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        let (mut input, mut next, mut has_null) = (Decoder(row), 0, false);
        value.clear();
        for &column in &self.columns {
            if column < next {
                (input, next) = (Decoder(row), 0);
            }
            input.skip(column - next)?;
            let cell: Cell<'_> = input.cell()?;
            key::encode(cell, value);
            (next, has_null) = (column + 1, has_null || cell.is_null());
        }
        Ok(has_null)
    }

    /// Refuses an encoded value past the limit.
    pub fn check_size(&self, value: &[u8]) -> Result<()> {
        if value.len() > limits::KEY_BYTES {
            let (name, size, limit) = (excerpt(&self.name), value.len(), limits::KEY_BYTES);
            return Err(err!(
                InvalidInput,
                "a row's value for the index {name} takes {size} bytes; the limit is {limit}"
            ));
        }
        Ok(())
    }

    /// The error for an encoded value that two rows have.
    pub fn duplicate(&self, def: &TableDef, value: &[u8]) -> Error {
        let (value, name) = (def.describe_encoded(&self.columns, value), excerpt(&self.name));
        def.locate(err!(Constraint as Unique, "two rows would have {value}, and the index {name} is unique"))
    }
}

impl TableDef {
    /// Encoded values of some columns, for a message: `id = 7, day = 2024-05-31`.
    pub fn describe_encoded(&self, columns: &[usize], encoded: &[u8]) -> String {
        let types: Vec<_> = columns.iter().map(|&column| self.types[column]).collect();
        let values = key::decode(encoded, &types).map(|key| key.into_values()).unwrap_or_default();
        let part = |(&column, value)| format!("{} = {}", self.stored.field(column).name().escape_debug(), shown(value));
        columns.iter().zip(&values).map(part).collect::<Vec<_>>().join(", ")
    }
}
