use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Field, Schema as ArrowSchema, SchemaRef};
use es2_types::coerce::{coerce, is_integer, shown};
use es2_types::column::{ColumnView, arrow_type};
use es2_types::expr::Predicate;
use es2_types::key::Keys;
use es2_types::number::MAX_DIGITS;
use es2_types::row::Names;
use es2_types::{Error, Expr, Result, Schema, Type, Value, err, excerpt, limits, names};
use serde::{Deserialize, Serialize};

const HIDDEN_KEY: &str = "__es2_row_id";

/// A table's identity, which outlasts any name and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId(pub u64);

/// A table's definition.
///
/// Its stored columns are those of its schema and then, if that has no key, the hidden key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "StoredTable", into = "StoredTable")]
pub struct TableDef {
    /// The table's identity.
    pub id: TableId,
    /// Counts changes of the schema. Log records carry it, because their rows are positional.
    pub version: u32,
    /// The table's name.
    pub name: String,
    /// The columns and key that users see.
    pub schema: Schema,
    /// The names of the columns that users see.
    pub names: Names,
    /// The type of each stored column.
    pub types: Vec<Type>,
    /// The positions of the key among the stored columns.
    pub key: Vec<usize>,
    /// The stored columns, with their Parquet field ids.
    pub stored: SchemaRef,
    /// For each stored column, its value in a row that leaves it out.
    pub defaults: Vec<Value>,
    /// For each CHECK constraint, the condition that a row which breaks it meets.
    violations: Vec<Predicate>,
    field_ids: Vec<u32>,
}

impl TableDef {
    /// Checks a schema and defines a table from it.
    pub fn new(id: TableId, name: &str, schema: &Schema) -> Result<Self> {
        Self::build(id, 1, name, schema, (1..).take(schema.columns().len()).collect())
    }

    fn build(id: TableId, version: u32, name: &str, given: &Schema, field_ids: Vec<u32>) -> Result<Self> {
        names::validate("table", name)?;
        validate_columns(given)?;
        let known = given.columns().iter().map(|column| column.name());
        let key = given.key_columns().iter().map(|name| names::find("column", name, known.clone()));
        let mut key = key.collect::<Result<Vec<_>>>()?;
        if key.iter().collect::<HashSet<_>>().len() < key.len() {
            return Err(err!(InvalidInput, "the key names a column twice"));
        }
        let mut schema = Schema::new().key(key.iter().map(|&index| given.columns()[index].name()));
        let (mut types, mut fields) = (Vec::new(), Vec::new());
        for (index, (column, &field_id)) in given.columns().iter().zip(&field_ids).enumerate() {
            let (name, ty) = (column.name(), column.data_type());
            let nullable = column.is_nullable() && !key.contains(&index);
            schema = if nullable { schema.column(name, ty) } else { schema.not_null(name, ty) };
            types.push(ty);
            fields.push(field(name, ty, nullable, field_id));
        }
        if given.is_auto_increment() {
            if !matches!(key[..], [only] if is_integer(types[only])) {
                return Err(err!(InvalidInput, "auto-increment needs a key of one integer column"));
            }
            schema = schema.auto_increment();
        }
        if key.is_empty() {
            key.push(types.len());
            types.push(Type::BigInt);
            // Users' columns count up from 1, so hidden ones take the far end.
            fields.push(field(HIDDEN_KEY, Type::BigInt, false, 2_000_000_000));
        }
        let mut defaults = vec![Value::Null; types.len()];
        for (name, value) in given.defaults() {
            let index = names::find("column", name, known.clone())?;
            let place = || format!("the default of column {}", excerpt(name));
            defaults[index] = coerce(value.clone(), types[index]).map_err(|error| error.context(place()))?;
            if given.is_auto_increment() && key.contains(&index) {
                return Err(err!(InvalidInput, "a key that is generated cannot have one").context(place()));
            }
        }
        for (name, value) in known.clone().zip(&defaults).filter(|(_, value)| !value.is_null()) {
            schema = schema.default_value(name, value);
        }
        let mut violations = Vec::new();
        for condition in given.checks() {
            let bound = condition.parse().and_then(|expr: Expr| Predicate::bind(&!expr, given.columns()));
            violations.push(bound.map_err(|error| error.context(format_args!("CHECK {}", excerpt(condition))))?);
            schema = schema.check(condition);
        }
        let (names, stored) = (Arc::new(known.map(Arc::from).collect()), Arc::new(ArrowSchema::new(fields)));
        Ok(Self { id, version, name: name.into(), schema, names, types, key, stored, defaults, violations, field_ids })
    }

    /// Whether the engine numbers the rows, for lack of a key.
    pub fn has_hidden_key(&self) -> bool {
        self.schema.key_columns().is_empty()
    }

    /// Whether the engine makes keys for rows that lack one.
    pub fn generates_keys(&self) -> bool {
        self.has_hidden_key() || self.schema.is_auto_increment()
    }

    /// The first of `rows` rows that breaks a CHECK constraint, and the error for it. `read` gives stored columns.
    pub fn find_violation(
        &self,
        rows: usize,
        read: impl Fn(&[usize]) -> Result<Vec<ArrayRef>>,
    ) -> Result<Option<(usize, Error)>> {
        for (violation, condition) in self.violations.iter().zip(self.schema.checks()) {
            let columns = read(violation.columns())?;
            if let Some(row) = violation.select(&columns, &BooleanBuffer::new_set(rows))?.set_indices().next() {
                let values = self.describe(violation.columns().iter().copied().zip(&columns), row)?;
                return Ok(Some((row, err!(Constraint, "{values} breaks CHECK {}", excerpt(condition)))));
            }
        }
        Ok(None)
    }

    /// The error for NULL in a column that may not hold it.
    pub fn null_violation(&self, column: usize) -> Error {
        let role = if self.key.contains(&column) { "is part of the key" } else { "is NOT NULL" };
        err!(Constraint, "column {} {role}, and so needs a value", excerpt(self.stored.field(column).name()))
    }

    /// The position of the column that a user means by `name`.
    pub fn column(&self, name: &str) -> Result<usize> {
        names::find("column", name, self.names.iter().map(|name| &**name)).map_err(|error| self.locate(error))
    }

    /// Says in an error that it is about this table.
    pub fn locate(&self, error: Error) -> Error {
        error.context(format_args!("table {}", excerpt(&self.name)))
    }

    /// The encoded keys of a batch of all the stored columns.
    pub fn keys(&self, batch: &RecordBatch) -> Result<Keys> {
        Keys::from_columns(self.key.iter().map(|&index| batch.column(index)))
    }

    /// One row of some stored columns, for a message: `id = 7, day = 2024-05-31`.
    pub fn describe<'a>(&self, columns: impl Iterator<Item = (usize, &'a ArrayRef)>, row: usize) -> Result<String> {
        let part = |(index, array): (usize, &ArrayRef)| {
            let value = ColumnView::new(array)?.cell(row).to_value(self.types[index]);
            Ok(format!("{} = {}", self.stored.field(index).name().escape_debug(), shown(&value)))
        };
        Ok(columns.map(part).collect::<Result<Vec<_>>>()?.join(", "))
    }
}

fn field(name: &str, ty: Type, nullable: bool, id: u32) -> Field {
    let metadata = HashMap::from([("PARQUET:field_id".to_owned(), id.to_string())]);
    Field::new(name, arrow_type(ty), nullable).with_metadata(metadata)
}

fn validate_columns(schema: &Schema) -> Result<()> {
    let count = schema.columns().len();
    if !(1..=limits::COLUMNS).contains(&count) {
        return Err(err!(InvalidInput, "a table has 1 to {} columns, not {count}", limits::COLUMNS));
    }
    let mut seen = HashSet::new();
    for column in schema.columns() {
        let name = column.name();
        names::validate("column", name)?;
        if !seen.insert(name) {
            return Err(err!(InvalidInput, "two columns are named {}; rename one", excerpt(name)));
        }
        if let ty @ Type::Decimal { precision, scale } = column.data_type()
            && (!(1..=MAX_DIGITS).contains(&precision) || scale > precision)
        {
            let rule = format!("the precision is 1 to {MAX_DIGITS}, and the scale no greater");
            return Err(err!(InvalidInput, "column {} cannot be {ty}: {rule}", excerpt(name)));
        }
    }
    Ok(())
}

/// A definition as the manifest has it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredTable {
    id: TableId,
    version: u32,
    name: String,
    columns: Vec<StoredColumn>,
    key: Vec<String>,
    auto_increment: bool,
    checks: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredColumn {
    id: u32,
    name: String,
    #[serde(rename = "type")]
    ty: String,
    nullable: bool,
    /// As text that reads back as the same value.
    default: Option<String>,
}

impl From<TableDef> for StoredTable {
    fn from(def: TableDef) -> Self {
        let columns =
            def.schema.columns().iter().zip(def.field_ids).zip(def.defaults).map(|((column, id), default)| {
                StoredColumn {
                    id,
                    name: column.name().into(),
                    ty: column.data_type().to_string(),
                    nullable: column.is_nullable(),
                    default: (!default.is_null()).then(|| default.to_string()),
                }
            });
        let (columns, key) = (columns.collect(), def.schema.key_columns().to_vec());
        let (auto_increment, checks) = (def.schema.is_auto_increment(), def.schema.checks().to_vec());
        Self { id: def.id, version: def.version, name: def.name, columns, key, auto_increment, checks }
    }
}

impl TryFrom<StoredTable> for TableDef {
    type Error = Error;

    fn try_from(stored: StoredTable) -> Result<Self> {
        let mut schema = stored.checks.iter().fold(Schema::new().key(&stored.key), Schema::check);
        if stored.auto_increment {
            schema = schema.auto_increment();
        }
        for StoredColumn { name, ty, nullable, default, .. } in &stored.columns {
            schema = if *nullable { schema.column(name, ty.parse()?) } else { schema.not_null(name, ty.parse()?) };
            schema = default.iter().fold(schema, |schema, default| schema.default_value(name, default));
        }
        let field_ids = stored.columns.iter().map(|column| column.id).collect();
        Self::build(stored.id, stored.version, &stored.name, &schema, field_ids)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_without_a_key_gets_a_hidden_one() {
        let def = TableDef::new(TableId(1), "t", &Schema::new().column("a", Type::Text)).unwrap();
        assert_eq!((def.key.as_slice(), def.types.as_slice()), (&[1][..], &[Type::Text, Type::BigInt][..]));
        assert!(def.column(HIDDEN_KEY).is_err());
    }

    #[test]
    fn unsound_schemas_are_refused() {
        let one = || Schema::new().column("a", Type::Text);
        for (schema, message) in [
            (Schema::new(), "1 to 4096 columns"),
            (one().column("a", Type::Date), "two columns"),
            (one().column(HIDDEN_KEY, Type::Date), "reserved"),
            (one().column("b", Type::Decimal { precision: 39, scale: 0 }), "precision"),
            (one().key(["a", "A"]), "twice"),
            (one().key(["b"]), "no column"),
            (one().key(["a"]).auto_increment(), "one integer column"),
            (one().default_value("a", 5), "does not fit TEXT"),
            (one().check("b > 0"), "no column"),
        ] {
            let error = TableDef::new(TableId(1), "t", &schema).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
