//! Expressions that read no row, such as those after VALUES.

use std::time::UNIX_EPOCH;

use es2_types::{Result, Value};
use sqlparser::ast::{self, SelectItem, SetExpr};

use super::Query;
use crate::direct::Operand;
use crate::run::Run;
use crate::{names, syntax};

/// Planning takes time in the square of a select list's length.
const QUERY_COLUMNS: usize = 64;

/// Each keeps its own type, which a VALUES list in DataFusion would make the same for a whole column.
pub(crate) struct Constants {
    /// `None` for those that the queries compute, in order.
    operands: Vec<Option<Known>>,
    queries: Vec<Query>,
}

enum Known {
    Operand(Operand),
    Now,
}

impl Known {
    fn of(tree: &ast::Expr) -> Option<Self> {
        let is_now = || ["now()", "current_timestamp"].iter().any(|it| tree.to_string().eq_ignore_ascii_case(it));
        if matches!(tree, ast::Expr::Function(_)) && is_now() {
            Some(Self::Now)
        } else {
            Operand::of(tree).map(Self::Operand)
        }
    }
}

impl Constants {
    pub fn new(trees: Vec<&ast::Expr>, with: Option<&ast::With>) -> Result<Self> {
        let operands: Vec<_> = trees.iter().map(|tree| Known::of(tree)).collect();
        let computed: Vec<_> =
            trees.iter().zip(&operands).filter(|(_, operand)| operand.is_none()).map(|it| *it.0).collect();
        let query = |trees: &[&ast::Expr]| {
            let mut query = ast::Query { with: with.cloned(), ..syntax::query("SELECT 1")? };
            if let SetExpr::Select(select) = &mut *query.body {
                select.projection = numbered(trees.iter().map(|&tree| tree.clone()));
            }
            Ok(Query::new(query, None))
        };
        Ok(Self { operands, queries: computed.chunks(QUERY_COLUMNS).map(query).collect::<Result<_>>()? })
    }

    pub fn values(&self, run: &Run<'_>) -> Result<Vec<Value>> {
        let mut computed = Vec::new();
        for query in &self.queries {
            let (shape, batches) = query.run(run, None)?;
            for batch in batches {
                computed.extend(shape.rows(&batch?)?.into_iter().flat_map(es2_types::Row::into_values));
            }
        }
        let mut computed = computed.into_iter();
        let value = |operand: &Option<Known>| match operand {
            Some(Known::Operand(it)) => Some(it.value(run.parameters).clone()),
            Some(Known::Now) => {
                Some(Value::TimestampTz(run.started.duration_since(UNIX_EPOCH).ok()?.as_micros() as i64))
            }
            None => computed.next(),
        };
        self.operands.iter().map(value).collect::<Option<_>>().ok_or_else(crate::errors::fault)
    }
}

/// A select list whose names hide no column.
pub(crate) fn numbered(trees: impl Iterator<Item = ast::Expr>) -> Vec<SelectItem> {
    let alias = |number| names::quoted(&format!("{}_{number}", es2_types::names::RESERVED_PREFIX));
    trees.zip(0..).map(|(expr, number)| SelectItem::ExprWithAlias { expr, alias: alias(number) }).collect()
}
