//! `+`, `-`, `*` and `/` on numbers, with the rules of es2's own conditions: integers count in 64 bits and divide
//! without a fraction, decimals divide as doubles, and overflow and division by zero are errors.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Datum, Decimal128Array, Scalar, new_empty_array};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use arrow::error::ArrowError;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::intervals::{self, INTERVAL, is_interval};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// A division that keeps its fraction.
    Mean,
}

pub(super) const NAMES: [&str; 5] = ["add", "subtract", "multiply", "divide", "avg"];

/// Whether it is the time between two others or a multiple of an interval, and if so, whether the interval is second.
pub(super) fn of_times(operation: Arithmetic, left: &DataType, right: &DataType) -> Option<bool> {
    use DataType::{Date32, Timestamp};
    match (operation, left, right) {
        (Arithmetic::Subtract, Timestamp(..), Timestamp(..) | Date32)
        | (Arithmetic::Subtract, Date32, Timestamp(..)) => Some(false),
        (Arithmetic::Add | Arithmetic::Subtract, ..) => None,
        _ if is_interval(left) && right.is_numeric() => Some(false),
        _ => (operation == Arithmetic::Multiply && left.is_numeric() && is_interval(right)).then_some(true),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(Arithmetic, Signature);

pub(super) fn calculate(operation: Arithmetic, left: Expr, right: Expr) -> Expr {
    ScalarUDF::from(Function(operation, Signature::user_defined(Volatility::Immutable))).call(vec![left, right])
}

/// A column, or one value for all rows.
struct Operand {
    array: ArrayRef,
    is_constant: bool,
}

impl Operand {
    fn datum(&self) -> Box<dyn Datum> {
        if self.is_constant { Box::new(Scalar::new(self.array.clone())) } else { Box::new(self.array.clone()) }
    }
}

impl Function {
    fn kernel(&self, left: &dyn Datum, right: &dyn Datum) -> Result<ArrayRef, ArrowError> {
        match self.0 {
            Arithmetic::Add => numeric::add(left, right),
            Arithmetic::Subtract => numeric::sub(left, right),
            Arithmetic::Multiply => numeric::mul(left, right),
            Arithmetic::Divide | Arithmetic::Mean => numeric::div(left, right),
        }
    }

    /// Nearly all decimals fit in 64 bits. Then the result cannot overflow, and takes a fraction of the time.
    fn on_small_decimals(&self, [left, right]: &[Operand; 2], ty: &DataType) -> Option<ArrayRef> {
        let (&DataType::Decimal128(_, scale), a, b) =
            (ty, left.array.as_primitive_opt::<Decimal128Type>()?, right.array.as_primitive_opt::<Decimal128Type>()?)
        else {
            return None;
        };
        let constants = (left.is_constant, right.is_constant);
        let nulls = match constants {
            (false, false) => NullBuffer::union(a.nulls(), b.nulls()),
            (true, false) if a.is_valid(0) => b.nulls().cloned(),
            (false, true) if b.is_valid(0) => a.nulls().cloned(),
            _ => return None,
        };
        let factor =
            |own: &Decimal128Array| 10_i64.checked_pow(u32::try_from(scale - own.scale()).ok()?).map(i128::from);
        let values = match self.0 {
            Arithmetic::Multiply => combine(a.values(), b.values(), constants, |a, b| a * b),
            Arithmetic::Add | Arithmetic::Subtract => {
                let (x, y) = (factor(a)? as i64, factor(b)? as i64 * if self.0 == Arithmetic::Add { 1 } else { -1 });
                combine(a.values(), b.values(), constants, |a, b| a * i128::from(x) + b * i128::from(y))
            }
            Arithmetic::Divide | Arithmetic::Mean => None,
        };
        Some(Arc::new(Decimal128Array::new(values?.into(), nulls).with_data_type(ty.clone())))
    }
}

#[inline(always)]
fn combine(
    left: &[i128],
    right: &[i128],
    constants: (bool, bool),
    apply: impl Fn(i128, i128) -> i128,
) -> Option<Vec<i128>> {
    let mut lost = 0;
    let mut apply = |a: i128, b: i128| {
        lost |= ((a >> 64) as i64 ^ (a as i64) >> 63) | ((b >> 64) as i64 ^ (b as i64) >> 63);
        apply((a as i64).into(), (b as i64).into())
    };
    let values = match (constants, left, right) {
        ((true, _), &[a], _) => right.iter().map(|&b| apply(a, b)).collect(),
        ((_, true), _, &[b]) => left.iter().map(|&a| apply(a, b)).collect(),
        _ => left.iter().zip(right).map(|(&a, &b)| apply(a, b)).collect(),
    };
    (lost == 0).then_some(values)
}

/// Arrow refuses to divide integers by zero, but not floats.
fn has_zero_divisor([left, right]: &[Operand; 2], rows: usize) -> bool {
    let row = |operand: &Operand, row: usize| if operand.is_constant { 0 } else { row };
    right.array.as_primitive_opt::<Float64Type>().filter(|it| it.values().contains(&0.0)).is_some_and(|divisors| {
        (0..rows).any(|at| {
            divisors.value(row(right, at)) == 0.0
                && divisors.is_valid(row(right, at))
                && left.array.is_valid(row(left, at))
        })
    })
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        NAMES[self.0 as usize]
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        if let [left, right] = types
            && of_times(self.0, left, right) == Some(false)
        {
            let instant = es2_types::column::arrow_type(es2_types::Type::TimestampTz);
            return Ok(if is_interval(left) { vec![INTERVAL, DataType::Float64] } else { vec![instant; 2] });
        }
        let (has_decimal, has_text) = (types.iter().any(DataType::is_decimal), types.iter().any(DataType::is_string));
        if let Some(other) = types.iter().find(|ty| !(ty.is_numeric() || ty.is_string() || ty.is_null())) {
            return plan_err!("arithmetic needs numbers, not {other}");
        }
        let is_inexact = self.0 == Arithmetic::Mean || has_decimal && (has_text || self.0 == Arithmetic::Divide);
        let coerced = |ty: &DataType| match *ty {
            _ if is_inexact || types.iter().any(DataType::is_floating) => DataType::Float64,
            _ if !has_decimal => DataType::Int64,
            DataType::Decimal128(..) => ty.clone(),
            DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal256(_, scale) => {
                DataType::Decimal128(38, scale)
            }
            _ => DataType::Decimal128(20, 0),
        };
        Ok(types.iter().map(coerced).collect())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        let [left, right] = &self.coerce_types(types)?[..] else { return plan_err!("arithmetic needs two numbers") };
        if left.is_temporal() {
            return Ok(INTERVAL);
        }
        Ok(self.kernel(&new_empty_array(left), &new_empty_array(right))?.data_type().clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if *call.return_type() == INTERVAL {
            let [left, right] = [0, 1].map(|side| call.args[side].to_array(call.number_rows));
            let result = match self.0 {
                Arithmetic::Subtract => intervals::between(&left?, &right?),
                operation => intervals::scale(&left?, &right?, operation != Arithmetic::Multiply),
            };
            return result.map(ColumnarValue::Array);
        }
        let operand = |value: &ColumnarValue| match value {
            ColumnarValue::Array(array) => Ok(Operand { array: array.clone(), is_constant: false }),
            ColumnarValue::Scalar(value) => value.to_array().map(|array| Operand { array, is_constant: true }),
        };
        let operands = [operand(&call.args[0])?, operand(&call.args[1])?];
        if matches!(self.0, Arithmetic::Divide | Arithmetic::Mean) && has_zero_divisor(&operands, call.number_rows) {
            return Err(ArrowError::DivideByZero.into());
        }
        let result = match self.on_small_decimals(&operands, call.return_type()) {
            Some(result) => result,
            None => self.kernel(&*operands[0].datum(), &*operands[1].datum())?,
        };
        match operands.iter().all(|operand| operand.is_constant) {
            true => ScalarValue::try_from_array(&result, 0).map(ColumnarValue::Scalar),
            false => Ok(ColumnarValue::Array(result)),
        }
    }
}
