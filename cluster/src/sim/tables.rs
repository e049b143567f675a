//! The simulation's tables, and plain ways to read and write them. Every value is an integer, or text.

use std::sync::Arc;

use es2_catalog::TableDef;
use es2_storage::{KeyBytes, Mode, Removal, ScanSpec, Snapshot, Store, TableChange, Tuple};
use es2_txn::{Action, OneShot, Op};
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::expr::{Predicate, parse_whole};
use es2_types::{Expr, Index, IndexKind, Partitioning, Result, Schema, Type, Value, key, tuple};
use es2_views::{Request, Views};

use super::machines::{Site, ltm_of};

pub const ACCOUNTS: i64 = 12;
pub const OPENING: i64 = 100;

pub fn key_of(id: i64) -> KeyBytes {
    let mut encoded = Vec::new();
    key::encode(Cell::Int(id), &mut encoded);
    encoded.into()
}

pub fn row_of(values: &[Value]) -> Tuple {
    let mut encoded = Vec::new();
    values.iter().for_each(|value| tuple::encode(Cell::of(value), &mut encoded));
    Tuple::from(&encoded[..])
}

pub fn op(table: &Arc<TableDef>, id: i64, action: Action) -> Op {
    Op { table: table.clone(), key: key_of(id), action }
}

pub fn one_shot(ops: impl IntoIterator<Item = Op>) -> OneShot {
    let mut commit = OneShot::default();
    ops.into_iter().for_each(|op| commit.push(op).unwrap());
    commit
}

pub fn def(snapshot: &Snapshot, name: &str) -> Result<Arc<TableDef>> {
    Ok(snapshot.table_named(name)?.def.clone())
}

pub fn spec(def: &TableDef, condition: Option<Expr>) -> ScanSpec {
    let predicate = condition.map(|it| Predicate::bind(&it, def.schema.columns()).unwrap());
    ScanSpec { columns: (0..def.names.len()).collect(), predicate }
}

pub fn values(def: &TableDef, mut cursor: es2_storage::Cursor) -> Result<Vec<Vec<Value>>> {
    let mut rows = Vec::new();
    while let Some((count, columns)) = cursor.next_rows()? {
        let views: Vec<_> = columns.iter().map(|column| ColumnView::new(column).unwrap()).collect();
        rows.extend(
            (0..count).map(|row| views.iter().zip(&def.types).map(|(it, &ty)| it.cell(row).to_value(ty)).collect()),
        );
    }
    Ok(rows)
}

/// A table of integers, sorted.
pub fn scan(snapshot: &Snapshot, name: &str, condition: Option<Expr>) -> Result<Vec<Vec<i64>>> {
    let def = def(snapshot, name)?;
    let rows = values(&def, snapshot.view(def.id)?.scan(spec(&def, condition))?)?;
    let mut rows: Vec<Vec<i64>> =
        rows.iter().map(|row| row.iter().map(|it| it.to_string().parse().unwrap()).collect()).collect();
    rows.sort_unstable();
    Ok(rows)
}

fn numbers(names: &[&str], partitions: u32) -> Schema {
    let schema = names.iter().fold(Schema::new(), |schema, name| schema.column(*name, Type::BigInt));
    schema.key(["id"]).partition_by(Partitioning::hash(["id"], partitions))
}

/// Makes the first machine's folder an embedded database, which the cluster then begins from.
pub fn create(site: &Site, checkpoint_interval_ms: u64, partitions: u32) {
    let (_, env) = site.environment(0);
    let store = Arc::new(Store::open(env, site.config.clone(), &es2_index::Builder, Mode::Create).unwrap());
    let (ltm, keeper) = ltm_of(&store, None);
    let lists = Schema::new().column("id", Type::BigInt).column("items", Type::Text).key(["id"]);
    let by_value = |kind| numbers(&["id", "value"], partitions).index(Index::new(kind, ["value"]));
    let tables = [
        ("lists", lists.clone().partition_by(Partitioning::hash(["id"], 5))),
        ("copied", lists.replicated(true)),
        ("accounts", numbers(&["id", "balance"], partitions)),
        ("ledger", numbers(&["id", "source", "target", "amount"], 3)),
        ("ordered", by_value(IndexKind::BTree)),
        ("hashed", by_value(IndexKind::Hash)),
        ("names", numbers(&["id", "name"], 3).index(Index::new(IndexKind::Hash, ["name"]).unique())),
    ];
    let new = |(name, schema): &(&str, Schema)| {
        TableChange::new(store.define(name, schema).unwrap(), true, Vec::new(), Removal::Nothing)
    };
    store.apply(tables.iter().map(new).collect(), &*ltm).unwrap();
    let views = Views::start(ltm.clone(), keeper).unwrap();
    for (name, text) in [
        ("spent", "SELECT source, sum(amount) AS total FROM ledger GROUP BY source"),
        ("named", "SELECT value, count(*) AS total FROM names JOIN ordered ON ordered.id = names.id GROUP BY value"),
    ] {
        let query = parse_whole(text, "query", |it| it.parse_query()).unwrap();
        let request = Request { name, query: &query, columns: &[], refresh: None, rights: &Default::default() };
        views.create(&request, &|| Ok(())).unwrap();
    }
    drop(views);
    let accounts = def(&store.snapshot().unwrap(), "accounts").unwrap();
    ltm.commit(one_shot((0..ACCOUNTS).map(|id| op(&accounts, id, Action::Put(row_of(&[id.into(), OPENING.into()]))))))
        .unwrap();
    // No history is kept for its own sake, so a snapshot that is not pinned loses its rows.
    store.configure(|it, _| (it.checkpoint_interval_ms, it.retention_ms) = (checkpoint_interval_ms, 0)).unwrap();
    ltm.close();
    store.close().unwrap();
}
