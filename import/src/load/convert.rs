//! A block of cells to a table's columns, with its constraints checked and its bad rows told apart.

use std::collections::BTreeMap;

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use es2_catalog::TableDef;
use es2_types::cell::Cell;
use es2_types::column::{ColumnBuilder, ColumnView};
use es2_types::key::{self, Keys};
use es2_types::{Error, Result, Type, coerce, err, limits};

use super::duplicates::Duplicates;
use super::fields::FieldReader;
use super::plan::Plan;
use crate::block::{BadRow, Block, Cells, Head};
use crate::collect::Collector;

/// Rows in the table's stored columns.
pub(super) struct Rows {
    pub columns: Vec<ArrayRef>,
    pub keys: Keys,
    /// Which of the block's rows each is.
    pub origins: Vec<usize>,
    /// The rows that were left out as bad, in order. They lack their text.
    pub bad: Vec<BadRow>,
}

/// For each bad row of a block, the cell at fault and the first thing found wrong.
#[derive(Default)]
struct Faults(BTreeMap<usize, (Option<usize>, Error)>);

impl Faults {
    fn add(&mut self, row: usize, cell: Option<usize>, error: impl FnOnce() -> Error) {
        self.0.entry(row).or_insert_with(|| (cell, error()));
    }

    fn sound(&self, count: usize) -> BooleanBuffer {
        if self.0.is_empty() {
            BooleanBuffer::new_set(count)
        } else {
            BooleanBuffer::collect_bool(count, |row| !self.0.contains_key(&row))
        }
    }
}

/// Converts a block, and takes all its cells into account. Generated keys count from `first_key`.
pub(super) fn convert(
    reader: &mut FieldReader<'_>,
    plan: &Plan,
    duplicates: &Duplicates,
    (source, block): (usize, &Block<'_>),
    first_key: i64,
) -> Result<Rows> {
    let (def, layout, count) = (&*plan.def, reader.layout, block.lines.len());
    let (mut arrays, mut faults) = (vec![None::<ArrayRef>; layout.fields.len()], Faults::default());
    let mut read = |field: usize, is_required: bool, faults: &mut Faults| {
        if let Some(array) = &arrays[field] {
            return Ok(array.clone());
        }
        let (read, cell) =
            (reader.read(field, plan.choices[field], source, block)?, layout.fields[field].cells[source]);
        read.faults.into_iter().for_each(|(row, error)| faults.add(row, cell, || error));
        for row in read.zero_dates.into_iter().filter(|_| is_required) {
            faults.add(row, cell, || err!(Constraint, "a zero date becomes NULL, and the column is NOT NULL"));
        }
        Ok::<_, Error>(arrays[field].insert(read.array).clone())
    };

    // A row that the filter leaves out may have any fault in its other cells.
    let mut passing = None;
    if let Some((predicate, tested)) = &plan.filter {
        let inputs = tested.iter().map(|&field| read(field, false, &mut faults)).collect::<Result<Vec<_>>>()?;
        let mut select = |row: usize| {
            let alone: Vec<_> = inputs.iter().map(|input| input.slice(row, 1)).collect();
            let selected = predicate.select(&alone, &BooleanBuffer::new_set(1));
            selected.map_err(|error| faults.add(row, None, || error)).is_ok_and(|it| it.value(0))
        };
        let selected = predicate.select(&inputs, &BooleanBuffer::new_set(count));
        let selected = selected.unwrap_or_else(|_| BooleanBuffer::collect_bool(count, &mut select));
        passing = Some(&selected | &!&faults.sound(count));
    }
    let mut columns = Vec::with_capacity(plan.sources.len());
    for (column, field) in plan.sources.iter().enumerate() {
        columns.push(match *field {
            Some(field) => read(field, !def.stored.field(column).is_nullable(), &mut faults)?,
            None => fill(def, column, count, first_key)?,
        });
    }
    for field in layout.relevant().filter(|&field| arrays[field].is_none()) {
        reader.observe(field, source, block)?;
    }

    let mut keys = Keys::from_columns(def.key.iter().map(|&column| &columns[column]))?;
    check(def, &columns, &keys, &mut faults)?;
    for (row, error) in duplicates.among(def, source, block.numbers, &columns)? {
        faults.add(row, None, || error);
    }
    faults.0.retain(|&row, _| passing.as_ref().is_none_or(|passing| passing.value(row)));
    let kept = passing.map_or_else(|| faults.sound(count), |passing| &passing & &faults.sound(count));
    let origins: Vec<_> = kept.set_indices().collect();
    if origins.len() < count {
        let kept = BooleanArray::new(kept, None);
        columns = columns.iter().map(|column| filter(column, &kept)).collect::<Result<_, _>>()?;
        keys = Keys::from_columns(def.key.iter().map(|&column| &columns[column]))?;
    }
    let bad_row = |(row, (cell, error)): (usize, _)| BadRow {
        number: block.numbers[row],
        line: block.lines[row],
        cell,
        error,
        text: String::new(),
    };
    let mut bad: Vec<_> = faults.0.into_iter().map(bad_row).chain(block.malformed.iter().cloned()).collect();
    bad.sort_by_key(|row| row.number);
    Ok(Rows { columns, keys, origins, bad })
}

fn check(def: &TableDef, columns: &[ArrayRef], keys: &Keys, faults: &mut Faults) -> Result<()> {
    let count = keys.len();
    for (column, array) in columns.iter().enumerate() {
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0 && !def.stored.field(column).is_nullable());
        for row in nulls.iter().flat_map(|nulls| (0..count).filter(|&row| nulls.is_null(row))) {
            faults.add(row, None, || def.null_violation(column));
        }
    }
    let violation = |rows: std::ops::Range<usize>| {
        def.find_violation(rows.len(), |wanted| {
            Ok(wanted.iter().map(|&it| columns[it].slice(rows.start, rows.len())).collect())
        })
    };
    if !matches!(violation(0..count), Ok(None)) {
        for row in 0..count {
            if let Ok(Some((_, error))) | Err(error) = violation(row..row + 1) {
                faults.add(row, None, || error);
            }
        }
    }
    for (row, error) in keys.iter().enumerate().filter_map(|(row, key)| Some((row, key::check_size(key).err()?))) {
        faults.add(row, None, || error);
    }
    let views = columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
    let size_bytes =
        |rows: std::ops::Range<usize>| views.iter().map(|view| view.size_bytes(rows.clone())).sum::<usize>();
    if size_bytes(0..count) > limits::ROW_BYTES {
        for row in (0..count).filter(|&row| size_bytes(row..row + 1) > limits::ROW_BYTES) {
            faults.add(row, None, || err!(InvalidInput, "a row may take {} MiB at most", limits::ROW_BYTES >> 20));
        }
    }
    for index in &def.indexes {
        let size_bytes = |row: usize| index.columns.iter().map(|&it| views[it].size_bytes(row..row + 1)).sum::<usize>();
        // Encoding a value no more than doubles it.
        for row in (0..count).filter(|&row| 3 * size_bytes(row) > limits::KEY_BYTES) {
            let mut value = Vec::new();
            index.columns.iter().for_each(|&column| key::encode(views[column].cell(row), &mut value));
            index.check_size(&value).unwrap_or_else(|error| faults.add(row, None, || error));
        }
    }
    Ok(())
}

/// A column that no field fills: generated keys, or its default.
fn fill(def: &TableDef, column: usize, count: usize, first_key: i64) -> Result<ArrayRef> {
    let mut builder = ColumnBuilder::new(def.types[column], count);
    if def.generates_keys() && def.key == [column] {
        coerce::coerce((first_key + count as i64 - 1).into(), def.types[column])
            .map_err(|error| def.locate(error.context("a generated key")))?;
        (first_key..).take(count).for_each(|key| builder.push(Cell::Int(key)));
    } else {
        let default = def.default_of(column);
        (0..count).for_each(|_| builder.push(Cell::of(&default)));
    }
    builder.finish()
}

/// Gives bad rows their text: their cells as delimited text.
pub(super) fn show(head: &Head, block: &Block<'_>, bad: &mut [BadRow]) -> Result<()> {
    let rows: Vec<_> = bad
        .iter()
        .enumerate()
        .filter_map(|(nth, it)| Some((nth, block.numbers.binary_search(&it.number).ok()?)))
        .collect();
    for (cell, offer) in head.columns.iter().enumerate().filter(|_| !rows.is_empty()) {
        let ty = offer.ty.filter(|&ty| ty == Type::Binary).unwrap_or(Type::Text);
        let typed = match block.cells {
            Cells::Text(_) => None,
            Cells::Typed(typed) => {
                let mut collector = Collector::new(ty, block.lines.len());
                Some(typed.column(cell, &mut collector)?.map_or_else(|| collector.finish(), Ok)?)
            }
        };
        let typed = typed.as_ref().map(ColumnView::new).transpose()?;
        for &(nth, row) in &rows {
            let text = match block.cells {
                Cells::Text(it) => {
                    it.spans[row * it.width + cell].text(it.bytes).map(|it| String::from_utf8_lossy(it).into_owned())
                }
                Cells::Typed(_) => {
                    typed.map(|it| it.cell(row)).filter(|it| !it.is_null()).map(|it| it.to_value(ty).to_string())
                }
            };
            let out = &mut bad[nth].text;
            out.extend((cell > 0).then_some(head.delimiter));
            match text {
                Some(text) if text.is_empty() || text.contains([head.delimiter, '"', '\r', '\n']) => {
                    *out += &format!("\"{}\"", text.replace('"', "\"\""));
                }
                text => out.extend(text),
            }
        }
    }
    Ok(())
}
