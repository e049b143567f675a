//! Which table a name without one means, where DataFusion would take another than SQL does: the column that USING or
//! NATURAL merges, which it takes from either side of an outer join, and a column that has the name of a result.
//!
//! So such joins become joins with ON, and those names get their tables. Names are as DataFusion is to get them.

use std::collections::HashMap;
use std::ops::ControlFlow;

use es2_types::names::{RESERVED_PREFIX, unknown};
use es2_types::{Result, err, excerpt};
use sqlparser::ast::{
    self, BinaryOperator, Expr, Ident, JoinConstraint, JoinOperator, Query, Select, SelectItem, SetExpr, Spanned,
    TableAlias, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};

use super::Spelling;
use super::expressions::{all, binary, call};
use crate::errors::{Placed, unsupported};
use crate::names::{quoted, spelled};

#[derive(Clone)]
struct Column {
    name: String,
    expr: Expr,
    is_merged: bool,
}

/// The columns of a FROM clause, in the order of `*`. `None` if those of one of its tables are not known here.
type Scope = Option<Vec<Column>>;

#[derive(Default)]
pub(super) struct Scopes {
    /// By their addresses: each SELECT's scope and the names of its results, and each query's names.
    selects: HashMap<*const Select, (Scope, Option<Vec<String>>)>,
    queries: HashMap<*const Query, Option<Vec<String>>>,
    /// The WITH queries that can be named, the innermost last.
    named: Vec<(*const Query, TableAlias)>,
    /// For each query that is being visited, how many of those there were before it.
    entered: Vec<usize>,
}

fn only<'a>(columns: &'a [Column], name: &str) -> Result<&'a Column> {
    match columns.iter().filter(|column| column.name == name).collect::<Vec<_>>()[..] {
        [column] => Ok(column),
        [] => Err(unknown("column", name, columns.iter().map(|column| &*column.name))),
        _ => Err(err!(InvalidInput, "more than one table has a column {}; join them with ON", excerpt(name))),
    }
}

/// Replaces names outside subqueries.
struct Qualifier<'a> {
    columns: &'a [Column],
    /// Besides the merged ones.
    names: &'a [String],
    depth: usize,
}

impl VisitorMut for Qualifier<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let (Expr::Identifier(name), 0) = (&*expr, self.depth)
            && let Some(column) = self.columns.iter().find(|it| it.name == spelled(name))
            && (column.is_merged || self.names.contains(&column.name))
            && only(self.columns, &column.name).is_ok()
        {
            let (span, mut replacement) = (name.span, column.expr.clone());
            if let Expr::CompoundIdentifier(parts) = &mut replacement {
                parts.iter_mut().for_each(|part| part.span = span);
            }
            *expr = replacement;
        }
        ControlFlow::Continue(())
    }
}

fn qualify(part: &mut impl VisitMut, columns: &[Column], names: &[String]) {
    let _ = part.visit(&mut Qualifier { columns, names, depth: 0 });
}

fn renamed(names: Option<Vec<String>>, alias: &TableAlias) -> Option<Vec<String>> {
    let given = alias.columns.iter().map(|column| spelled(&column.name));
    Some(given.chain(names?.into_iter().skip(alias.columns.len())).collect())
}

impl Scopes {
    pub fn enter(&mut self, query: &Query, spelling: &Spelling) -> Result<()> {
        self.entered.push(self.named.len());
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            let mut alias = cte.alias.clone();
            alias
                .columns
                .iter_mut()
                .map(|it| &mut it.name)
                .chain([&mut alias.name])
                .try_for_each(|it| spelling.rename(it))?;
            self.queries.remove(&&raw const *cte.query);
            self.named.push((&raw const *cte.query, alias));
        }
        Ok(())
    }

    pub fn leave(&mut self, query: &mut Query, spelling: &Spelling) {
        self.named.truncate(self.entered.pop().unwrap_or(0));
        if let (SetExpr::Select(select), Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(order), .. })) =
            (&mut *query.body, &mut query.order_by)
            && let Some((Some(columns), _)) = self.selects.get(&&raw const **select)
        {
            let aliases = aliases(select);
            let is_result = |expr: &Expr| matches!(expr, Expr::Identifier(name) if aliases.contains(&spelled(name)));
            order.iter_mut().filter(|it| !is_result(&it.expr)).for_each(|it| qualify(it, columns, &aliases));
            if self.entered.is_empty() {
                step_aside(select, order, spelling);
            }
        }
        let names = self.names(&query.body);
        self.queries.insert(&raw const *query, names);
    }

    fn names(&self, body: &SetExpr) -> Option<Vec<String>> {
        match body {
            SetExpr::Select(select) => self.selects.get(&&raw const **select)?.1.clone(),
            SetExpr::Query(query) => self.queries.get(&&raw const **query)?.clone(),
            SetExpr::SetOperation { left, .. } => self.names(left),
            SetExpr::Values(values) => {
                Some((1..=values.rows.first()?.len()).map(|number| format!("column{number}")).collect())
            }
            _ => None,
        }
    }

    fn of_table(&self, factor: &mut TableFactor, spelling: &Spelling) -> Result<Scope> {
        let (table, names) = match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.of_joins(table_with_joins, spelling);
            }
            TableFactor::NestedJoin { table_with_joins, .. } => {
                return self.of_joins(table_with_joins, spelling).map(|_| None);
            }
            TableFactor::Table { name, alias, args, .. } => {
                let parts: Vec<_> = name.0.iter().filter_map(|part| part.as_ident()).collect();
                let (own, schema) = (
                    parts.last().map(|it| spelled(it)).unwrap_or_default(),
                    parts.iter().rev().nth(1).map(|it| spelled(it)),
                );
                let visible =
                    self.named.iter().rev().filter(|(query, _)| schema.is_none() && self.queries.contains_key(query));
                let names = match visible.into_iter().find(|(_, alias)| spelled(&alias.name) == own) {
                    _ if args.is_some() => Some(Vec::new()),
                    Some((query, alias)) => renamed(self.queries[query].clone(), alias),
                    None => super::provider::column_names(schema.as_deref(), &own, spelling),
                };
                alias
                    .as_ref()
                    .map_or((quoted(&own), names.clone()), |alias| (alias.name.clone(), renamed(names, alias)))
            }
            TableFactor::Derived { subquery, alias: Some(alias), .. } => {
                (alias.name.clone(), renamed(self.queries.get(&&raw const **subquery).cloned().flatten(), alias))
            }
            _ => return Ok(None),
        };
        let column = |name: String| Column {
            expr: Expr::CompoundIdentifier(vec![table.clone(), quoted(&name)]),
            name,
            is_merged: false,
        };
        Ok(names.map(|names| names.into_iter().map(column).collect()))
    }

    fn of_joins(&self, joins: &mut TableWithJoins, spelling: &Spelling) -> Result<Scope> {
        use JoinOperator::*;
        let mut scope = self.of_table(&mut joins.relation, spelling)?;
        for join in &mut joins.joins {
            let both = scope.take().zip(self.of_table(&mut join.relation, spelling)?);
            let (constraint, sides) = match &mut join.join_operator {
                Join(it) | Inner(it) | Left(it) | LeftOuter(it) | CrossJoin(it) => (it, 0..1),
                Right(it) | RightOuter(it) => (it, 1..2),
                FullOuter(it) => (it, 0..2),
                _ => continue,
            };
            let names: Vec<Ident> = match (&mut *constraint, &both) {
                (JoinConstraint::Using(_) | JoinConstraint::Natural, None) => {
                    let error = err!(InvalidInput, "{}; use ON", unsupported("USING or NATURAL with these tables"));
                    return Err(error.placed(join.relation.span()));
                }
                (JoinConstraint::Using(names), _) => {
                    names.iter().filter_map(|name| name.0.last()?.as_ident().cloned()).collect()
                }
                (JoinConstraint::Natural, Some((left, right))) => left
                    .iter()
                    .filter(|own| right.iter().any(|it| it.name == own.name))
                    .map(|it| quoted(&it.name))
                    .collect(),
                (constraint, _) => {
                    scope = both.map(|(left, right)| [left, right].concat());
                    scope.iter().for_each(|columns| qualify(constraint, columns, &[]));
                    continue;
                }
            };
            let ((left, right), mut merged, mut conditions) = (both.unwrap_or_default(), Vec::new(), Vec::new());
            for (name, span) in names.iter().map(|name| (spelled(name), name.span)) {
                let pair =
                    [only(&left, &name).placed(span)?.expr.clone(), only(&right, &name).placed(span)?.expr.clone()];
                let expr = if let [one] = &pair[sides.clone()] { one.clone() } else { call("coalesce", pair.to_vec()) };
                conditions.push(binary(pair[0].clone(), BinaryOperator::Eq, pair[1].clone()));
                merged.push(Column { name, expr, is_merged: true });
            }
            *constraint = JoinConstraint::On(all(conditions, BinaryOperator::And));
            let others: Vec<_> =
                left.into_iter().chain(right).filter(|it| merged.iter().all(|own| own.name != it.name)).collect();
            scope = Some([merged, others].concat());
        }
        Ok(scope)
    }

    /// Its subqueries must have been left, and its items have the names that they are to have.
    pub fn resolve(&mut self, select: &mut Select, spelling: &Spelling) -> Result<()> {
        let parts = select.from.iter_mut().map(|joins| self.of_joins(joins, spelling)).collect::<Result<Vec<_>>>()?;
        let (merged, is_whole) =
            (parts.iter().flatten().flatten().any(|it| it.is_merged), parts.iter().all(Option::is_some));
        let columns: Vec<_> = parts.into_iter().flatten().flatten().collect();
        let named = |column: &Column| match column.expr {
            Expr::Function(_) => SelectItem::ExprWithAlias { expr: column.expr.clone(), alias: quoted(&column.name) },
            _ => SelectItem::UnnamedExpr(column.expr.clone()),
        };
        let (mut items, mut names) = (Vec::new(), Some(Vec::new()));
        for mut item in std::mem::take(&mut select.projection) {
            let of_table = |table: String| {
                let is_its =
                    |it: &&Column| matches!(&it.expr, Expr::CompoundIdentifier(parts) if parts[0].to_string() == table);
                Some(columns.iter().filter(is_its).map(|it| it.name.clone()).collect()).filter(|_| is_whole && !merged)
            };
            let own: Option<Vec<_>> = match &item {
                SelectItem::Wildcard(options) if is_whole && options.to_string().is_empty() => {
                    Some(columns.iter().map(|it| it.name.clone()).collect())
                }
                SelectItem::Wildcard(_) if merged => {
                    return Err(unsupported("this * beside USING or NATURAL").placed(item.span()));
                }
                SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(table), options)
                    if options.to_string().is_empty() =>
                {
                    of_table(table.to_string()).filter(|names: &Vec<_>| !names.is_empty())
                }
                SelectItem::ExprWithAlias { alias, .. } | SelectItem::UnnamedExpr(Expr::Identifier(alias)) => {
                    Some(vec![spelled(alias)])
                }
                SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => {
                    parts.last().map(|name| vec![spelled(name)])
                }
                _ => None,
            };
            names = names.zip(own).map(|(names, own)| [names, own].concat());
            match &item {
                SelectItem::Wildcard(_) if merged => items.extend(columns.iter().map(named)),
                SelectItem::UnnamedExpr(Expr::Identifier(name))
                    if let Ok(column @ Column { is_merged: true, .. }) = only(&columns, &spelled(name)) =>
                {
                    items.push(named(column));
                }
                _ => {
                    qualify(&mut item, &columns, &[]);
                    items.push(item);
                }
            }
        }
        select.projection = items;
        let aliases = aliases(select);
        qualify(&mut select.selection, &columns, &[]);
        qualify(&mut select.group_by, &columns, &aliases);
        qualify(&mut select.having, &columns, &aliases);
        qualify(&mut select.distinct, &columns, &[]);
        qualify(&mut select.named_window, &columns, &[]);
        self.selects.insert(&raw const *select, (Some(columns), names));
        Ok(())
    }
}

fn aliases(select: &Select) -> Vec<String> {
    super::spelling::aliases(select).filter(|alias| !alias.contains(RESERVED_PREFIX)).collect()
}

/// DataFusion cannot sort by a table's column beside a result of the same name, so that gets another.
fn step_aside(select: &mut Select, order: &mut Vec<ast::OrderByExpr>, spelling: &Spelling) {
    for (at, item) in select.projection.iter_mut().enumerate() {
        let SelectItem::ExprWithAlias { alias, .. } = item else { continue };
        let name = spelled(alias);
        let is_column = |expr: &Expr| matches!(expr, Expr::CompoundIdentifier(parts) if parts.last().is_some_and(|it| spelled(it) == name));
        if ast::visit_expressions(
            order,
            |it| if is_column(it) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) },
        )
        .is_break()
        {
            *alias = quoted(&format!("{}{RESERVED_PREFIX}{at}", spelling.outer(None, &name)));
            let by_alias =
                order.iter_mut().filter(|it| matches!(&it.expr, Expr::Identifier(own) if spelled(own) == name));
            by_alias.for_each(|it| it.expr = Expr::Identifier(alias.clone()));
        }
    }
}
