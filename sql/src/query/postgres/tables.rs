//! The tables of `pg_catalog`. An array in them is text, as PostgreSQL prints it.

use std::sync::LazyLock;

use es2_catalog::TableDef;
use es2_storage::Snapshot;
use es2_types::coerce::coerce;
use es2_types::{IndexKind, Result, Type, Value, names};

use sqlparser::keywords::RESERVED_FOR_COLUMN_ALIAS;

use super::objects::{self, NOBODY, constraints, indexes, numbers, table_oid, user_oid};
use super::{PgType, SCHEMA, TYPES};
use crate::query::catalog::{Rows, View, default_of};
use crate::{schema, settings};

pub(super) const CATALOG_OID: i64 = 11;
pub(super) const PUBLIC_OID: i64 = 2200;
pub(super) const NAMESPACES: [(i64, &str); 3] =
    [(CATALOG_OID, SCHEMA), (PUBLIC_OID, "public"), (13_000, "information_schema")];
const METHODS: [(i64, Option<IndexKind>); 5] = [
    (2, None),
    (403, Some(IndexKind::BTree)),
    (405, Some(IndexKind::Hash)),
    (9001, Some(IndexKind::Kd)),
    (9002, Some(IndexKind::Bitmap)),
];

macro_rules! row {
    ($($value:expr),* $(,)?) => { vec![$(Value::from($value)),*] };
}

type Definition = (&'static str, &'static str, Option<fn(&Snapshot) -> Rows>);

/// A column is text, or with `:i` an integer, `:b` a boolean and `:f` a float. The rows give those before the `|`. The
/// others are NULL or what follows `=`. A table without rows is always empty.
const DEFINITIONS: [Definition; 32] = [
    (
        "pg_class",
        "oid:i relname relowner:i relam:i relkind relhasindex:b relchecks:i relhastriggers:b relnatts:i reltuples:f | \
         relnamespace:i=2200 reltype:i=0 reloftype:i=0 reltablespace:i=0 reltoastrelid:i=0 relpages:i=0 \
         relpersistence=p relreplident=d relhasrules:b=f relrowsecurity:b=f relforcerowsecurity:b=f relisshared:b=f \
         relispartition:b=f relhassubclass:b=f relispopulated:b=t relpartbound reloptions relacl",
        Some(classes),
    ),
    (
        "pg_attribute",
        "attrelid:i attname attnum:i atttypid:i atttypmod:i attlen:i attnotnull:b atthasdef:b attidentity | \
         attisdropped:b=f attgenerated= attcollation:i=0 attndims:i=0 attstorage=p attcompression= attislocal:b=t \
         attstattarget:i=-1 attinhcount:i=0 attacl attoptions attfdwoptions",
        Some(attributes),
    ),
    ("pg_attrdef", "adrelid:i adnum:i adbin | oid:i=0", Some(defaults)),
    (
        "pg_index",
        "indexrelid:i indrelid:i indnatts:i indnkeyatts:i indisunique:b indisprimary:b indisclustered:b indkey \
         indoption | indisvalid:b=t indisready:b=t indislive:b=t indimmediate:b=t indisexclusion:b=f \
         indisreplident:b=f indnullsnotdistinct:b=f indexprs indpred",
        Some(index_rows),
    ),
    (
        "pg_constraint",
        "oid:i conname contype conrelid:i conindid:i confrelid:i conkey confkey | connamespace:i=2200 contypid:i=0 \
         conparentid:i=0 condeferrable:b=f condeferred:b=f convalidated:b=t confupdtype=a confdeltype=a \
         confmatchtype=s conislocal:b=t",
        Some(constraint_rows),
    ),
    (
        "pg_type",
        "oid:i typname typlen:i typarray:i typelem:i typcategory typinput typreceive typsend | typnamespace:i=11 typowner:i=10 typtype=b \
         typrelid:i=0 typbasetype:i=0 typtypmod:i=-1 typnotnull:b=f typndims:i=0 typcollation:i=0 typdelim=, \
         typisdefined:b=t typdefault typacl",
        Some(types),
    ),
    (
        "pg_namespace",
        "oid:i nspname | nspowner:i=10 nspacl",
        Some(|_| NAMESPACES.map(|(oid, name)| row![oid, name]).into()),
    ),
    (
        "pg_am",
        "oid:i amname amtype |",
        Some(|_| METHODS.map(|(oid, it)| it.map_or(row![oid, "pax", "t"], |it| row![oid, it.to_string(), "i"])).into()),
    ),
    (
        "pg_database",
        "datname | oid:i=1 datdba:i=10 encoding:i=6 datcollate=C datctype=C datlocprovider=c datistemplate:b=f \
         datallowconn:b=t datconnlimit:i=-1 dattablespace:i=0 daticulocale datacl",
        Some(|_| vec![row![crate::names::CATALOG]]),
    ),
    (
        "pg_roles",
        "oid:i rolname rolsuper:b rolcreaterole:b | rolinherit:b=t rolcreatedb:b=f rolcanlogin:b=t rolconnlimit:i=-1 \
         rolreplication:b=f rolbypassrls:b=f rolvaliduntil",
        Some(|it| {
            it.settings().users.0.iter().map(|it| row![user_oid(Some(it.id)), &it.name, it.admin, it.admin]).collect()
        }),
    ),
    (
        "pg_user",
        "usesysid:i usename usesuper:b |",
        Some(|it| it.settings().users.0.iter().map(|it| row![user_oid(Some(it.id)), &it.name, it.admin]).collect()),
    ),
    (
        "pg_settings",
        "name setting |",
        Some(|_| {
            let fixed = settings::FIXED.iter().map(|(name, it)| row![*name, it[0]]);
            fixed.chain([row![settings::ISOLATION, settings::isolation_name(Default::default())]]).collect()
        }),
    ),
    (
        "pg_get_keywords",
        "word | catcode=R",
        Some(|_| RESERVED_FOR_COLUMN_ALIAS.iter().map(|it| row![format!("{it:?}").to_lowercase()]).collect()),
    ),
    ("pg_tables", "tablename tableowner hasindexes:b | schemaname=public tablespace", Some(|it| relations(it, false))),
    ("pg_matviews", "matviewname matviewowner hasindexes:b | schemaname=public", Some(|it| relations(it, true))),
    (
        "pg_indexes",
        "tablename indexname indexdef | schemaname=public tablespace",
        Some(|it| each(it, |def| indexes(def).map(|it| row![&def.name, &it.name, it.definition(def)]).collect())),
    ),
    ("pg_description", "objoid:i classoid:i objsubid:i description |", None),
    ("pg_tablespace", "oid:i spcname |", None),
    ("pg_inherits", "inhrelid:i inhparent:i inhseqno:i |", None),
    ("pg_collation", "oid:i collname collnamespace:i |", None),
    ("pg_enum", "oid:i enumtypid:i enumlabel enumsortorder:f |", None),
    ("pg_partitioned_table", "partrelid:i partstrat |", None),
    ("pg_proc", "oid:i proname pronamespace:i |", None),
    ("pg_views", "schemaname viewname viewowner definition |", None),
    ("pg_sequence", "seqrelid:i |", None),
    ("pg_depend", "objid:i refobjid:i |", None),
    ("pg_policy", "oid:i |", None),
    ("pg_publication", "oid:i |", None),
    ("pg_statistic_ext", "oid:i |", None),
    ("pg_trigger", "oid:i |", None),
    ("pg_rewrite", "oid:i |", None),
    ("pg_auth_members", "roleid:i member:i |", None),
];

fn column(text: &'static str) -> ((&'static str, Type), Value) {
    let (head, value) = text.split_once('=').map_or((text, None), |(head, value)| (head, Some(value)));
    let (name, letter) = head.split_once(':').unwrap_or((head, ""));
    let types = [("i", Type::BigInt), ("b", Type::Boolean), ("f", Type::Double)];
    let ty = types.iter().find(|it| it.0 == letter).map_or(Type::Text, |it| it.1);
    ((name, ty), coerce(value.into(), ty).unwrap_or(Value::Null))
}

static TABLES: LazyLock<[View; DEFINITIONS.len()]> = LazyLock::new(|| {
    DEFINITIONS.map(|(name, columns, rows)| {
        let (given, constant) = columns.split_once('|').unwrap_or_default();
        let columns = given.split_whitespace().chain(constant.split_whitespace()).map(|text| column(text).0);
        let constants = constant.split_whitespace().map(|text| column(text).1).collect();
        View { name, columns: columns.collect::<Vec<_>>().leak(), rows: rows.unwrap_or(|_| Vec::new()), constants }
    })
});

pub(in crate::query) fn table(name: &str) -> Result<&'static View> {
    position(name).map(|at| &TABLES[at]).ok_or_else(|| names::unknown("table", name, TABLES.iter().map(|it| it.name)))
}

pub(super) fn position(name: &str) -> Option<usize> {
    DEFINITIONS.iter().position(|own| own.0 == name)
}

pub(super) fn is_always_empty(name: &str) -> bool {
    position(name).is_some_and(|at| DEFINITIONS[at].2.is_none())
}

fn each(snapshot: &Snapshot, rows: impl Fn(&TableDef) -> Rows) -> Rows {
    snapshot.tables().flat_map(|table| rows(&table.def)).collect()
}

fn relations(snapshot: &Snapshot, are_views: bool) -> Rows {
    let owner = |def: &TableDef| Some(&snapshot.settings().users.get(def.owner?)?.name);
    let row = |def: &TableDef| row![&def.name, owner(def), indexes(def).next().is_some()];
    snapshot.tables().filter(|it| it.def.view.is_some() == are_views).map(|it| row(&it.def)).collect()
}

fn classes(snapshot: &Snapshot) -> Rows {
    let keys = || snapshot.tables().flat_map(|table| table.def.schema.foreign_keys());
    each(snapshot, |def| {
        let owner =
            def.owner.filter(|&id| snapshot.settings().users.get(id).is_some()).map_or(NOBODY, |it| user_oid(Some(it)));
        let rows = snapshot.view(def.id).map_or(0.0, |view| view.estimated_rows() as f64);
        // PostgreSQL enforces foreign keys by triggers, and so clients look for them only in a table that has those.
        let has_keys = !def.schema.foreign_keys().is_empty() || keys().any(|key| key.table() == def.name);
        let (kind, checks) = (if def.view.is_some() { "m" } else { "r" }, def.schema.checks().len() as i64);
        let (has_index, width) = (indexes(def).next().is_some(), def.names.len() as i64);
        let own = row![table_oid(def), &def.name, owner, METHODS[0].0, kind, has_index, checks, has_keys, width, rows];
        let others = indexes(def).map(|it| {
            let method = METHODS.iter().find(|method| method.1 == Some(it.kind)).map(|method| method.0);
            row![it.oid, &it.name, owner, method, "i", false, 0_i64, false, it.columns.len() as i64, rows]
        });
        [own].into_iter().chain(others).collect()
    })
}

fn attribute(def: &TableDef, relation: i64, name: &str, number: i64) -> Option<Vec<Value>> {
    const VARCHAR: u32 = 1043;
    let position = def.column(name).ok()?;
    let (column, ty) = (&def.schema.columns()[position], PgType::of(def.types[position]));
    let (oid, modifier) = match schema::greatest_length(def, name).filter(|_| column.data_type() == Type::Text) {
        Some(length) => (VARCHAR, length.min(i32::MAX as u64 - 4) as i64 + 4),
        None => (ty.oid, PgType::modifier(column.data_type()).into()),
    };
    let identity = if def.schema.is_auto_increment() && def.key == [position] { "d" } else { "" };
    let (is_required, has_default) = (!schema::is_nullable(def, column), !default_of(def, name).is_null());
    Some(row![relation, name, number, oid, modifier, i64::from(ty.size_bytes), is_required, has_default, identity])
}

fn attributes(snapshot: &Snapshot) -> Rows {
    each(snapshot, |def| {
        let mut rows: Rows =
            def.names.iter().zip(1..).filter_map(|(it, at)| attribute(def, table_oid(def), it, at)).collect();
        for objects::Index { oid, columns, included, .. } in indexes(def) {
            rows.extend(columns.iter().chain(included).zip(1..).filter_map(|(it, at)| attribute(def, oid, it, at)));
        }
        rows
    })
}

fn defaults(snapshot: &Snapshot) -> Rows {
    each(snapshot, |def| {
        let all =
            def.names.iter().zip(1_i64..).map(|(name, number)| row![table_oid(def), number, default_of(def, name)]);
        all.filter(|row| !row[2].is_null()).collect()
    })
}

fn index_rows(snapshot: &Snapshot) -> Rows {
    each(snapshot, |def| {
        let row = |it: objects::Index<'_>| {
            let (all, options) = ([it.columns, it.included].concat(), vec!["0"; it.columns.len()].join(" "));
            let (count, searched, key) = (all.len() as i64, it.columns.len() as i64, numbers(def, &all, " "));
            row![it.oid, table_oid(def), count, searched, it.is_unique, it.is_key, false, key, options]
        };
        indexes(def).map(row).collect()
    })
}

fn constraint_rows(snapshot: &Snapshot) -> Rows {
    let array = |def: &TableDef, names: &[String]| format!("{{{}}}", numbers(def, names, ","));
    each(snapshot, |def| {
        let row = |it: objects::Constraint<'_>| {
            let other =
                it.foreign.and_then(|key| Some((&*snapshot.table_named(key.table()).ok()?.def, key.referenced())));
            let other =
                other.map(|(def, named)| (def, if named.is_empty() { def.schema.key_columns() } else { named }));
            let (indexed, columns) = other.unwrap_or((def, if it.kind == "p" { it.columns } else { &[] }));
            let index = indexes(indexed).find(|index| index.columns == columns).map_or(0, |index| index.oid);
            let (table, referenced) = (other.map_or(0, |it| table_oid(it.0)), other.map(|it| array(it.0, it.1)));
            row![it.oid, it.name, it.kind, table_oid(def), index, table, array(def, it.columns), referenced]
        };
        constraints(def).map(row).collect()
    })
}

fn types(_: &Snapshot) -> Rows {
    let pair = |it: &PgType| {
        let category = match it.ty {
            Type::Boolean => "B",
            Type::Text => "S",
            Type::Binary => "U",
            Type::Date | Type::Timestamp | Type::TimestampTz => "D",
            _ => "N",
        };
        let joint = if matches!(it.ty, Type::Date | Type::Timestamp | Type::TimestampTz | Type::Decimal { .. }) {
            "_"
        } else {
            ""
        };
        let [input, receive, send] = ["in", "recv", "send"].map(|verb| format!("{}{joint}{verb}", it.name));
        let array = row![
            it.array_oid,
            format!("_{}", it.name),
            -1_i64,
            0_i64,
            it.oid,
            "A",
            "array_in",
            "array_recv",
            "array_send"
        ];
        [row![it.oid, it.name, i64::from(it.size_bytes), it.array_oid, 0_i64, category, input, receive, send], array]
    };
    TYPES.iter().flat_map(pair).collect()
}
