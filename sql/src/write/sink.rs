//! A query's rows into a table: through the transaction, or as new segments once they are too many for the log.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use es2_catalog::TableDef;
use es2_storage::cluster::READ_AHEAD;
use es2_storage::{Gate, KeyBytes, Refusal, Removal, Segment, Sorter, TableChange, Tuple};
use es2_txn::Action;
use es2_types::cell::Cell;
use es2_types::coerce::{assign, coerce, shown};
use es2_types::column::{ColumnBuilder, ColumnView, logical_type, size_bytes};
use es2_types::key::{self, Keys};
use es2_types::{Error, Result, Type, Value, err, excerpt, limits, tuple};

use super::Effect;
use crate::run::Run;

/// What a transaction spends on a row besides its values.
const ROW_OVERHEAD_BYTES: usize = 600;

/// Rows in a table's stored columns, which meet its constraints.
pub(super) struct Conformed {
    columns: Vec<ArrayRef>,
    pub keys: Keys,
}

pub(super) fn in_column(def: &TableDef, column: usize, error: Error) -> Error {
    def.locate(error.context(format_args!("column {}", excerpt(def.stored.field(column).name()))))
}

fn convert(array: &ArrayRef, ty: Type) -> Result<ArrayRef> {
    let (view, from) = (ColumnView::new(array)?, logical_type(array.data_type())?);
    // A query can calculate days that no column holds.
    if from == ty && !matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz) {
        return Ok(array.clone());
    }
    let mut builder = ColumnBuilder::new(ty, array.len());
    for row in 0..array.len() {
        builder.push(Cell::of(&assign(view.cell(row).to_value(from), ty)?));
    }
    builder.finish()
}

/// Makes rows of a table from a query's.
pub(super) struct Former<'a> {
    run: &'a Run<'a>,
    def: &'a Arc<TableDef>,
    /// For each stored column, its place in the query's rows, unless it takes its default.
    sources: Vec<Option<usize>>,
    /// The greatest key so far, if the table does not exist yet.
    last_key: Option<i64>,
}

impl<'a> Former<'a> {
    pub fn new(run: &'a Run<'a>, def: &'a Arc<TableDef>, sources: Vec<Option<usize>>) -> Self {
        Self { run, def, sources, last_key: None }
    }

    /// Generates the keys that are NULL, above all the others.
    fn generate(&mut self, given: &ArrayRef, ty: Type) -> Result<ArrayRef> {
        let (view, count, mut greatest) = (ColumnView::new(given)?, given.null_count() as i64, 0);
        view.for_each(|cell| greatest = if let Cell::Int(key) = cell { greatest.max(key) } else { greatest });
        let mut next = match &mut self.last_key {
            Some(last) => {
                std::mem::replace(last, greatest.max(*last).saturating_add(count)).max(greatest).saturating_add(1)
            }
            None => {
                let (table, mut encoded) = (self.run.snapshot.table(self.def.id)?, Vec::new());
                key::encode(Cell::Int(greatest), &mut encoded);
                table.note_key(&encoded);
                table.generate_keys(count)?
            }
        };
        let mut builder = ColumnBuilder::new(ty, given.len());
        for cell in (0..given.len()).map(|row| view.cell(row)) {
            if cell.is_null() {
                builder.push(Cell::of(&coerce(next.into(), ty)?));
                next = next.saturating_add(1);
            } else {
                builder.push(cell);
            }
        }
        builder.finish()
    }

    fn column(&mut self, column: usize, batch: &RecordBatch) -> Result<ArrayRef> {
        let (ty, count) = (self.def.types[column], batch.num_rows());
        let array = match self.sources[column] {
            Some(source) => convert(batch.column(source), ty)?,
            None => {
                let (mut builder, default) = (ColumnBuilder::new(ty, count), self.def.default_of(column));
                (0..count).for_each(|_| builder.push(Cell::of(&default)));
                builder.finish()?
            }
        };
        if self.def.generates_keys() && self.def.key == [column] { self.generate(&array, ty) } else { Ok(array) }
    }

    pub fn conform(&mut self, batch: &RecordBatch) -> Result<Conformed> {
        let (def, mut columns) = (self.def, Vec::new());
        self.run.token.check()?;
        for (column, field) in def.stored.fields().iter().enumerate() {
            if columns.push_mut(self.column(column, batch).map_err(|it| in_column(def, column, it))?).null_count() > 0
                && !field.is_nullable()
            {
                return Err(def.locate(def.null_violation(column)));
            }
        }
        let read = |wanted: &[usize]| Ok(wanted.iter().map(|&column| columns[column].clone()).collect());
        def.find_violation(batch.num_rows(), read)
            .and_then(|found| found.map_or(Ok(()), |(_, error)| Err(error)))
            .map_err(|it| def.locate(it))?;
        let keys = Keys::from_columns(def.key.iter().map(|&column| &columns[column]))?;
        keys.iter().try_for_each(key::check_size).map_err(|error| def.locate(error))?;
        let conformed = Conformed { columns, keys };
        if size_bytes(&conformed.columns) > limits::ROW_BYTES {
            conformed.rows()?.iter().try_for_each(|(_, row)| es2_txn::check_row(def, row))?;
        }
        Ok(conformed)
    }
}

impl Conformed {
    pub fn rows(&self) -> Result<Vec<(KeyBytes, Tuple)>> {
        let (views, mut bytes) = (self.columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?, Vec::new());
        let row = |(row, key)| {
            bytes.clear();
            views.iter().for_each(|view| tuple::encode(view.cell(row), &mut bytes));
            (KeyBytes::from_slice(key), Tuple::from(&bytes[..]))
        };
        Ok(self.keys.iter().enumerate().map(row).collect())
    }
}

/// The same rows. A cluster is asked for what many of their keys have now, and not for one after another.
pub(super) fn reading_ahead<'a>(
    run: &'a Run<'_>,
    def: &'a TableDef,
    mut rows: impl Iterator<Item = Result<(KeyBytes, Tuple)>> + 'a,
) -> impl Iterator<Item = Result<(KeyBytes, Tuple)>> + 'a {
    let (mut ready, is_asked) = (Vec::new().into_iter(), run.snapshot.is_distributed() && !def.has_hidden_key());
    std::iter::from_fn(move || {
        if is_asked && ready.len() == 0 {
            let next: Vec<_> = rows.by_ref().take(READ_AHEAD).collect();
            // Whatever fails here fails again at its row.
            let _ = run.snapshot.read_ahead(def.id, next.iter().flatten().map(|(key, _)| &key[..]));
            ready = next.into_iter();
        }
        if is_asked { ready.next() } else { rows.next() }
    })
}

/// Writes a row that must be new, unless it `replaces` one.
pub(super) fn write_row(run: &Run<'_>, def: &Arc<TableDef>, key: KeyBytes, row: &Tuple, replaces: bool) -> Result<()> {
    let action = if replaces || def.has_hidden_key() { Action::Put(row.clone()) } else { Action::Insert(row.clone()) };
    run.with(|open| open.write(def, vec![key], &action).map(drop))
}

/// Sorted segments for a table.
pub(super) struct Bulk {
    def: Arc<TableDef>,
    segments: Vec<Arc<Segment>>,
    is_new: bool,
    pub replaces: bool,
}

fn refused(def: &TableDef, refusal: Refusal) -> Error {
    let (key, verb) = match refusal {
        Refusal::Failed(error) => return error,
        Refusal::Duplicate { key, .. } => (key, "comes twice"),
        Refusal::Exists { key, .. } => (key, "is already there"),
    };
    let values = key::decode(&key, &def.key.iter().map(|&column| def.types[column]).collect::<Vec<_>>())
        .map(|it| it.into_values());
    let part = |(name, value): (&String, &Value)| format!("{} = {}", name.escape_debug(), shown(value));
    let key: Vec<_> = def.schema.key_columns().iter().zip(values.iter().flatten()).map(part).collect();
    def.locate(err!(Constraint as Unique, "a row with the key {} {verb}", key.join(", ")))
}

impl Bulk {
    fn sort(run: &Run<'_>, def: &Arc<TableDef>, rows: impl Iterator<Item = Result<Conformed>>) -> Result<(Self, u64)> {
        let (store, mut count) = (&run.database().store, 0);
        let sort = || {
            // The query that makes the rows may be using the rest.
            let mut sorter = Sorter::new(store, def, store.config().work_bytes / 4);
            for rows in rows {
                let Conformed { columns, keys } = rows?;
                count += keys.len() as u64;
                sorter.push(columns, keys)?;
            }
            sorter.end_stream()?;
            sorter.write_gathered()?;
            store.sort(sorter.segments, &|_| run.token.check())
        };
        let segments = sort().map_err(|refusal| refused(def, refusal))?;
        Ok((Self { def: def.clone(), segments, is_new: false, replaces: false }, count))
    }

    pub fn commit(self, run: &Run<'_>, gate: &impl Gate) -> Result<()> {
        let removal = if self.replaces { Removal::SameKeys } else { Removal::Nothing };
        let change = TableChange::new(self.def.clone(), self.is_new, self.segments, removal);
        run.database().store.apply(vec![change], gate).map(drop).map_err(|refusal| refused(&self.def, refusal))
    }
}

/// How rows are to be written.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub replaces: bool,
    pub may_bypass: bool,
    pub returns: bool,
}

pub(super) fn write_all(
    run: &Run<'_>,
    def: &Arc<TableDef>,
    mut rows: impl Iterator<Item = Result<Conformed>>,
    manner: Manner,
) -> Result<Effect> {
    let (mut first, mut bytes, most_bytes) = (Vec::new(), 0, run.database().store.config().write_cache_bytes / 4);
    while manner.may_bypass
        && !manner.returns
        && let Some(next) = rows.next().transpose()?
    {
        bytes += size_bytes(&next.columns) + next.keys.len() * ROW_OVERHEAD_BYTES;
        first.push(Ok(next));
        if bytes > most_bytes {
            let (bulk, changed) = Bulk::sort(run, def, first.into_iter().chain(rows))?;
            return Ok(Effect { changed, rows: Vec::new(), bulk: Some(Bulk { replaces: manner.replaces, ..bulk }) });
        }
    }
    let mut effect = Effect::default();
    for conformed in first.into_iter().chain(rows) {
        let mut given = conformed?.rows()?.into_iter().map(Ok);
        let given: &mut dyn Iterator<Item = _> =
            if manner.replaces { &mut given } else { &mut reading_ahead(run, def, given) };
        for row in given {
            let (key, row) = row?;
            write_row(run, def, key, &row, manner.replaces)?;
            effect.changed += 1;
            effect.rows.extend(manner.returns.then_some(row));
        }
    }
    Ok(effect)
}

/// Creates a table with a query's rows in its first columns, as one commit, and tells how many there are.
pub(crate) fn create_from(
    run: &Run<'_>,
    def: &Arc<TableDef>,
    batches: impl Iterator<Item = Result<RecordBatch>>,
) -> Result<u64> {
    let sources = (0..def.types.len()).map(|column| (column < def.names.len()).then_some(column)).collect();
    let mut former = Former { last_key: Some(0), ..Former::new(run, def, sources) };
    let (bulk, count) = Bulk::sort(run, def, batches.map(|batch| former.conform(&batch?)))?;
    run.token.check()?;
    Bulk { is_new: true, ..bulk }.commit(run, &*run.database().ltm).map(|()| count)
}
