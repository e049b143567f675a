//! DataFusion's filters as conditions of a scan, which skip pages and use indexes.

use arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{BinaryExpr, Expr as Filter, Like, Operator};
use es2_access::encode;
use es2_catalog::TableDef;
use es2_types::expr::exact_column;
use es2_types::{Expr, Type, lit};

use crate::values::from_scalar;

/// A table as DataFusion has it.
#[derive(Clone, Copy)]
pub(super) struct Columns<'a> {
    pub def: &'a TableDef,
    pub schema: &'a Schema,
}

/// Whether a cast keeps every value, so that the scan can make the comparison without it.
fn is_exact(from: Type, to: &DataType) -> bool {
    let digits = |ty: Type| match ty {
        Type::SmallInt => Some((5, 0)),
        Type::Integer => Some((10, 0)),
        Type::BigInt => Some((19, 0)),
        Type::Decimal { precision, scale } => Some((precision - scale, scale)),
        _ => None,
    };
    match (from, to) {
        (Type::SmallInt, DataType::Int32) | (Type::SmallInt | Type::Integer, DataType::Int64) => true,
        (_, &DataType::Decimal128(precision, scale @ 0..)) => digits(from)
            .is_some_and(|own| own.1 <= scale as u8 && (own.0 + scale as u8 <= precision || precision == 38)),
        (Type::Date | Type::Timestamp | Type::TimestampTz, DataType::Timestamp(unit, zone)) => {
            *unit >= arrow::datatypes::TimeUnit::Microsecond
                && zone.as_deref().is_none_or(|zone| zone == crate::values::UTC)
        }
        _ => false,
    }
}

impl Columns<'_> {
    /// The condition for a scan, and the filters that it does not stand for.
    pub fn divide(self, filters: &[Filter]) -> (Option<Expr>, Vec<Filter>) {
        let (mut conditions, mut others) = (Vec::new(), Vec::new());
        for filter in filters {
            match self.condition(filter).filter(|it| encode::predicate(self.def, &!!it.clone()).is_ok()) {
                Some(condition) => conditions.push(condition),
                None => others.push(filter.clone()),
            }
        }
        (conditions.into_iter().reduce(Expr::and), others)
    }

    /// The stored column that an expression is.
    pub fn position(self, filter: &Filter) -> Option<usize> {
        self.schema.index_of(&filter.try_as_col()?.name).ok().filter(|&column| column < self.def.names.len())
    }

    /// The same, or that it has the values of.
    pub fn compared(self, filter: &Filter) -> Option<usize> {
        match filter {
            Filter::Cast(cast) => {
                self.position(&cast.expr).filter(|&it| is_exact(self.def.types[it], cast.field.data_type()))
            }
            _ => self.position(filter),
        }
    }

    fn named(self, column: usize) -> Expr {
        exact_column(&*self.def.names[column])
    }

    fn condition(self, filter: &Filter) -> Option<Expr> {
        let constant = |filter: &Filter| filter.as_literal().and_then(from_scalar).map(lit);
        let (plain, compared) =
            (|it| self.position(it).map(|it| self.named(it)), |it| self.compared(it).map(|it| self.named(it)));
        let negated = |is_negated: bool, condition: Expr| if is_negated { !condition } else { condition };
        Some(match filter {
            Filter::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
                self.condition(left)?.and(self.condition(right)?)
            }
            Filter::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                self.condition(left)?.or(self.condition(right)?)
            }
            Filter::BinaryExpr(BinaryExpr { left, op, right }) => {
                let (left, right) = compared(left)
                    .zip(constant(right))
                    .or_else(|| constant(left).zip(compared(right)))
                    .or_else(|| plain(left).zip(plain(right)))?;
                match op {
                    Operator::Eq => left.eq(right),
                    Operator::NotEq => left.ne(right),
                    Operator::Lt => left.lt(right),
                    Operator::LtEq => left.le(right),
                    Operator::Gt => left.gt(right),
                    Operator::GtEq => left.ge(right),
                    _ => return None,
                }
            }
            Filter::Not(inner) => !self.condition(inner)?,
            Filter::IsNull(inner) => plain(inner)?.is_null(),
            Filter::IsNotNull(inner) => plain(inner)?.is_not_null(),
            Filter::InList(InList { expr, list, negated: is_negated }) if !list.is_empty() => {
                negated(*is_negated, compared(expr)?.is_in(list.iter().map(constant).collect::<Option<Vec<_>>>()?))
            }
            Filter::Like(Like {
                negated: is_negated,
                expr,
                pattern,
                escape_char: None | Some('\\'),
                case_insensitive: false,
            }) => negated(*is_negated, plain(expr)?.like(constant(pattern)?)),
            other => plain(other).or_else(|| constant(other))?,
        })
    }
}
