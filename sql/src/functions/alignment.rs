//! The type in which values of several types meet, where DataFusion's choice would lose something. It makes a float that
//! meets a decimal a decimal, which drops its digits past the 15th place, and compares times in nanoseconds, which end
//! in the year 2262. So before types are settled, whatever meets a float becomes a double, and a time has microseconds.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, Projection, Union, cast};
use es2_types::Type;
use es2_types::column::arrow_type;

/// Returns whether any had to change.
fn align<'a>(operands: impl IntoIterator<Item = &'a mut Expr>, schema: &DFSchema, meets_float: bool) -> Result<bool> {
    let operands: Vec<_> = operands.into_iter().map(|it| (it.get_type(schema).unwrap_or(DataType::Null), it)).collect();
    let has = |test: fn(&DataType) -> bool| operands.iter().any(|(ty, _)| test(ty));
    let is_time = |ty: &DataType| matches!(ty, DataType::Timestamp(..) | DataType::Date32);
    let common = match () {
        _ if has(is_time) && has(DataType::is_numeric) => {
            return plan_err!("a date or a time cannot be compared or mixed with a number");
        }
        _ if meets_float || has(DataType::is_floating) => Type::Double,
        _ if has(|ty| matches!(ty, DataType::Timestamp(_, Some(_)))) => Type::TimestampTz,
        _ if has(|ty| matches!(ty, DataType::Timestamp(..))) => Type::Timestamp,
        _ => return Ok(false),
    };
    let changes = |ty: &DataType| match common {
        Type::Double => ty.is_numeric() && !ty.is_floating(),
        _ => (is_time(ty) || ty.is_string()) && *ty != arrow_type(common),
    };
    let changed = operands.into_iter().filter(|(ty, _)| changes(ty));
    Ok(changed.map(|(_, operand)| *operand = cast(std::mem::take(operand), arrow_type(common))).count() > 0)
}

/// Makes doubles of the decimals among some of a plan's columns.
fn align_columns(plan: &mut Arc<LogicalPlan>, meets_float: impl Fn(usize) -> bool) -> Result<bool> {
    let is_hit = |column: usize| meets_float(column) && plan.schema().field(column).data_type().is_decimal();
    if !(0..plan.schema().fields().len()).any(is_hit) {
        return Ok(false);
    }
    let columns = plan.schema().columns().into_iter().enumerate().map(|(at, it)| match is_hit(at) {
        true => cast(Expr::Column(it.clone()), DataType::Float64).alias_qualified(it.relation, it.name),
        false => Expr::Column(it),
    });
    *plan = Arc::new(LogicalPlan::Projection(Projection::try_new(columns.collect(), plan.clone())?));
    Ok(true)
}

fn in_expression(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_float = |plan: &LogicalPlan| plan.schema().fields().first().is_some_and(|it| it.data_type().is_floating());
    let has_changed = match &mut expr {
        Expr::BinaryExpr(it)
            if !matches!(
                it.op,
                Operator::StringConcat | Operator::Plus | Operator::Minus | Operator::Multiply | Operator::Divide
            ) =>
        {
            align([&mut *it.left, &mut *it.right], schema, false)?
        }
        Expr::Between(it) => align([&mut *it.expr, &mut *it.low, &mut *it.high], schema, false)?,
        Expr::InList(it) => align(it.list.iter_mut().chain([&mut *it.expr]), schema, false)?,
        Expr::Case(it) => {
            let (tests, results): (Vec<_>, Vec<_>) =
                it.when_then_expr.iter_mut().map(|(test, result)| (&mut **test, &mut **result)).unzip();
            align(tests.into_iter().chain(it.expr.as_deref_mut()), schema, false)?
                | align(results.into_iter().chain(it.else_expr.as_deref_mut()), schema, false)?
        }
        Expr::ScalarFunction(it) if matches!(it.name(), "coalesce" | "nullif" | "nvl" | "greatest" | "least") => {
            align(&mut it.args, schema, false)?
        }
        Expr::InSubquery(InSubquery { expr, subquery, .. })
        | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
            let meets_float = expr.get_type(schema).is_ok_and(|ty| ty.is_floating());
            align([&mut **expr], schema, is_float(&subquery.subquery))?
                | align_columns(&mut subquery.subquery, |_| meets_float)?
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(expr, has_changed))
}

pub(crate) fn align_types(plan: LogicalPlan) -> Result<LogicalPlan> {
    let in_node = |node: LogicalPlan| {
        let mut node = super::rewrite_expressions(node, in_expression)?.data;
        match &mut node {
            LogicalPlan::Join(join) => {
                let both = join.left.schema().join(join.right.schema()).unwrap_or_else(|_| DFSchema::empty());
                join.on.iter_mut().try_for_each(|(left, right)| align([left, right], &both, false).map(drop))?;
            }
            LogicalPlan::Union(Union { inputs, .. }) => {
                let schemas: Vec<_> = inputs.iter().map(|input| input.schema().clone()).collect();
                let meets_float = |at: usize| {
                    schemas.iter().any(|it| it.fields().get(at).is_some_and(|it| it.data_type().is_floating()))
                };
                let mut has_changed = false;
                for input in inputs.iter_mut() {
                    has_changed |= align_columns(input, meets_float)?;
                }
                if has_changed {
                    node = LogicalPlan::Union(Union::try_new_with_loose_types(std::mem::take(inputs))?);
                }
            }
            _ => {}
        }
        node.recompute_schema().map(Transformed::yes)
    };
    plan.transform_up_with_subqueries(in_node).data()
}
