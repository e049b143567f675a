//! A live server: one snapshot, read on several connections by ranges of each table's key.

use std::sync::{Arc, OnceLock};

use arrow::array::ArrayRef;
use es2_storage::Refusal;
use es2_types::{Error, Result, err, excerpt};
use mysql::prelude::{FromRow, Queryable};
use mysql::{Conn, Value};
use parking_lot::{Condvar, Mutex};

use super::address::{Address, PATIENCE};
use super::follow::Position;
use super::script::{Catalog, Lexer, Session};
use super::table::{self, Column, Kind, Table};
use super::{choose, listed, quoted, values};
use crate::adaptors::{Opening, Part};
use crate::block::{Adaptor, BLOCK_BYTES, BLOCK_CELLS, Block, Cells, Chunk, Chunks, Head, Manner, Typed, Visit};
use crate::collect::Collector;

const MOST_CONNECTIONS: usize = 8;
const BLOCK_ROWS: usize = 1024;
/// Other sessions' writes queue behind the global lock, also while it is being waited for.
const LOCK_SECONDS: u32 = 3;

/// Connections that all see one snapshot.
struct Pool {
    address: Address,
    /// The idle ones, and the error once one is lost.
    state: Mutex<(Vec<Conn>, Option<Error>)>,
    returned: Condvar,
}

impl Pool {
    /// `work` tells whether the connection can be used again.
    fn with<T>(&self, work: impl FnOnce(&mut Conn) -> mysql::Result<(T, bool)>) -> Result<T> {
        let mut state = self.state.lock();
        let mut connection = loop {
            match (state.0.pop(), &state.1) {
                (Some(connection), _) => break connection,
                (None, Some(error)) => return Err(error.clone()),
                (None, None) => self.returned.wait(&mut state),
            }
        };
        drop(state);
        let outcome = work(&mut connection).map_err(|error| self.address.failed(error));
        match &outcome {
            Ok((_, true)) => self.state.lock().0.push(connection),
            Ok((_, false)) => self.state.lock().1 = Some(err!(Unavailable, "the import has failed")),
            Err(error) => self.state.lock().1 = Some(error.clone()),
        }
        self.returned.notify_all();
        outcome.map(|(value, _)| value)
    }

    fn query<T: FromRow>(&self, query: &str, parameters: Vec<Value>) -> Result<Vec<T>> {
        self.with(|connection| Ok((rows(connection, query, parameters)?, true)))
    }
}

/// The crate's own conversion panics where a row has other types.
pub(crate) fn rows<T: FromRow>(connection: &mut Conn, query: &str, parameters: Vec<Value>) -> mysql::Result<Vec<T>> {
    let found =
        if parameters.is_empty() { connection.query_opt(query)? } else { connection.exec_opt(query, parameters)? };
    found
        .into_iter()
        .map(|row| row.map_err(|_| std::io::Error::other("an answer has an unexpected form").into()))
        .collect()
}

/// A database's tables as of one moment.
pub(crate) struct Live {
    pool: Arc<Pool>,
    pub(super) catalog: Catalog,
    /// For each table, the server's estimate of its rows and of their size.
    sizes: Vec<(u64, u64)>,
    /// The statements that define the tables.
    pub(super) script: Vec<u8>,
    pub(super) is_whole: bool,
    /// Where the binary log stood, if it is to be followed.
    pub(super) position: Option<Position>,
}

fn begin(connection: &mut Conn) -> mysql::Result<()> {
    connection.query_drop("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")?;
    connection.query_drop("START TRANSACTION WITH CONSISTENT SNAPSHOT")
}

/// Gives the connections one snapshot, or else keeps only the first, and tells why.
fn share_snapshot(
    connections: &mut Vec<Conn>,
    follows: bool,
) -> mysql::Result<(Option<Position>, Option<mysql::Error>)> {
    let first = &mut connections[0];
    first.query_drop(format!("SET SESSION lock_wait_timeout = {LOCK_SECONDS}"))?;
    let refusal = match first.query_drop("FLUSH TABLES WITH READ LOCK") {
        Err(error @ mysql::Error::MySqlError(_)) => Some(error),
        outcome => outcome.map(|()| None)?,
    };
    connections.truncate(if refusal.is_some() { 1 } else { usize::MAX });
    connections.iter_mut().try_for_each(begin)?;
    let first = &mut connections[0];
    let position = if follows { Position::of_snapshot(first, refusal.is_none())? } else { None };
    first.query_drop("SET SESSION lock_wait_timeout = 100")?;
    if refusal.is_none() {
        first.query_drop("UNLOCK TABLES")?;
    }
    Ok((position, refusal))
}

impl Live {
    pub fn open(url: &str, opening: &Opening<'_>, follows: bool) -> Result<Self> {
        let address = Address::parse(url)?;
        let (failed, name) = (|error| address.failed(error), format!("mysql://{}", address.name));
        let mut connections = vec![address.connect(PATIENCE)?];
        let listing = "SELECT table_name, table_type, COALESCE(table_rows, 0), COALESCE(avg_row_length, 0) \
            FROM information_schema.tables WHERE table_schema = DATABASE() ORDER BY 1";
        let list = |connection: &mut Conn| {
            let mut tables = rows::<(String, String, u64, u64)>(connection, listing, Vec::new()).map_err(failed)?;
            let others: Vec<_> =
                tables.extract_if(.., |it| !matches!(&*it.1, "BASE TABLE" | "SYSTEM VERSIONED")).collect();
            let chosen =
                choose(opening.request, tables.iter().map(|it| &*it.0)).map_err(|error| error.context(&name))?;
            Ok::<_, Error>((chosen.into_iter().map(|index| tables[index].clone()).collect::<Vec<_>>(), others))
        };
        // A mistake in a table's name should hold up no one's writes.
        list(&mut connections[0])?;
        // A server may allow fewer connections than are asked for.
        connections.extend((1..opening.threads.min(MOST_CONNECTIONS)).map_while(|_| address.connect(PATIENCE).ok()));
        let wanted = connections.len();
        let (position, refusal) = share_snapshot(&mut connections, follows).map_err(failed)?;
        match refusal.map(failed) {
            Some(refusal) if follows && position.is_none() => {
                return Err(err!(InvalidInput, "{refusal}; --follow needs a moment's global read lock"));
            }
            Some(refusal) if wanted > 1 => {
                opening.tell(format!("{refusal}; without a moment's global read lock, it was read on one connection"))
            }
            _ => {}
        }

        let (connection, mut script) = (&mut connections[0], Vec::new());
        let (tables, others) = list(connection)?;
        let is_whole = opening.request.tables.is_empty() && opening.request.table.is_none();
        let mut skipped: Vec<_> =
            others.iter().map(|it| format!("{} {}", it.1.to_lowercase(), excerpt(&it.0))).collect();
        let routines = "SELECT 'trigger', trigger_name FROM information_schema.triggers WHERE trigger_schema = DATABASE() UNION ALL \
            SELECT LOWER(routine_type), routine_name FROM information_schema.routines WHERE routine_schema = DATABASE()";
        skipped.extend(
            rows::<(String, String)>(connection, routines, Vec::new())
                .unwrap_or_default()
                .iter()
                .map(|it| format!("{} {}", it.0, excerpt(&it.1))),
        );
        if is_whole && !skipped.is_empty() {
            opening.tell(format!("these were skipped: {}", listed(&skipped)));
        }
        for (table, ..) in &tables {
            let created =
                rows::<(String, Vec<u8>)>(connection, &format!("SHOW CREATE TABLE {}", quoted(table)), Vec::new());
            script.extend(
                created.map_err(failed)?.into_iter().flat_map(|(_, statement)| [&statement[..], b"\n;\n"].concat()),
            );
        }
        let mut catalog = Catalog::default();
        catalog.database = Some(address.database.clone());
        define(&mut catalog, &script, &name)?;
        let sizes = tables.iter().map(|it| (it.2, it.2.saturating_mul(it.3.max(32)))).collect();
        let pool = Arc::new(Pool { address, state: Mutex::new((connections, None)), returned: Condvar::new() });
        Ok(Self { pool, catalog, sizes, script, is_whole, position })
    }

    pub fn parts(&self, opening: &Opening<'_>) -> Result<Vec<Part>> {
        let (tables, mut notices) = (&self.catalog.tables, opening.notices.lock());
        notices.extend(table::notices(tables.iter()));
        let loose: Vec<_> = tables.iter().filter(|it| !it.is_transactional()).map(|it| excerpt(&it.name)).collect();
        notices.extend((!loose.is_empty()).then(|| {
            format!("the engines of these have no snapshots, so each was read as it stood then: {}", listed(&loose))
        }));
        let part = |(table, &(rows, size_bytes)): (&Table, _)| {
            let name = format!("mysql://{}, table {}", self.pool.address.name, excerpt(&table.name));
            let head = Head::new(name, Manner::Typed, size_bytes, table.columns.iter().map(Column::offer).collect());
            let head = Head { unit: "row", template: Some(table.template(&mut notices)?), ..head };
            let adaptor = Box::new(LiveTable {
                pool: self.pool.clone(),
                table: table.clone(),
                rows,
                head,
                bounds: OnceLock::new(),
            });
            Ok(Part { table: Some(table.name.clone()), adaptor })
        };
        tables.iter().zip(&self.sizes).map(part).collect()
    }
}

/// Applies statements that the server itself has written.
pub(super) fn define(catalog: &mut Catalog, script: &[u8], name: &str) -> Result<()> {
    let mut lexer = Lexer::new(script, name);
    while lexer.peek()?.kind != super::script::TokenKind::Eof {
        let verb = lexer.next()?.word();
        catalog.apply(&verb, &mut lexer, &Session::default(), &|_, _| true).and_then(|_| lexer.finish())?;
    }
    Ok(())
}

struct LiveTable {
    pool: Arc<Pool>,
    table: Table,
    rows: u64,
    head: Head,
    /// The values of the key's first column at which ranges begin. Every pass must have the same.
    bounds: OnceLock<Vec<Value>>,
}

impl LiveTable {
    fn first_key(&self) -> Option<&Column> {
        Some(&self.table.columns[self.table.position(self.table.key.first()?)?])
    }

    fn find_bounds(&self, goal_bytes: usize) -> Result<Vec<Value>> {
        let ranges = self.head.size_bytes.div_ceil(goal_bytes as u64).min(self.rows).min(1 << 16);
        let Some(column) = self.first_key().filter(|_| ranges > 1) else { return Ok(Vec::new()) };
        let (key, table, mut bounds) = (quoted(&column.name), quoted(&self.table.name), Vec::new());
        if let Kind::Integer { .. } = column.kind {
            let ends = self.pool.query::<(Option<i128>, Option<i128>)>(
                &format!("SELECT MIN({key}), MAX({key}) FROM {table}"),
                Vec::new(),
            )?;
            let [(Some(least), Some(greatest))] = ends[..] else { return Ok(bounds) };
            // Keys that are spread thinly are seldom spread evenly.
            if greatest - least <= 16 * i128::from(self.rows) {
                let step = ((greatest - least) / i128::from(ranges) + 1) as usize;
                let bound = |it: i128| i64::try_from(it).map_or(Value::UInt(it as u64), Value::Int);
                return Ok((least..=greatest).step_by(step).skip(1).map(bound).collect());
            }
        }
        // Any other kind is not compared with a parameter just as it is sorted.
        if !matches!(
            column.kind,
            Kind::Integer { .. } | Kind::Text(_) | Kind::Binary { .. } | Kind::Date | Kind::DateTime(_)
        ) {
            return Ok(bounds);
        }
        let tail = format!("ORDER BY {key} LIMIT 1 OFFSET {}", self.rows / ranges);
        let mut next =
            self.pool.query::<Value>(&format!("SELECT {key} FROM {table} WHERE ? {tail}"), vec![true.into()])?;
        while let Some(bound) = next.pop().filter(|bound| bounds.last() != Some(bound)) {
            next = self.pool.query(
                &format!("SELECT {key} FROM {table} WHERE {key} > {} {tail}", self.parameter()),
                vec![self.bound(&bound)],
            )?;
            bounds.push(bound);
        }
        Ok(bounds)
    }

    /// Raw bytes would be taken for text.
    fn is_raw(&self) -> bool {
        self.first_key().is_some_and(|column| matches!(column.kind, Kind::Binary { .. }))
    }

    fn parameter(&self) -> &'static str {
        if self.is_raw() { "UNHEX(?)" } else { "?" }
    }

    fn bound(&self, value: &Value) -> Value {
        if let (Value::Bytes(bytes), true) = (value, self.is_raw()) { hex::encode(bytes).into() } else { value.clone() }
    }

    /// Reads the `nth` range. Its rows are numbered within it.
    fn read(&self, nth: usize, bounds: &[Value], visit: Visit<'_>) -> Result<(), Refusal> {
        let (table, key) = (&self.table, self.table.key.iter().map(|name| quoted(name)).collect::<Vec<_>>());
        let selected = |column: &Column| {
            if let Kind::Bit(_) = column.kind { format!("{} + 0", quoted(&column.name)) } else { quoted(&column.name) }
        };
        let mut query = format!(
            "SELECT {} FROM {} WHERE TRUE",
            table.columns.iter().map(selected).collect::<Vec<_>>().join(", "),
            quoted(&table.name)
        );
        let mut parameters = Vec::new();
        for (bound, comparison) in [(nth.checked_sub(1).map(|before| &bounds[before]), ">="), (bounds.get(nth), "<")] {
            query.extend(bound.map(|_| format!(" AND {} {comparison} {}", key[0], self.parameter())));
            parameters.extend(bound.map(|bound| self.bound(bound)));
        }
        query.extend((!key.is_empty() && table.is_transactional()).then(|| format!(" ORDER BY {}", key.join(", "))));
        let most_rows = BLOCK_ROWS.min(BLOCK_CELLS / table.columns.len());
        let mut fetched = Fetched { columns: vec![Vec::new(); table.columns.len()], table };
        self.pool.with(|connection| {
            let (mut result, mut before) = (connection.exec_iter(&query, parameters)?, 0);
            loop {
                let (mut rows, mut size_bytes) = (0, 0);
                fetched.columns.iter_mut().for_each(Vec::clear);
                while rows < most_rows
                    && size_bytes < BLOCK_BYTES
                    && let Some(row) = result.next().transpose()?
                {
                    for (column, value) in fetched.columns.iter_mut().zip(row.unwrap_raw()) {
                        size_bytes += if let Some(Value::Bytes(bytes)) = &value { bytes.len() } else { 0 };
                        column.push(value.unwrap_or(Value::NULL));
                    }
                    rows += 1;
                }
                let is_last = rows < most_rows && size_bytes < BLOCK_BYTES;
                let lines: Vec<_> = (before + 1..=before + rows as u64).collect();
                let numbers: Vec<_> = lines.iter().map(|line| (nth as u64) << 40 | line).collect();
                let (cells, size_bytes) =
                    (Cells::Typed(&fetched), rows * (self.head.size_bytes / self.rows.max(1)) as usize);
                match visit(&Block { cells, lines: &lines, numbers: &numbers, malformed: &[], size_bytes }) {
                    // Dropping it would read all the rest, and the connection is not needed again.
                    Err(refusal @ Refusal::Failed(_)) => {
                        std::mem::forget(result);
                        return Ok((Err(refusal), false));
                    }
                    outcome if is_last || outcome.is_err() => return Ok((outcome, true)),
                    _ => before += rows as u64,
                }
            }
        })?
    }
}

impl Adaptor for LiveTable {
    fn head(&self) -> &Head {
        &self.head
    }

    fn chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>> {
        let found = if self.bounds.get().is_none() { self.find_bounds(goal_bytes)? } else { Vec::new() };
        let bounds = self.bounds.get_or_init(|| found);
        let mut ranges = 0..=bounds.len();
        Ok(Box::new(move |_| {
            Ok(ranges.next().map(|nth| Chunk::new(None, move |_, visit| self.read(nth, bounds, visit))))
        }))
    }
}

struct Fetched<'a> {
    columns: Vec<Vec<Value>>,
    table: &'a Table,
}

impl Typed for Fetched<'_> {
    fn column(&self, cell: usize, collector: &mut Collector) -> Result<Option<ArrayRef>> {
        let column = &self.table.columns[cell];
        let own = column.own_type();
        self.columns[cell].iter().for_each(|value| values::collect(value, column, own, collector));
        Ok(None)
    }
}
