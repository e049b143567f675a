//! A server's rows as columns. Each value is taken as it arrives, so that the client's memory for it is used again at once.

use arrow::array::ArrayRef;
use es2_types::cell::Cell;
use es2_types::coerce::is_integer;
use es2_types::column::{ColumnBuilder, ColumnView};
use es2_types::time::DAY_MICROS;
use es2_types::{Result, Type};
use mysql::Value;

use super::table::{Column, Kind, Table};
use super::values;
use crate::block::Typed;
use crate::collect::Collector;

/// One column's values so far.
pub(super) struct Gatherer<'a> {
    column: &'a Column,
    ty: Type,
    builder: ColumnBuilder,
    /// Those that are not plainly of its type, each with its row. The builder has NULL for them.
    odd: Vec<(usize, Value)>,
}

/// The units of a decimal of up to 18 digits that is printed with `scale` decimals.
#[inline]
fn units(text: &[u8], scale: u8) -> Option<i128> {
    let (digits, sign) = text.strip_prefix(b"-").map_or((text, 1), |digits| (digits, -1));
    let (whole, fraction) = digits.split_at_checked(digits.len().checked_sub(scale.into())?)?;
    let whole = if scale == 0 { whole } else { whole.strip_suffix(b".")? };
    let add = |sum: i64, byte: &u8| byte.is_ascii_digit().then(|| sum * 10 + i64::from(byte - b'0'));
    (1..=18).contains(&(whole.len() + fraction.len())).then_some(())?;
    Some((sign * fraction.iter().try_fold(whole.iter().try_fold(0, add)?, add)?).into())
}

impl<'a> Gatherer<'a> {
    pub fn all(table: &'a Table, rows: usize) -> Vec<Self> {
        let one = |column: &'a Column| {
            let own = column.own_type();
            let ty = if matches!(column.kind, Kind::Integer { .. }) && !is_integer(own) { Type::BigInt } else { own };
            Self { column, ty, builder: ColumnBuilder::new(ty, rows), odd: Vec::new() }
        };
        table.columns.iter().map(one).collect()
    }

    /// Takes a row's value, and returns its size if that may be large. The usual ones are told apart by plain
    /// branches, since one jump for all the columns of a row is mostly mispredicted.
    #[inline(always)]
    pub fn push(&mut self, row: usize, value: &Value) -> usize {
        if let Value::Bytes(bytes) = value {
            if self.ty == Type::Text && bytes.is_ascii() {
                self.builder.push(Cell::Bytes(bytes));
            } else if let Type::Decimal { scale, .. } = self.ty
                && let Some(units) = units(bytes, scale)
            {
                self.builder.push(Cell::Wide(units));
            } else {
                self.push_other(row, value);
            }
            return bytes.len();
        }
        if let Value::Int(number) = value
            && is_integer(self.ty)
        {
            self.builder.push(Cell::Int(*number));
        } else if self.ty == Type::Date
            && let Some(micros) = values::micros(value)
        {
            self.builder.push(Cell::Int(micros / DAY_MICROS));
        } else {
            self.push_other(row, value);
        }
        0
    }

    #[inline(never)]
    fn push_other(&mut self, row: usize, value: &Value) {
        let cell = match (value, self.ty) {
            (Value::NULL, _) => Some(Cell::Null),
            (Value::Bytes(bytes), Type::Binary) => Some(Cell::Bytes(bytes)),
            (Value::Bytes(text), Type::Text) => simdutf8::basic::from_utf8(text).is_ok().then_some(Cell::Bytes(text)),
            (&Value::Float(number), Type::Real) => Some(Cell::Float(number.into())),
            (&Value::Double(number), Type::Double) => Some(Cell::Float(number)),
            (Value::Date(..), Type::Timestamp | Type::TimestampTz) => values::micros(value).map(Cell::Int),
            _ => None,
        };
        if cell.is_none() {
            self.odd.push((row, value.clone()));
        }
        self.builder.push(cell.unwrap_or(Cell::Null));
    }
}

struct Gathered<'a> {
    column: &'a Column,
    ty: Type,
    array: ArrayRef,
    odd: Vec<(usize, Value)>,
}

pub(super) struct Fetched<'a>(Vec<Gathered<'a>>);

impl<'a> Fetched<'a> {
    pub fn new(columns: Vec<Gatherer<'a>>) -> Result<Self> {
        let finish = |Gatherer { column, ty, builder, odd }| Ok(Gathered { column, ty, array: builder.finish()?, odd });
        columns.into_iter().map(finish).collect::<Result<_>>().map(Self)
    }
}

impl Typed for Fetched<'_> {
    fn column(&self, cell: usize, collector: &mut Collector) -> Result<Option<ArrayRef>> {
        let Gathered { column, ty, array, odd } = &self.0[cell];
        if odd.is_empty() && collector.ty == *ty {
            return Ok(Some(array.clone()));
        }
        let (view, own, mut odd) = (ColumnView::new(array)?, column.own_type(), odd.iter().peekable());
        for row in 0..array.len() {
            match (odd.next_if(|(own, _)| *own == row), view.cell(row), ty) {
                (Some((_, value)), ..) => values::collect(value, column, own, collector),
                // As text it must be spelled as in a dump and in the log.
                (_, Cell::Int(micros), Type::Timestamp | Type::TimestampTz) if collector.ty == Type::Text => {
                    values::collect(&values::instant(micros), column, own, collector);
                }
                (_, cell, _) => collector.push_as(cell, *ty),
            }
        }
        Ok(None)
    }
}
