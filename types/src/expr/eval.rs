//! Runs a bound condition on Arrow columns.
//!
//! Each step knows which rows still matter, and arithmetic skips the others. So a deleted row cannot raise an error,
//! and `b <> 0 AND a / b > 1` is safe.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Datum, Int64Array, Scalar, StringArray, UInt32Array, new_null_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::{cmp, comparison, numeric, zip::zip};
use arrow::compute::{CastOptions, and_kleene, cast_with_options, is_not_null, is_null, not, nullif, or_kleene, take};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use arrow::error::ArrowError;

use super::bound::{Bound, Formula, Predicate};
use super::{Arithmetic, Comparison};
use crate::cell::{Cell, canonical};

use crate::column::ColumnView;
use crate::{Result, Value, err};

impl Predicate {
    /// The rows among `wanted` for which the condition is true. `columns` follow [`Self::columns`].
    pub fn select(&self, columns: &[ArrayRef], wanted: &BooleanBuffer) -> Result<BooleanBuffer> {
        Ok(&rows_that_are(true, evaluate(&self.root, columns, wanted)?.as_boolean()) & wanted)
    }
}

impl Formula {
    /// Its value for one row, in the type of its target. `columns` follow [`Self::columns`].
    pub fn evaluate(&self, columns: &[ArrayRef]) -> Result<Value> {
        let result = evaluate(&self.root, columns, &BooleanBuffer::new_set(1))?;
        (self.conversion)(ColumnView::new(&result)?.cell(0).to_value(self.ty), self.target)
    }
}

fn rows_that_are(truth: bool, array: &BooleanArray) -> BooleanBuffer {
    let values = if truth { array.values().clone() } else { !array.values() };
    array.nulls().map_or_else(|| values.clone(), |nulls| &values & nulls.inner())
}

fn evaluate(node: &Bound, columns: &[ArrayRef], wanted: &BooleanBuffer) -> Result<ArrayRef> {
    let inner = |node: &Bound| evaluate(node, columns, wanted);
    // Kernels take a constant as it is, without repeating it for each row.
    let datum = |node: &Bound, prepare: fn(ArrayRef) -> ArrayRef| -> Result<Box<dyn Datum>> {
        Ok(match node {
            Bound::Literal(value, array) => Box::new(Scalar::new(prepare(array.of(value)?))),
            _ => Box::new(prepare(inner(node)?)),
        })
    };
    let wanted_only = |node: &Bound| match wanted.count_set_bits() == wanted.len() {
        true => inner(node),
        false => Ok(nullif(&inner(node)?, &BooleanArray::new(!wanted, None))?),
    };
    Ok(match node {
        Bound::Column(slot) => columns[*slot].clone(),
        Bound::Literal(value, array) if wanted.len() == 1 => array.of(value)?,
        Bound::Literal(value, array) => take(&array.of(value)?, &UInt32Array::from(vec![0; wanted.len()]), None)?,
        Bound::Cast(node, to) => {
            cast_with_options(&wanted_only(node)?, to, &CastOptions { safe: false, ..CastOptions::default() })?
        }
        Bound::Compare(comparison, left, right) => {
            Arc::new(compare(*comparison, &canonical_floats(inner(left)?), &*datum(right, canonical_floats)?)?)
        }
        Bound::Arithmetic(arithmetic, left, right) => {
            let (left, right) = (wanted_only(left)?, inner(right)?);
            if matches!(arithmetic, Arithmetic::Divide | Arithmetic::Remainder) {
                refuse_zero_floats(&left, &right)?;
            }
            calculate(*arithmetic, &left, &right)?
        }
        Bound::And(nodes) => Arc::new(connect(nodes, false, columns, wanted)?),
        Bound::Or(nodes) => Arc::new(connect(nodes, true, columns, wanted)?),
        Bound::Not(node) => Arc::new(not(inner(node)?.as_boolean())?),
        Bound::IsNull(node) => Arc::new(is_null(&inner(node)?)?),
        Bound::In(node, values) => {
            let array = inner(node)?;
            let view = ColumnView::new(&array)?;
            let found = BooleanBuffer::collect_bool(array.len(), |row| {
                let cell = view.cell(row);
                values.binary_search_by(|value| Cell::of(value).compare(cell).unwrap_or(Ordering::Less)).is_ok()
            });
            Arc::new(BooleanArray::new(found, array.nulls().cloned()))
        }
        Bound::Like { text, pattern, ignore_case } => {
            let (like, text) = (if *ignore_case { comparison::ilike } else { comparison::like }, inner(text)?);
            let found = match &**pattern {
                Bound::Literal(Value::Text(pattern), _) if !ignore_case => {
                    super::like::search(text.as_string(), pattern)
                }
                _ => None,
            };
            Arc::new(if let Some(found) = found { found } else { like(&text, &*datum(pattern, |array| array)?)? })
        }
        Bound::Lower(node) => map_text::<StringArray, _>(&inner(node)?, str::to_lowercase),
        Bound::Upper(node) => map_text::<StringArray, _>(&inner(node)?, str::to_uppercase),
        Bound::Length(node) => map_text::<Int64Array, _>(&inner(node)?, |text| text.chars().count() as i64),
        Bound::Abs(node) => {
            let array = wanted_only(node)?;
            let negated = numeric::neg(&array)?;
            zip(&cmp::gt(&array, &negated)?, &array, &negated)?
        }
        Bound::Coalesce(nodes) => {
            let mut so_far: Option<ArrayRef> = None;
            for node in nodes {
                so_far = Some(match so_far {
                    None => inner(node)?,
                    Some(known) => {
                        let has_value = is_not_null(&known)?;
                        zip(&has_value, &known, &evaluate(node, columns, &(wanted & &!has_value.values()))?)?
                    }
                });
            }
            so_far.unwrap_or_else(|| new_null_array(&DataType::Boolean, wanted.len()))
        }
    })
}

/// AND, which one false operand decides, or OR, which one true operand decides.
fn connect(nodes: &[Bound], decisive: bool, columns: &[ArrayRef], wanted: &BooleanBuffer) -> Result<BooleanArray> {
    let neutral = if decisive { BooleanBuffer::new_unset(wanted.len()) } else { BooleanBuffer::new_set(wanted.len()) };
    let (mut result, mut undecided) = (BooleanArray::new(neutral, None), wanted.clone());
    for node in nodes {
        let next = evaluate(node, columns, &undecided)?;
        result = if decisive { or_kleene(&result, next.as_boolean()) } else { and_kleene(&result, next.as_boolean()) }?;
        undecided = &undecided & &!&rows_that_are(decisive, &result);
        if undecided.count_set_bits() == 0 {
            break;
        }
    }
    Ok(result)
}

fn compare(comparison: Comparison, left: &dyn Datum, right: &dyn Datum) -> Result<BooleanArray, ArrowError> {
    match comparison {
        Comparison::Eq => cmp::eq(left, right),
        Comparison::Ne => cmp::neq(left, right),
        Comparison::Lt => cmp::lt(left, right),
        Comparison::Le => cmp::lt_eq(left, right),
        Comparison::Gt => cmp::gt(left, right),
        Comparison::Ge => cmp::gt_eq(left, right),
    }
}

/// Arrow orders floats by their bits, which would tell -0 from 0 and one NaN from another.
fn canonical_floats(array: ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Float32 => {
            Arc::new(array.as_primitive::<Float32Type>().unary::<_, Float64Type>(|v| canonical(v.into())))
        }
        DataType::Float64 => Arc::new(array.as_primitive::<Float64Type>().unary::<_, Float64Type>(canonical)),
        _ => array,
    }
}

pub(super) fn calculate(arithmetic: Arithmetic, left: &ArrayRef, right: &ArrayRef) -> Result<ArrayRef> {
    let kernel = match arithmetic {
        Arithmetic::Add => numeric::add,
        Arithmetic::Subtract => numeric::sub,
        Arithmetic::Multiply => numeric::mul,
        Arithmetic::Divide => numeric::div,
        Arithmetic::Remainder => numeric::rem,
    };
    kernel(left, right).map_err(|error| match error {
        ArrowError::DivideByZero => division_by_zero(),
        _ => err!(InvalidInput as OutOfRange, "the result of a calculation is out of range ({error})"),
    })
}

fn division_by_zero() -> crate::Error {
    err!(InvalidInput as DivisionByZero, "division by zero")
}

/// Arrow refuses to divide integers and decimals by zero, but not floats.
fn refuse_zero_floats(dividend: &ArrayRef, divisor: &ArrayRef) -> Result<()> {
    let Some(divisor) = divisor.as_primitive_opt::<Float64Type>() else { return Ok(()) };
    if divisor.iter().enumerate().any(|(row, value)| value == Some(0.0) && dividend.is_valid(row)) {
        return Err(division_by_zero());
    }
    Ok(())
}

fn map_text<A: Array + FromIterator<Option<T>> + 'static, T>(array: &ArrayRef, map: fn(&str) -> T) -> ArrayRef {
    Arc::new(array.as_string::<i32>().iter().map(|text| text.map(map)).collect::<A>())
}
