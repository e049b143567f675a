//! The follower's loop: gathering the log's events into transactions, and committing those.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use es2_access::Database;
use es2_catalog::Alter;
use es2_txn::Isolation;
use es2_types::{Error, ErrorKind, Result, err, excerpt};

use super::apply::{self, Applier, Change};
use super::bookmark::Bookmark;
use super::events::{self, Event, Log, Position, Verb};
use super::image::{self, Bytes, Form};
use super::statements::Statement;
use super::{FollowEvent, Observer};
use crate::Request;
use crate::mysql::address::Address;
use crate::mysql::script::{Catalog, Customs};

/// Transactions that come closer together than this share a commit, up to this size.
const GROUP_TIME: Duration = Duration::from_millis(10);
const GROUP_BYTES: usize = 4 << 20;
/// About what a changed row takes until it is committed, besides a few copies of its values.
const ROW_OVERHEAD_BYTES: usize = 1 << 10;
/// A position that has only passed other tables' changes is stored this often.
const IDLE_TIME: Duration = Duration::from_secs(1);
const RETRY_TIME: Duration = Duration::from_secs(1);

fn past_offsets() -> Error {
    err!(InvalidInput, "a transaction ends past the first 4 GiB of its file, where no replica can resume")
}

/// A transaction of the source that has not ended yet.
#[derive(Default)]
struct Open {
    changes: Vec<Change>,
    size_bytes: usize,
    /// Each with the count of the changes before it.
    savepoints: Vec<(String, usize)>,
}

/// One that has, with the position after it.
struct Ready {
    changes: Vec<Change>,
    size_bytes: usize,
    position: Position,
    time: u32,
}

pub(super) struct Follower<'a> {
    db: &'a Database,
    request: &'a Request,
    observe: Observer<'a>,
    catalog: Catalog,
    customs: Customs,
    /// Its position is after `ready`.
    bookmark: Bookmark,
    /// The position that is stored.
    saved: Position,
    saved_at: Instant,
    /// Whole transactions that are not committed yet.
    ready: Vec<Ready>,
    is_stopped: bool,
}

impl<'a> Follower<'a> {
    pub fn new(
        db: &'a Database,
        request: &'a Request,
        observe: Observer<'a>,
        (catalog, customs): (Catalog, Customs),
        bookmark: Bookmark,
    ) -> Self {
        let (saved, saved_at) = (bookmark.position.clone(), Instant::now());
        Self { db, request, observe, catalog, customs, bookmark, saved, saved_at, ready: Vec::new(), is_stopped: false }
    }

    fn tell(&mut self, event: FollowEvent) {
        self.is_stopped = self.is_stopped || (self.observe)(event).is_break();
    }

    fn goes_on(&self) -> bool {
        !self.is_stopped && self.request.go_on().is_ok()
    }

    pub fn run(&mut self, address: &Address) -> Result<()> {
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
            let is_between = open.as_ref().is_none_or(|open| open.changes.is_empty());
            if open.is_none() && log.is_resumable {
                self.bookmark.position.clone_from(&log.position);
            }
            let wait = if self.ready.is_empty() {
                IDLE_TIME
            } else if is_idle {
                Duration::ZERO
            } else {
                GROUP_TIME
            };
            if is_between
                && (self.saved_at.elapsed() >= wait
                    || self.ready.iter().map(|it| it.size_bytes).sum::<usize>() >= GROUP_BYTES)
            {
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
                if let Some(Open { changes, size_bytes, .. }) = open.take().filter(|open| !open.changes.is_empty()) {
                    if !log.is_resumable {
                        return Err(past_offsets());
                    }
                    self.ready.push(Ready { changes, size_bytes, position: log.position.clone(), time: log.time });
                    self.bookmark.time = Some(log.time);
                }
                maps.clear();
            }
            Event::Prepare if open.take().is_some_and(|open| !open.changes.is_empty()) => {
                return Err(err!(InvalidInput, "an XA transaction changes a table that is followed"));
            }
            Event::Prepare => {}
            Event::TableMap { id, database, table, forms } => {
                match self.catalog.find(Some(&self.customs.fold(database)), &self.customs.fold(table)) {
                    Some(index) => _ = maps.insert(id, (index, forms?)),
                    None => _ = maps.remove(&id),
                }
            }
            Event::Rows { id, verb, is_whole, cascades, is_packed, images } => {
                let Some((index, forms)) = maps.get(&id) else { return Ok(()) };
                let (table, open) = (&self.catalog.tables[*index], open.get_or_insert_default());
                let images = if is_packed { events::unpack(&images)? } else { images };
                let (mut change, mut input) =
                    (Change { table: *index, before: Vec::new(), after: Vec::new(), cascades }, Bytes(&images));
                let in_table = |error: Error| error.context(format_args!("table {}", excerpt(&table.name)));
                // MariaDB keeps a hidden column for a unique index on long values.
                let hidden = table.indexes.iter().filter(|index| index.is_unique).count();
                if !(table.columns.len()..=table.columns.len() + hidden).contains(&forms.len()) {
                    return Err(in_table(err!(InvalidInput, "it has other columns than when it was copied")));
                }
                if !is_whole {
                    return Err(in_table(err!(
                        InvalidInput,
                        "a change is logged in part; every session needs binlog_row_image = FULL"
                    )));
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
                open.size_bytes += 4 * images.len() + ROW_OVERHEAD_BYTES * change.before.len().max(change.after.len());
                if open.size_bytes > self.db.store.config().work_bytes.saturating_mul(10) {
                    return Err(err!(
                        InvalidInput,
                        "a transaction needs more than three times the memory budget; resume with a larger --memory"
                    ));
                }
                open.changes.push(change);
            }
            Event::Statement { database, text, has_escapes } => {
                let statement = Statement {
                    database: &self.customs.fold(database),
                    text: &text,
                    has_escapes,
                    customs: self.customs,
                };
                match statement.words().each_ref().map(|word| &**word) {
                    ["BEGIN", ..] | ["XA", "START", _] => *open = Some(Open::default()),
                    ["COMMIT", ..] => self.take(Event::Commit, log, open, maps)?,
                    ["XA", "COMMIT", _] if open.is_some() => self.take(Event::Commit, log, open, maps)?,
                    ["XA", ..] | ["RELEASE", ..] => {}
                    ["SAVEPOINT", name, _] => {
                        open.iter_mut().for_each(|open| open.savepoints.push((name.into(), open.changes.len())))
                    }
                    ["ROLLBACK", to, name] => {
                        let Some(Open { changes, savepoints, .. }) = open else { return Ok(()) };
                        let kept = savepoints.iter().rfind(|it| to == "TO" && it.0 == name).map_or(0, |it| it.1);
                        // An engine without transactions takes nothing back.
                        changes
                            .extract_if(kept.min(changes.len()).., |it| {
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
        for (table, index) in outcome.dropped_indexes {
            // After a crash it may be gone already.
            match self.db.drop_index(&table, &index) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                dropped => dropped?,
            }
        }
        let mut bookmark = Bookmark { position: log.position.clone(), time: Some(log.time), ..self.bookmark.clone() };
        if outcome.catalog.is_some() {
            bookmark.script.extend(statement.stored());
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
        let ready = std::mem::take(&mut self.ready);
        if self.bookmark.position == self.saved {
            return Ok(());
        }
        let is_of_data = |error: &Error| !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown);
        let mut outcome = self.commit_group(&ready);
        // Those before one that cannot be applied still are, and all may be if the group was only too large.
        if ready.len() > 1 && outcome.as_ref().is_err_and(is_of_data) {
            let last = self.bookmark.position.clone();
            outcome = ready.chunks(1).try_for_each(|one| {
                (self.bookmark.position, self.bookmark.time) = (one[0].position.clone(), Some(one[0].time));
                self.commit_group(one)
            });
            self.bookmark.position = last;
        }
        outcome.map_err(|error| {
            // Nothing past the stored position counts as applied.
            self.bookmark.position.clone_from(&self.saved);
            if is_of_data(&error) { self.stuck(error) } else { error }
        })
    }

    fn commit_group(&mut self, group: &[Ready]) -> Result<()> {
        let db = self.db;
        group.iter().try_for_each(|ready| self.relax(&ready.changes))?;
        loop {
            // It has many of the source's transactions, which the workload record must not take for one.
            let mut transaction = db.begin(db.store.snapshot()?, Isolation::Serializable).described();
            let mut applier = Applier { transaction: &mut transaction, catalog: &self.catalog };
            let applied = group.iter().flat_map(|ready| &ready.changes).try_for_each(|change| applier.apply(change));
            let written = applied.and_then(|()| self.bookmark.write(&mut transaction, &self.saved));
            match written.and_then(|()| db.commit(transaction.into_one_shot()?)) {
                Err(error) if error.kind() == ErrorKind::Conflict => self.request.go_on()?,
                outcome => break outcome.map(drop)?,
            }
        }
        (self.saved, self.saved_at) = (self.bookmark.position.clone(), Instant::now());
        if !group.is_empty() {
            self.tell(FollowEvent::Applied(group.len() as u64));
        }
        Ok(())
    }

    /// Drops NOT NULL where a zero date or a changed column brings a NULL.
    fn relax(&mut self, changes: &[Change]) -> Result<()> {
        for (table, column) in apply::new_nulls(&self.db.store.snapshot()?, &self.catalog, changes)? {
            self.db.alter_table(&Default::default(), &table, &Alter::new().drop_not_null(&column))?;
            let (table, column) = (excerpt(&table), excerpt(&column));
            self.tell(FollowEvent::Notice(format!(
                "table {table}, column {column}: it has lost NOT NULL, for a zero date or a NULL"
            )));
        }
        Ok(())
    }
}
