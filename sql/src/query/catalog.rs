//! `information_schema`, and DESCRIBE.

use arrow::array::RecordBatch;
use es2_catalog::TableDef;
use es2_storage::Snapshot;
use es2_types::column::{batch_of, schema_of};
use es2_types::names::unknown;
use es2_types::{Result, Type, Value, row};

use crate::Answer;
use crate::answer::Shape;
use crate::names::{self, CATALOG};
use Type::{Boolean, Integer, Text};

pub(super) const SCHEMA: &str = "information_schema";

pub(super) type Rows = Vec<Vec<Value>>;

pub(super) struct View {
    pub name: &'static str,
    pub columns: &'static [(&'static str, Type)],
    pub rows: fn(&Snapshot) -> Rows,
    /// The values of its last columns, which `rows` leaves out.
    pub constants: Vec<Value>,
}

/// The columns of a view with a row for each part of each table, which begin with that table.
macro_rules! of_tables {
    ($($column:expr),*) => {
        &[("table_catalog", Text), ("table_schema", Text), ("table_name", Text), $($column),*]
    };
}

static VIEWS: [View; 7] = [
    View {
        constants: Vec::new(),
        name: "schemata",
        columns: &[("catalog_name", Text), ("schema_name", Text)],
        rows: schemata,
    },
    View {
        constants: Vec::new(),
        name: "tables",
        columns: of_tables![("table_type", Text)],
        rows: |it| {
            each(it, |def| vec![vec![if def.view.is_some() { "MATERIALIZED VIEW" } else { "BASE TABLE" }.into()]])
        },
    },
    View {
        constants: Vec::new(),
        name: "columns",
        columns: of_tables![
            ("column_name", Text),
            ("ordinal_position", Integer),
            ("column_default", Text),
            ("is_nullable", Text),
            ("data_type", Text),
            ("character_maximum_length", Integer),
            ("numeric_precision", Integer),
            ("numeric_scale", Integer),
            ("is_identity", Text)
        ],
        rows: |it| each(it, columns),
    },
    View {
        constants: Vec::new(),
        name: "table_constraints",
        columns: of_tables![
            ("constraint_catalog", Text),
            ("constraint_schema", Text),
            ("constraint_name", Text),
            ("constraint_type", Text),
            ("enforced", Text)
        ],
        rows: |it| each(it, table_constraints),
    },
    View {
        constants: Vec::new(),
        name: "key_column_usage",
        columns: of_tables![
            ("constraint_catalog", Text),
            ("constraint_schema", Text),
            ("constraint_name", Text),
            ("column_name", Text),
            ("ordinal_position", Integer),
            ("referenced_table_name", Text),
            ("referenced_column_name", Text)
        ],
        rows: |it| each(it, key_column_usage),
    },
    View {
        constants: Vec::new(),
        name: "check_constraints",
        columns: of_tables![
            ("constraint_catalog", Text),
            ("constraint_schema", Text),
            ("constraint_name", Text),
            ("check_clause", Text)
        ],
        rows: |it| each(it, |def| checks(def).map(|(name, check)| constraint(&name, [check.into()])).collect()),
    },
    View {
        constants: Vec::new(),
        name: "indexes",
        columns: of_tables![
            ("index_name", Text),
            ("index_type", Text),
            ("is_unique", Boolean),
            ("column_names", Text),
            ("included_names", Text)
        ],
        rows: |it| each(it, indexes),
    },
];

pub(super) fn view(schema: &str, name: &str) -> Result<&'static View> {
    if schema == super::postgres::SCHEMA {
        return super::postgres::table(name);
    }
    VIEWS.iter().find(|view| view.name == name).ok_or_else(|| unknown("view", name, VIEWS.iter().map(|view| view.name)))
}

impl View {
    pub fn read(&self, snapshot: &Snapshot) -> Result<RecordBatch> {
        let mut rows = (self.rows)(snapshot);
        rows.iter_mut().for_each(|row| row.extend_from_slice(&self.constants));
        batch_of(schema_of(self.columns.iter().copied()), rows.iter().map(|row| &row[..]))
    }
}

fn schemata(_: &Snapshot) -> Rows {
    [names::SCHEMA, SCHEMA].map(|schema| vec![CATALOG.into(), schema.into()]).into()
}

fn each(snapshot: &Snapshot, rows: fn(&TableDef) -> Rows) -> Rows {
    let with_table =
        |def: &TableDef, row| [vec![CATALOG.into(), names::SCHEMA.into(), (&def.name).into()], row].concat();
    snapshot.tables().flat_map(|table| rows(&table.def).into_iter().map(|row| with_table(&table.def, row))).collect()
}

fn yes(is_so: bool) -> Value {
    if is_so { "YES" } else { "NO" }.into()
}

pub(super) fn default_of(def: &TableDef, name: &str) -> Value {
    let constant = def.schema.defaults().find(|(column, _)| *column == name).map(|(_, value)| match value {
        Value::Binary(_) => format!("X'{value}'"),
        Value::Text(_) | Value::Date(_) | Value::Timestamp(_) | Value::TimestampTz(_) => {
            format!("'{}'", value.to_string().replace('\'', "''"))
        }
        _ => value.to_string(),
    });
    constant.or_else(|| def.schema.defaults_now().iter().any(|column| column == name).then(|| "now()".into())).into()
}

fn columns(def: &TableDef) -> Rows {
    let row = |(column, position): (&es2_types::Column, i32)| {
        let (name, precision, scale) = match column.data_type() {
            Type::SmallInt => ("smallint", Some(16), Some(0)),
            Type::Integer => ("integer", Some(32), Some(0)),
            Type::BigInt => ("bigint", Some(64), Some(0)),
            Type::Real => ("real", Some(24), None),
            Type::Double => ("double precision", Some(53), None),
            Type::Decimal { precision, scale } => ("numeric", Some(i32::from(precision)), Some(i32::from(scale))),
            Type::Boolean => ("boolean", None, None),
            Type::Binary => ("bytea", None, None),
            Type::Date => ("date", None, None),
            Type::Timestamp => ("timestamp without time zone", None, None),
            Type::TimestampTz => ("timestamp with time zone", None, None),
            _ => ("text", None, None),
        };
        let is_identity = def.schema.is_auto_increment() && def.key == [position as usize - 1];
        let length = crate::schema::greatest_length(def, column.name()).and_then(|length| i32::try_from(length).ok());
        let (default, is_nullable) = (default_of(def, column.name()), yes(crate::schema::is_nullable(def, column)));
        vec![
            column.name().into(),
            position.into(),
            default,
            is_nullable,
            name.into(),
            length.into(),
            precision.into(),
            scale.into(),
            yes(is_identity),
        ]
    };
    def.schema.columns().iter().zip(1..).map(row).collect()
}

fn constraint<const N: usize>(name: &str, rest: [Value; N]) -> Vec<Value> {
    [CATALOG.into(), names::SCHEMA.into(), name.into()].into_iter().chain(rest).collect()
}

/// A constraint on some columns.
struct Keyed<'a> {
    name: String,
    kind: &'static str,
    columns: &'a [String],
    foreign: Option<&'a es2_types::ForeignKey>,
}

fn keyed(def: &TableDef) -> impl Iterator<Item = Keyed<'_>> {
    let (schema, of) = (&def.schema, |name, kind, columns, foreign| Keyed { name, kind, columns, foreign });
    let key =
        (!def.has_hidden_key()).then(|| of(crate::schema::key_name(def), "PRIMARY KEY", schema.key_columns(), None));
    let unique = schema.indexes().iter().filter(|index| index.is_unique());
    let unique = unique.map(move |index| of(index.name().unwrap_or_default().into(), "UNIQUE", index.columns(), None));
    let foreign =
        schema.foreign_keys().iter().map(move |key| of(key.name().into(), "FOREIGN KEY", key.columns(), Some(key)));
    key.into_iter().chain(unique).chain(foreign)
}

fn checks(def: &TableDef) -> impl Iterator<Item = (String, &String)> {
    def.schema.checks().iter().enumerate().map(|(number, check)| (crate::schema::check_name(def, number), check))
}

fn table_constraints(def: &TableDef) -> Rows {
    let keyed = keyed(def).map(|it| constraint(&it.name, [it.kind.into(), yes(it.foreign.is_none())]));
    keyed.chain(checks(def).map(|(name, _)| constraint(&name, ["CHECK".into(), yes(true)]))).collect()
}

fn key_column_usage(def: &TableDef) -> Rows {
    let row = |it: &Keyed<'_>, at: usize| {
        let (table, column) = (it.foreign.map(|key| key.table()), it.foreign.and_then(|key| key.referenced().get(at)));
        constraint(&it.name, [(&it.columns[at]).into(), (at as i32 + 1).into(), table.into(), column.into()])
    };
    keyed(def).flat_map(|it| (0..it.columns.len()).map(move |at| row(&it, at))).collect()
}

fn indexes(def: &TableDef) -> Rows {
    let list = |names: &[String]| (!names.is_empty()).then(|| names.join(", ")).into();
    let row = |it: &es2_types::Index| {
        vec![
            it.name().into(),
            it.kind().to_string().into(),
            it.is_unique().into(),
            list(it.columns()),
            list(it.included()),
        ]
    };
    def.schema.indexes().iter().map(row).collect()
}

pub(crate) fn describe(def: &TableDef) -> Result<Answer> {
    let shape =
        Shape::new([("column", Text), ("type", Text), ("nullable", Boolean), ("key", Integer), ("default", Text)]);
    let row = |(index, column): (usize, &es2_types::Column)| {
        let (name, key) = (column.name(), def.key.iter().position(|&key| key == index).map(|at| at as i32 + 1));
        let values = vec![
            name.into(),
            column.data_type().to_string().into(),
            crate::schema::is_nullable(def, column).into(),
            key.into(),
            default_of(def, name),
        ];
        row::from_parts(shape.names.clone(), values)
    };
    Ok(Answer::of_rows(shape.clone(), def.schema.columns().iter().enumerate().map(row).collect()))
}
