//! A live server: one snapshot, read on several connections by ranges of each table's key.

use std::sync::Arc;

use es2_types::{Error, Result, err, excerpt};
use mysql::prelude::{FromRow, Queryable};
use mysql::{Conn, Value};
use parking_lot::{Condvar, Mutex};

use super::address::{Address, PATIENCE};
use super::follow::Position;
use super::ranges::LiveTable;
use super::script::{Catalog, Customs, Lexer, Session, TokenKind};
use super::table::{self, Column, Table};
use super::{choose, listed, quoted};
use crate::adaptors::{Opening, Part};
use crate::block::{Head, Manner};

const MOST_CONNECTIONS: usize = 8;

/// Other sessions' writes queue behind the global lock, also while it is being waited for.
const LOCK_SECONDS: u32 = 3;

/// Connections that all see one snapshot.
pub(super) struct Pool {
    address: Address,
    /// The idle ones, and the error once one is lost.
    state: Mutex<(Vec<Conn>, Option<Error>)>,
    returned: Condvar,
}

impl Pool {
    /// `work` tells whether the connection can be used again.
    pub fn with<T>(&self, work: impl FnOnce(&mut Conn) -> mysql::Result<(T, bool)>) -> Result<T> {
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

    pub fn query<T: FromRow>(&self, query: &str, parameters: Vec<Value>) -> Result<Vec<T>> {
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
            script.extend(describe(connection, table).map_err(failed)?);
        }
        let mut catalog = Catalog::default();
        catalog.database = Some(address.database.clone());
        define(&mut catalog, &script, &name, Customs::default())?;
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
            let adaptor = Box::new(LiveTable::new(self.pool.clone(), table.clone(), rows, head));
            Ok(Part { table: Some(table.name.clone()), adaptor })
        };
        tables.iter().zip(&self.sizes).map(part).collect()
    }
}

/// Applies statements that the server itself has written.
pub(super) fn define(catalog: &mut Catalog, script: &[u8], name: &str, customs: Customs) -> Result<()> {
    let (mut lexer, mut session, home) = (Lexer::new(script, name), Session::new(customs), catalog.database.clone());
    while lexer.peek()?.kind != TokenKind::Eof {
        match &*lexer.verb()?.word() {
            "USE" => catalog.database = Some(String::from_utf8_lossy(&lexer.next()?.text).into()),
            "SET" => session.set(&mut lexer)?,
            verb => _ = catalog.apply(verb, &mut lexer, &session, &|_, _| true)?,
        }
        lexer.finish()?;
    }
    catalog.database = home;
    Ok(())
}

/// The definition of one of a server's tables.
pub(super) fn describe(connection: &mut Conn, table: &str) -> mysql::Result<Vec<u8>> {
    let created = rows::<(String, Vec<u8>)>(connection, &format!("SHOW CREATE TABLE {}", quoted(table)), Vec::new())?;
    Ok(created.into_iter().flat_map(|(_, statement)| [&statement[..], b"\n;\n"].concat()).collect())
}
