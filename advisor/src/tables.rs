//! The tables, and how a database describes them.

use std::collections::BTreeSet;
use std::ops::Range;

use es2_access::{Description, TableInfo};
use es2_types::{IndexKind, Result, Type, Value, err, excerpt, names};
use sqlparser::ast::{Ident, ObjectName};

use crate::script::at;

/// A column's position among those of all tables.
pub(crate) type ColumnId = usize;

/// Of text whose length is not known.
pub(crate) const TEXT_BYTES: f64 = 32.0;

pub(crate) struct Column {
    pub table: usize,
    pub name: String,
    pub data_type: String,
    /// NOT NULL and its default, each after a blank.
    pub options: String,
    /// The mean length of its values, unless they have a fixed one.
    pub text_bytes: Option<f64>,
    pub distinct: Option<u64>,
}

pub(crate) struct Index {
    pub columns: Vec<ColumnId>,
    pub is_unique: bool,
    pub is_hash: bool,
}

#[derive(Default)]
pub(crate) struct Table {
    pub name: String,
    pub columns: Range<ColumnId>,
    pub key: Vec<ColumnId>,
    pub indexes: Vec<Index>,
    /// The column groups that it names.
    pub groups: Vec<Vec<ColumnId>>,
    pub rows: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Tables {
    pub tables: Vec<Table>,
    pub columns: Vec<Column>,
    /// Each column of a foreign key, with the one that it refers to.
    pub references: Vec<(ColumnId, ColumnId)>,
    pub views: Vec<String>,
    pub effects: Vec<Effect>,
    pub has_triggers: bool,
}

/// What a statement changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    Sets(ColumnId),
    /// Rows of a table.
    Deletes(usize),
}

/// The second change comes with the first: by a foreign key's action, a generated column or ON UPDATE.
pub(crate) type Effect = (Change, Change);

pub(crate) fn last_part(name: &ObjectName) -> Result<&Ident> {
    name.0
        .last()
        .and_then(|part| part.as_ident())
        .ok_or_else(|| err!(InvalidInput, "{} is no name", excerpt(&name.to_string())))
}

/// Statistics cut values to 64 bytes, so only the size of the files tells of longer ones.
fn text_bytes(table: &TableInfo, column: usize) -> f64 {
    let values = table.columns[column].histogram.iter().chain(table.columns[column].frequent.iter().map(|it| &it.0));
    let lengths: Vec<_> = values
        .map(|value| match value {
            Value::Text(text) => text.len(),
            Value::Binary(bytes) => bytes.len(),
            _ => 0,
        })
        .collect();
    match lengths.iter().sum::<usize>().checked_div(lengths.len()) {
        None => TEXT_BYTES,
        Some(mean @ ..60) => mean as f64,
        Some(_) => {
            let is_long =
                |it: &&es2_access::ColumnInfo| matches!(&it.histogram[..], [.., Value::Text(it)] if it.len() >= 60);
            let long = table.columns.iter().filter(is_long).count().max(1);
            (table.file_bytes as f64 / table.rows.max(1) as f64 / long as f64).max(64.0)
        }
    }
}

impl Tables {
    pub fn table(&self, name: &Ident) -> Result<usize> {
        names::find("table", &name.value, self.tables.iter().map(|it| &*it.name)).map_err(|it| at(it, name.span.start))
    }

    pub fn is_view(&self, name: &Ident) -> bool {
        names::position(&name.value, self.views.iter().map(|view| &**view)).is_some() && self.table(name).is_err()
    }

    pub fn names(&self, table: usize) -> impl Iterator<Item = &str> + Clone {
        self.columns[self.tables[table].columns.clone()].iter().map(|column| &*column.name)
    }

    pub fn column(&self, table: usize, name: &Ident) -> Result<ColumnId> {
        let found = names::find("column", &name.value, self.names(table));
        let within =
            |error: es2_types::Error| error.context(format_args!("table {}", excerpt(&self.tables[table].name)));
        Ok(self.tables[table].columns.start + found.map_err(|error| at(within(error), name.span.start))?)
    }

    pub fn columns_named<'a>(&self, table: usize, names: impl IntoIterator<Item = &'a Ident>) -> Result<Vec<ColumnId>> {
        names.into_iter().map(|name| self.column(table, name)).collect()
    }

    pub fn of(&self, column: ColumnId) -> &Table {
        &self.tables[self.columns[column].table]
    }

    pub fn is_key(&self, column: ColumnId) -> bool {
        self.of(column).key.contains(&column)
    }

    /// As `table.column`.
    pub fn full_name(&self, column: ColumnId) -> String {
        format!("{}.{}", self.of(column).name, self.columns[column].name)
    }

    /// As SQL spells them, with commas between them.
    pub fn in_sql<'a>(&self, columns: impl IntoIterator<Item = &'a ColumnId>) -> String {
        columns.into_iter().map(|&it| names::in_sql(&self.columns[it].name)).collect::<Vec<_>>().join(", ")
    }

    /// Whether a table has at most one row with any values in the columns that `is_given`.
    pub fn is_unique(&self, table: usize, is_given: impl Fn(ColumnId) -> bool) -> bool {
        let unique = self.tables[table].indexes.iter().filter(|index| index.is_unique).map(|index| &index.columns);
        unique.chain([&self.tables[table].key]).any(|it| !it.is_empty() && it.iter().all(|&column| is_given(column)))
    }

    /// Some changes, and all that come with them.
    pub fn with_effects(&self, mut changes: BTreeSet<Change>) -> BTreeSet<Change> {
        while let Some(&(_, more)) = self.effects.iter().find(|it| changes.contains(&it.0) && !changes.contains(&it.1))
        {
            changes.insert(more);
        }
        changes
    }

    /// Whether a column always has a value that another has too.
    pub fn always_refers(&self, own: ColumnId, theirs: ColumnId) -> bool {
        self.references.contains(&(own, theirs)) && (self.is_key(own) || self.columns[own].options.contains("NOT NULL"))
    }

    pub fn add_table(&mut self, name: &str, columns: impl IntoIterator<Item = Column>) -> usize {
        let start = self.columns.len();
        self.columns.extend(columns);
        self.tables.push(Table { name: name.into(), columns: start..self.columns.len(), ..Table::default() });
        self.tables.len() - 1
    }

    pub fn of_database(description: &Description) -> Result<Self> {
        let (mut all, infos) = (Self::default(), || description.tables.iter().filter(|table| table.view.is_none()));
        all.views = description.tables.iter().filter(|it| it.view.is_some()).map(|it| it.name.clone()).collect();
        let named = |all: &Self, table, names: &[String]| {
            all.columns_named(table, &Vec::from_iter(names.iter().map(Ident::new)))
        };
        for (table, info) in infos().enumerate() {
            let column = |(at, column): (usize, &es2_types::Column)| Column {
                table,
                name: column.name().into(),
                data_type: column.data_type().to_string(),
                options: if column.is_nullable() { String::new() } else { " NOT NULL".into() },
                text_bytes: matches!(column.data_type(), Type::Text | Type::Binary).then(|| text_bytes(info, at)),
                distinct: Some(info.columns[at].distinct),
            };
            all.add_table(&info.name, info.schema.columns().iter().enumerate().map(column));
            let index = |index: &es2_types::Index| {
                let is_hash = index.kind() == IndexKind::Hash;
                Ok(Index { columns: named(&all, table, index.columns())?, is_unique: index.is_unique(), is_hash })
            };
            let indexes = info.schema.indexes().iter().map(index).collect::<Result<_>>()?;
            let groups = info.schema.groups().iter().map(|group| named(&all, table, group)).collect::<Result<_>>()?;
            let (key, own) = (named(&all, table, info.schema.key_columns())?, &mut all.tables[table]);
            (own.key, own.indexes, own.groups, own.rows) = (key, indexes, groups, Some(info.rows));
        }
        for (table, key) in
            infos().enumerate().flat_map(|(at, it)| it.schema.foreign_keys().iter().map(move |key| (at, key)))
        {
            let theirs = all.table(&Ident::new(key.table())).and_then(|other| named(&all, other, key.referenced()));
            let own = named(&all, table, key.columns()).unwrap_or_default();
            all.references.extend(own.into_iter().zip(theirs.unwrap_or_default()));
        }
        Ok(all)
    }
}
