//! From a statement's tree to the columns that it uses.

mod writes;

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use es2_types::{Error, Result, err, excerpt, limits, names};
use sqlparser::ast::{
    self, BinaryOperator, Distinct, Expr, GroupByExpr, Ident, JoinConstraint, JoinOperator, ObjectName, OrderByKind,
    Query, Select, SelectItem, SelectItemQualifiedWildcardKind, SetExpr, TableAlias, TableFactor, TableWithJoins,
    Value, Visit, Visitor,
};

use crate::script::at;
use crate::statement::{Block, Condition, Source, Statement, Term, Test, Use};
use crate::tables::{Change, ColumnId, Tables, last_part};

const AGGREGATES: &str = "any_value approx_distinct approx_median approx_percentile_cont \
    approx_percentile_cont_with_weight array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count covar covar_pop \
    covar_samp every first_value group_concat grouping json_agg json_arrayagg json_group_array json_group_object \
    json_object_agg json_objectagg jsonb_agg jsonb_object_agg last_value max mean median min nth_value percentile_cont \
    quantile_cont regr_avgx regr_avgy regr_count regr_intercept regr_r2 regr_slope regr_sxx regr_sxy regr_syy std \
    stddev stddev_pop stddev_samp string_agg sum total var var_pop var_population var_samp var_sample variance";
/// These take a unit first, which the parser takes for a column.
const WITH_UNIT: [&str; 5] = ["dateadd", "datediff", "datepart", "timestampadd", "timestampdiff"];
const UNITS: &str = "microsecond millisecond second minute hour day week month quarter year";
/// Words that the parser may take for columns.
const CONSTANTS: [&str; 6] = ["default", "current_user", "current_schema", "session_user", "sysdate", "user"];

/// The names of a query's columns; `None` if they are not known.
type Outputs = Option<Vec<String>>;

enum Rows {
    Table { table: usize, mention: usize },
    Derived(Outputs),
}

#[derive(Default)]
struct Scope {
    tables: Vec<(Ident, Rows)>,
    /// Those of USING, which are in two tables and not ambiguous.
    shared: Vec<String>,
    /// The select list, once it has been read.
    aliases: Vec<(String, Term)>,
    block: Block,
    /// It has what a block cannot tell.
    is_intricate: bool,
}

struct Binder<'a> {
    tables: &'a Tables,
    /// The table of each mention, and whether a column of it has been used.
    mentions: Vec<(usize, bool)>,
    outer: Vec<Scope>,
    scope: Scope,
    named: Vec<(String, Outputs)>,
    /// Every use so far, in order, so that an expression can tell its own.
    uses: Vec<Use>,
    changes: BTreeSet<Change>,
    statement: Statement,
}

fn is_same(a: &str, b: &str) -> bool {
    a == b || a.to_lowercase() == b.to_lowercase()
}

fn unsupported(what: &str) -> Error {
    err!(InvalidInput as Unsupported, "the advisor cannot follow {what}")
}

fn bare(expr: &Expr) -> &Expr {
    if let Expr::Nested(inner) = expr { bare(inner) } else { expr }
}

fn renamed(outputs: Outputs, alias: Option<&TableAlias>) -> Outputs {
    let given: Vec<_> = alias.iter().flat_map(|alias| &alias.columns).map(|column| column.name.value.clone()).collect();
    if given.is_empty() {
        outputs
    } else {
        Some([&given, outputs.unwrap_or_default().get(given.len()..).unwrap_or(&[])].concat())
    }
}

/// Walks an expression, and leaves its subqueries to the binder.
struct Walk<'a, 'b> {
    binder: &'a mut Binder<'b>,
    term: Term,
    depth: usize,
    /// The last call was of one of [`WITH_UNIT`], and nothing has come since.
    awaits_unit: bool,
}

fn flow<T>(outcome: Result<T>) -> ControlFlow<Error> {
    outcome.map_or_else(ControlFlow::Break, |_| ControlFlow::Continue(()))
}

impl Visitor for Walk<'_, '_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        (self.depth, self.term.has_subquery) = (self.depth + 1, true);
        flow((self.depth == 1).then(|| self.binder.query(query)).transpose())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        let awaits_unit = std::mem::take(&mut self.awaits_unit);
        match expr {
            Expr::Value(value) => self.term.has_parameter |= matches!(value.value, Value::Placeholder(_)),
            Expr::TypedString(typed) => self.term.has_parameter |= matches!(typed.value.value, Value::Placeholder(_)),
            _ if self.depth > 0 => {}
            Expr::Identifier(name) if awaits_unit && UNITS.split(' ').any(|unit| is_same(unit, &name.value)) => {}
            Expr::Identifier(name) => return flow(self.binder.name(None, name, &mut self.term)),
            Expr::MatchAgainst { columns, .. } => {
                for column in columns {
                    let table = column.0.iter().rev().nth(1).and_then(|part| part.as_ident());
                    flow(last_part(column).and_then(|name| self.binder.name(table, name, &mut self.term)))?;
                }
            }
            Expr::CompoundIdentifier(parts) if let [.., table, name] = &parts[..] => {
                return flow(self.binder.name(Some(table), name, &mut self.term));
            }
            Expr::Function(call) => {
                let name = call.name.to_string().to_lowercase();
                self.awaits_unit = WITH_UNIT.contains(&&*name);
                let is_aggregate = call.over.is_some()
                    || call.filter.is_some()
                    || !call.within_group.is_empty()
                    || AGGREGATES.split(' ').any(|known| known == name);
                self.term.aggregates.extend(is_aggregate.then(|| expr.to_string()));
                self.binder.scope.is_intricate |= call.over.is_some();
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

impl Binder<'_> {
    fn note(&mut self, mention: usize, column: ColumnId) {
        self.mentions[mention].1 = true;
        self.uses.push(Use { mention, column });
    }

    /// Whether a table has a column, and if it is a stored one, its use.
    fn find_in(&self, rows: &Rows, name: &str) -> Option<Option<Use>> {
        match *rows {
            Rows::Table { table, mention } => names::position(name, self.tables.names(table))
                .map(|at| Some(Use { mention, column: self.tables.tables[table].columns.start + at })),
            Rows::Derived(Some(ref names)) => names.iter().any(|own| is_same(own, name)).then_some(None),
            Rows::Derived(None) => None,
        }
    }

    fn name(&mut self, table: Option<&Ident>, name: &Ident, term: &mut Term) -> Result<()> {
        let is_meant = |it: &&(Ident, Rows)| table.is_none_or(|table| is_same(&table.value, &it.0.value));
        for depth in (0..=self.outer.len()).rev() {
            let scope = self.outer.get(depth).unwrap_or(&self.scope);
            let found: Vec<_> =
                scope.tables.iter().filter(is_meant).filter_map(|it| self.find_in(&it.1, &name.value)).collect();
            if found.len() > 1 && !scope.shared.iter().any(|shared| is_same(shared, &name.value)) {
                let error = err!(InvalidInput, "column {} is in several tables; name the one", excerpt(&name.value));
                return Err(at(error, name.span.start));
            }
            if let Some(&first) = found.first() {
                if let Some(used) = first {
                    self.note(used.mention, used.column);
                }
                return Ok(());
            }
            if let Some((_, item)) = scope.aliases.iter().find(|it| table.is_none() && is_same(&it.0, &name.value)) {
                term.aggregates.extend(item.aggregates.clone());
                self.uses.extend(item.uses.clone());
                // Its text would mean nothing without the select list.
                self.scope.is_intricate = true;
                return Ok(());
            }
        }
        let scopes = || self.outer.iter().chain([&self.scope]).rev();
        let meant = || scopes().flat_map(|scope| &scope.tables).filter(is_meant);
        let is_constant =
            table.is_none() && name.quote_style.is_none() && CONSTANTS.iter().any(|it| is_same(it, &name.value));
        if is_constant || meant().any(|it| matches!(it.1, Rows::Derived(None))) {
            return Ok(());
        }
        if let Some(table) = table.filter(|_| meant().next().is_none()) {
            let known = scopes().flat_map(|scope| &scope.tables).map(|it| &*it.0.value);
            return Err(at(names::unknown("table", &table.value, known), table.span.start));
        }
        let known = meant().filter_map(|it| if let Rows::Table { table, .. } = it.1 { Some(table) } else { None });
        Err(at(
            names::unknown("column", &name.value, known.flat_map(|table| self.tables.names(table))),
            name.span.start,
        ))
    }

    fn walk(&mut self, tree: &impl Visit) -> Result<Term> {
        let (start, mut walk) =
            (self.uses.len(), Walk { binder: self, term: Term::default(), depth: 0, awaits_unit: false });
        tree.visit(&mut walk).break_value().map_or(Ok(()), Err)?;
        let term = walk.term;
        Ok(Term { uses: self.uses[start..].iter().copied().collect(), ..term })
    }

    fn term(&mut self, expr: &Expr) -> Result<Term> {
        Ok(Term { text: expr.to_string(), ..self.walk(expr)? })
    }

    fn is_own(&self, used: &Use) -> bool {
        self.scope.block.sources.iter().any(|source| source.mention == used.mention)
    }

    /// Its use, if it is a column of this block's.
    fn column(&mut self, expr: &Expr) -> Result<Option<Use>> {
        let is_name = matches!(bare(expr), Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let term = is_name.then(|| self.walk(expr)).transpose()?;
        Ok(term.and_then(|term| term.uses.first().copied()).filter(|used| self.is_own(used)))
    }

    fn conditions(&mut self, expr: &Expr, is_optional: bool) -> Result<()> {
        use BinaryOperator::*;
        let (first, second, test) = match bare(expr) {
            Expr::BinaryOp { left, op: And, right } => {
                return self.conditions(left, is_optional).and_then(|()| self.conditions(right, is_optional));
            }
            Expr::BinaryOp { left, op: Eq, right } => (&**left, Some(&**right), Some(Test::Equal)),
            Expr::BinaryOp { left, op: Lt | LtEq | Gt | GtEq, right } => (&**left, Some(&**right), Some(Test::Half)),
            Expr::InList { expr, negated: false, .. }
            | Expr::InSubquery { expr, negated: false, .. }
            | Expr::AnyOp { left: expr, compare_op: Eq, .. } => (&**expr, None, Some(Test::List)),
            Expr::Between { expr, negated: false, .. } => (&**expr, None, Some(Test::Between)),
            Expr::Like { expr, negated: false, pattern, .. } if pattern.to_string().ends_with("%'") => {
                (&**expr, None, (!pattern.to_string().contains("'%")).then_some(Test::Between))
            }
            other => (other, None, None),
        };
        let (start, term) = (self.uses.len(), self.term(bare(expr))?);
        let all = self.uses[start..].to_vec();
        let own = all.iter().filter(|used| self.is_own(used)).count();
        let (first, second) = (self.column(first)?, second.map(|it| self.column(it)).transpose()?.flatten());
        let tested = first.or(second).filter(|_| own == 1);
        let inner = match bare(expr) {
            Expr::InSubquery { subquery, .. } => Some(subquery),
            Expr::BinaryOp { right, .. } if let Expr::Subquery(subquery) = &**right => Some(subquery),
            _ => None,
        };
        let subquery = inner.zip(tested).map(|(query, used)| {
            let (text, uses) = (query.to_string(), all.iter().copied().filter(|&other| other != used).collect());
            let rest = Term { text: term.text.replacen(&text, "?", 1), uses: [used].into(), ..Term::default() };
            [Term { text, uses, ..Term::default() }, rest]
        });
        let join =
            first.zip(second).filter(|(a, b)| test == Some(Test::Equal) && a.mention != b.mention).map(Into::into);
        let optional_for = self.scope.block.sources.last().filter(|_| is_optional).map(|source| source.mention);
        self.scope.block.conditions.push(Condition { term, test: tested.zip(test), join, subquery, optional_for });
        Ok(())
    }

    fn mention(&mut self, name: &ObjectName, alias: Option<&Ident>, is_optional: bool) -> Result<usize> {
        let (table, mention) = (self.tables.table(last_part(name)?)?, self.mentions.len());
        if mention >= limits::STATEMENT_TABLES {
            return Err(err!(InvalidInput, "a statement may name tables {} times at most", limits::STATEMENT_TABLES));
        }
        let (text, known) =
            (alias.map_or(name.to_string(), |it| format!("{name} {it}")), alias.unwrap_or(last_part(name)?));
        self.mentions.push((table, false));
        self.scope.block.sources.push(Source { mention, table, text, name: known.to_string(), is_optional });
        self.scope.tables.push((known.clone(), Rows::Table { table, mention }));
        Ok(table)
    }

    fn factor(&mut self, factor: &TableFactor, is_optional: bool) -> Result<()> {
        let (name, alias, outputs) = match factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                let own = last_part(name)?;
                match self.named.iter().rfind(|it| is_same(&it.0, &own.value)) {
                    Some((_, outputs)) => (Some(own), alias, outputs.clone()),
                    None if self.tables.is_view(own) => (Some(own), alias, None),
                    None => return self.mention(name, alias.as_ref().map(|it| &it.name), is_optional).map(drop),
                }
            }
            TableFactor::Derived { subquery, alias, .. } => (None, alias, self.query(subquery)?.0),
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                self.scope.is_intricate = true;
                return self.from(std::slice::from_ref(table_with_joins));
            }
            TableFactor::Table { alias, .. }
            | TableFactor::Function { alias, .. }
            | TableFactor::UNNEST { alias, .. } => (None, alias, self.walk(factor).map(|_| None)?),
            _ => return Err(unsupported("this kind of table")),
        };
        let name = alias.as_ref().map(|alias| &alias.name).or(name).cloned().unwrap_or_else(|| Ident::new(""));
        self.scope.tables.push((name, Rows::Derived(renamed(outputs, alias.as_ref()))));
        self.scope.is_intricate = true;
        Ok(())
    }

    fn from(&mut self, from: &[TableWithJoins]) -> Result<()> {
        use JoinOperator::*;
        for TableWithJoins { relation, joins } in from {
            self.factor(relation, false)?;
            for join in joins {
                let (constraint, is_optional) = match &join.join_operator {
                    Join(it) | Inner(it) | CrossJoin(it) | StraightJoin(it) => (it, false),
                    Left(it) | LeftOuter(it) => (it, true),
                    Right(it) | RightOuter(it) | FullOuter(it) => (it, (self.scope.is_intricate = true, true).1),
                    _ => return Err(unsupported("this kind of join")),
                };
                self.factor(&join.relation, is_optional)?;
                match constraint {
                    JoinConstraint::On(expr) => self.conditions(expr, is_optional)?,
                    JoinConstraint::Using(names) => {
                        names.iter().try_for_each(|it| self.using(last_part(it)?, is_optional))?
                    }
                    JoinConstraint::Natural => return Err(unsupported("NATURAL JOIN; write USING")),
                    JoinConstraint::None => {}
                }
            }
        }
        Ok(())
    }

    fn using(&mut self, name: &Ident, is_optional: bool) -> Result<()> {
        let Some((right, before)) = self.scope.tables.split_last() else { return Ok(()) };
        let left =
            before.iter().find(|it| self.find_in(&it.1, &name.value).is_some()).or(before.first()).unwrap_or(right);
        let [left, right] =
            [left, right].map(|it| Box::new(Expr::CompoundIdentifier(vec![it.0.clone(), name.clone()])));
        self.scope.shared.push(name.value.clone());
        self.conditions(&Expr::BinaryOp { left, op: BinaryOperator::Eq, right }, is_optional)
    }

    fn items(&mut self, items: &[SelectItem]) -> Result<Outputs> {
        let (mut outputs, mut aliases) = (Some(Vec::new()), Vec::new());
        for item in items {
            let (expr, alias) = match item {
                SelectItem::UnnamedExpr(expr) => (expr, None),
                SelectItem::ExprWithAlias { expr, alias } => (expr, Some(alias)),
                SelectItem::Wildcard(_) => {
                    self.wildcard(None, &mut outputs)?;
                    continue;
                }
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                    self.wildcard(Some(last_part(name)?), &mut outputs)?;
                    continue;
                }
                _ => return Err(unsupported("this select list")),
            };
            let (term, text) = (self.term(expr)?, expr.to_string());
            let own = text
                .split('(')
                .next()
                .and_then(|it| it.rsplit('.').next())
                .unwrap_or_default()
                .trim_matches(['"', '`']);
            outputs.iter_mut().for_each(|names| names.push(alias.map_or(own, |alias| &alias.value).to_owned()));
            let is_column = matches!(expr, Expr::CompoundIdentifier(_));
            let name = alias.map(|alias| &*alias.value).or(is_column.then_some(own));
            aliases.extend(name.map(|name| (name.to_owned(), term.clone())));
            self.scope.block.items.push(term);
        }
        self.scope.aliases = aliases;
        Ok(outputs)
    }

    fn wildcard(&mut self, of: Option<&Ident>, outputs: &mut Outputs) -> Result<()> {
        let tables = std::mem::take(&mut self.scope.tables);
        let mut meant = tables.iter().filter(|it| of.is_none_or(|of| is_same(&of.value, &it.0.value))).peekable();
        if let Some(of) = of.filter(|_| meant.peek().is_none()) {
            return Err(at(names::unknown("table", &of.value, tables.iter().map(|it| &*it.0.value)), of.span.start));
        }
        for (name, rows) in meant {
            let more = match *rows {
                Rows::Derived(ref names) => names.clone(),
                Rows::Table { table, mention } => {
                    for column in self.tables.tables[table].columns.clone() {
                        self.note(mention, column);
                        let (text, uses) =
                            (format!("{name}.{}", self.tables.in_sql([&column])), [Use { mention, column }].into());
                        self.scope.block.items.push(Term { text, uses, ..Term::default() });
                    }
                    Some(self.tables.names(table).map(Into::into).collect())
                }
            };
            *outputs = outputs.take().zip(more).map(|(names, more)| [names, more].concat());
        }
        self.scope.tables = tables;
        Ok(())
    }

    /// An expression of GROUP BY or ORDER BY, which may stand for one of the select list.
    fn listed(&mut self, expr: &Expr) -> Result<Term> {
        let item = match expr {
            Expr::Identifier(name) => self.scope.aliases.iter().find(|it| is_same(&it.0, &name.value)).map(|it| &it.1),
            Expr::Value(value) if let Value::Number(number, _) = &value.value => {
                number.parse().ok().and_then(|number: usize| self.scope.block.items.get(number.checked_sub(1)?))
            }
            _ => None,
        };
        item.cloned().map_or_else(|| self.term(expr), Ok)
    }

    /// In GROUP BY, a table's column comes before a name in the select list.
    fn grouped(&mut self, expr: &Expr) -> Result<Term> {
        let having = |name: &Ident| self.scope.tables.iter().filter_map(|it| self.find_in(&it.1, &name.value)).count();
        if matches!(expr, Expr::Identifier(name) if having(name) == 1) { self.term(expr) } else { self.listed(expr) }
    }

    fn select(&mut self, select: &Select) -> Result<Outputs> {
        self.from(&select.from)?;
        select.selection.iter().try_for_each(|expr| self.conditions(expr, false))?;
        let outputs = self.items(&select.projection)?;
        let is_plain = |it: &Expr| !matches!(it, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_));
        self.scope.is_intricate |= match &select.group_by {
            GroupByExpr::Expressions(groups, modifiers) => {
                self.scope.block.groups = groups.iter().map(|expr| self.grouped(expr)).collect::<Result<_>>()?;
                !modifiers.is_empty() || !groups.iter().all(is_plain)
            }
            GroupByExpr::All(_) => true,
        };
        self.scope.is_intricate |= self.walk(&select.qualify).map(|_| select.qualify.is_some())?;
        self.scope.block.having = select.having.as_ref().map(|expr| self.term(expr)).transpose()?;
        self.scope.block.is_distinct = matches!(select.distinct, Some(Distinct::Distinct));
        self.scope.is_intricate |= matches!(select.distinct, Some(Distinct::On(_))) || select.top.is_some();
        self.walk(&select.distinct).and_then(|_| self.walk(&select.named_window)).map(|_| outputs)
    }

    fn within<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Option<Block>)> {
        self.outer.push(std::mem::take(&mut self.scope));
        let outcome = work(self)?;
        let own = std::mem::replace(&mut self.scope, self.outer.pop().unwrap_or_default());
        Ok((outcome, (!own.is_intricate).then_some(own.block)))
    }

    fn body(&mut self, body: &SetExpr) -> Result<Outputs> {
        let outputs = match body {
            SetExpr::Select(select) => return self.select(select),
            SetExpr::Query(query) => self.query(query)?.0,
            SetExpr::SetOperation { left, right, .. } => {
                let outputs = self.within(|it| it.body(left))?.0;
                self.within(|it| it.body(right)).map(|_| outputs)?
            }
            SetExpr::Values(values) => self.walk(values).map(|_| None)?,
            SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) => {
                self.within(|it| it.write(write))?.0
            }
            _ => return Err(unsupported("this kind of query")),
        };
        self.scope.tables.push((Ident::new(""), Rows::Derived(outputs.clone())));
        self.scope.is_intricate = true;
        Ok(outputs)
    }

    /// To count a table's rows is to read its key.
    fn note_counted(&mut self, first_mention: usize) {
        for mention in first_mention..self.mentions.len() {
            let (table, is_used) = (&self.tables.tables[self.mentions[mention].0], self.mentions[mention].1);
            let key = table.key.first().copied().unwrap_or(table.columns.start);
            (!is_used && !self.statement.writes.contains(&key)).then(|| self.note(mention, key));
        }
    }

    fn query(&mut self, query: &Query) -> Result<(Outputs, Option<Block>)> {
        let (known, first_mention) = (self.named.len(), self.mentions.len());
        for (cte, with) in query.with.iter().flat_map(|with| with.cte_tables.iter().map(move |cte| (cte, with))) {
            self.named.extend(with.recursive.then(|| (cte.alias.name.value.clone(), None)));
            let outputs = renamed(self.query(&cte.query)?.0, Some(&cte.alias));
            self.named.push((cte.alias.name.value.clone(), outputs));
        }
        let bound = self.within(|it| {
            let outputs = it.body(&query.body)?;
            if let Some(OrderByKind::Expressions(order)) = query.order_by.as_ref().map(|order| &order.kind) {
                for by in order {
                    let term = it.listed(&by.expr)?;
                    it.scope.block.order.push(Term { text: format!("{}{}", term.text, by.options), ..term });
                }
            }
            let fetch = query.fetch.iter().map(|fetch| format!(" {fetch}"));
            it.scope.block.limit = query.limit_clause.iter().map(ToString::to_string).chain(fetch).collect();
            it.scope.is_intricate |= query.with.is_some() || !query.locks.is_empty();
            it.walk(&query.limit_clause).map(|_| outputs)
        });
        self.named.truncate(known);
        self.note_counted(first_mention);
        bound
    }
}

/// Resolves a statement's names.
pub(crate) fn bind(tables: &Tables, tree: &ast::Statement) -> Result<Statement> {
    let (mentions, outer, scope, named, uses, changes, statement) = Default::default();
    let mut binder = Binder { tables, mentions, outer, scope, named, uses, changes, statement };
    let block = match tree {
        ast::Statement::Query(query) => binder.query(query)?.1,
        write => binder.within(|it| it.write(write))?.1,
    };
    binder.note_counted(0);
    let (text, first) = (tree.to_string(), binder.statement.writes.first().map(|&it| tables.columns[it].table));
    for change in tables.with_effects(std::mem::take(&mut binder.changes)) {
        match change {
            Change::Sets(column) if !tables.is_key(column) => _ = binder.statement.writes.insert(column),
            Change::Sets(column) => binder.replace_rows(tables.columns[column].table),
            Change::Deletes(table) => binder.replace_rows(table),
        }
    }
    let Binder { mentions, uses, statement, .. } = binder;
    let reads = uses.iter().map(|used| used.column).collect();
    let verb =
        text.split(|c: char| !c.is_alphabetic()).find(|word| !word.is_empty()).unwrap_or_default().to_lowercase();
    let table = first.or(mentions.first().map(|it| it.0)).map_or("", |table| &tables.tables[table].name);
    Ok(Statement { title: format!("{verb} {table}"), text, reads, block, ..statement })
}
