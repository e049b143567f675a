//! A query's tree as DataFusion needs it, to mean there what it means in PostgreSQL. Clauses that DataFusion would
//! pass over in silence are refused.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::execution::SessionState;
use es2_types::names::RESERVED_PREFIX;
use es2_types::{Error, Result};
use sqlparser::ast::{
    self, Expr, Ident, LimitClause, Query, Select, SelectItem, SetExpr, Spanned, Statement, TableFactor, VisitMut,
    VisitorMut,
};

use super::Spelling;
use super::expressions::{name_of, number, replacement};
use super::scopes::Scopes;
use crate::direct::Scope;
use crate::errors::{Placed, refuse, unsupported};
use crate::names::{quoted, spelled};

/// DataFusion runs these as if they had no ALL on one side.
fn counts_duplicates(body: &SetExpr) -> bool {
    let SetExpr::SetOperation { left, op, set_quantifier, right } = body else { return false };
    *op != ast::SetOperator::Union && *set_quantifier == ast::SetQuantifier::All
        || counts_duplicates(left)
        || counts_duplicates(right)
}

pub(crate) fn check_query(query: &Query) -> Result<()> {
    refuse([
        (query.locks.iter().any(|lock| lock.nonblock.is_some()), "NOWAIT or SKIP LOCKED"),
        (query.for_clause.is_some(), "FOR XML, JSON or BROWSE"),
        (query.settings.is_some(), "SETTINGS"),
        (counts_duplicates(&query.body), "EXCEPT ALL or INTERSECT ALL"),
        (query.format_clause.is_some(), "FORMAT"),
        (query.fetch.as_ref().is_some_and(|it| it.with_ties || it.percent), "WITH TIES or PERCENT"),
    ])
}

pub(crate) fn check_select(select: &Select) -> Result<()> {
    refuse([
        (select.into.is_some(), "SELECT INTO"),
        (select.top.is_some(), "TOP"),
        (select.prewhere.is_some(), "PREWHERE"),
        (select.exclude.is_some(), "EXCLUDE"),
        (select.select_modifiers.is_some() || select.value_table_mode.is_some(), "a modifier of SELECT"),
        (!select.connect_by.is_empty(), "CONNECT BY"),
        (!select.lateral_views.is_empty(), "LATERAL VIEW"),
        (!(select.cluster_by.is_empty() && select.distribute_by.is_empty() && select.sort_by.is_empty()), "CLUSTER, DISTRIBUTE or SORT BY"),
        (matches!(&select.group_by, ast::GroupByExpr::Expressions(_, with) | ast::GroupByExpr::All(with) if !with.is_empty()), "GROUP BY ... WITH"),
    ])
    .placed(select.select_token.0.span)
}

pub(super) fn for_datafusion(query: &mut Query, spelling: &Spelling, state: &SessionState) -> Result<()> {
    query
        .visit(&mut Rewriter { spelling, state, scopes: Scopes::default(), generated: Vec::new() })
        .break_value()
        .map_or(Ok(()), Err)
}

struct Rewriter<'a> {
    spelling: &'a Spelling,
    state: &'a SessionState,
    scopes: Scopes,
    /// For each SELECT that is being visited, the aliases that its items are to get.
    generated: Vec<Vec<Option<String>>>,
}

fn flow(outcome: Result<()>) -> ControlFlow<Error> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl Rewriter<'_> {
    /// DataFusion wants each column to have a name of its own, and makes long ones for expressions. What follows the
    /// reserved prefix is not shown.
    fn aliases(&self, items: &[SelectItem]) -> Vec<Option<String>> {
        let name = |item: &SelectItem| match item {
            SelectItem::UnnamedExpr(expr) => name_of(expr),
            SelectItem::ExprWithAlias { alias, .. } => Some(spelled(alias)),
            _ => None,
        };
        let (names, mut counts) = (items.iter().map(name).collect::<Vec<_>>(), HashMap::<_, usize>::new());
        names.iter().flatten().for_each(|name| *counts.entry(name.to_lowercase()).or_default() += 1);
        let has_wildcard =
            items.iter().any(|it| matches!(it, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
        let alias = |(at, (item, name)): (usize, (&SelectItem, &Option<String>))| {
            let is_alone = name.as_ref().is_some_and(|name| counts[&name.to_lowercase()] == 1);
            let is_repeat = !is_alone && names[..at].contains(name);
            let shown = match (item, name) {
                (SelectItem::ExprWithAlias { .. }, Some(name)) if is_repeat => name.clone(),
                (SelectItem::UnnamedExpr(Expr::Identifier(_) | Expr::CompoundIdentifier(_)), Some(name)) => {
                    (is_repeat || has_wildcard).then(|| self.spelling.outer(None, &self.spelling.inner(name)))?
                }
                (SelectItem::UnnamedExpr(Expr::Function(_)), Some(name))
                    if is_alone && !self.spelling.is_known(name) =>
                {
                    return Some(name.clone());
                }
                (SelectItem::UnnamedExpr(Expr::Cast { .. } | Expr::Nested(_)), Some(name))
                    if is_alone && !has_wildcard =>
                {
                    return Some(self.spelling.inner(name));
                }
                (SelectItem::UnnamedExpr(_), Some(name)) if is_alone => {
                    self.spelling.outer(None, &self.spelling.inner(name))
                }
                (SelectItem::UnnamedExpr(expr), _) => expr.to_string(),
                _ => return None,
            };
            Some(format!("{shown}{RESERVED_PREFIX}{at}"))
        };
        items.iter().zip(&names).enumerate().map(alias).collect()
    }
}

impl VisitorMut for Rewriter<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        flow(check_query(query).and_then(|()| self.scopes.enter(query, self.spelling)))?;
        match (query.fetch.take(), &mut query.limit_clause) {
            (None, _) => {}
            (Some(fetch), Some(LimitClause::LimitOffset { limit: limit @ None, .. })) => {
                *limit = fetch.quantity.or(Some(number(1)))
            }
            (Some(fetch), clause @ None) => {
                *clause = Some(LimitClause::LimitOffset {
                    limit: fetch.quantity.or(Some(number(1))),
                    offset: None,
                    limit_by: Vec::new(),
                });
            }
            (Some(_), _) => return ControlFlow::Break(unsupported("FETCH beside LIMIT")),
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        self.scopes.leave(query, self.spelling);
        ControlFlow::Continue(())
    }

    fn pre_visit_statement(&mut self, statement: &mut Statement) -> ControlFlow<Error> {
        ControlFlow::Break(unsupported("a write within a query").placed(statement.span()))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        self.generated.push(self.aliases(&select.projection));
        flow(check_select(select))
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        for (item, alias) in select.projection.iter_mut().zip(self.generated.pop().unwrap_or_default()) {
            if let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }, Some(alias)) =
                (&mut *item, alias)
            {
                *item = SelectItem::ExprWithAlias { expr: std::mem::replace(expr, number(0)), alias: quoted(&alias) };
            }
        }
        flow(self.scopes.resolve(select, self.spelling))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        // A function's one column has the name of its table.
        if let TableFactor::Table { name, alias, args: Some(_), .. } = factor
            && let Some(function) = name.0.last().and_then(|part| part.as_ident())
        {
            let alias = alias.get_or_insert_with(|| ast::TableAlias {
                explicit: true,
                name: function.clone(),
                columns: Vec::new(),
                at: None,
            });
            alias.columns.extend(
                alias
                    .columns
                    .is_empty()
                    .then(|| ast::TableAliasColumnDef { name: alias.name.clone(), data_type: None }),
            );
        }
        let is_supported = match &*factor {
            TableFactor::Table { .. } => {
                let mut bare = factor.clone();
                if let TableFactor::Table { args, alias, .. } = &mut bare {
                    (*args, *alias) = (None, None);
                }
                Scope::plain_table(&bare).is_some()
            }
            TableFactor::Derived { sample, .. } => sample.is_none(),
            _ => true,
        };
        flow(if is_supported { Ok(()) } else { Err(unsupported(&factor).placed(factor.span())) })
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        // Or it would take the outer table in `item.id` for an inner column `item`, and look for a field in that.
        if let Expr::CompoundIdentifier(parts) = expr
            && let [table, _] = &parts[..]
            && self.spelling.is_column(table)
        {
            parts.insert(0, Ident::with_span(table.span, crate::names::SCHEMA));
        }
        let replaced = replacement(expr, self.state).map_err(|error| error.placed(expr.span()));
        flow(replaced.map(|replacement| replacement.into_iter().for_each(|replacement| *expr = replacement)))
    }

    fn pre_visit_ident(&mut self, ident: &mut Ident) -> ControlFlow<Error> {
        flow(self.spelling.rename(ident))
    }
}
