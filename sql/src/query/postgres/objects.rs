//! A table's indexes and constraints as PostgreSQL has them, each with a number.

use es2_catalog::{TableDef, UserId};
use es2_types::{ForeignKey, IndexKind};
use sqlparser::keywords::RESERVED_FOR_COLUMN_ALIAS;

use crate::schema::{check_name, key_name};

/// PostgreSQL's own objects are below this.
const FIRST_OID: i64 = 16_384;
/// The numbers after a table's are those of its indexes, and then of its constraints.
const SLOTS: u64 = 1024;
const FIRST_CONSTRAINT: i64 = 100;
/// Who is said to own a table that has no owner.
pub(super) const NOBODY: i64 = 10;

fn oid(id: u64) -> i64 {
    FIRST_OID + (id % (i32::MAX as u64 / SLOTS - 17) * SLOTS) as i64
}

pub(super) fn table_oid(def: &TableDef) -> i64 {
    oid(def.id.0)
}

pub(super) fn user_oid(user: Option<UserId>) -> i64 {
    user.map_or(NOBODY, |user| oid(user.0))
}

/// A name as a statement has to write it.
pub(super) fn written(name: &str) -> String {
    let is_plain = !name.starts_with(|c: char| c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
        && !RESERVED_FOR_COLUMN_ALIAS.iter().any(|word| format!("{word:?}").eq_ignore_ascii_case(name));
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

fn list(names: &[String]) -> String {
    names.iter().map(|name| written(name)).collect::<Vec<_>>().join(", ")
}

/// The columns' numbers, from 1.
pub(super) fn numbers(def: &TableDef, names: &[String], between: &str) -> String {
    let numbers = names.iter().filter_map(|name| def.column(name).ok()).map(|column| (column + 1).to_string());
    numbers.collect::<Vec<_>>().join(between)
}

pub(super) struct Index<'a> {
    pub oid: i64,
    pub name: String,
    pub kind: IndexKind,
    pub columns: &'a [String],
    pub included: &'a [String],
    pub is_unique: bool,
    pub is_key: bool,
}

/// The key, as the first, and the indexes.
pub(super) fn indexes(def: &TableDef) -> impl Iterator<Item = Index<'_>> {
    let (first, columns) = (table_oid(def) + 1, def.schema.key_columns());
    let key = (!def.has_hidden_key()).then(|| {
        let (name, kind) = (key_name(def), IndexKind::BTree);
        Index { oid: first, name, kind, columns, included: &[], is_unique: true, is_key: true }
    });
    key.into_iter().chain(def.schema.indexes().iter().zip(first + 1..).map(|(index, oid)| Index {
        oid,
        name: index.name().unwrap_or_default().into(),
        kind: index.kind(),
        columns: index.columns(),
        included: index.included(),
        is_unique: index.is_unique(),
        is_key: false,
    }))
}

impl Index<'_> {
    pub fn definition(&self, def: &TableDef) -> String {
        let (unique, name) = (if self.is_unique { "UNIQUE " } else { "" }, written(&self.name));
        let included =
            if self.included.is_empty() { String::new() } else { format!(" INCLUDE ({})", list(self.included)) };
        let (table, kind, columns) = (written(&def.name), self.kind, list(self.columns));
        format!("CREATE {unique}INDEX {name} ON public.{table} USING {kind} ({columns}){included}")
    }
}

pub(super) struct Constraint<'a> {
    pub oid: i64,
    pub name: String,
    /// PostgreSQL's letter for its kind.
    pub kind: &'static str,
    pub columns: &'a [String],
    pub foreign: Option<&'a ForeignKey>,
    pub definition: String,
}

pub(super) fn constraints(def: &TableDef) -> impl Iterator<Item = Constraint<'_>> {
    let (schema, key) = (&def.schema, def.schema.key_columns());
    let primary = (!key.is_empty()).then(|| (key_name(def), "p", key, None, format!("PRIMARY KEY ({})", list(key))));
    let checks = schema.checks().iter().enumerate();
    let checks =
        checks.map(|(number, check)| (check_name(def, number), "c", &[][..], None, format!("CHECK ({check})")));
    let foreign = schema.foreign_keys().iter().map(|it| {
        let referenced =
            if it.referenced().is_empty() { String::new() } else { format!("({})", list(it.referenced())) };
        let definition = format!("FOREIGN KEY ({}) REFERENCES {}{referenced}", list(it.columns()), written(it.table()));
        (it.name().into(), "f", it.columns(), Some(it), definition + " NOT ENFORCED")
    });
    let all = primary.into_iter().chain(checks).chain(foreign).zip(table_oid(def) + FIRST_CONSTRAINT..);
    all.map(|((name, kind, columns, foreign, definition), oid)| Constraint {
        oid,
        name,
        kind,
        columns,
        foreign,
        definition,
    })
}
