//! A definition as the manifest has it. It is also the form in which one is altered.

use std::sync::Arc;

use es2_types::coerce::coerce;
use es2_types::{Error, ForeignKey, Index, Result, Schema, Value};
use serde::{Deserialize, Serialize};

use crate::partitions::Rule;
use crate::{IndexId, Partitioner, TableDef, TableId, UserId, ViewDef};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredTable {
    pub id: TableId,
    pub version: u32,
    #[serde(default)]
    pub revision: u32,
    pub name: String,
    pub columns: Vec<StoredColumn>,
    #[serde(default)]
    pub last_column_id: u32,
    pub key: Vec<String>,
    pub auto_increment: bool,
    pub checks: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partitioning: Option<StoredPartitioning>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<StoredIndex>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub foreign_keys: Vec<StoredForeignKey>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub replicated: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    view: Option<Arc<ViewDef>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    part: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<UserId>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    table: String,
    referenced: Vec<String>,
}

impl From<&ForeignKey> for StoredForeignKey {
    fn from(key: &ForeignKey) -> Self {
        let (columns, referenced) = (key.columns().to_vec(), key.referenced().to_vec());
        Self { name: key.name().into(), columns, table: key.table().into(), referenced }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredIndex {
    pub id: IndexId,
    name: String,
    kind: String,
    pub columns: Vec<String>,
    pub included: Vec<String>,
    unique: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredColumn {
    pub id: u32,
    pub name: String,
    #[serde(rename = "type")]
    pub ty: String,
    pub nullable: bool,
    /// As text that reads back as the same value.
    pub default: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub default_now: bool,
    /// Its value in rows that were written before it was added, if that is not its default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub initial: Option<Initial>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Initial {
    pub value: Option<String>,
}

pub(crate) fn text(value: &Value) -> Option<String> {
    (!value.is_null()).then(|| value.to_string())
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredPartitioning {
    /// None for the hidden key.
    pub columns: Vec<String>,
    pub family: u64,
    by: StoredRule,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoredRule {
    Hash(u32),
    Range(Vec<Hex>),
}

#[derive(Serialize, Deserialize)]
struct Hex(#[serde(with = "hex")] Vec<u8>);

impl From<TableDef> for StoredTable {
    fn from(def: TableDef) -> Self {
        let columns = def.schema.columns().iter().enumerate().map(|(index, column)| {
            let (default, initial) = (text(&def.defaults[index]), text(&def.initial[index]));
            StoredColumn {
                id: def.field_ids[index],
                name: column.name().into(),
                ty: column.data_type().to_string(),
                nullable: column.is_nullable(),
                default_now: def.stamped.contains(&index),
                initial: (initial != default).then_some(Initial { value: initial }),
                default,
            }
        });
        let partitioning = def.partitioner.map(|partitioner| StoredPartitioning {
            columns: partitioner.columns.iter().filter_map(|&it| def.names.get(it)).map(|it| it.to_string()).collect(),
            family: partitioner.family,
            by: match partitioner.rule {
                Rule::Hash(count) => StoredRule::Hash(count),
                Rule::Range(bounds) => StoredRule::Range(bounds.into_iter().map(Hex).collect()),
            },
        });
        let indexes = def.indexes.iter().zip(def.schema.indexes()).map(|(resolved, index)| StoredIndex {
            id: resolved.id,
            name: resolved.name.clone(),
            kind: index.kind().to_string(),
            columns: index.columns().to_vec(),
            included: index.included().to_vec(),
            unique: index.is_unique(),
        });
        Self {
            indexes: indexes.collect(),
            foreign_keys: def.schema.foreign_keys().iter().map(Into::into).collect(),
            replicated: def.schema.is_replicated(),
            view: def.view,
            part: def.is_part,
            owner: def.owner,
            id: def.id,
            version: def.version,
            revision: def.revision,
            name: def.name,
            columns: columns.collect(),
            last_column_id: def.last_field_id,
            key: def.schema.key_columns().to_vec(),
            auto_increment: def.schema.is_auto_increment(),
            checks: def.schema.checks().to_vec(),
            groups: def.schema.groups().to_vec(),
            partitioning,
        }
    }
}

impl TryFrom<StoredTable> for TableDef {
    type Error = Error;

    fn try_from(stored: StoredTable) -> Result<Self> {
        let schema = Schema::new().key(&stored.key).column_groups(&stored.groups).replicated(stored.replicated);
        let foreign_keys =
            stored.foreign_keys.iter().map(|it| ForeignKey::new(&it.name, &it.columns, &it.table, &it.referenced));
        let schema = foreign_keys.fold(schema, Schema::foreign_key);
        let mut schema = stored.checks.iter().fold(schema, Schema::check);
        if stored.auto_increment {
            schema = schema.auto_increment();
        }
        for StoredColumn { name, ty, nullable, default, default_now, .. } in &stored.columns {
            schema = if *nullable { schema.column(name, ty.parse()?) } else { schema.not_null(name, ty.parse()?) };
            schema = default.iter().fold(schema, |schema, default| schema.default_value(name, default));
            schema = if *default_now { schema.default_now(name) } else { schema };
        }
        let field_ids = stored.columns.iter().map(|column| column.id).collect();
        let mut def = Self::build(stored.id, &stored.name, &schema, field_ids, stored.view)?;
        for (index, column) in stored.columns.iter().enumerate() {
            if let Some(Initial { value }) = &column.initial {
                def.initial[index] = coerce(value.as_ref().into(), def.types[index])?;
            }
        }
        (def.version, def.revision, def.is_part) = (stored.version, stored.revision, stored.part);
        (def.last_field_id, def.owner) = (def.last_field_id.max(stored.last_column_id), stored.owner);
        if let Some(StoredPartitioning { columns, family, by }) = stored.partitioning {
            let rule = match by {
                StoredRule::Hash(count) => Rule::Hash(count),
                StoredRule::Range(bounds) => Rule::Range(bounds.into_iter().map(|bound| bound.0).collect()),
            };
            let columns = Partitioner::find_columns(&def, &columns)?;
            def.set_partitioner(Some(Partitioner::new(&def, columns, rule, family)?))?;
        }
        for StoredIndex { id, name, kind, columns, included, unique } in stored.indexes {
            let index = Index::new(kind.parse()?, columns).named(name).include(included);
            def.add_index(id, &if unique { index.unique() } else { index })?;
        }
        Ok(def)
    }
}
