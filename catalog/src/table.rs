use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Field, Schema as ArrowSchema, SchemaRef};
use es2_types::coerce::{assign, coerce, is_integer, shown};
use es2_types::column::{ColumnView, arrow_type};
use es2_types::expr::Predicate;
use es2_types::key::Keys;
use es2_types::number::MAX_DIGITS;
use es2_types::row::Names;
use es2_types::{Error, Expr, ForeignKey, Partitioning, Result, Schema, Type, Value, err, excerpt, limits, names};
use serde::{Deserialize, Serialize};

use crate::partitions::Rule;
use crate::stored::StoredTable;
use crate::{Groups, IndexDef, IndexId, Partitioner, UserId, ViewDef};

const HIDDEN_KEY: &str = "__es2_row_id";
/// Users' columns count up from 1, so hidden ones take the far end.
const HIDDEN_KEY_ID: u32 = 2_000_000_000;
const FIRST_TOTAL_ID: u32 = HIDDEN_KEY_ID + 1000;

/// What a definition needs of the database around it.
pub trait Surroundings {
    /// A number that was never given out before.
    fn new_id(&self) -> u64;
    /// The table that a user means by `name`.
    fn table(&self, name: &str) -> Result<Arc<TableDef>>;
}

/// A table's identity, which outlasts any name and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId(pub u64);

/// A table's definition.
///
/// Its stored columns are those of its schema and then, if that has no key, the hidden key. In a view they are
/// followed instead by the groups and totals that it needs and does not show.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "StoredTable", into = "StoredTable")]
pub struct TableDef {
    /// The table's identity.
    pub id: TableId,
    /// Counts changes of the columns, the key and the name. Log records carry it, because their rows are positional.
    pub version: u32,
    /// Counts all changes, those of the layout too. A segment records the one that it was written under.
    pub revision: u32,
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
    /// For each stored column, its value in a row that leaves it out, unless that is the present time.
    pub(crate) defaults: Vec<Value>,
    /// The columns for which it is.
    pub(crate) stamped: Vec<usize>,
    /// For each stored column, its value in rows that were written before it was added.
    pub initial: Vec<Value>,
    /// For each CHECK constraint, the condition that a row which breaks it meets.
    pub(crate) violations: Vec<Predicate>,
    /// The column groups.
    pub groups: Groups,
    /// How the rows are divided, unless they are one partition.
    pub partitioner: Option<Partitioner>,
    /// The indexes.
    pub indexes: Vec<Arc<IndexDef>>,
    /// Each stored column's identity, which outlasts its name and its type.
    pub field_ids: Vec<u32>,
    pub(crate) last_field_id: u32,
    /// What its rows follow from, if it is a view.
    pub view: Option<Arc<ViewDef>>,
    /// It belongs to a view, and has no name of its own.
    pub is_part: bool,
    /// The user who has every right on it.
    pub owner: Option<UserId>,
}

impl TableDef {
    /// Checks a schema and defines a table from it.
    pub fn new(name: &str, schema: &Schema, surroundings: &dyn Surroundings) -> Result<Self> {
        let (id, field_ids) = (TableId(surroundings.new_id()), (1..).take(schema.columns().len()).collect());
        let mut def = Self::build(id, name, schema, field_ids, None)?;
        schema.indexes().iter().try_for_each(|index| def.add_index(IndexId(surroundings.new_id()), index))?;
        def.partition(schema.partitioning(), surroundings).map(|()| def)
    }

    /// What a client knows of a server's table: enough to name its columns and to take its rows apart.
    pub fn outline(id: TableId, name: &str, schema: Schema) -> Result<Self> {
        let bare = schema.columns().iter().fold(Schema::new(), |bare, it| bare.column(it.name(), it.data_type()));
        let field_ids = (1..).take(schema.columns().len()).collect();
        Self::build(id, name, &bare.key(schema.key_columns()), field_ids, None).map(|def| Self { schema, ..def })
    }

    /// The first version of a table, as one partition and with no index.
    pub(crate) fn build(
        id: TableId,
        name: &str,
        given: &Schema,
        mut field_ids: Vec<u32>,
        view: Option<Arc<ViewDef>>,
    ) -> Result<Self> {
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
            // NULL is a group like any other.
            let nullable = column.is_nullable() && (view.is_some() || !key.contains(&index));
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
        let last_field_id = field_ids.iter().copied().max().unwrap_or(0);
        if let Some(view) = &view {
            key.clone_from(&view.key);
            for (ty, id) in view.hidden.iter().zip(FIRST_TOTAL_ID..) {
                fields.push(field(
                    &format!("__es2_total_{}", id - FIRST_TOTAL_ID),
                    *types.push_mut(ty.parse()?),
                    true,
                    id,
                ));
                field_ids.push(id);
            }
            if view.columns.len() != types.len() || key.is_empty() || key.iter().any(|&column| column >= types.len()) {
                return Err(err!(InvalidInput, "the view's columns are not those of its query"));
            }
        } else if key.is_empty() {
            key.push(types.len());
            types.push(Type::BigInt);
            field_ids.push(HIDDEN_KEY_ID);
            fields.push(field(HIDDEN_KEY, Type::BigInt, false, HIDDEN_KEY_ID));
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
        let mut stamped = Vec::new();
        for name in given.defaults_now() {
            let index = names::find("column", name, known.clone())?;
            if !matches!(types[index], Type::Date | Type::Timestamp | Type::TimestampTz) || !defaults[index].is_null() {
                let rule = "that is for a date or a timestamp with no other default";
                return Err(err!(InvalidInput, "column {} cannot default to the present time: {rule}", excerpt(name)));
            }
            schema = schema.default_now(given.columns()[index].name());
            stamped.push(index);
        }
        schema = with_foreign_keys(schema, given.foreign_keys())?.replicated(given.is_replicated());
        let mut violations = Vec::new();
        for condition in given.checks() {
            let bound = condition.parse().and_then(|expr: Expr| Predicate::bind(&!expr, given.columns()));
            violations.push(bound.map_err(|error| error.context(format_args!("CHECK {}", excerpt(condition))))?);
            schema = schema.check(condition);
        }
        let (groups, named) = Groups::new(given.groups(), known.clone(), types.len(), &key)?;
        schema = schema.column_groups(named.iter().map(|group| group.iter().map(|&it| given.columns()[it].name())));
        Ok(Self {
            id,
            version: 1,
            revision: 0,
            name: name.into(),
            schema,
            names: Arc::new(known.map(Arc::from).collect()),
            types,
            key,
            stored: Arc::new(ArrowSchema::new(fields)),
            initial: defaults.clone(),
            defaults,
            stamped,
            violations,
            groups,
            partitioner: None,
            indexes: Vec::new(),
            field_ids,
            last_field_id,
            view,
            is_part: false,
            owner: None,
        })
    }

    pub(crate) fn partition(&mut self, partitioning: &Partitioning, surroundings: &dyn Surroundings) -> Result<()> {
        let partitioner = match partitioning {
            Partitioning::Hash { columns, partitions, .. } => {
                let columns = Partitioner::find_columns(self, columns)?;
                Partitioner::new(self, columns, Rule::Hash(*partitions), surroundings.new_id())?
            }
            Partitioning::Range { columns, bounds, .. } => {
                let columns = Partitioner::find_columns(self, columns)?;
                let bounds = bounds.iter().map(|bound| Partitioner::encode_bound(self, &columns, bound));
                let rule = Rule::Range(bounds.collect::<Result<_>>()?);
                Partitioner::new(self, columns, rule, surroundings.new_id())?
            }
            Partitioning::Collocated { columns, table, .. } => {
                Partitioner::beside(self, columns, &*surroundings.table(table)?)?
            }
            _ => return self.set_partitioner(None),
        };
        self.set_partitioner(Some(partitioner))
    }

    pub(crate) fn set_partitioner(&mut self, partitioner: Option<Partitioner>) -> Result<()> {
        let shown = partitioner.as_ref().map(|partitioner| partitioner.describe(self)).transpose()?;
        self.schema = std::mem::take(&mut self.schema).partition_by(shown.unwrap_or_default());
        self.partitioner = partitioner;
        Ok(())
    }

    /// How many partitions it has.
    pub fn partitions(&self) -> usize {
        self.partitioner.as_ref().map_or(1, Partitioner::count)
    }

    /// A column's value in a row that is written now and leaves it out.
    pub fn default_of(&self, column: usize) -> Value {
        if !self.stamped.contains(&column) {
            return self.defaults[column].clone();
        }
        let now = Value::TimestampTz(UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as i64));
        assign(now, self.types[column]).unwrap_or(Value::Null)
    }

    /// The CHECK constraints that are new since `earlier`, or may judge a row otherwise because a type has changed,
    /// each with the condition that a row which breaks it meets.
    pub fn checks_changed_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = (&'a String, &'a Predicate)> {
        let has_changed = move |&column: &usize| {
            let then =
                earlier.field_ids.iter().position(|id| *id == self.field_ids[column]).map(|own| earlier.types[own]);
            then.is_some_and(|then| then != self.types[column] && !(is_integer(then) && is_integer(self.types[column])))
        };
        let checks = self.schema.checks().iter().zip(&self.violations);
        checks
            .filter(move |(check, it)| !earlier.schema.checks().contains(check) || it.columns().iter().any(has_changed))
    }

    /// For each CHECK constraint, the columns that it reads.
    pub(crate) fn checked_fields(&self) -> Vec<Vec<u32>> {
        self.violations.iter().map(|it| it.columns().iter().map(|&column| self.field_ids[column]).collect()).collect()
    }

    /// The error for work that was prepared under this definition, and has been overtaken by a change of it.
    pub fn was_altered(&self) -> Error {
        self.locate(err!(Conflict, "it was altered or dropped meanwhile; try again"))
    }

    /// Whether the engine numbers the rows, for lack of a key.
    pub fn has_hidden_key(&self) -> bool {
        self.schema.key_columns().is_empty()
    }

    /// Whether the engine makes keys for rows that lack one.
    pub fn generates_keys(&self) -> bool {
        self.has_hidden_key() || self.schema.is_auto_increment()
    }

    /// Whether a tuple meets every CHECK constraint, and that can be told without [`Self::find_violation`].
    pub fn plainly_admits(&self, tuple: &[u8]) -> bool {
        self.violations.iter().all(|violation| violation.test_tuple(tuple) == Some(false))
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
                return Ok(Some((row, err!(Constraint as Check, "{values} breaks CHECK {}", excerpt(condition)))));
            }
        }
        Ok(None)
    }

    /// The error for NULL in a column that may not hold it.
    pub fn null_violation(&self, column: usize) -> Error {
        let role = if self.key.contains(&column) { "is part of the key" } else { "is NOT NULL" };
        err!(Constraint as NotNull, "column {} {role}, and so needs a value", excerpt(self.stored.field(column).name()))
    }

    /// The position of the column that a user means by `name`.
    pub fn column(&self, name: &str) -> Result<usize> {
        names::find("column", name, self.names.iter().map(|name| &**name)).map_err(|error| self.locate(error))
    }

    /// Says in an error that it is about this table.
    pub fn locate(&self, error: Error) -> Error {
        let kind = if self.view.is_some() || self.is_part { "view" } else { "table" };
        let place = format!("{kind} {}", excerpt(&self.name));
        if error.to_string().starts_with(&format!("{place}: ")) { error } else { error.context(place) }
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

fn with_foreign_keys(mut schema: Schema, given: &[ForeignKey]) -> Result<Schema> {
    for key in given {
        names::validate("foreign key", key.name())?;
        let known = schema.columns().iter().map(|column| column.name());
        let own = |name: &String| Ok(schema.columns()[names::find("column", name, known.clone())?].name());
        let (columns, name) = (key.columns().iter().map(own).collect::<Result<Vec<_>>>()?, excerpt(key.name()));
        if columns.is_empty() || ![0, columns.len()].contains(&key.referenced().len()) {
            return Err(err!(InvalidInput, "the foreign key {name} needs as many columns as it refers to"));
        }
        if schema.foreign_keys().iter().any(|other| other.name() == key.name()) {
            return Err(err!(Constraint as Exists, "the foreign key {name} exists already"));
        }
        let key = ForeignKey::new(key.name(), columns, key.table(), key.referenced());
        schema = schema.foreign_key(key);
    }
    Ok(schema)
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

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    struct Alone;

    impl Surroundings for Alone {
        fn new_id(&self) -> u64 {
            1
        }

        fn table(&self, name: &str) -> Result<Arc<TableDef>> {
            Err(names::unknown("table", name, [].into_iter()))
        }
    }

    pub fn define(schema: &Schema) -> Result<TableDef> {
        TableDef::new("t", schema, &Alone)
    }

    #[test]
    fn a_table_without_a_key_gets_a_hidden_one() {
        let def = define(&Schema::new().column("a", Type::Text)).unwrap();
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
            (one().column_groups([["a"], ["A"]]), "twice"),
            (one().partition_by(Partitioning::hash(["a"], 2)), "only the key's columns"),
            (one().key(["a"]).partition_by(Partitioning::hash(["a"], 0)), "1 to 1024 partitions"),
            (one().key(["a"]).partition_by(Partitioning::hash(["a"], 1025)), "1 to 1024 partitions"),
            (one().key(["a"]).partition_by(Partitioning::range(["a"], [5])), "does not fit TEXT"),
            (
                one().key(["a"]).partition_by(Partitioning::range(["a"], [("x", "y")])),
                "a value for each partition column",
            ),
            (one().key(["a"]).partition_by(Partitioning::collocated(["a"], "u")), "no table"),
        ] {
            let error = define(&schema).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
