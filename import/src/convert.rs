//! A block of cells to a table's columns, with its constraints checked.

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use es2_types::cell::Cell;
use es2_types::coerce::{self, is_number, mismatch};
use es2_types::column::ColumnBuilder;
use es2_types::key::{self, Keys};
use es2_types::number::{Number, starts_like_code};
use es2_types::{Error, Result, Type, Value, excerpt};

use crate::csv::Block;
use crate::infer::{Profile, is_null_marker};
use crate::layout::{Layout, Plan};

/// Rows in the table's stored columns.
pub(crate) struct Rows {
    pub columns: Vec<ArrayRef>,
    pub keys: Keys,
    /// The line of each row.
    pub lines: Vec<u64>,
}

/// The cells of one field that were not taken as written.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    /// Those such as `NA`.
    markers: u64,
    /// Those that a type which was given has rounded or stripped, and one of them.
    altered: u64,
    example: Option<String>,
}

impl Tally {
    #[cold]
    fn alter(&mut self, text: &[u8], value: Value) {
        self.altered += 1;
        self.example.get_or_insert_with(|| format!("{} became {value}", excerpt(&String::from_utf8_lossy(text))));
    }

    pub fn merge(&mut self, other: Self) {
        self.markers += other.markers;
        self.altered += other.altered;
        self.example = self.example.take().or(other.example);
    }

    pub fn notices(&self) -> impl Iterator<Item = String> {
        let Self { markers, altered, example } = self;
        let markers =
            (*markers > 0).then(|| format!("NA, NULL, \\N or a blank was read as NULL, in {markers} of its cells"));
        markers
            .into_iter()
            .chain(example.iter().map(move |it| format!("its type changed {altered} of its cells: {it}")))
    }
}

/// Whether a number was rounded, or lost a leading zero or a plus sign.
#[inline]
fn is_altered(text: &[u8], cell: Cell<'_>, ty: Type) -> bool {
    match cell {
        _ if !is_number(ty) || cell.is_null() => false,
        _ if starts_like_code(text) => true,
        Cell::Float(float) if float.is_finite() => Number::parse(text).is_none_or(|written| {
            let is_same =
                |text: String| Number::parse(text.as_bytes()).is_some_and(|it| it.reduced() == written.reduced());
            let decimals = written.mantissa.unsigned_abs().checked_ilog10().unwrap_or(0) as usize;
            // It is kept if the float prints as it was written: in its shortest form, or to that many digits.
            !(ty == Type::Double && written.is_short()
                || is_same(cell.to_value(ty).to_string())
                || is_same(format!("{float:.decimals$e}")))
        }),
        _ => false,
    }
}

/// What one thread has learned of the fields.
pub(crate) struct Converter<'a> {
    layout: &'a Layout<'a>,
    inferred: Vec<usize>,
    pub profiles: Vec<Profile>,
    pub tallies: Vec<Tally>,
}

impl<'a> Converter<'a> {
    pub fn new(layout: &'a Layout<'a>, profiles: &[Profile]) -> Self {
        Self {
            layout,
            inferred: layout.inferred().collect(),
            profiles: profiles.to_vec(),
            tallies: vec![Tally::default(); profiles.len()],
        }
    }

    /// Only takes the cells into account for inference.
    pub fn observe(&mut self, file: usize, block: &Block<'_>) {
        (0..self.inferred.len()).for_each(|nth| self.observe_field(self.inferred[nth], file, block));
    }

    fn observe_field(&mut self, field: usize, file: usize, block: &Block<'_>) {
        let profile = &mut self.profiles[field];
        for text in block.column(self.layout.fields[field].cells[file]).flatten() {
            if profile.is_settled() {
                return;
            }
            profile.observe(text, Type::Text);
        }
    }

    /// Converts a block, and takes its cells into account if that succeeds. Generated keys count from `first_key`.
    pub fn convert(&mut self, plan: &Plan, file: usize, block: &Block<'_>, first_key: i64) -> Result<Rows> {
        let (def, csv, layout) = (&*plan.def, &self.layout.files[file], self.layout);
        let tested = plan.filter.as_ref().map_or(&[][..], |filter| filter.columns());
        let mut arrays: Vec<Option<ArrayRef>> = vec![None; layout.fields.len()];
        let mut faults = Vec::new();
        for field in plan.sources.iter().flatten().chain(tested).copied() {
            if arrays[field].is_none() {
                let (builder, fault) = self.convert_field(field, plan.types[field], file, block);
                faults.extend(fault.map(|(row, error)| (row, Some(layout.fields[field].cells[file]), error)));
                arrays[field] = Some(builder.finish()?);
            }
        }
        for nth in 0..self.inferred.len() {
            let field = self.inferred[nth];
            if arrays[field].is_none() || plan.types[field] == Type::Text {
                self.observe_field(field, file, block);
            }
        }
        let first_fault = |faults: Vec<(usize, Option<usize>, Error)>, lines: &[u64]| {
            let first = faults.into_iter().min_by_key(|fault| fault.0);
            first.map_or(Ok(()), |(row, cell, error)| Err(error.context(csv.place(lines[row], cell))))
        };
        first_fault(faults, block.lines)?;

        let (count, mut lines) = (block.lines.len(), block.lines.to_vec());
        let filled = |(column, source): (usize, &Option<usize>)| match source.and_then(|field| arrays[field].clone()) {
            Some(array) => Ok(array),
            None => fill(plan, column, count, first_key),
        };
        let mut columns = plan.sources.iter().enumerate().map(filled).collect::<Result<Vec<_>>>()?;
        if let Some(predicate) = &plan.filter {
            let inputs: Vec<_> = tested.iter().filter_map(|&field| arrays[field].clone()).collect();
            let kept = predicate.select(&inputs, &BooleanBuffer::new_set(count)).map_err(|error| {
                let alone = |row: usize| BooleanBuffer::collect_bool(count, |other| other == row);
                let row = (0..count).find(|&row| predicate.select(&inputs, &alone(row)).is_err());
                error.context(csv.place(lines[row.unwrap_or(0)], None))
            })?;
            lines = kept.set_indices().map(|row| lines[row]).collect();
            let kept = BooleanArray::new(kept, None);
            columns = columns.iter().map(|column| filter(column, &kept)).collect::<Result<_, _>>()?;
        }

        let mut faults = Vec::new();
        for (column, array) in columns
            .iter()
            .enumerate()
            .filter(|(column, it)| it.null_count() > 0 && !def.stored.field(*column).is_nullable())
        {
            faults.extend(
                (0..array.len()).find(|&row| array.is_null(row)).map(|row| (row, None, def.null_violation(column))),
            );
        }
        let read = |wanted: &[usize]| Ok(wanted.iter().map(|&column| columns[column].clone()).collect());
        faults.extend(def.find_violation(lines.len(), read)?.map(|(row, error)| (row, None, error)));
        let keys = Keys::from_columns(def.key.iter().map(|&column| &columns[column]))?;
        faults.extend(keys.iter().enumerate().find_map(|(row, key)| Some((row, None, key::check_size(key).err()?))));
        first_fault(faults, &lines)?;
        Ok(Rows { columns, keys, lines })
    }

    /// The column up to its first cell that does not fit, and that cell's row and error.
    fn convert_field(
        &mut self,
        field: usize,
        ty: Type,
        file: usize,
        block: &Block<'_>,
    ) -> (ColumnBuilder, Option<(usize, Error)>) {
        let (cells, mut builder) =
            (block.column(self.layout.fields[field].cells[file]), ColumnBuilder::new(ty, block.lines.len()));
        if ty == Type::Text {
            cells.for_each(|text| builder.push(text.map_or(Cell::Null, Cell::Bytes)));
            return (builder, None);
        }
        let (is_declared, profile) = (self.layout.fields[field].declared.is_some(), &mut self.profiles[field]);
        for (row, text) in cells.enumerate() {
            let Some(text) = text else {
                builder.push(Cell::Null);
                continue;
            };
            let bytes = if ty == Type::Binary { coerce::parse_hex(text.trim_ascii()) } else { None };
            let cell = match &bytes {
                Some(bytes) => Some(Cell::Bytes(bytes)),
                None if is_declared => coerce::parse(text.trim_ascii(), ty)
                    .or_else(|| is_null_marker(text.trim_ascii()).then_some(Cell::Null)),
                None => profile.observe(text, ty),
            };
            let Some(cell) = cell else {
                return (builder, Some((row, mismatch(&Value::from(String::from_utf8_lossy(text).into_owned()), ty))));
            };
            self.tallies[field].markers += u64::from(cell.is_null());
            if is_declared && is_altered(text.trim_ascii(), cell, ty) {
                self.tallies[field].alter(text, cell.to_value(ty));
            }
            builder.push(cell);
        }
        (builder, None)
    }
}

/// A column that no field fills: generated keys, or its default.
fn fill(plan: &Plan, column: usize, count: usize, first_key: i64) -> Result<ArrayRef> {
    let (def, ty) = (&plan.def, plan.def.types[column]);
    let mut builder = ColumnBuilder::new(ty, count);
    if def.generates_keys() && def.key == [column] {
        coerce::coerce((first_key + count as i64 - 1).into(), ty)
            .map_err(|error| def.locate(error.context("a generated key")))?;
        (first_key..).take(count).for_each(|key| builder.push(Cell::Int(key)));
    } else {
        let default = def.default_of(column);
        (0..count).for_each(|_| builder.push(Cell::of(&default)));
    }
    builder.finish()
}
