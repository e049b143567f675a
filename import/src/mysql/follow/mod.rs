//! Following a server: a copy of its tables from one snapshot, and then its binary log from that moment on.
//!
//! Each commit has whole transactions of the source and the position after the last of them. So es2 is always as the
//! source once was, and after a crash goes on with the very next transaction.

mod apply;
mod bookmark;
mod events;
mod follower;
mod image;
mod statements;

use std::ops::ControlFlow;

use bookmark::Bookmark;
use es2_access::{BoundScan, Database, ScanRequest};
use es2_storage::Snapshot;
use es2_types::{Result, err, excerpt};
use events::Log;
pub(super) use events::Position;
use follower::Follower;
use parking_lot::Mutex;
use statements::check_tables;

use super::Live;
use super::address::Address;
use super::charset::Charset;
use super::live::define;
use super::script::Catalog;
use serde::{Deserialize, Serialize};

use crate::{ImportMode, ImportReport, Importer, Input, Request};

/// What a follower tells as it goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
        let (charset, customs) = events::check_server(&address, stored.is_none())?;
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
        (catalog.database, catalog.charset) =
            (Some(customs.fold(address.database.clone())), Some(Charset::named(&bookmark.charset)));
        define(&mut catalog, &bookmark.script, "the stored definitions", customs)?;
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
        Follower::new(db, request, observe, (catalog, customs), bookmark).run(&address)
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
