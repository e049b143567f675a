//! A query to its tables, conditions, groups and select list.

use std::cell::Cell;
use std::sync::Arc;

use es2_catalog::{TableDef, Tree};
use es2_storage::Snapshot;
use es2_types::{Result, err, excerpt};
use sqlparser::ast::{
    self, Expr, GroupByExpr, JoinConstraint, JoinOperator, Query, SelectItem, SetExpr, TableFactor, TableWithJoins,
};

use super::expression::Reader;
use super::scope::{Scope, spelled};
use super::{as_call, call, refuse, refused};

pub(crate) struct Select {
    pub tables: Vec<Arc<TableDef>>,
    pub conditions: Vec<Tree>,
    /// With their names.
    pub items: Vec<(String, Tree)>,
    pub groups: Vec<Tree>,
    pub having: Option<Tree>,
}

/// The one SELECT that a query must be.
fn only_select(query: &Query) -> Result<&ast::Select> {
    let has_more = query.for_clause.is_some() || query.settings.is_some() || query.format_clause.is_some();
    refuse([
        (query.with.is_some(), "WITH"),
        (query.limit_clause.is_some() || query.fetch.is_some(), "LIMIT, OFFSET or FETCH"),
        (query.order_by.is_some(), "ORDER BY"),
        (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
        (has_more || !query.pipe_operators.is_empty(), "a clause after HAVING"),
    ])?;
    let select = match &*query.body {
        SetExpr::Select(select) => select,
        SetExpr::Query(inner) => return only_select(inner),
        SetExpr::SetOperation { op, .. } => return Err(refused(op)),
        other => return Err(refused(excerpt(&other.to_string()))),
    };
    let is_arranged = !(select.cluster_by.is_empty() && select.distribute_by.is_empty() && select.sort_by.is_empty());
    let is_modified =
        select.select_modifiers.is_some() || select.value_table_mode.is_some() || select.exclude.is_some();
    refuse([
        (select.distinct.as_ref().is_some_and(|it| *it != ast::Distinct::All), "SELECT DISTINCT"),
        (select.top.is_some(), "TOP"),
        (select.into.is_some(), "SELECT INTO"),
        (!select.named_window.is_empty() || select.qualify.is_some(), "WINDOW or QUALIFY"),
        (select.prewhere.is_some() || !select.connect_by.is_empty(), "PREWHERE or CONNECT BY"),
        (!select.lateral_views.is_empty(), "LATERAL VIEW"),
        (is_arranged, "CLUSTER, DISTRIBUTE or SORT BY"),
        (is_modified, "a modifier of SELECT"),
        (select.from.is_empty(), "a query without FROM"),
    ])
    .map(|()| &**select)
}

/// A FROM clause while it is read.
struct From<'a> {
    snapshot: &'a Snapshot,
    scope: Scope,
    conditions: Vec<Tree>,
    terms: Cell<usize>,
}

impl From<'_> {
    fn reader<'a>(&'a self, items: &'a [(String, Tree)]) -> Reader<'a> {
        Reader { scope: &self.scope, items, terms: &self.terms }
    }

    fn require(&mut self, condition: Tree) {
        match condition {
            Tree::Call { call, of } if call == "and" => of.into_iter().for_each(|part| self.require(part)),
            other => self.conditions.push(other),
        }
    }

    fn add_factor(&mut self, factor: &TableFactor) -> Result<()> {
        match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => self.add(table_with_joins),
            other => self.scope.add(other, self.snapshot),
        }
    }

    fn add(&mut self, TableWithJoins { relation, joins }: &TableWithJoins) -> Result<()> {
        use JoinOperator::*;
        let first = self.scope.tables.len();
        self.add_factor(relation)?;
        for join in joins {
            let constraint = match &join.join_operator {
                Join(constraint) | Inner(constraint) | CrossJoin(constraint) => constraint,
                Left(_) | LeftOuter(_) => return Err(refused("an outer join (LEFT JOIN)")),
                Right(_) | RightOuter(_) => return Err(refused("an outer join (RIGHT JOIN)")),
                FullOuter(_) => return Err(refused("an outer join (FULL JOIN)")),
                _ => return Err(refused(excerpt(join.to_string().trim()))),
            };
            let middle = self.scope.tables.len();
            self.add_factor(&join.relation)?;
            match constraint {
                JoinConstraint::On(condition) => self.require(self.reader(&[]).read(condition)?),
                JoinConstraint::Using(names) => {
                    for name in names {
                        let name = name.0.last().and_then(|part| part.as_ident()).ok_or_else(|| refused(name))?;
                        let left = self.scope.find(name, first..middle)?;
                        let right = self.scope.find(name, middle..self.scope.tables.len())?;
                        self.scope.merged.push(right.clone());
                        self.require(call("=", [left, right]));
                    }
                }
                JoinConstraint::Natural => return Err(refused("NATURAL JOIN")),
                JoinConstraint::None => {}
            }
        }
        Ok(())
    }

    /// The select list. An item is named as in any other query.
    fn items(&self, projection: &[SelectItem]) -> Result<Vec<(String, Tree)>> {
        let mut items = Vec::new();
        for item in projection {
            let (expr, alias) = match item {
                SelectItem::UnnamedExpr(expr) => (expr, None),
                SelectItem::ExprWithAlias { expr, alias } => (expr, Some(spelled(alias))),
                other => return Err(refused(format_args!("{} in the select list", excerpt(&other.to_string())))),
            };
            let tree = self.reader(&[]).read(expr)?;
            let by_text = alias.is_none().then(|| expr.to_string());
            items.push((alias.or_else(|| self.name_of(&tree, expr)), by_text, tree));
        }
        let is_alone = |name: &String| items.iter().filter(|(other, ..)| other.as_ref() == Some(name)).count() == 1;
        let named = items.iter().map(|(name, by_text, tree)| {
            let own = name.clone().filter(|name| by_text.is_none() || is_alone(name));
            (own.or(by_text.clone()).unwrap_or_default(), tree.clone())
        });
        Ok(named.collect())
    }

    fn name_of(&self, tree: &Tree, expr: &Expr) -> Option<String> {
        match (tree, expr) {
            (_, Expr::Nested(inner)) => self.name_of(tree, inner),
            (_, Expr::Cast { expr, .. }) => self.name_of(as_call(tree)?.1.first()?, expr),
            (&Tree::Column { table, field }, _) => {
                let def = &self.scope.tables[table];
                Some(def.names[def.position_of(field)?].to_string())
            }
            (Tree::Call { call, .. }, Expr::Function(_)) => Some(call.clone()),
            _ => None,
        }
    }

    fn groups(&self, clause: &GroupByExpr, items: &[(String, Tree)]) -> Result<Vec<Tree>> {
        let GroupByExpr::Expressions(list, modifiers) = clause else { return Err(refused("GROUP BY ALL")) };
        refuse([(!modifiers.is_empty(), "GROUP BY ... WITH")])?;
        let mut groups = Vec::new();
        for expr in list {
            let group = match (expr, self.reader(items).read(expr)?) {
                (Expr::Value(_), Tree::Number { number }) => {
                    let item = number.parse().ok().and_then(|at: usize| items.get(at.checked_sub(1)?));
                    item.ok_or_else(|| err!(InvalidInput, "GROUP BY {number} is not in the select list"))?.1.clone()
                }
                (_, group) => group,
            };
            groups.extend(Some(group).filter(|group| !groups.contains(group)));
        }
        Ok(groups)
    }
}

impl Select {
    pub fn read(query: &Query, snapshot: &Snapshot) -> Result<Self> {
        let select = only_select(query)?;
        let mut from = From { snapshot, scope: Scope::default(), conditions: Vec::new(), terms: 0.into() };
        select.from.iter().try_for_each(|tables| from.add(tables))?;
        if let Some(condition) = &select.selection {
            from.require(from.reader(&[]).read(condition)?);
        }
        let items = from.items(&select.projection)?;
        let groups = from.groups(&select.group_by, &items)?;
        let having = select.having.as_ref().map(|having| from.reader(&items).read(having)).transpose()?;
        Ok(Self { tables: from.scope.tables, conditions: from.conditions, items, groups, having })
    }
}
