//! Users' rows and keys to stored ones, and back.

use std::sync::Arc;

use es2_catalog::TableDef;
use es2_storage::{KeyBytes, TableState, Tuple};
use es2_txn::{Action, check_row};
use es2_types::cell::Cell;
use es2_types::coerce::coerce;
use es2_types::expr::Predicate;
use es2_types::row::{self, Names};
use es2_types::tuple::{self, Decoder};
use es2_types::{Expr, Key, Result, Row, Value, err, excerpt, key};

fn typed(def: &TableDef, column: usize, value: Value) -> Result<Value> {
    let in_column =
        |error: es2_types::Error| error.context(format_args!("column {}", excerpt(def.stored.field(column).name())));
    coerce(value, def.types[column]).map_err(|error| def.locate(in_column(error)))
}

/// Encodes a key that a user gave.
#[inline]
pub fn key(def: &TableDef, key: Key) -> Result<KeyBytes> {
    let names = def.schema.key_columns();
    if names.is_empty() {
        if let Some(only) = es2_views::only_key(def).filter(|_| key.values().is_empty()) {
            return Ok(only);
        }
        return Err(def.locate(err!(InvalidInput, "it has no key, so name its rows by a condition")));
    }
    if key.values().len() != names.len() {
        let (names, given) = (names.join(", "), key.values().len());
        return Err(def.locate(err!(
            InvalidInput,
            "its key is ({}); give one value for each, not {given}",
            names.escape_debug()
        )));
    }
    let mut encoded = Vec::with_capacity(32);
    for (&column, value) in def.key.iter().zip(key.into_values()) {
        key::encode(Cell::of(&typed(def, column, value)?), &mut encoded);
    }
    Ok(KeyBytes::from_slice(&encoded))
}

/// A row that is ready to be written.
pub struct NewRow {
    /// The encoded key.
    pub key: KeyBytes,
    /// The row.
    pub row: Tuple,
    /// The key, if it was generated.
    pub generated: Option<i64>,
}

impl NewRow {
    /// Fills in defaults and a generated key, converts the values, and checks the constraints.
    pub fn new(table: &TableState, row: Row) -> Result<Self> {
        let (def, (names, given)) = (&*table.def, row::into_parts(row));
        def.check_writable()?;
        let mut values = vec![None; def.types.len()];
        for (index, (name, value)) in names.iter().zip(given).enumerate() {
            let column = if def.names.get(index) == Some(name) { index } else { def.column(name)? };
            if values[column].replace(typed(def, column, value)?).is_some() {
                return Err(def.locate(err!(InvalidInput, "the row has the column {} twice", excerpt(name))));
            }
        }
        let values = values.into_iter().enumerate().map(|(column, it)| it.unwrap_or_else(|| def.default_of(column)));
        Self::of_values(table, values.collect())
    }

    /// The same from a value of its type for each stored column.
    pub fn of_values(table: &TableState, mut values: Vec<Value>) -> Result<Self> {
        let (def, mut generated) = (&*table.def, None);
        if def.generates_keys() && values[def.key[0]].is_null() {
            values[def.key[0]] = typed(def, def.key[0], (*generated.insert(table.generate_keys(1)?)).into())?;
        }
        let cell = |column: usize| Cell::of(&values[column]);
        let (mut key, mut bytes) = (Vec::with_capacity(32), Vec::with_capacity(256));
        for column in 0..values.len() {
            if cell(column).is_null() && !def.stored.field(column).is_nullable() {
                return Err(def.locate(def.null_violation(column)));
            }
            tuple::encode(cell(column), &mut bytes);
        }
        def.key.iter().for_each(|&column| key::encode(cell(column), &mut key));
        key::check_size(&key).map_err(|error| def.locate(error))?;
        let row = Tuple::from(&bytes[..]);
        check_row(def, &row)?;
        table.note_key(&key);
        Ok(Self { key: KeyBytes::from_slice(&key), row, generated })
    }

    /// How to write it. A key that was generated must not replace a row that someone gave that key meanwhile.
    pub fn into_action(self, def: &TableDef, may_replace: bool) -> (KeyBytes, Action) {
        let is_put = def.has_hidden_key() || may_replace && self.generated.is_none();
        (self.key, if is_put { Action::Put(self.row) } else { Action::Insert(self.row) })
    }

    /// The values of its key; none if that is hidden.
    pub fn visible_key(&self, def: &Arc<TableDef>) -> Result<Key> {
        let columns = if def.has_hidden_key() { Vec::new() } else { def.key.clone() };
        Ok(Projection::of(def, columns).row(&self.row)?.into_values().into())
    }
}

/// Binds a condition to a table.
pub fn predicate(def: &TableDef, condition: &Expr) -> Result<Predicate> {
    Predicate::bind(condition, def.schema.columns()).map_err(|error| def.locate(error))
}

/// Some columns of a table, in some order.
#[derive(Clone)]
pub struct Projection {
    pub(crate) def: Arc<TableDef>,
    /// `None` for all that users see.
    chosen: Option<Vec<usize>>,
    pub(crate) names: Names,
}

impl Projection {
    /// The columns with these names, or all if there is none.
    #[inline]
    pub fn new(def: &Arc<TableDef>, names: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        let chosen = names.into_iter().map(|name| def.column(name.as_ref())).collect::<Result<Vec<_>>>()?;
        Ok(if chosen.is_empty() {
            Self { def: def.clone(), chosen: None, names: def.names.clone() }
        } else {
            Self::of(def, chosen)
        })
    }

    /// The stored columns at these positions.
    pub fn of(def: &Arc<TableDef>, columns: Vec<usize>) -> Self {
        let name =
            |&it: &usize| def.names.get(it).cloned().unwrap_or_else(|| def.stored.field(it).name().as_str().into());
        Self { def: def.clone(), names: Arc::new(columns.iter().map(name).collect()), chosen: Some(columns) }
    }

    /// Gives its columns other names, one each.
    #[must_use]
    pub fn named(self, names: Names) -> Self {
        Self { names, ..self }
    }

    /// The table.
    pub fn table(&self) -> &Arc<TableDef> {
        &self.def
    }

    /// The positions of the columns, unless they are all.
    pub fn chosen(&self) -> Option<&[usize]> {
        self.chosen.as_deref()
    }

    /// The positions of the columns.
    pub fn columns(&self) -> Vec<usize> {
        self.chosen.clone().unwrap_or_else(|| (0..self.names.len()).collect())
    }

    /// Those columns of a stored row.
    #[inline]
    pub fn row(&self, row: &Tuple) -> Result<Row> {
        let (mut input, types) = (Decoder(row), &self.def.types);
        let mut values = Vec::with_capacity(self.names.len());
        match &self.chosen {
            None => {
                for &ty in &types[..self.names.len()] {
                    values.push(input.cell()?.to_value(ty));
                }
            }
            Some(chosen) => {
                let mut next = 0;
                for &column in chosen {
                    if column < next {
                        (input, next) = (Decoder(row), 0);
                    }
                    input.skip(column - next)?;
                    values.push(input.cell()?.to_value(types[column]));
                    next = column + 1;
                }
            }
        }
        Ok(row::from_parts(self.names.clone(), values))
    }
}

/// Assignments in the form that [`es2_txn::Update::bind`] takes.
pub fn assignments<N: Into<String>, E: Into<Expr>>(pairs: impl IntoIterator<Item = (N, E)>) -> Vec<(String, Expr)> {
    pairs.into_iter().map(|(column, value)| (column.into(), value.into())).collect()
}

/// The encoded key that a row gives itself, if it has one that is sound.
pub fn key_in(def: &TableDef, row: &Row) -> Option<KeyBytes> {
    let values = def.schema.key_columns().iter().map(|name| row.get::<Value>(name).ok());
    key(def, values.collect::<Option<Vec<_>>>()?.into()).ok()
}
