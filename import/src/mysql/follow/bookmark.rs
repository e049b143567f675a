//! Where a follower is, kept in two ordinary tables so that it commits with the rows.

use es2_access::encode::{self, NewRow};
use es2_access::{Database, Projection};
use es2_storage::{Refusal, Removal, Snapshot, Sorter, Store, TableChange};
use es2_txn::Interactive;
use es2_types::column::batch_of;
use es2_types::{Result, Row, Schema, Type, Value, err};

use super::events::Position;

pub(super) const POSITIONS: &str = "es2_follow";
const DEFINITIONS: &str = "es2_follow_definitions";

#[derive(Clone)]
pub(super) struct Bookmark {
    /// `host:port/database`.
    pub source: String,
    /// After the last transaction that has been applied.
    pub position: Position,
    /// When that happened at the source, in seconds.
    pub time: Option<u32>,
    /// Whether new tables are followed too.
    pub is_whole: bool,
    pub charset: String,
    /// The statements that define the tables as of the position. The server knows only how they are now.
    pub script: Vec<u8>,
}

fn schema_of(table: &str) -> Schema {
    let schema = Schema::new().not_null("source", Type::Text).key(["source"]);
    if table == POSITIONS {
        let schema = schema.not_null("file", Type::Text).not_null("position", Type::BigInt);
        schema.not_null("file_begun", Type::TimestampTz).column("changed", Type::TimestampTz)
    } else {
        schema
            .not_null("whole_database", Type::Boolean)
            .not_null("charset", Type::Text)
            .not_null("script", Type::Binary)
    }
}

/// The source's row in one of the tables.
fn find(snapshot: &Snapshot, table: &str, source: &str) -> Result<Option<Row>> {
    let Ok(def) = snapshot.table_named(table).map(|table| &table.def) else { return Ok(None) };
    if def.schema.columns() != schema_of(table).columns() {
        return Err(def.locate(err!(InvalidInput, "--follow needs that name for its own table; rename this one")));
    }
    let row = snapshot.get(def.id, &encode::key(def, source.into())?, None)?;
    row.map(|row| Projection::of(def, (0..def.names.len()).collect()).row(&row)).transpose()
}

fn seconds(value: &Value) -> Option<u32> {
    if let Value::TimestampTz(micros) = value { (micros / 1_000_000).try_into().ok() } else { None }
}

impl Bookmark {
    pub fn load(snapshot: &Snapshot, source: &str) -> Result<Option<Self>> {
        let rows = find(snapshot, POSITIONS, source)?.zip(find(snapshot, DEFINITIONS, source)?);
        let Some((at, definitions)) = rows else { return Ok(None) };
        let position = Position {
            file: at.get("file")?,
            offset: at.get("position")?,
            begun: seconds(&at.values()[3]).unwrap_or(0),
        };
        let (is_whole, charset) = (definitions.get("whole_database")?, definitions.get("charset")?);
        let script = if let Value::Binary(script) = &definitions.values()[3] { script.clone() } else { Vec::new() };
        Ok(Some(Self { source: source.into(), position, time: seconds(&at.values()[4]), is_whole, charset, script }))
    }

    fn values(&self, table: &str) -> Vec<Value> {
        let (Position { file, offset, begun }, source) = (&self.position, (&self.source).into());
        let instant = |seconds: u32| Value::TimestampTz(i64::from(seconds) * 1_000_000);
        match table {
            POSITIONS => vec![source, file.into(), (*offset).into(), instant(*begun), self.time.map(instant).into()],
            _ => vec![source, self.is_whole.into(), (&self.charset).into(), self.script.clone().into()],
        }
    }

    /// All of it, for a commit that bypasses the log.
    pub fn changes(&self, store: &Store) -> Result<Vec<TableChange>> {
        let snapshot = store.snapshot()?;
        let change = |table: &str| {
            let existing = snapshot.table_named(table).ok().map(|table| table.def.clone());
            let def = existing.clone().map_or_else(|| store.define(table, &schema_of(table)), Ok)?;
            let (batch, mut sorter) = (
                batch_of(def.stored.clone(), [&self.values(table)[..]].into_iter())?,
                Sorter::new(store, &def, 1 << 20),
            );
            sorter.stream(batch.columns(), &def.keys(&batch)?).and_then(|_| sorter.end_stream())?;
            let segments = store.sort(sorter.segments, &|_| Ok(())).map_err(|refusal| refusal.into_corruption(&def))?;
            Ok(TableChange::new(def, existing.is_none(), segments, Removal::SameKeys))
        };
        [POSITIONS, DEFINITIONS].into_iter().map(change).collect()
    }

    /// Commits it with changes of whole tables.
    pub fn commit_with(&self, db: &Database, mut changes: Vec<TableChange>) -> Result<()> {
        changes.extend(self.changes(&db.store)?);
        db.store.apply(changes, &*db.ltm).map(drop).map_err(|refusal| match refusal {
            Refusal::Failed(error) => error,
            _ => err!(Conflict, "the table {POSITIONS} was changed meanwhile"),
        })
    }

    /// Writes the position in a transaction, unless someone else has moved it from `former`.
    pub fn write(&self, transaction: &mut Interactive, former: &Position) -> Result<()> {
        let table = transaction.snapshot().table_named(POSITIONS)?.clone();
        let (def, row) = (&table.def, NewRow::of_values(&table, self.values(POSITIONS))?);
        let stored = transaction
            .get(def, &row.key, &[1, 2])?
            .map(|stored| Projection::of(def, vec![1, 2]).row(&stored))
            .transpose()?;
        if stored.is_none_or(|stored| stored.values() != [(&former.file).into(), former.offset.into()]) {
            return Err(def
                .locate(err!(InvalidInput, "its position was changed by someone else; is another follower running?")));
        }
        let (key, action) = row.into_action(def, true);
        transaction.write(def, vec![key], &action).map(drop)
    }
}
