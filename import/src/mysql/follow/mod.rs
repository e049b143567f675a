//! Following a server: a copy of its tables from one snapshot, and then its binary log from that moment on.
//!
//! Each commit has whole transactions of the source and the position after the last of them. So es2 is always as the
//! source once was, and after a crash goes on with the very next transaction.

mod apply;
mod bookmark;
mod events;
mod image;
mod statements;

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use apply::{Applier, Change};
use bookmark::Bookmark;
use es2_access::{BoundScan, Database, ScanRequest};
use es2_catalog::Alter;
use es2_storage::Snapshot;
use es2_txn::Isolation;
use es2_types::{Error, ErrorKind, Result, err, excerpt, limits};
pub(super) use events::Position;
use events::{Event, Log, Verb};
use image::{Bytes, Form};
use parking_lot::Mutex;
use statements::{Statement, check_tables};

use super::Live;
use super::address::Address;
use super::charset::Charset;
use super::live::define;
use super::script::Catalog;
use crate::{ImportMode, ImportReport, Importer, Input, Request};

/// Transactions that come closer together than this share a commit, up to this size.
const GROUP_TIME: Duration = Duration::from_millis(10);
const GROUP_BYTES: usize = 1 << 20;
/// A position that has only passed other tables' changes is stored this often.
const IDLE_TIME: Duration = Duration::from_secs(1);
const RETRY_TIME: Duration = Duration::from_secs(1);

/// What a follower tells as it goes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum FollowEvent {
    /// The tables have been copied. A follower that resumes skips this.
    Copied(ImportReport),
    /// It reads the log from this position, which is `file:offset`.
    Following(String),
    /// This many more of the source's transactions are committed.
    Applied(u64),
    /// It has applied all that the source has. This comes several times a second while the source is idle.
    CaughtUp,
    /// Something that a person should know.
    Notice(String),
}

type Observer<'a> = &'a mut dyn FnMut(FollowEvent) -> ControlFlow<()>;

fn past_offsets() -> Error {
    err!(InvalidInput, "a transaction ends past the first 4 GiB of its file, where no replica can resume")
}

fn has_rows(db: &Database, snapshot: &Snapshot, table: &str) -> Result<bool> {
    let request = ScanRequest { table: table.into(), limit: Some(1), counts: true, ..ScanRequest::default() };
    Ok(snapshot.table_named(table).is_ok() && BoundScan::bind(&request, snapshot)?.open(db, snapshot)?.count()? > 0)
}

fn check_request(inputs: Vec<Input>, request: &Request) -> Result<String> {
    let Ok([Input::Mysql(url)]) = <[_; 1]>::try_from(inputs) else {
        return Err(err!(InvalidInput, "--follow needs one source, which is a mysql:// URL"));
    };
    let options = [
        ("--columns", !request.columns.is_empty()),
        ("--where", request.filter.is_some()),
        ("--rename", !request.renames.is_empty()),
        ("--type", !request.types.is_empty()),
        ("--key", !request.key.is_empty()),
        ("--rejects", request.rejects.is_some()),
        ("--dry-run", request.is_dry_run),
        ("--mode upsert", request.mode == ImportMode::Upsert),
    ];
    match options.iter().find(|(_, is_given)| *is_given) {
        Some((option, _)) => {
            Err(err!(InvalidInput, "--follow keeps tables equal to their source, so it cannot have {option}"))
        }
        None => Ok(url),
    }
}

impl Importer {
    /// Copies a server's tables unless that has been done, and applies their changes until `observe` says to stop.
    pub fn follow(&self, db: &Database, inputs: Vec<Input>, request: &Request, observe: Observer<'_>) -> Result<()> {
        db.store.check_writable()?;
        let url = check_request(inputs, request)?;
        let address = Address::parse(&url)?;
        let stored =
            Bookmark::load(&db.store.snapshot()?, &address.name)?.filter(|_| request.mode != ImportMode::Replace);
        let charset = events::check_server(&address, stored.is_none())?;
        let bookmark = match stored {
            Some(bookmark) => bookmark,
            None => {
                let (bookmark, report) = self.copy(db, request, (&url, &address), charset)?;
                if observe(FollowEvent::Copied(report)).is_break() {
                    return Ok(());
                }
                bookmark
            }
        };
        let mut catalog = Catalog::default();
        (catalog.database, catalog.charset) = (Some(address.database.clone()), Some(Charset::named(&bookmark.charset)));
        define(&mut catalog, &bookmark.script, "the stored definitions")?;
        let chosen = super::choose(request, catalog.tables.iter().map(|table| &*table.name));
        if !chosen.is_ok_and(|chosen| chosen.len() == catalog.tables.len())
            || !bookmark.is_whole && request.tables.is_empty() && request.table.is_none()
        {
            return Err(err!(
                InvalidInput,
                "other tables of {} are followed than these; name the same, or begin again with --mode replace",
                address.name
            ));
        }
        let (saved, saved_at) = (bookmark.position.clone(), Instant::now());
        let mut follower = Follower {
            db,
            request,
            observe,
            catalog,
            bookmark,
            saved,
            saved_at,
            ready: Batch::default(),
            is_stopped: false,
        };
        follower.run(&address)
    }

    fn copy(
        &self,
        db: &Database,
        request: &Request,
        (url, address): (&str, &Address),
        charset: String,
    ) -> Result<(Bookmark, ImportReport)> {
        let made = Mutex::new(None);
        let report = self.run_with(db, request, |opening| {
            let (live, snapshot) = (Live::open(url, opening, true)?, db.store.snapshot()?);
            check_tables(&live.catalog)?;
            for table in &live.catalog.tables {
                let name = excerpt(&table.name);
                if request.table.as_ref().is_some_and(|own| *own != table.name)
                    || table.name.starts_with(bookmark::POSITIONS)
                {
                    return Err(err!(
                        InvalidInput,
                        "table {name} can be followed only under its own name, which must not be the follower's"
                    ));
                }
                if request.mode != ImportMode::Replace && has_rows(db, &snapshot, &table.name)? {
                    return Err(err!(
                        Constraint,
                        "table {name} has rows, and has not followed {}; --mode replace copies it anew",
                        address.name
                    ));
                }
            }
            let position = live
                .position
                .clone()
                .ok_or_else(|| err!(InvalidInput, "mysql://{} has no binary log", address.name))?;
            // This also finds a missing privilege before the long copy.
            let position = Position { begun: Log::open(address, position.clone())?.position.begun, ..position };
            let bookmark = Bookmark {
                source: address.name.clone(),
                position,
                time: None,
                is_whole: live.is_whole,
                charset,
                script: live.script.clone(),
            };
            opening.changes.lock().extend(made.lock().insert(bookmark).changes(&db.store)?);
            live.parts(opening)
        })?;
        made.into_inner()
            .map(|bookmark| (bookmark, report))
            .ok_or_else(|| err!(Unavailable, "the copy has no position"))
    }
}

/// Changes of rows, in order.
#[derive(Default)]
struct Batch {
    changes: Vec<Change>,
    size_bytes: usize,
    transactions: u64,
}

/// A transaction of the source that has not ended yet.
#[derive(Default)]
struct Open {
    batch: Batch,
    /// Each with the count of the changes before it.
    savepoints: Vec<(String, usize)>,
}

struct Follower<'a> {
    db: &'a Database,
    request: &'a Request,
    observe: Observer<'a>,
    catalog: Catalog,
    /// Its position is after `ready`.
    bookmark: Bookmark,
    /// The position that is stored.
    saved: Position,
    saved_at: Instant,
    /// Whole transactions that are not committed yet.
    ready: Batch,
    is_stopped: bool,
}

impl Follower<'_> {
    fn tell(&mut self, event: FollowEvent) {
        self.is_stopped = self.is_stopped || (self.observe)(event).is_break();
    }

    fn goes_on(&self) -> bool {
        !self.is_stopped && self.request.go_on().is_ok()
    }

    fn run(&mut self, address: &Address) -> Result<()> {
        let mut was_connected = false;
        while self.goes_on() {
            let lost = match Log::open(address, self.bookmark.position.clone()) {
                Ok(mut log) => {
                    was_connected = true;
                    self.tell(FollowEvent::Following(self.bookmark.position.to_string()));
                    let outcome = self.read(&mut log);
                    self.commit().and(outcome)?
                }
                Err(error) if was_connected && error.kind() == ErrorKind::Unavailable => Some(error),
                Err(error) => {
                    return Err(if error.kind() == ErrorKind::Unavailable { error } else { self.stuck(error) });
                }
            };
            if let Some(error) = lost {
                self.tell(FollowEvent::Notice(format!("{error}; trying again")));
                std::thread::sleep(RETRY_TIME);
            }
        }
        Ok(())
    }

    fn stuck(&self, error: Error) -> Error {
        let advice = "to copy the tables anew, drop any whose columns differ and use --mode replace";
        let (source, position) = (&self.bookmark.source, &self.saved);
        Error::new(
            error.kind(),
            format!("cannot follow {source} past {position}: {error}. All before that is applied; {advice}"),
        )
    }

    /// Reads until it is to stop, or the connection is lost, which it returns.
    fn read(&mut self, log: &mut Log<'_>) -> Result<Option<Error>> {
        let (mut open, mut maps) = (None::<Open>, HashMap::new());
        while self.goes_on() {
            let event = match log.next() {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Ok(Some(error)),
                event => event,
            };
            let is_idle = matches!(event, Ok(Event::Idle));
            if let Err(error) = event.and_then(|event| self.take(event, log, &mut open, &mut maps)) {
                return self.commit().and_then(|()| Err(self.stuck(error)));
            }
            let is_between = open.as_ref().is_none_or(|open| open.batch.changes.is_empty());
            if open.is_none() && log.is_resumable {
                self.bookmark.position.clone_from(&log.position);
            }
            let wait = if self.ready.changes.is_empty() {
                IDLE_TIME
            } else if is_idle {
                Duration::ZERO
            } else {
                GROUP_TIME
            };
            if is_between && (self.saved_at.elapsed() >= wait || self.ready.size_bytes >= GROUP_BYTES) {
                self.commit()?;
            }
            if is_idle && open.is_none() {
                self.db.store.check_writable()?;
                self.tell(FollowEvent::CaughtUp);
            }
        }
        Ok(None)
    }

    fn take(
        &mut self,
        event: Event,
        log: &Log<'_>,
        open: &mut Option<Open>,
        maps: &mut HashMap<u64, (usize, Vec<Form>)>,
    ) -> Result<()> {
        match event {
            Event::Idle | Event::Other => {}
            Event::Begin => *open = Some(Open::default()),
            Event::Commit => {
                if let Some(Open { batch, .. }) = open.take().filter(|open| !open.batch.changes.is_empty()) {
                    if !log.is_resumable {
                        return Err(past_offsets());
                    }
                    self.ready.changes.extend(batch.changes);
                    (self.ready.size_bytes, self.ready.transactions) =
                        (self.ready.size_bytes + batch.size_bytes, self.ready.transactions + 1);
                    self.bookmark.time = Some(log.time);
                }
                maps.clear();
            }
            Event::Prepare if open.take().is_some_and(|open| !open.batch.changes.is_empty()) => {
                return Err(err!(InvalidInput, "an XA transaction changes a table that is followed"));
            }
            Event::Prepare => {}
            Event::TableMap { id, database, table, forms } => match self.catalog.find(Some(&database), &table) {
                Some(index) => _ = maps.insert(id, (index, forms?)),
                None => _ = maps.remove(&id),
            },
            Event::Rows { id, verb, is_whole, cascades, is_packed, images } => {
                let Some((index, forms)) = maps.get(&id) else { return Ok(()) };
                let (table, batch) = (&self.catalog.tables[*index], &mut open.get_or_insert_default().batch);
                let images = if is_packed { events::unpack(&images)? } else { images };
                let (mut change, mut input) =
                    (Change { table: *index, before: Vec::new(), after: Vec::new(), cascades }, Bytes(&images));
                let in_table = |error: Error| error.context(format_args!("table {}", excerpt(&table.name)));
                let hidden = table.indexes.iter().filter(|index| index.is_hashed).count();
                if !(table.columns.len()..=table.columns.len() + hidden).contains(&forms.len()) {
                    return Err(in_table(err!(InvalidInput, "it has other columns than when it was copied")));
                }
                if !is_whole {
                    return Err(in_table(err!(
                        InvalidInput,
                        "a change is logged in part; every session needs binlog_row_image = FULL"
                    )));
                }
                batch.size_bytes += images.len();
                if batch.size_bytes > limits::TRANSACTION_BYTES {
                    return Err(es2_txn::too_large());
                }
                while !input.0.is_empty() {
                    for (rows, unless) in [(&mut change.before, Verb::Insert), (&mut change.after, Verb::Delete)] {
                        rows.extend(
                            (verb != unless)
                                .then(|| image::row(&mut input, forms, table))
                                .transpose()
                                .map_err(in_table)?,
                        );
                    }
                }
                batch.changes.push(change);
            }
            Event::Statement { database, text, has_escapes } => {
                let statement = Statement { database: &database, text: &text, has_escapes };
                match statement.words().each_ref().map(|word| &**word) {
                    ["BEGIN", ..] | ["XA", "START", _] => *open = Some(Open::default()),
                    ["COMMIT", ..] => self.take(Event::Commit, log, open, maps)?,
                    ["XA", "COMMIT", _] if open.is_some() => self.take(Event::Commit, log, open, maps)?,
                    ["XA", ..] | ["RELEASE", ..] => {}
                    ["SAVEPOINT", name, _] => {
                        open.iter_mut().for_each(|open| open.savepoints.push((name.into(), open.batch.changes.len())))
                    }
                    ["ROLLBACK", to, name] => {
                        let Some(Open { batch, savepoints }) = open else { return Ok(()) };
                        let kept = savepoints.iter().rfind(|it| to == "TO" && it.0 == name).map_or(0, |it| it.1);
                        // An engine without transactions takes nothing back.
                        batch
                            .changes
                            .extract_if(kept.min(batch.changes.len()).., |it| {
                                self.catalog.tables[it.table].is_transactional()
                            })
                            .for_each(drop);
                        if to != "TO" {
                            self.take(Event::Commit, log, open, maps)?;
                        }
                    }
                    _ => self.define(&statement, log).map_err(|error| error.context(statement.shown()))?,
                }
            }
        }
        Ok(())
    }

    fn define(&mut self, statement: &Statement<'_>, log: &Log<'_>) -> Result<()> {
        let outcome = statement.interpret(&self.db.store, &self.catalog, self.bookmark.is_whole)?;
        if outcome.changes.is_empty() && outcome.catalog.is_none() {
            return Ok(());
        }
        // The rows of CREATE TABLE ... SELECT follow it, and are taken as a transaction of their own after a crash.
        if !log.is_resumable {
            return Err(past_offsets());
        }
        self.commit()?;
        let mut bookmark = Bookmark { position: log.position.clone(), time: Some(log.time), ..self.bookmark.clone() };
        if outcome.catalog.is_some() {
            bookmark.script.extend([statement.text, b"\n;\n"].concat());
        }
        bookmark.commit_with(self.db, outcome.changes)?;
        (self.saved, self.bookmark) = (bookmark.position.clone(), bookmark);
        self.catalog = outcome.catalog.unwrap_or_else(|| std::mem::take(&mut self.catalog));
        outcome.notices.into_iter().for_each(|notice| self.tell(FollowEvent::Notice(notice)));
        self.tell(FollowEvent::Applied(1));
        Ok(())
    }

    /// Commits the transactions that are ready, with the position after them.
    fn commit(&mut self) -> Result<()> {
        let (ready, db) = (std::mem::take(&mut self.ready), self.db);
        if self.bookmark.position == self.saved {
            return Ok(());
        }
        let outcome = self.relax(&ready).and_then(|()| {
            loop {
                let mut transaction = db.begin(db.store.snapshot()?, Isolation::Serializable);
                let mut applier = Applier { transaction: &mut transaction, catalog: &self.catalog };
                let applied = ready.changes.iter().try_for_each(|change| applier.apply(change));
                match applied
                    .and_then(|()| self.bookmark.write(&mut transaction, &self.saved))
                    .and_then(|()| db.commit(transaction.into_one_shot()?))
                {
                    Err(error) if error.kind() == ErrorKind::Conflict => self.request.go_on()?,
                    outcome => return outcome.map(drop),
                }
            }
        });
        if let Err(error) = outcome {
            // Nothing past the stored position counts as applied.
            self.bookmark.position.clone_from(&self.saved);
            return Err(if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
                error
            } else {
                self.stuck(error)
            });
        }
        (self.saved, self.saved_at) = (self.bookmark.position.clone(), Instant::now());
        if ready.transactions > 0 {
            self.tell(FollowEvent::Applied(ready.transactions));
        }
        Ok(())
    }

    /// Drops NOT NULL where a zero date or a changed column brings a NULL.
    fn relax(&mut self, batch: &Batch) -> Result<()> {
        for (table, column) in apply::new_nulls(&self.db.store.snapshot()?, &self.catalog, &batch.changes)? {
            self.db.alter_table(&table, &Alter::new().drop_not_null(&column))?;
            let (table, column) = (excerpt(&table), excerpt(&column));
            self.tell(FollowEvent::Notice(format!(
                "table {table}, column {column}: it has lost NOT NULL, for a zero date or a NULL"
            )));
        }
        Ok(())
    }
}
