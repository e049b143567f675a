//! The import manager: finds an adaptor for each source, loads the tables side by side, and commits them as one.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use es2_access::Database;
use es2_catalog::Privilege;
use es2_storage::{Refusal, Removal, Snapshot, TableChange};
use es2_types::{Result, err, excerpt, names};
use parking_lot::Mutex;

use crate::adaptors::spool::Spool;
use crate::adaptors::{self, Opening, Part};
use crate::block::Adaptor;
use crate::budget::Budget;
use crate::export::target::Pending;
use crate::load::{Layout, Load, side_by_side};
use crate::mysql::{self, Live};
use crate::progress::Meter;
use crate::source::{Source, shown};
use crate::{FileFormat, ImportMode, ImportReport, ImportedTable, Input, Request, rejects};

/// Tables of one import that load at a time. Each has threads of its own.
const MOST_TABLES: usize = 4;

/// Runs a database's imports, any number at once, within one budget.
pub struct Importer {
    budget: Budget,
}

/// Maps `items` on several threads. After a failure no more are begun, and the earliest is returned.
fn map_side_by_side<T: Send, U: Send>(
    items: Vec<T>,
    threads: usize,
    work: impl Fn(T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    let (mut done, has_failed): (Vec<_>, _) =
        ((0..threads.min(items.len())).map(|_| Vec::new()).collect(), AtomicBool::new(false));
    let queue = Mutex::new(items.into_iter().enumerate());
    side_by_side(&mut done, |done| {
        let next = || queue.lock().next().filter(|_| !has_failed.load(Ordering::Relaxed));
        while let Some((index, item)) = next() {
            done.push((index, work(item).inspect_err(|_| has_failed.store(true, Ordering::Relaxed))));
        }
    });
    let mut done: Vec<_> = done.into_iter().flatten().collect();
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, outcome)| outcome).collect()
}

/// The files that `inputs` stand for, and their URLs. Streams are copied into `folder`.
pub(crate) fn gather(
    inputs: Vec<Input>,
    request: &Request,
    folder: &Path,
    notices: &mut Vec<String>,
) -> Result<(Vec<Source>, Vec<String>)> {
    let (mut sources, mut urls) = (Vec::new(), Vec::new());
    for input in inputs {
        match input {
            Input::Path(path) => sources.extend(Source::expand(&path, request, folder, notices)?),
            Input::Stream(name, stream) => sources.push(Source::of_stream(name, stream, request, folder)?),
            Input::Batches(name, batches) => sources.push(Source::of_batches(name, batches, request, folder)?),
            Input::Copy(label, path) => sources.push(Source::of_copy(label, path)?),
            Input::Mysql(url) => urls.push(url),
        }
    }
    let is_rejects = |path: &Path| {
        path.canonicalize()
            .is_ok_and(|own| request.rejects.iter().any(|it| it.canonicalize().is_ok_and(|it| it == own)))
    };
    if let Some(path) = sources.iter().filter_map(Source::path).find(|path| is_rejects(path)) {
        return Err(err!(InvalidInput, "{} is a source, so it cannot take the rejects", shown(path)));
    }
    Ok((sources, urls))
}

impl Importer {
    /// Streams, and rows that outgrow memory, wait in `folder`.
    pub fn new(db: &Database, folder: PathBuf) -> Self {
        Self { budget: Budget::new(db.store.config().work_bytes, folder) }
    }

    /// Imports all of the request's tables, or nothing.
    pub fn run(&self, db: &Database, inputs: Vec<Input>, request: &Request) -> Result<ImportReport> {
        if !request.is_dry_run {
            db.store.check_writable()?;
        }
        self.run_with(db, request, |opening| self.open(inputs, opening))
    }

    /// Opens every source before any table is loaded, so that a mistake in the last is told at once.
    fn open(&self, inputs: Vec<Input>, opening: &Opening<'_>) -> Result<Vec<Part>> {
        let request = opening.request;
        let (sources, urls) = gather(inputs, request, &self.budget.folder, &mut opening.notices.lock())?;
        let (dumps, files): (Vec<_>, Vec<_>) =
            sources.into_iter().partition(|source| source.format == FileFormat::Dump);
        if !request.tables.is_empty() && dumps.is_empty() && urls.is_empty() {
            return Err(err!(
                InvalidInput,
                "--tables chooses among the tables of MySQL or of a dump; --table names a file's table"
            ));
        }
        let mut parts = mysql::read_dumps(dumps, opening)?;
        parts.extend(
            map_side_by_side(files, opening.threads, |source| adaptors::open(source, opening))?.into_iter().flatten(),
        );
        for url in urls {
            parts.extend(Live::open(&url, opening, false)?.parts(opening)?);
        }
        Ok(parts)
    }

    /// Loads what `open` gives, and commits it together with the changes that `open` adds.
    pub(crate) fn run_with(
        &self,
        db: &Database,
        request: &Request,
        open: impl FnOnce(&Opening<'_>) -> Result<Vec<Part>>,
    ) -> Result<ImportReport> {
        let (meter, spool, threads) =
            (Meter::new(request), Spool::new(&self.budget.folder), db.store.config().threads.max(1));
        let mut rejects_file = request.rejects.as_deref().map(Pending::create).transpose()?;
        let (folder, notices, changes) = (&self.budget.folder, Mutex::default(), Mutex::default());
        let opening =
            Opening { request, store: &db.store, meter: &meter, spool: &spool, folder, threads, notices, changes };
        let layouts = layouts(request, open(&opening)?, &db.store.snapshot()?)?;
        let (mut notices, mut changes) = (opening.notices.into_inner(), opening.changes.into_inner());
        let loads: Vec<_> =
            layouts.into_iter().map(|layout| Load::new(&db.store, layout, &meter, &self.budget, &spool)).collect();
        let mut loaded = map_side_by_side(loads.iter().collect(), threads.min(MOST_TABLES), Load::run)?;

        let (mut tables, others) = (Vec::new(), changes.len());
        for (load, loaded) in loads.iter().zip(&mut loaded) {
            let (def, created) = (&loaded.plan.def, load.layout.existing.is_none());
            let removal = match request.mode {
                ImportMode::Append => Removal::Nothing,
                ImportMode::Upsert => Removal::SameKeys,
                ImportMode::Replace => Removal::All,
            };
            let (name, schema, rejected_rows) = (def.name.clone(), def.schema.clone(), loaded.rejects.rows());
            tables.push(ImportedTable { name, created, rows: loaded.rows, replaced_rows: 0, rejected_rows, schema });
            let segments = std::mem::take(&mut loaded.segments);
            changes.push(TableChange::new(def.clone(), created, segments, removal).after_key(loaded.last_key));
            notices.append(&mut loaded.notices);
        }
        request.go_on()?;
        // Rows are set aside for good before the others are committed.
        if let Some((path, mut file)) = request.rejects.as_deref().zip(rejects_file.take()) {
            rejects::write(&mut file, path, loaded.iter().map(|loaded| &loaded.rejects))?;
            file.finish()?;
        }
        if let Some(table) =
            tables.iter().find(|it| it.rows == 0 && it.rejected_rows > 0 && request.mode == ImportMode::Replace)
        {
            return Err(err!(
                InvalidInput,
                "every row for table {} is bad, so nothing was replaced; see the rejects",
                excerpt(&table.name)
            ));
        }
        if request.is_dry_run {
            return Ok(ImportReport { tables, notices });
        }
        let removed = db.store.apply(changes, &*db.ltm).map_err(|refusal| {
            let table = match refusal {
                Refusal::Failed(error) => return error,
                Refusal::Duplicate { table, .. } | Refusal::Exists { table, .. } => table,
            };
            let index = loaded.iter().position(|loaded| loaded.plan.def.id == table).unwrap_or_default();
            loads[index].explain(&loaded[index].plan, refusal)
        })?;
        tables.iter_mut().zip(&removed[others..]).for_each(|(table, removed)| table.replaced_rows = *removed);
        Ok(ImportReport { tables, notices })
    }
}

fn layouts<'a>(request: &'a Request, parts: Vec<Part>, snapshot: &Snapshot) -> Result<Vec<Layout<'a>>> {
    let mut tables = Vec::<(String, Vec<Box<dyn Adaptor>>)>::new();
    for Part { table, adaptor } in parts {
        let name = request.table.clone().or(table);
        let name = name.ok_or_else(|| err!(InvalidInput, "name the table for {} with --table", adaptor.head().name))?;
        let name = snapshot.table_named(&name).map_or(name, |table| table.def.name.clone());
        names::validate("table", &name)?;
        match tables.iter_mut().find(|(known, _)| *known == name) {
            Some((_, adaptors)) => adaptors.push(adaptor),
            None => tables.push((name, vec![adaptor])),
        }
    }
    if tables.is_empty() {
        return Err(err!(NotFound, "there is no table to import"));
    }
    let layout = |(name, adaptors): (String, _)| {
        let existing = snapshot.table_named(&name).ok().map(|table| table.def.clone());
        existing
            .iter()
            .try_for_each(|def| request.rights.check(def, Privilege::Write).and_then(|()| def.check_writable()))?;
        Layout::new(request, name, existing, adaptors)
    };
    let layouts = tables.into_iter().map(layout).collect::<Result<Vec<_>>>()?;
    let named =
        request.renames.iter().map(|it| ("--rename", &it.0)).chain(request.types.iter().map(|it| ("--type", &it.0)));
    for (option, name) in named {
        if layouts.iter().all(|layout| !layout.used.contains(&&**name)) {
            let error = names::unknown("column", name, layouts.iter().flat_map(Layout::field_names));
            return Err(error.context(format_args!("{option} {}", excerpt(name))));
        }
    }
    Ok(layouts)
}
