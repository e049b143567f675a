use std::path::PathBuf;

use es2_access::Database;
use es2_storage::{Refusal, Removal, TableChange};
use es2_types::{Result, err, excerpt, names};
use parking_lot::Mutex;

use crate::csv::CsvFile;
use crate::feed::Meter;
use crate::layout::Layout;
use crate::load::Load;
use crate::source::Source;
use crate::{ImportMode, ImportReport, ImportedTable, Input, Request};

/// Runs a database's imports, one at a time, because each takes all the memory that is set aside for such work.
pub struct Importer {
    spool_folder: PathBuf,
    turn: Mutex<()>,
}

impl Importer {
    /// Streams are copied into `spool_folder`, so that they can be read twice.
    pub fn new(spool_folder: PathBuf) -> Self {
        Self { spool_folder, turn: Mutex::default() }
    }

    /// Imports all of the request's tables, or nothing.
    pub fn run(&self, db: &Database, inputs: Vec<Input>, request: Request) -> Result<ImportReport> {
        db.store.check_writable()?;
        let mut notices = Vec::new();
        let sources = inputs
            .into_iter()
            .map(|input| Source::expand(input, &self.spool_folder, &mut notices))
            .collect::<Result<Vec<_>>>()?;
        let total_bytes = sources.iter().flatten().map(|source| source.size_bytes).sum::<u64>();
        let meter = Meter { read_bytes: 0.into(), total_bytes: total_bytes.into() };

        let _turn = self.turn.lock();
        let layouts = layouts(db, &request, sources.into_iter().flatten(), &mut notices)?;
        let loads: Vec<_> = layouts.into_iter().map(|layout| Load::new(&db.store, layout, &meter)).collect();
        let (mut changes, mut plans, mut tables) = (Vec::new(), Vec::new(), Vec::new());
        for load in &loads {
            let (loaded, created) = (load.run()?, load.layout.existing.is_none());
            let rows = loaded.segments.iter().map(|segment| u64::from(segment.rows())).sum();
            let removal = match request.mode {
                ImportMode::Append => Removal::Nothing,
                ImportMode::Upsert => Removal::SameKeys,
                ImportMode::Replace => Removal::All,
            };
            tables.push(ImportedTable { name: loaded.plan.def.name.clone(), created, rows, replaced_rows: 0 });
            changes.push(TableChange::new(loaded.plan.def.clone(), created, loaded.segments, removal));
            plans.push(loaded.plan);
            notices.extend(loaded.notices);
        }
        request.go_on()?;
        let removed = db.store.apply(changes, &db.ltm).map_err(|refusal| {
            let table = match refusal {
                Refusal::Failed(error) => return error,
                Refusal::Duplicate { table, .. } | Refusal::Exists { table, .. } => table,
            };
            let index = plans.iter().position(|plan| plan.def.id == table).unwrap_or_default();
            loads[index].explain(&plans[index], refusal)
        })?;
        tables.iter_mut().zip(removed).for_each(|(table, removed)| table.replaced_rows = removed);
        Ok(ImportReport { tables, notices })
    }
}

/// Reads every header before any row, so that a mistake in the last file is told at once.
fn layouts<'a>(
    db: &Database,
    request: &'a Request,
    sources: impl Iterator<Item = Source>,
    notices: &mut Vec<String>,
) -> Result<Vec<Layout<'a>>> {
    let (snapshot, mut tables) = (db.store.snapshot()?, Vec::<(String, Vec<CsvFile>)>::new());
    for source in sources {
        let name = request.table.clone().or_else(|| source.stem.clone());
        let name = name.ok_or_else(|| err!(InvalidInput, "name the table for {} with --table", source.name))?;
        let name = snapshot.table_named(&name).map_or(name, |table| table.def.name.clone());
        names::validate("table", &name)?;
        let file = CsvFile::open(source, &request.csv, notices)?;
        match tables.iter_mut().find(|(known, _)| *known == name) {
            Some((_, files)) => files.push(file),
            None => tables.push((name, vec![file])),
        }
    }
    let layout = |(name, files): (String, Vec<CsvFile>)| {
        let existing = snapshot.table_named(&name).ok().map(|table| table.def.clone());
        if request.mode == ImportMode::Upsert
            && existing.as_ref().map_or(request.key.is_empty(), |def| def.has_hidden_key())
        {
            return Err(err!(InvalidInput, "table {} has no key, so there is nothing to upsert by", excerpt(&name)));
        }
        Layout::new(request, name, existing, files)
    };
    tables.into_iter().map(layout).collect()
}
