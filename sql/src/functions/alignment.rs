//! The type in which values of several types meet, where DataFusion's choice would lose something. It makes a float that
//! meets a decimal a decimal, rounds quoted text to the type beside it, and compares times in nanoseconds, which end in
//! the year 2262. So this pass comes before its own.

use std::cell::Cell;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, Diagnostic, Result, ScalarValue, plan_err};
use datafusion::logical_expr::expr::{InSubquery, ScalarFunction, SetComparison};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Projection, Union, Values, cast, lit,
};
use es2_types::coerce::{assign, coerce, number_literal};
use es2_types::column::arrow_type;
use es2_types::names::RESERVED_PREFIX;
use es2_types::{Type, Value};

use super::intervals::{is_interval, length};
use super::{arithmetic, subqueries};
use crate::errors::external;
use crate::values::{from_scalar, to_scalar};

/// What some operands are there for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Compared,
    /// One of them becomes the result.
    Chosen,
    Calculated,
}

fn is_time(ty: &DataType) -> bool {
    matches!(ty, DataType::Timestamp(..) | DataType::Date32)
}

/// The type that some must be given before they meet, if any must.
fn common_type<'a>(types: impl Iterator<Item = &'a DataType> + Clone) -> Option<DataType> {
    let has = |test: fn(&DataType) -> bool| types.clone().any(test);
    Some(arrow_type(match () {
        _ if has(DataType::is_floating) => Type::Double,
        _ if has(|ty| matches!(ty, DataType::Timestamp(_, Some(_)))) => Type::TimestampTz,
        _ if has(|ty| matches!(ty, DataType::Timestamp(..))) => Type::Timestamp,
        _ => return None,
    }))
}

fn must_become(ty: &DataType, common: &DataType) -> bool {
    if common.is_floating() {
        ty.is_numeric() && !ty.is_floating()
    } else {
        (is_time(ty) || ty.is_string()) && ty != common
    }
}

/// Quoted text as a value of the kind that it meets, with all its digits.
fn read(text: Value, kind: Type) -> es2_types::Result<ScalarValue> {
    let value = match kind {
        Type::Date => coerce(text.clone(), kind).or_else(|error| coerce(text, Type::Timestamp).map_err(|_| error))?,
        Type::Binary => assign(text, kind)?,
        _ => match number_literal(text.to_string().trim()) {
            Value::Text(_) => coerce(text, Type::Double)?,
            number => number,
        },
    };
    Ok(to_scalar(&value))
}

#[derive(Default)]
struct Aligner {
    /// It has met a parameter whose text decides its type.
    needs_values: Cell<bool>,
}

impl Aligner {
    fn align<'a>(
        &self,
        operands: impl IntoIterator<Item = &'a mut Expr>,
        schema: &DFSchema,
        purpose: Purpose,
    ) -> Result<()> {
        let mut operands: Vec<_> =
            operands.into_iter().map(|it| (it.get_type(schema).unwrap_or(DataType::Null), it)).collect();
        let has = |operands: &[(DataType, _)], test: fn(&DataType) -> bool| operands.iter().any(|(ty, _)| test(ty));
        let kind = match () {
            _ if has(&operands, DataType::is_decimal)
                || purpose == Purpose::Calculated && has(&operands, DataType::is_numeric) =>
            {
                Some(Type::Double)
            }
            _ if has(&operands, |ty| *ty == DataType::Date32)
                && !has(&operands, |ty| matches!(ty, DataType::Timestamp(..))) =>
            {
                Some(Type::Date)
            }
            _ => has(&operands, |ty| *ty == DataType::Binary).then_some(Type::Binary),
        };
        for (kind, (ty, operand)) in
            operands.iter_mut().filter(|(ty, _)| ty.is_string()).filter_map(|it| Some((kind?, it)))
        {
            match operand.as_literal().and_then(from_scalar) {
                Some(Value::Null) => {}
                Some(text) => {
                    let value = read(text, kind).map_err(external)?;
                    (*ty, **operand) = (value.data_type(), lit(value));
                }
                None if matches!(operand, Expr::Placeholder(_)) => self.needs_values.set(true),
                None if kind == Type::Double => return plan_err!("text must be cast before it can meet a number here"),
                None => {}
            }
        }
        if purpose == Purpose::Calculated {
            return Ok(());
        }
        if has(&operands, DataType::is_temporal) && has(&operands, DataType::is_numeric) {
            return plan_err!("a date or a time cannot be compared or mixed with a number");
        }
        let (common, measures) = (
            common_type(operands.iter().map(|(ty, _)| ty)),
            purpose == Purpose::Compared && has(&operands, is_interval),
        );
        for (ty, operand) in operands {
            match &common {
                Some(common) if must_become(&ty, common) => *operand = cast(std::mem::take(operand), common.clone()),
                None if measures => *operand = length(std::mem::take(operand)),
                _ => {}
            }
        }
        Ok(())
    }

    fn in_call(&self, call: &mut ScalarFunction, schema: &DFSchema) -> Result<Option<Expr>> {
        let has =
            |test: fn(&DataType) -> bool| call.args.iter().any(|it| it.get_type(schema).is_ok_and(|ty| test(&ty)));
        match (call.name(), &call.args[..]) {
            // These would go by way of a float.
            ("floor" | "ceil" | "trunc" | "round", [integer]) if has(DataType::is_integer) => {
                return Ok(Some(integer.clone()));
            }
            ("nullif" | "greatest" | "least", _) if has(is_interval) => {
                return plan_err!("'{}' of intervals is not supported", call.name());
            }
            ("date_trunc", [_, day]) if has(|ty| *ty == DataType::Date32) => {
                call.args[1] = cast(day.clone(), arrow_type(Type::Timestamp));
            }
            ("coalesce" | "nullif" | "nvl" | "greatest" | "least", _) => {
                self.align(&mut call.args, schema, Purpose::Chosen)?
            }
            (name, _) if arithmetic::NAMES.contains(&name) => {
                self.align(&mut call.args, schema, Purpose::Calculated)?
            }
            _ => {}
        }
        Ok(None)
    }

    fn in_expression(&self, mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
        use Operator::{Divide, Minus, Modulo, Multiply, Plus, StringConcat};
        match &mut expr {
            Expr::BinaryExpr(it) if !matches!(it.op, StringConcat | Plus | Minus | Multiply | Divide) => {
                self.align(
                    [&mut *it.left, &mut *it.right],
                    schema,
                    if it.op == Modulo { Purpose::Chosen } else { Purpose::Compared },
                )?;
                expr.get_type(schema)?;
            }
            Expr::Between(it) => self.align([&mut *it.expr, &mut *it.low, &mut *it.high], schema, Purpose::Compared)?,
            Expr::InList(it) => self.align(it.list.iter_mut().chain([&mut *it.expr]), schema, Purpose::Compared)?,
            Expr::Case(it) => {
                let (tests, results): (Vec<_>, Vec<_>) =
                    it.when_then_expr.iter_mut().map(|(test, result)| (&mut **test, &mut **result)).unzip();
                self.align(tests.into_iter().chain(it.expr.as_deref_mut()), schema, Purpose::Compared)?;
                self.align(results.into_iter().chain(it.else_expr.as_deref_mut()), schema, Purpose::Chosen)?;
            }
            Expr::ScalarFunction(call) => return Ok(self.in_call(call, schema)?.unwrap_or(expr)),
            Expr::ScalarSubquery(subquery) => return Ok(subqueries::single(subquery)?.unwrap_or(expr)),
            Expr::InSubquery(InSubquery { expr, subquery, .. })
            | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
                let types = match (expr.get_type(schema), &subquery.subquery.schema().fields()[..]) {
                    (Ok(outer), [inner]) if outer != *inner.data_type() => Some([outer, inner.data_type().clone()]),
                    _ => None,
                };
                if let Some(common) = types
                    .and_then(|types| common_type(types.iter()).or_else(|| comparison_coercion(&types[0], &types[1])))
                {
                    **expr = std::mem::take(&mut **expr).cast_to(&common, schema)?;
                    // Under a name of its own, or the cast would hide a column that the outer query is compared with.
                    cast_columns(&mut subquery.subquery, Some(RESERVED_PREFIX), |_, own| {
                        (*own != common).then(|| common.clone())
                    })?;
                }
            }
            _ => {}
        }
        Ok(expr)
    }

    fn in_node(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let in_expression = |expr: Expr, schema: &DFSchema| {
            let is_compound = matches!(
                expr,
                Expr::BinaryExpr(_) | Expr::Between(_) | Expr::InList(_) | Expr::Case(_) | Expr::ScalarFunction(_)
            );
            let place = is_compound.then(|| first_place(&expr)).flatten();
            let placed = |error: DataFusionError| {
                if place.is_some() { error.with_diagnostic(Diagnostic::new_error("", place)) } else { error }
            };
            self.in_expression(expr, schema).map(Transformed::yes).map_err(placed)
        };
        let mut node = super::rewrite_expressions(node, in_expression)?.data;
        match &mut node {
            LogicalPlan::Sort(sort) => {
                let by_interval = sort
                    .expr
                    .iter_mut()
                    .filter(|it| it.expr.get_type(sort.input.schema()).is_ok_and(|ty| is_interval(&ty)));
                by_interval.for_each(|it| it.expr = length(std::mem::take(&mut it.expr)));
            }
            LogicalPlan::Union(Union { inputs, .. }) => {
                let schemas: Vec<_> = inputs.iter().map(|input| input.schema().clone()).collect();
                let common =
                    |at: usize| common_type(schemas.iter().filter_map(|it| Some(it.fields().get(at)?.data_type())));
                for input in inputs.iter_mut() {
                    cast_columns(input, None, |at, own| common(at).filter(|common| must_become(own, common)))?;
                }
                if inputs.iter().zip(&schemas).any(|(input, before)| input.schema() != before) {
                    node = LogicalPlan::Union(Union::try_new_with_loose_types(std::mem::take(inputs))?);
                }
            }
            LogicalPlan::Values(values) => node = with_floats(values)?.unwrap_or(node),
            _ => {}
        }
        node.recompute_schema()
    }
}

/// Where an expression's first column is in the statement.
fn first_place(expr: &Expr) -> Option<datafusion::common::Span> {
    let mut place = None;
    let _ = expr.exists(|node| {
        place = node.spans().and_then(|spans| spans.first());
        Ok(place.is_some())
    });
    place
}

fn cast_columns(
    plan: &mut Arc<LogicalPlan>,
    name: Option<&str>,
    to: impl Fn(usize, &DataType) -> Option<DataType>,
) -> Result<()> {
    let types: Vec<_> =
        plan.schema().fields().iter().enumerate().map(|(at, field)| to(at, field.data_type())).collect();
    if types.iter().any(Option::is_some) {
        let columns = plan.schema().columns().into_iter().zip(types).map(|(column, ty)| match (ty, name) {
            (Some(ty), Some(name)) => cast(Expr::Column(column), ty).alias(name),
            (Some(ty), None) => cast(Expr::Column(column.clone()), ty).alias_qualified(column.relation, column.name),
            (None, _) => Expr::Column(column),
        });
        *plan = Arc::new(LogicalPlan::Projection(Projection::try_new(columns.collect(), plan.clone())?));
    }
    Ok(())
}

/// A VALUES list has its types already. Its floats are known by the scale of the decimals that they were cast to.
fn with_floats(Values { values, .. }: &Values) -> Result<Option<LogicalPlan>> {
    let uncast = |cell: &Expr| match cell {
        Expr::Cast(it) if matches!(it.field.data_type(), DataType::Decimal128(_, 7..)) => Some((*it.expr).clone()),
        _ => None,
    };
    let is_float =
        |cell: &Expr| uncast(cell).is_some_and(|it| it.get_type(&DFSchema::empty()).is_ok_and(|ty| ty.is_floating()));
    let has_floats: Vec<_> =
        (0..values.first().map_or(0, Vec::len)).map(|at| values.iter().any(|row| is_float(&row[at]))).collect();
    let cell = |(cell, &has_floats): (&Expr, _)| {
        if has_floats { cast(uncast(cell).unwrap_or(cell.clone()), DataType::Float64) } else { cell.clone() }
    };
    let rows = || values.iter().map(|row| row.iter().zip(&has_floats).map(cell).collect()).collect();
    has_floats.contains(&true).then(|| LogicalPlanBuilder::values(rows())?.build()).transpose()
}

/// `None` if that takes the values of its parameters.
pub(crate) fn align_types(plan: LogicalPlan) -> Result<Option<LogicalPlan>> {
    let aligner = Aligner::default();
    let aligned = plan.transform_up_with_subqueries(|node| aligner.in_node(node).map(Transformed::yes)).data();
    if aligner.needs_values.get() { Ok(None) } else { aligned.map(Some) }
}
