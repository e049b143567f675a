//! Where DataFusion's calculations would wrap, cut digits off or differ from PostgreSQL's, these take their place.

mod alignment;
mod arithmetic;
mod coalesce;
mod distance;
mod intervals;
mod iso;
mod subqueries;
mod sum;
mod truncation;

use std::sync::Arc;

pub(crate) use alignment::align_types;
use arithmetic::{Arithmetic, calculate};
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::functions::math::round;
use datafusion::functions::string::expr_fn::replace;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawAggregateExpr, RawBinaryExpr, RawWindowExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{AggregateUDF, Cast, Expr, ExprSchemable, LogicalPlan, cast, lit};
pub(crate) use distance::NAME as DISTANCE;
pub(crate) use iso::NAME as ISO_8601;
pub(crate) use truncation::Truncation;

use sqlparser::ast::BinaryOperator;

pub(crate) fn exact_sum() -> Arc<AggregateUDF> {
    Arc::new(sum::Sum::default().into())
}

pub(crate) fn register(state: &mut SessionState) -> Result<()> {
    state.register_udf(Arc::new(distance::Distance::default().into()))?;
    state.register_udf(Arc::new(iso::Iso::default().into()))?;
    state.register_udf(Arc::new(coalesce::Coalesce::default().into()))?;
    state.register_udf(Arc::new(Truncation::default().into()))?;
    state.register_udaf(exact_sum()).map(drop)
}

pub(crate) fn planner() -> Arc<dyn ExprPlanner> {
    Arc::new(Planner)
}

#[derive(Debug)]
struct Planner;

/// DataFusion names `max(x::date)` as it does `max(x)`, and then cannot have both.
fn told_apart(argument: Expr) -> Expr {
    let has_cast = argument.exists(|it| Ok(matches!(it, Expr::Cast(_)))).unwrap_or(false);
    if has_cast && argument.any_column_refs() { argument.clone().alias(argument.to_string()) } else { argument }
}

impl ExprPlanner for Planner {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let (Ok(left), Ok(right)) = (raw.left.get_type(schema), raw.right.get_type(schema)) else {
            return Ok(PlannerResult::Original(raw));
        };
        let operation = match raw.op {
            BinaryOperator::Plus => Arithmetic::Add,
            BinaryOperator::Minus => Arithmetic::Subtract,
            BinaryOperator::Multiply => Arithmetic::Multiply,
            BinaryOperator::Divide => Arithmetic::Divide,
            _ => return Ok(PlannerResult::Original(raw)),
        };
        let is_untyped = |ty: &DataType| ty.is_null() || ty.is_string();
        let timestamp = |date| cast(date, DataType::Timestamp(TimeUnit::Microsecond, None));
        Ok(match (&left, &right) {
            _ if [&left, &right].iter().all(|ty| ty.is_numeric() || is_untyped(ty))
                && !(is_untyped(&left) && is_untyped(&right)) =>
            {
                PlannerResult::Planned(calculate(operation, raw.left, raw.right))
            }
            _ if let Some(is_swapped) = arithmetic::of_times(operation, &left, &right) => {
                let (left, right) = if is_swapped { (raw.right, raw.left) } else { (raw.left, raw.right) };
                PlannerResult::Planned(calculate(operation, left, right))
            }
            // Or the interval's hours would be dropped.
            (DataType::Date32, DataType::Interval(_)) => {
                PlannerResult::Original(RawBinaryExpr { left: timestamp(raw.left), ..raw })
            }
            (DataType::Interval(_), DataType::Date32) => {
                PlannerResult::Original(RawBinaryExpr { right: timestamp(raw.right), ..raw })
            }
            _ => PlannerResult::Original(raw),
        })
    }

    /// An average is the exact sum over the count. Its parts are shared with a query's other aggregates.
    fn plan_aggregate(&self, mut raw: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        raw.args = raw.args.into_iter().map(told_apart).collect();
        if raw.func.name() != "avg" || raw.args.len() != 1 {
            return Ok(PlannerResult::Original(raw));
        }
        let part = |function| {
            let (arguments, filter, order) = (raw.args.clone(), raw.filter.clone(), raw.order_by.clone());
            Expr::AggregateFunction(AggregateFunction::new_udf(
                function,
                arguments,
                raw.distinct,
                filter,
                order,
                raw.null_treatment,
            ))
        };
        Ok(PlannerResult::Planned(calculate(Arithmetic::Mean, part(exact_sum()), part(count_udaf()))))
    }

    fn plan_window(&self, mut raw: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        raw.args = raw.args.into_iter().map(told_apart).collect();
        if raw.func_def.name() != "avg" || raw.args.len() != 1 {
            return Ok(PlannerResult::Original(raw));
        }
        let RawWindowExpr { args, partition_by, order_by, window_frame, filter, null_treatment, distinct, .. } = raw;
        let params =
            WindowFunctionParams { args, partition_by, order_by, window_frame, filter, null_treatment, distinct };
        let part = |function: Arc<AggregateUDF>| WindowFunction { fun: function.into(), params: params.clone() }.into();
        Ok(PlannerResult::Planned(calculate(Arithmetic::Mean, part(exact_sum()), part(count_udaf()))))
    }
}

/// Has a cast to an integer round, one of a time to text put a space after the date, and a negation fail where it
/// would wrap. The plan's types must be settled.
pub(crate) fn correct(plan: LogicalPlan) -> Result<LogicalPlan> {
    let correct = |expr: Expr, schema: &DFSchema| {
        let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
        Ok(match expr {
            Expr::Cast(Cast { expr, field })
                if field.data_type().is_integer() && (type_of(&expr).is_floating() || type_of(&expr).is_decimal()) =>
            {
                Transformed::yes(Expr::Cast(Cast { expr: round().call(vec![*expr]).into(), field }))
            }
            Expr::Cast(Cast { expr, field })
                if field.data_type().is_string() && matches!(type_of(&expr), DataType::Timestamp(..)) =>
            {
                let text = replace(cast(*expr, DataType::Utf8), lit("T"), lit(" "));
                Transformed::yes(Expr::Cast(Cast { expr: replace(text, lit("Z"), lit("+00")).into(), field }))
            }
            Expr::Negative(expr) if type_of(&expr).is_signed_integer() => {
                let ty = type_of(&expr);
                Transformed::yes(cast(calculate(Arithmetic::Subtract, lit(0_i64), cast(*expr, DataType::Int64)), ty))
            }
            other => Transformed::no(other),
        })
    };
    plan.transform_up_with_subqueries(|node| rewrite_expressions(node, correct)).data()
}

/// Rewrites a node's expressions from the leaves up. Its columns keep their names.
fn rewrite_expressions(
    node: LogicalPlan,
    rewrite: impl Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    let named = |expr: Expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(|expr| rewrite(expr, &schema))?.update_data(|expr| name.restore(expr)))
    };
    node.map_expressions(|expr| if let Expr::GroupingSet(_) = expr { expr.map_children(named) } else { named(expr) })
}
