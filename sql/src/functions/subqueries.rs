//! Subqueries in forms that DataFusion can turn into joins.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, exec_err};
use datafusion::functions_aggregate::expr_fn::{count, max};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, Subquery, Volatility, create_udf, lit,
};

/// A subquery that gives one value for each outer row must aggregate, unless it names a whole key. So it is asked for
/// its greatest value and for its count, and more than one row is an error.
pub(super) fn single(subquery: &Subquery) -> Result<Option<Expr>> {
    let LogicalPlan::Projection(projection) = &*subquery.subquery else { return Ok(None) };
    let LogicalPlan::Filter(filter) = &*projection.input else { return Ok(None) };
    let is_single = subquery.subquery.max_rows().is_some_and(|rows| rows <= 1)
        || matches!(*filter.input, LogicalPlan::Aggregate(_));
    let ([value], false) = (&projection.expr[..], is_single || subquery.outer_ref_columns.is_empty()) else {
        return Ok(None);
    };
    let of = |aggregate: Expr| -> Result<Expr> {
        let plan = LogicalPlanBuilder::from(projection.input.clone()).aggregate(Vec::<Expr>::new(), [aggregate])?;
        let columns = plan.schema().columns().into_iter().map(Expr::Column);
        Ok(Expr::ScalarSubquery(subquery.with_plan(plan.project(columns)?.build()?.into())))
    };
    let only = |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        match arrays[1].as_primitive::<Int64Type>().iter().flatten().any(|rows| rows > 1) {
            true => exec_err!("a subquery that stands for one value gave more than one row"),
            false => Ok(ColumnarValue::Array(arrays[0].clone())),
        }
    };
    let ty = projection.schema.field(0).data_type();
    let only = create_udf("only", vec![ty.clone(), DataType::Int64], ty.clone(), Volatility::Immutable, Arc::new(only));
    Ok(Some(only.call(vec![of(max(value.clone().unalias()))?, of(count(lit(1_i64)))?])))
}
