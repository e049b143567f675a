//! Gathering one column of a block in the type that it is to have.

use arrow::array::ArrayRef;
use es2_types::cell::Cell;
use es2_types::coerce::{self, is_float, is_number, mismatch};
use es2_types::column::ColumnBuilder;
use es2_types::number::{Number, starts_like_code};
use es2_types::{Error, Result, Type, Value, excerpt};

/// The cells of one column that were not taken as written.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    /// Those such as `NA`.
    pub markers: u64,
    pub zero_dates: u64,
    /// Those that a type which was given has rounded or stripped, and one of them.
    altered: u64,
    example: Option<String>,
}

impl Tally {
    /// How a value was changed, if one was.
    pub fn change(&self) -> Option<&str> {
        self.example.as_deref()
    }

    pub fn merge(&mut self, other: Self) {
        self.markers += other.markers;
        self.zero_dates += other.zero_dates;
        self.altered += other.altered;
        self.example = self.example.take().or(other.example);
    }

    pub fn notices(&self) -> impl Iterator<Item = String> {
        let Self { markers, zero_dates, altered, example } = self;
        let notices = [
            (*markers > 0).then(|| format!("NA, NULL, \\N or a blank was read as NULL, in {markers} of its cells")),
            (*zero_dates > 0).then(|| format!("a zero date became NULL, in {zero_dates} of its cells")),
            example.as_ref().map(|it| format!("its type changed {altered} of its cells: {it}")),
        ];
        notices.into_iter().flatten()
    }
}

/// Takes a cell for each row. One that does not fit is NULL in the array, and is noted.
pub(crate) struct Collector {
    pub ty: Type,
    builder: ColumnBuilder,
    row: usize,
    pub faults: Vec<(usize, Error)>,
    /// The rows with a zero date.
    pub zero_dates: Vec<usize>,
    pub tally: Tally,
}

impl Collector {
    pub fn new(ty: Type, rows: usize) -> Self {
        let (faults, zero_dates, tally) = Default::default();
        Self { ty, builder: ColumnBuilder::new(ty, rows), row: 0, faults, zero_dates, tally }
    }

    /// Takes a cell of its own type.
    #[inline(always)]
    pub fn push(&mut self, cell: Cell<'_>) {
        self.builder.push(cell);
        self.row += 1;
    }

    #[cold]
    pub fn fail(&mut self, error: Error) {
        self.faults.push((self.row, error));
        self.push(Cell::Null);
    }

    #[cold]
    pub fn fail_text(&mut self, text: &[u8]) {
        self.fail(mismatch(&String::from_utf8_lossy(&text[..text.len().min(400)]).into_owned().into(), self.ty));
    }

    pub fn push_zero_date(&mut self) {
        self.zero_dates.push(self.row);
        self.tally.zero_dates += 1;
        self.push(Cell::Null);
    }

    /// Takes a cell that was read from `text` as a type which was given, and counts it if that changed it.
    #[inline]
    pub fn push_read(&mut self, text: &[u8], cell: Cell<'_>) {
        if is_altered(text, cell, self.ty) {
            let (text, value) = (String::from_utf8_lossy(text), cell.to_value(self.ty));
            self.tally.altered += 1;
            self.tally.example.get_or_insert_with(|| format!("{} became {value}", excerpt(&text)));
        }
        self.push(cell);
    }

    /// Takes a cell of the type `own`.
    #[inline(always)]
    pub fn push_as(&mut self, cell: Cell<'_>, own: Type) {
        if own == self.ty || cell.is_null() { self.push(cell) } else { self.push_value(cell.to_value(own)) }
    }

    /// Takes a value of any type.
    pub fn push_value(&mut self, value: Value) {
        // As a number, a REAL is exactly a DOUBLE, though it prints longer.
        let is_wider = matches!((&value, self.ty), (Value::Real(_), Type::Double));
        let written = (is_float(self.ty) && !is_wider || is_number(self.ty) && value.as_str().is_some())
            .then(|| value.to_string());
        match (recast(value, self.ty), written) {
            (Ok(value), Some(written)) => self.push_read(written.trim_ascii().as_bytes(), Cell::of(&value)),
            (Ok(value), None) => self.push(Cell::of(&value)),
            (Err(error), _) => self.fail(error),
        }
    }

    pub fn finish(&mut self) -> Result<ArrayRef> {
        std::mem::replace(&mut self.builder, ColumnBuilder::new(self.ty, 0)).finish()
    }
}

/// Converts a source's value to a type that the user or the table asks for. Only floats round.
pub(crate) fn recast(value: Value, ty: Type) -> Result<Value> {
    match (value, ty) {
        (Value::Binary(bytes), Type::Text) => {
            String::from_utf8(bytes).map(Value::Text).map_err(|error| mismatch(&error.into_bytes().into(), ty))
        }
        (value @ (Value::Null | Value::Text(_)), Type::Text) => Ok(value),
        (value, Type::Text) => Ok(value.to_string().into()),
        (Value::Text(text), Type::Binary) => Ok(text.into_bytes().into()),
        (Value::Boolean(truth), _) if is_number(ty) => coerce::coerce(i64::from(truth).into(), ty),
        (value, Type::Boolean) if matches!(value.as_i64(), Some(0 | 1)) => Ok((value.as_i64() == Some(1)).into()),
        (Value::TimestampTz(micros), Type::Timestamp) => coerce::coerce(Value::Timestamp(micros), ty),
        (value, _) => coerce::coerce(value, ty),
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
