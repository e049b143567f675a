//! A table's definition that comes with its rows: from MySQL, or from the export that wrote a file.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use es2_catalog::{Surroundings, TableDef};
use es2_types::coerce::is_integer;
use es2_types::expr::{Predicate, rename_column};
use es2_types::{ForeignKey, Index, Partitioning, Result, Schema, Type, err, excerpt, names};
use serde::{Deserialize, Serialize};

use crate::block::Offer;
use crate::collect::recast;
use crate::source::{Source, has_extension};

/// The key of a definition in the metadata of Parquet and Arrow.
pub(crate) const METADATA_KEY: &str = "es2.table";
const SIDECAR_EXTENSION: &str = "es2-schema";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Template {
    pub schema: Schema,
    /// Generated keys go on above this.
    pub last_key: i64,
}

/// What an export says of the table that it wrote.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Exported {
    pub version: u32,
    pub table: TableDef,
    pub last_key: i64,
    /// Whether cells that a spreadsheet would take for formulas have an apostrophe in front.
    pub guarded: bool,
}

pub(crate) fn is_sidecar(path: &Path) -> bool {
    has_extension(path, &[SIDECAR_EXTENSION])
}

/// Where the definition is kept of a file whose format has no place for it.
pub(crate) fn sidecar_of(path: &Path) -> PathBuf {
    path.with_added_extension(SIDECAR_EXTENSION)
}

impl Exported {
    pub const VERSION: u32 = 1;

    pub fn parse(json: &[u8], place: &str) -> Result<Self> {
        let unsound =
            |cause: String| err!(InvalidInput, "{place} is no table definition that this version reads: {cause}");
        let exported: Self = serde_json::from_slice(json).map_err(|error| unsound(error.to_string()))?;
        if exported.version == Self::VERSION {
            Ok(exported)
        } else {
            Err(unsound(format!("its version is {}", exported.version)))
        }
    }

    /// The definition beside a file, and what messages call it.
    pub fn beside(source: &Source) -> Result<Option<(Self, String)>> {
        let name = format!("{}.{SIDECAR_EXTENSION}", source.name);
        source.sidecar()?.map(|json| Ok((Self::parse(&json, &name)?, name))).transpose()
    }

    /// What a person should know of a definition beside a file.
    pub fn notice(&self, name: &str, is_used: bool) -> String {
        match is_used {
            true => format!("the types and the key come from {name}, unless the table exists"),
            false => format!("{name} was not used, since the file beside it now has other columns"),
        }
    }

    pub fn offers(&self) -> Vec<Offer> {
        let offer = |it: &es2_types::Column| Offer { name: it.name().into(), ty: Some(it.data_type()), fallback: None };
        self.table.schema.columns().iter().map(offer).collect()
    }

    pub fn template(&self) -> Template {
        Template { schema: self.table.schema.clone(), last_key: self.last_key }
    }
}

/// A definition that belongs to no database.
pub(crate) fn detached(name: &str, schema: &Schema) -> Result<TableDef> {
    struct Nowhere(Cell<u64>);
    impl Surroundings for Nowhere {
        fn new_id(&self) -> u64 {
            self.0.replace(self.0.get() + 1)
        }

        fn table(&self, name: &str) -> Result<Arc<TableDef>> {
            Err(names::unknown("table", name, [].into_iter()))
        }
    }
    TableDef::new(name, schema, &Nowhere(1.into()))
}

/// A column of a table that is made from a template.
pub(crate) struct Shaped<'a> {
    /// Its name in the template.
    pub former: &'a str,
    pub name: &'a str,
    pub ty: Type,
    /// It must take NULL, whatever the template says.
    pub has_nulls: bool,
}

impl Template {
    pub fn is_required(&self, column: &str) -> bool {
        self.schema.columns().iter().any(|own| own.name() == column && !own.is_nullable())
    }

    /// The schema with only these columns, and with `key` if that is not empty. Whatever needs another column is left
    /// out, and noted.
    pub fn reshape(&self, columns: &[Shaped<'_>], key: &[String], notices: &mut Vec<String>) -> Schema {
        let (old, mut lost) = (&self.schema, Vec::new());
        let find = |former: &str| columns.iter().find(|column| column.former == former);
        let renamed = |names: &[String]| names.iter().map(|it| Some(find(it)?.name)).collect::<Option<Vec<_>>>();
        let mut new = columns.iter().fold(Schema::new().replicated(old.is_replicated()), |new, column| {
            let is_required = self.is_required(column.former) && !column.has_nulls;
            if is_required { new.not_null(column.name, column.ty) } else { new.column(column.name, column.ty) }
        });
        let own_key = renamed(old.key_columns()).filter(|own| key.is_empty() || key == &own[..]);
        lost.extend((own_key.is_none() && key.is_empty()).then(|| "the key".to_owned()));
        new = own_key.iter().fold(new.key(key), Schema::key);
        let key_columns = || old.key_columns().iter().filter_map(|name| find(name));
        if old.is_auto_increment() && own_key.is_some() && key_columns().all(|column| is_integer(column.ty)) {
            new = new.auto_increment();
        } else if old.is_auto_increment() {
            lost.push("auto-increment".into());
        }
        let is_as_it_was =
            |it: &Shaped<'_>| old.columns().iter().any(|own| own.name() == it.name && own.data_type() == it.ty);
        if own_key.is_some()
            && key_columns().all(is_as_it_was)
            && !matches!(old.partitioning(), Partitioning::Collocated { .. })
        {
            new = new.partition_by(old.partitioning().clone());
        }
        for (column, value) in old.defaults().filter_map(|(name, value)| Some((find(name)?, value))) {
            match recast(value.clone(), column.ty) {
                Ok(value) => new = new.default_value(column.name, value),
                Err(_) => lost.push(format!("the default of {}", excerpt(column.name))),
            }
        }
        for column in old.defaults_now().iter().filter_map(|name| find(name)) {
            match column.ty {
                Type::Date | Type::Timestamp | Type::TimestampTz => new = new.default_now(column.name),
                _ => lost.push(format!("the default of {}", excerpt(column.name))),
            }
        }
        for index in old.indexes() {
            let Some(indexed) = renamed(index.columns()) else {
                lost.push(format!("the index {}", excerpt(index.name().unwrap_or_default())));
                continue;
            };
            let included = index.included().iter().filter_map(|name| Some(find(name)?.name));
            let own = index.name().into_iter().fold(Index::new(index.kind(), indexed).include(included), Index::named);
            new = new.index(if index.is_unique() { own.unique() } else { own });
        }
        for foreign in old.foreign_keys() {
            let own = renamed(foreign.columns())
                .map(|it| ForeignKey::new(foreign.name(), it, foreign.table(), foreign.referenced()));
            new = own.into_iter().fold(new, Schema::foreign_key);
        }
        for check in old.checks() {
            match rename_in(check, columns)
                .filter(|it| it.parse().and_then(|it| Predicate::bind(&it, new.columns())).is_ok())
            {
                Some(check) => new = new.check(check),
                None => lost.push(format!("CHECK {}", excerpt(check))),
            }
        }
        let groups =
            old.groups().iter().map(|group| group.iter().filter_map(|it| Some(find(it)?.name)).collect::<Vec<_>>());
        notices.extend(
            (!lost.is_empty())
                .then(|| format!("these do not suit its new columns, and were left out: {}", lost.join(", "))),
        );
        new.column_groups(groups.filter(|group| !group.is_empty()))
    }
}

/// It goes by way of names that no column can have, since two columns may swap theirs.
fn rename_in(check: &str, columns: &[Shaped<'_>]) -> Option<String> {
    let changed = || {
        columns
            .iter()
            .filter(|it| it.former != it.name)
            .zip((0..).map(|nth| format!("{}{nth}", names::RESERVED_PREFIX)))
    };
    let rename = |check: String, from: &str, to: &str| rename_column(&check, |name| name == from, to).ok();
    let check =
        changed().try_fold(check.to_owned(), |check, (column, between)| rename(check, column.former, &between))?;
    changed().try_fold(check, |check, (column, between)| rename(check, &between, column.name))
}
