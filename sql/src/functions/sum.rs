//! SUM that never wraps. BIGINTs add up to a DECIMAL, as in PostgreSQL, and a DECIMAL that outgrows its digits is an error.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal128Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::nullif;
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int32Type, Int64Type};
use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, ScalarValue, plan_err};
use datafusion::functions_aggregate::sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature, Volatility,
};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Sum {
    /// DataFusion's own, for floats and intervals.
    plain: sum::Sum,
    signature: Signature,
}

impl Default for Sum {
    fn default() -> Self {
        Self { plain: sum::Sum::new(), signature: Signature::user_defined(Volatility::Immutable) }
    }
}

/// The type of the total, if that is exact.
fn exact(arguments: &AccumulatorArgs<'_>) -> Option<DataType> {
    Some(arguments.return_type().clone()).filter(|ty| matches!(ty, DataType::Decimal128(..) | DataType::Int64))
}

/// Integers, or the digits of decimals.
fn units(values: &ArrayRef) -> Decimal128Array {
    match values.data_type() {
        DataType::Int32 => values.as_primitive::<Int32Type>().unary(i128::from),
        DataType::Int64 => values.as_primitive::<Int64Type>().unary(i128::from),
        _ => values.as_primitive().clone(),
    }
}

fn typed(units: Decimal128Array, ty: &DataType) -> Result<ArrayRef> {
    Ok(match ty {
        DataType::Int64 => {
            Arc::new(units.try_unary::<_, Int64Type, _>(|it| it.try_into().map_err(|_| out_of_range()))?)
        }
        _ => Arc::new(units.with_data_type(ty.clone())),
    })
}

fn out_of_range() -> DataFusionError {
    ArrowError::ArithmeticOverflow("a sum has too many digits".into()).into()
}

impl AggregateUDFImpl for Sum {
    fn name(&self) -> &str {
        "sum"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(vec![match types {
            [DataType::UInt64] => DataType::Decimal128(20, 0),
            [DataType::Int64 | DataType::UInt32] => DataType::Int64,
            [ty] if ty.is_integer() || ty.is_null() => DataType::Int32,
            [ty] if ty.is_floating() => DataType::Float64,
            [ty @ (DataType::Decimal128(..) | DataType::Interval(_) | DataType::Duration(_))] => ty.clone(),
            [other] => return plan_err!("a sum or an average needs numbers, not {other}"),
            _ => return plan_err!("'sum' takes one argument"),
        }])
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        match &self.coerce_types(types)?[..] {
            [DataType::Int32] => Ok(DataType::Int64),
            [DataType::Int64] => Ok(DataType::Decimal128(38, 0)),
            types => self.plain.return_type(types),
        }
    }

    fn state_fields(&self, arguments: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        self.plain.state_fields(arguments)
    }

    fn accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        match exact(&arguments) {
            Some(ty) => Ok(Box::new(Total { ty, sum: 0, count: 0, seen: arguments.is_distinct.then(HashSet::new) })),
            None => self.plain.accumulator(arguments),
        }
    }

    fn create_sliding_accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        match arguments.return_type() {
            DataType::Float64 if !arguments.is_distinct => Ok(Box::<Frame>::default()),
            _ if exact(&arguments).is_some() => self.accumulator(arguments),
            _ => self.plain.create_sliding_accumulator(arguments),
        }
    }

    fn groups_accumulator_supported(&self, arguments: AccumulatorArgs<'_>) -> bool {
        !arguments.is_distinct
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        match exact(&arguments) {
            Some(ty) => Ok(Box::new(Totals { ty, sums: Vec::new(), seen: Vec::new() })),
            None => self.plain.create_groups_accumulator(arguments),
        }
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}

#[derive(Debug)]
struct Total {
    ty: DataType,
    sum: i128,
    count: i64,
    /// The values so far, if each counts once.
    seen: Option<HashSet<i128>>,
}

impl Total {
    fn add(&mut self, values: &ArrayRef, sign: i64) -> Result<()> {
        for value in units(values).iter().flatten() {
            if self.seen.as_mut().is_none_or(|seen| seen.insert(value)) {
                let sum = if sign > 0 { self.sum.checked_add(value) } else { self.sum.checked_sub(value) };
                (self.sum, self.count) = (sum.ok_or_else(out_of_range)?, self.count + sign);
            }
        }
        Ok(())
    }

    fn scalar(&self, value: Option<i128>) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&typed(vec![value].into(), &self.ty)?, 0)
    }
}

impl Accumulator for Total {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&values[0], 1)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&values[0], -1)
    }

    fn supports_retract_batch(&self) -> bool {
        self.seen.is_none()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        match states[0].as_list_opt::<i32>() {
            Some(lists) => lists.iter().flatten().try_for_each(|values| self.add(&values, 1)),
            None => self.add(&states[0], 1),
        }
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let Some(seen) = &self.seen else { return Ok(vec![self.evaluate()?]) };
        let values = seen.iter().map(|&value| self.scalar(Some(value))).collect::<Result<Vec<_>>>()?;
        Ok(vec![ScalarValue::List(ScalarValue::new_list_nullable(&values, &self.ty))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.scalar((self.count > 0).then_some(self.sum))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.seen.as_ref().map_or(0, |seen| seen.capacity() * size_of::<i128>())
    }
}

/// The floats of a window's frame. None is ever subtracted, which would leave a large one's rounding behind.
#[derive(Debug, Default)]
struct Frame {
    /// For each of the older values, the oldest last, its sum with those of them that are newer.
    older: Vec<f64>,
    newer: Vec<f64>,
    newer_sum: f64,
}

impl Accumulator for Frame {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let values = values[0].as_primitive::<Float64Type>().iter().flatten();
        self.newer.extend(values.inspect(|value| self.newer_sum += value));
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in values[0].null_count()..values[0].len() {
            if self.older.is_empty() {
                self.older.extend(self.newer.drain(..).rev().scan(0.0, |sum, value| {
                    *sum += value;
                    Some(*sum)
                }));
                self.newer_sum = 0.0;
            }
            self.older.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let has_values = !(self.older.is_empty() && self.newer.is_empty());
        Ok(has_values.then(|| self.older.last().unwrap_or(&0.0) + self.newer_sum).into())
    }

    fn size(&self) -> usize {
        size_of::<Self>() + (self.older.capacity() + self.newer.capacity()) * size_of::<f64>()
    }
}

struct Totals {
    ty: DataType,
    sums: Vec<i128>,
    /// Whether each group has had a value.
    seen: Vec<bool>,
}

/// The values, with NULL where a filter is not true.
fn filtered(values: &ArrayRef, filter: Option<&BooleanArray>) -> Result<ArrayRef> {
    let Some(filter) = filter else { return Ok(values.clone()) };
    let is_true = filter.nulls().map_or_else(|| filter.values().clone(), |nulls| filter.values() & nulls.inner());
    Ok(nullif(values, &BooleanArray::new(!&is_true, None))?)
}

impl GroupsAccumulator for Totals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.sums.resize(count, 0);
        self.seen.resize(count, false);
        let (values, mut has_wrapped) = (units(&filtered(&values[0], filter)?), false);
        let (sums, seen) = (&mut self.sums[..count], &mut self.seen[..count]);
        let mut add = |group: usize, value: i128| {
            let (sum, wraps) = sums[group].overflowing_add(value);
            (sums[group], seen[group]) = (sum, true);
            has_wrapped |= wraps;
        };
        match values.nulls().filter(|nulls| nulls.null_count() > 0) {
            Some(nulls) => nulls.valid_indices().for_each(|row| add(groups[row], values.value(row))),
            None => groups.iter().zip(values.values()).for_each(|(&group, &value)| add(group, value)),
        }
        if has_wrapped { Err(out_of_range()) } else { Ok(()) }
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.update_batch(states, groups, None, count)
    }

    fn evaluate(&mut self, groups: EmitTo) -> Result<ArrayRef> {
        let (sums, seen) = (groups.take_needed(&mut self.sums), groups.take_needed(&mut self.seen));
        let nulls = seen.contains(&false).then(|| NullBuffer::new(BooleanBuffer::from(seen)));
        typed(Decimal128Array::new(sums.into(), nulls), &self.ty)
    }

    fn state(&mut self, groups: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(groups)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        Ok(vec![typed(units(&filtered(&values[0], filter)?), &self.ty)?])
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<i128>() + self.seen.capacity()
    }
}
