//! The fast path: one table's rows, named by a key or an index, with no planner.
//!
//! It takes only what it is sure to answer as DataFusion would. Whatever it cannot bind it leaves to DataFusion, which
//! answers or tells what is wrong.

use std::sync::Arc;

use es2_access::encode::{self, Projection};
use es2_access::{AccessPath, BoundScan, ScanRequest};
use es2_catalog::{Privilege, TableDef};
use es2_storage::{KeyBytes, Lookup, Snapshot, Tuple};
use es2_types::cell::Cell;
use es2_types::coerce::coerce;
use es2_types::expr::{Predicate, exact_column, from_sql, sql_constant};
use es2_types::{Expr, IndexKind, Result, Type, Value, key, lit};
use sqlparser::ast::{self, BinaryOperator, Ident, SelectItem, SetExpr, TableFactor, TableWithJoins};

use crate::answer::{Batches, Shape};
use crate::errors::unsupported;
use crate::run::{Manner, Run};
use crate::{Answer, names, syntax, values};

/// A read gives this many batches before the rest is left to a task.
const EAGER_BATCHES: usize = 4;

/// A value that is known before any row is read.
#[derive(Clone)]
pub(crate) enum Operand {
    Constant(Value),
    Parameter(usize),
}

impl Operand {
    pub fn of(tree: &ast::Expr) -> Option<Self> {
        match tree {
            ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) => {
                syntax::parameter(name).map(Self::Parameter)
            }
            // A number that is too long for a decimal comes as text, which it is not.
            ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(..), .. }) | ast::Expr::UnaryOp { .. } => {
                sql_constant(tree).filter(|value| value.as_str().is_none()).map(Self::Constant)
            }
            _ => sql_constant(tree).map(Self::Constant),
        }
    }

    #[inline]
    pub fn value<'a>(&'a self, parameters: &'a [Value]) -> &'a Value {
        match self {
            Self::Constant(value) => value,
            Self::Parameter(index) => &parameters[*index],
        }
    }
}

/// A table under the name that a statement has for it.
pub(crate) struct Scope {
    pub def: Arc<TableDef>,
    pub alias: Ident,
}

impl Scope {
    /// The name and the alias of a table with nothing else to it.
    pub fn plain_table(table: &TableFactor) -> Option<(&ast::ObjectName, Option<&Ident>)> {
        let TableFactor::Table {
            name,
            alias,
            args: None,
            version: None,
            with_ordinality: false,
            json_path: None,
            sample: None,
            with_hints,
            partitions,
            index_hints,
        } = table
        else {
            return None;
        };
        let has_more = !(with_hints.is_empty() && partitions.is_empty() && index_hints.is_empty());
        (!has_more && alias.iter().all(|it| it.columns.is_empty())).then(|| (name, alias.as_ref().map(|it| &it.name)))
    }

    pub fn new(snapshot: &Snapshot, name: &ast::ObjectName, alias: Option<&Ident>) -> Result<Self> {
        Ok(Self { def: names::table(snapshot, name)?, alias: alias.unwrap_or(names::own(name)?).clone() })
    }

    pub fn column(&self, tree: &ast::Expr) -> Option<usize> {
        match tree {
            ast::Expr::Identifier(name) => names::column(&self.def, name).ok(),
            ast::Expr::CompoundIdentifier(parts) => match &parts[..] {
                [table, name] if names::spelled(table) == names::spelled(&self.alias) => {
                    names::column(&self.def, name).ok()
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// The same in the engine's own expressions. `special` gives the values of nodes that only the caller knows.
    pub fn translate(
        &self,
        tree: &ast::Expr,
        parameters: &[Value],
        special: &dyn Fn(&ast::Expr) -> Option<Value>,
    ) -> Option<Expr> {
        use BinaryOperator::{Divide, Minus, Modulo, Multiply, Plus};
        let leaf = |node: &ast::Expr| {
            // With these types, the engine reads constants otherwise than SQL does.
            let column =
                self.column(node).filter(|&column| !matches!(self.def.types[column], Type::Real | Type::Binary));
            let known = column.map(|column| exact_column(&*self.def.names[column])).or_else(|| special(node).map(lit));
            let is_text = |mut operand: &ast::Expr| {
                while let ast::Expr::Nested(inner) = operand {
                    operand = inner;
                }
                special(operand)
                    .or_else(|| Some(Operand::of(operand)?.value(parameters).clone()))
                    .is_some_and(|it| it.as_str().is_some())
            };
            let is_foreign = match node {
                // The engine would read that text as a float.
                ast::Expr::BinaryOp { left, op: Plus | Minus | Multiply | Divide | Modulo, right } => {
                    is_text(left) || is_text(right)
                }
                ast::Expr::UnaryOp { expr, .. } => is_text(expr),

                ast::Expr::Identifier(_) | ast::Expr::Value(_) => true,
                ast::Expr::Function(function) => function.args == ast::FunctionArguments::None,
                _ => false,
            };
            let known = known.or_else(|| Operand::of(node).map(|operand| lit(operand.value(parameters))));
            known.map(Ok).or_else(|| is_foreign.then(|| Err(unsupported(node))))
        };
        from_sql(tree, &leaf).ok()
    }

    /// The columns of a select list that has nothing else, with the shape of its rows.
    pub fn plain_columns(&self, items: &[SelectItem]) -> Option<(Projection, Arc<Shape>)> {
        let (def, mut columns) = (&self.def, Vec::new());
        for item in items {
            match item {
                SelectItem::Wildcard(options) if options.to_string().is_empty() => {
                    columns.extend(def.names.iter().map(|name| name.to_string()).enumerate());
                }
                SelectItem::UnnamedExpr(tree) => {
                    columns.push(self.column(tree).map(|it| (it, def.names[it].to_string()))?)
                }
                SelectItem::ExprWithAlias { expr, alias } => columns.push((self.column(expr)?, names::spelled(alias))),
                _ => return None,
            }
        }
        let shape = Shape::new(columns.iter().map(|(column, name)| (name, def.types[*column])));
        let projection = Projection::of(def, columns.iter().map(|(column, _)| *column).collect());
        (!columns.is_empty()).then(|| (projection.named(shape.names.clone()), shape))
    }
}

/// A WHERE clause on one table.
pub(crate) struct Condition {
    tree: Option<ast::Expr>,
    /// The value of each column of the key, if it says that and no more.
    key: Option<Vec<Operand>>,
    /// The columns that it requires to have one of some values.
    pinned: Vec<usize>,
}

fn conjuncts<'a>(tree: &'a ast::Expr, all: &mut Vec<&'a ast::Expr>) {
    match tree {
        ast::Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
            [left, right].into_iter().for_each(|it| conjuncts(it, all))
        }
        ast::Expr::Nested(inner) => conjuncts(inner, all),
        other => all.push(other),
    }
}

impl Condition {
    pub fn new(scope: &Scope, tree: Option<&ast::Expr>) -> Self {
        let (mut terms, mut pinned, mut equal) = (Vec::new(), Vec::new(), Vec::new());
        tree.into_iter().for_each(|tree| conjuncts(tree, &mut terms));
        for term in &terms {
            match term {
                ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                    let pair = |column, value| scope.column(column).zip(Operand::of(value));
                    equal.extend(pair(left, right).or_else(|| pair(right, left)));
                }
                ast::Expr::InList { expr, negated: false, .. } => pinned.extend(scope.column(expr)),
                _ => {}
            }
        }
        pinned.extend(equal.iter().map(|(column, _)| column));
        let operand = |key: &usize| equal.iter().find(|(column, _)| column == key).map(|(_, operand)| operand.clone());
        let key = scope.def.key.iter().map(operand).collect::<Option<Vec<_>>>().filter(|key| key.len() == terms.len());
        Self { tree: tree.cloned(), key, pinned }
    }

    /// The one key that it names.
    #[inline]
    pub fn key(&self, def: &TableDef, parameters: &[Value]) -> Option<KeyBytes> {
        let mut encoded = Vec::with_capacity(32);
        for (operand, &column) in self.key.as_ref()?.iter().zip(&def.key) {
            match (operand.value(parameters), def.types[column]) {
                // Comparing these is not converting them.
                (Value::Null | Value::Real(_) | Value::Double(_), _)
                | (_, Type::Real)
                | (Value::Text(_), Type::Binary) => return None,
                (value @ Value::BigInt(_), Type::BigInt) | (value @ Value::Text(_), Type::Text) => {
                    key::encode(Cell::of(value), &mut encoded)
                }
                (value, ty) => key::encode(Cell::of(&coerce(value.clone(), ty).ok()?), &mut encoded),
            }
        }
        Some(KeyBytes::from_slice(&encoded))
    }

    pub fn filter(&self, scope: &Scope, parameters: &[Value]) -> Option<Expr> {
        self.tree.as_ref().map_or(Some(lit(true)), |tree| scope.translate(tree, parameters, &|_| None))
    }

    pub fn predicate(&self, scope: &Scope, parameters: &[Value]) -> Option<Predicate> {
        encode::predicate(&scope.def, &self.filter(scope, parameters)?).ok()
    }

    /// Whether the key or an index leads to its rows.
    fn names_rows(&self, def: &TableDef) -> bool {
        let has = |columns: &[usize]| columns.iter().all(|column| self.pinned.contains(column));
        has(&def.key[..1])
            || def.indexes.iter().any(|index| match index.kind {
                IndexKind::BTree => has(&index.columns[..1]),
                IndexKind::Hash | IndexKind::Kd => has(&index.columns),
                _ => false,
            })
    }
}

/// A SELECT that takes the fast path.
pub(crate) struct Select {
    pub scope: Scope,
    projection: Projection,
    pub shape: Arc<Shape>,
    condition: Condition,
    limit: Option<Operand>,
}

/// The parts of a query that has only a select list, one table, a condition and a limit.
fn simple(query: &ast::Query) -> Option<(&ast::Select, Option<&ast::Expr>)> {
    let SetExpr::Select(select) = &*query.body else { return None };
    let limit = match &query.limit_clause {
        Some(ast::LimitClause::LimitOffset { limit, offset: None, limit_by }) if limit_by.is_empty() => limit.as_ref(),
        Some(_) => return None,
        None => None,
    };
    let is_ungrouped =
        matches!(&select.group_by, ast::GroupByExpr::Expressions(by, with) if by.is_empty() && with.is_empty());
    let has_more = query.with.is_some()
        || query.order_by.is_some()
        || query.fetch.is_some()
        || !query.pipe_operators.is_empty()
        || select.distinct.is_some()
        || select.having.is_some()
        || select.qualify.is_some()
        || !select.named_window.is_empty();
    let is_supported = crate::query::check_query(query).and(crate::query::check_select(select)).is_ok();
    (is_ungrouped && !has_more && is_supported).then_some((select, limit))
}

impl Select {
    pub fn bind(query: &ast::Query, snapshot: &Snapshot) -> Option<Self> {
        let (select, limit) = simple(query)?;
        let [TableWithJoins { relation, joins }] = &select.from[..] else { return None };
        let (name, alias) = Scope::plain_table(relation).filter(|_| joins.is_empty())?;
        let scope = Scope::new(snapshot, name, alias).ok()?;
        let ((projection, shape), condition) =
            (scope.plain_columns(&select.projection)?, Condition::new(&scope, select.selection.as_ref()));
        let limit = if let Some(limit) = limit { Some(Operand::of(limit)?) } else { None };
        condition.names_rows(&scope.def).then_some(Self { scope, projection, shape, condition, limit })
    }

    /// `None` if DataFusion has to judge it.
    #[inline]
    fn limit(&self, parameters: &[Value]) -> Option<Option<u64>> {
        self.limit.as_ref().map_or(Some(None), |limit| u64::try_from(limit.value(parameters).as_i64()?).ok().map(Some))
    }

    #[inline]
    fn key(&self, parameters: &[Value]) -> Option<KeyBytes> {
        self.condition
            .key(&self.scope.def, parameters)
            .filter(|_| self.limit(parameters).is_some_and(|it| it != Some(0)))
    }

    #[inline]
    fn answer(&self, row: Option<Tuple>) -> Result<Answer> {
        let rows = if let Some(row) = row { vec![self.projection.row(&row)?] } else { Vec::new() };
        Ok(Answer::of_rows(self.shape.clone(), rows))
    }

    /// Its row, if it names one by its key. Without `may_read`, it touches no disk. The snapshot is of the present.
    #[inline]
    pub fn get(&self, snapshot: &Snapshot, parameters: &[Value], may_read: bool) -> Option<Result<Answer>> {
        let table = snapshot.table(self.scope.def.id).ok().filter(|table| Arc::ptr_eq(&table.def, &self.scope.def))?;
        let key = self.key(parameters)?;
        let found = match snapshot.lookup(table.def.id, &key, self.projection.chosen(), may_read) {
            Ok(Lookup::NotCached) => return None,
            found => found.map(Lookup::found),
        };
        table.reads.note_get();
        snapshot.recorder().into_iter().for_each(|recorder| recorder.get(&table.def, &key));
        Some(found.and_then(|row| self.answer(row)))
    }

    /// `None` if it cannot take these parameters.
    pub fn scan(&self, run: &Run<'_>, explains: bool) -> Option<BoundScan> {
        let (filter, limit) = (self.condition.filter(&self.scope, run.parameters), self.limit(run.parameters)?);
        let request = ScanRequest { filter: Some(filter?), limit, path: run.path, explains, ..ScanRequest::default() };
        BoundScan::as_requested(&request, self.projection.clone()).ok()
    }

    pub fn open(&self, run: &Run<'_>, scan: BoundScan) -> Result<es2_access::Scan> {
        match run.transaction {
            Some(_) => run.with(|open| scan.open_in(run.database(), open)),
            None => scan.open(run.database(), &run.snapshot),
        }
    }

    pub fn run(&self, run: &Run<'_>) -> Result<Option<Answer>> {
        let (def, is_free) = (&self.scope.def, run.path == AccessPath::Auto && !run.snapshot.is_past());
        run.rights.check(def, Privilege::Read)?;
        match self.key(run.parameters).filter(|_| is_free) {
            Some(key) if run.transaction.is_some() => {
                run.check_warm(def, &key)?;
                run.snapshot.table(def.id)?.reads.note_get();
                return self.answer(run.with(|open| open.get(def, &key, &self.projection.columns()))?).map(Some);
            }
            Some(_) => {
                let answer = self.get(&run.snapshot, run.parameters, !matches!(run.manner, Manner::Quick));
                return run.check_quick(|| Ok(answer.is_some())).and(answer.transpose());
            }
            None => run.check_quick(|| Ok(false))?,
        }
        let Some(scan) = self.scan(run, false) else { return Ok(None) };
        if is_free
            && run.transaction.is_none()
            && let Some(mut rows) = scan.look_up(run.database(), &run.snapshot, true)?
        {
            rows.truncate(self.limit(run.parameters).flatten().map_or(usize::MAX, |limit| limit as usize));
            return Ok(Some(Answer::of_rows(self.shape.clone(), rows)));
        }
        let (scan, schema) = (self.open(run, scan)?, self.shape.schema.clone());
        let mut batches = std::iter::from_fn(move || scan.next_rows().transpose())
            .map(move |rows| rows.and_then(|(count, columns)| values::batch(&schema, count, columns)));
        let first = batches.by_ref().take(EAGER_BATCHES).collect::<Result<Vec<_>>>()?;
        let batches = match first.len() {
            EAGER_BATCHES => Batches::spawn(first, futures::stream::iter(batches), run.token.clone())?,
            _ => Batches::of(first),
        };
        Ok(Some(Answer::of_batches(self.shape.clone(), batches)))
    }
}
