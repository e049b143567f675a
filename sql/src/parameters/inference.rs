//! The types of parameters, for a client that asks for them or sends only text. Each takes that of what it stands beside.

use std::ops::ControlFlow;

use es2_storage::Snapshot;
use es2_types::coerce::is_number;
use es2_types::{Type, Value};
use sqlparser::ast::{
    self, BinaryOperator, Expr, Ident, SelectItem, SetExpr, Statement, TableFactor, TableWithJoins, Visit, Visitor,
};

use super::scopes::{self, Relation, Scope};
use crate::query::{arguments, name_of};
use crate::statement::Kind;
use crate::{Prepared, names, schema, syntax};

/// What a statement shows of a parameter.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parameter {
    /// Its type, or that of its elements.
    pub ty: Option<Type>,
    /// It is the array of `= ANY`.
    pub is_list: bool,
}

struct Inference<'a> {
    snapshot: &'a Snapshot,
    scopes: Vec<Scope>,
    found: Vec<Parameter>,
}

fn index_of(expr: &Expr) -> Option<usize> {
    match expr {
        Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) => syntax::parameter(name),
        Expr::Nested(inner) | Expr::UnaryOp { expr: inner, .. } => index_of(inner),
        _ => None,
    }
}

fn is_arithmetic(op: &BinaryOperator) -> bool {
    use BinaryOperator::*;
    matches!(op, Plus | Minus | Multiply | Divide | Modulo)
}

impl Inference<'_> {
    fn add_relations(&mut self, factor: &TableFactor, relations: &mut Vec<Relation>) {
        relations.push(match factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                let mut queries = self.scopes.iter().flat_map(|scope| &scope.queries).rev();
                let query = queries
                    .find(|it| matches!(&name.0[..], [own] if own.as_ident().is_some_and(|own| it.is_named(own))));
                query.cloned().unwrap_or_else(|| Relation::of_table(self.snapshot, name)).under(alias.as_ref())
            }
            TableFactor::Derived { subquery, alias, .. } => self.result(subquery).under(alias.as_ref()),
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return relations.extend(self.scope([&**table_with_joins]).relations);
            }
            TableFactor::Table { alias, .. } | TableFactor::NestedJoin { alias, .. } => {
                Relation::default().under(alias.as_ref())
            }
            _ => Relation::default(),
        });
    }

    fn scope<'t>(&mut self, from: impl IntoIterator<Item = &'t TableWithJoins>) -> Scope {
        let mut scope = Scope::default();
        for table in from {
            let factors = [&table.relation].into_iter().chain(table.joins.iter().map(|join| &join.relation));
            factors.for_each(|factor| self.add_relations(factor, &mut scope.relations));
        }
        scope
    }

    fn enter_with(&mut self, with: Option<&ast::With>) {
        self.scopes.push(Scope::default());
        for query in with.iter().flat_map(|with| &with.cte_tables) {
            let relation = self.result(&query.query).under(Some(&query.alias));
            self.scopes.last_mut().into_iter().for_each(|scope| scope.queries.push(relation.clone()));
        }
    }

    /// The columns that a query gives.
    fn result(&mut self, query: &ast::Query) -> Relation {
        let SetExpr::Select(select) = &*query.body else { return Relation::default() };
        let depth = self.scopes.len();
        self.enter_with(query.with.as_ref());
        let scope = self.scope(&select.from);
        let all: Option<Vec<_>> = scope.relations.iter().map(|it| it.columns.clone()).collect();
        self.scopes.push(scope);
        let columns = select.projection.iter().map(|item| match item {
            SelectItem::UnnamedExpr(expr) => Some(vec![(name_of(expr).unwrap_or_default(), self.type_of(expr))]),
            SelectItem::ExprWithAlias { expr, alias } => Some(vec![(names::spelled(alias), self.type_of(expr))]),
            SelectItem::Wildcard(_) if select.from.iter().all(|it| it.joins.is_empty()) => {
                all.as_ref().map(|it| it.concat())
            }
            _ => None,
        });
        let columns = columns.collect::<Option<Vec<_>>>().map(|it| it.concat());
        self.scopes.truncate(depth);
        Relation { name: String::new(), columns }
    }

    fn column(&self, table: Option<&Ident>, name: &Ident) -> Option<Type> {
        scopes::column(&self.scopes, table, name)
    }

    fn type_of(&self, expr: &Expr) -> Option<Type> {
        match expr {
            Expr::Identifier(name) => self.column(None, name),
            Expr::CompoundIdentifier(parts) if let [.., table, name] = &parts[..] => self.column(Some(table), name),
            Expr::Nested(inner) | Expr::UnaryOp { expr: inner, .. } => self.type_of(inner),
            Expr::Cast { data_type, .. } | Expr::TypedString(ast::TypedString { data_type, .. }) => {
                schema::value_type(data_type).ok()
            }
            Expr::BinaryOp { left, op, right } if is_arithmetic(op) => {
                self.type_of(left).or_else(|| self.type_of(right))
            }
            Expr::Function(function) => match &*name_of(expr)? {
                "count" | "length" => Some(Type::BigInt),
                "avg" => Some(Type::Double),
                "now" | "current_timestamp" => Some(Type::TimestampTz),
                "sum" | "min" | "max" | "abs" | "coalesce" => self.type_of(arguments(function).first()?),
                _ => None,
            },
            _ => match es2_types::expr::sql_constant(expr) {
                Some(Value::BigInt(_)) => Some(Type::BigInt),
                Some(Value::Decimal(it)) => Some(Type::Decimal { precision: 38, scale: it.scale() }),
                Some(Value::Boolean(_)) => Some(Type::Boolean),
                _ => self.found.get(index_of(expr)?)?.ty,
            },
        }
    }

    fn give(&mut self, expr: &Expr, ty: Option<Type>) {
        if let Some(parameter) = index_of(expr).and_then(|index| self.found.get_mut(index)) {
            parameter.ty = parameter.ty.or(ty);
        }
    }

    /// For values that must be of one type.
    fn unite<'e>(&mut self, all: impl IntoIterator<Item = &'e Expr, IntoIter: Clone>, suits: fn(Type) -> bool) {
        let all = all.into_iter();
        if all.clone().any(|expr| index_of(expr).is_some()) {
            let ty = all.clone().find_map(|expr| self.type_of(expr)).filter(|&ty| suits(ty));
            all.for_each(|expr| self.give(expr, ty));
        }
    }

    fn assign(&mut self, assignments: &[ast::Assignment]) {
        for ast::Assignment { target, value } in assignments {
            if let ast::AssignmentTarget::ColumnName(name) = target {
                self.give(value, names::own(name).ok().and_then(|name| self.column(None, name)));
            }
        }
    }

    fn insert(&mut self, insert: &ast::Insert) {
        let ast::TableObject::TableName(name) = &insert.table else { return };
        let target = Relation::of_table(self.snapshot, name);
        let types: Vec<_> = match &insert.columns[..] {
            [] => target.columns.iter().flatten().map(|column| column.1).collect(),
            named => named.iter().map(|name| target.column(names::own(name).ok()?)?).collect(),
        };
        let proposed = Relation { name: "excluded".into(), ..target.clone() };
        self.scopes.push(Scope { relations: vec![target, proposed], ..Scope::default() });
        if let Some(SetExpr::Values(values)) = insert.source.as_ref().map(|query| &*query.body) {
            values.rows.iter().flat_map(|row| row.iter().zip(&types)).for_each(|(expr, &ty)| self.give(expr, ty));
        }
        if let Some(ast::OnInsert::OnConflict(ast::OnConflict {
            action: ast::OnConflictAction::DoUpdate(it), ..
        })) = &insert.on
        {
            self.assign(&it.assignments);
        }
    }
}

impl Visitor for Inference<'_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        match statement {
            Statement::Insert(insert) => self.insert(insert),
            Statement::Update(ast::Update { table, from, assignments, limit, .. }) => {
                let others = from.iter().flat_map(|from| {
                    let (ast::UpdateTableFromKind::BeforeSet(it) | ast::UpdateTableFromKind::AfterSet(it)) = from;
                    it
                });
                let scope = self.scope([table].into_iter().chain(others));
                self.scopes.push(scope);
                self.assign(assignments);
                limit.iter().for_each(|limit| self.give(limit, Some(Type::BigInt)));
            }
            Statement::Delete(ast::Delete { from, using, limit, .. }) => {
                let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = from;
                let scope = self.scope(from.iter().chain(using.iter().flatten()));
                self.scopes.push(scope);
                limit.iter().for_each(|limit| self.give(limit, Some(Type::BigInt)));
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        if let Some(ast::LimitClause::LimitOffset { limit, offset, .. }) = &query.limit_clause {
            limit.iter().chain(offset.iter().map(|it| &it.value)).for_each(|it| self.give(it, Some(Type::BigInt)));
        }
        query.fetch.iter().flat_map(|it| &it.quantity).for_each(|it| self.give(it, Some(Type::BigInt)));
        self.enter_with(query.with.as_ref());
        // ORDER BY is outside the SELECT, and may name its results. This keeps its names from the scopes around.
        let hides = query.order_by.iter().map(|_| Relation::default());
        self.scopes.last_mut().into_iter().zip(hides).for_each(|(scope, unknown)| scope.relations.push(unknown));
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<()> {
        let scope = self.scope(&select.from);
        self.scopes.push(scope);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &ast::Select) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { args: Some(call), .. } = factor {
            let plain = call.args.iter().filter_map(|argument| match argument {
                ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Some(expr),
                _ => None,
            });
            plain.for_each(|expr| self.give(expr, Some(Type::BigInt)));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        use BinaryOperator::*;
        match expr {
            Expr::BinaryOp { left, op, right } if is_arithmetic(op) => self.unite([&**left, right], is_number),
            Expr::BinaryOp { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right }
            | Expr::IsDistinctFrom(left, right)
            | Expr::IsNotDistinctFrom(left, right) => self.unite([&**left, right], |_| true),
            Expr::BinaryOp { left, op: And | Or, right } => {
                [left, right].into_iter().for_each(|it| self.give(it, Some(Type::Boolean)))
            }
            Expr::Between { expr, low, high, .. } => self.unite([&**expr, low, high], |_| true),
            Expr::InList { expr, list, .. } => self.unite([&**expr].into_iter().chain(list), |_| true),
            Expr::Cast { expr, data_type, .. } => self.give(expr, schema::value_type(data_type).ok()),
            Expr::Function(function)
                if matches!(name_of(expr).as_deref(), Some("coalesce" | "nullif" | "greatest" | "least")) =>
            {
                self.unite(arguments(function), |_| true)
            }
            Expr::AnyOp { left, right, .. } | Expr::AllOp { left, right, .. } => {
                let array = if let Expr::Cast { expr, .. } = &**right { expr } else { right };
                self.give(array, self.type_of(left));
                index_of(array)
                    .and_then(|index| self.found.get_mut(index))
                    .into_iter()
                    .for_each(|it| it.is_list = true);
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

pub(crate) fn infer(prepared: &Prepared, snapshot: &Snapshot) -> Vec<Parameter> {
    fn visit(kind: &Kind, inference: &mut Inference<'_>) {
        let _ = match kind {
            Kind::Read(read) | Kind::Declare(_, read) => read.query.tree.visit(inference),
            Kind::Write(write) => {
                inference.enter_with(write.with.as_ref());
                let _ = write.with.visit(inference);
                write.statement.visit(inference)
            }
            Kind::Define(statement) => statement.visit(inference),
            Kind::Explain { inner, .. } => return visit(inner, inference),
            _ => return,
        };
    }
    let mut inference =
        Inference { snapshot, scopes: Vec::new(), found: vec![Parameter::default(); prepared.parameters] };
    prepared.with_room(|| visit(&prepared.kind, &mut inference));
    inference.found
}
