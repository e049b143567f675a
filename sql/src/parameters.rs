//! The types of parameters, for a client that asks for them or sends only text. Each takes that of what it stands beside.

use std::ops::ControlFlow;
use std::sync::Arc;

use es2_catalog::TableDef;
use es2_storage::Snapshot;
use es2_types::coerce::is_number;
use es2_types::{Result, Type, Value};
use sqlparser::ast::{self, BinaryOperator, Expr, Ident, SetExpr, Statement, TableFactor, Visit, Visitor};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::Token;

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
    tables: Vec<(String, Arc<TableDef>)>,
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
    fn add_table(&mut self, name: &ast::ObjectName, alias: Option<&Ident>) {
        if let Ok(def) = names::table(self.snapshot, name) {
            self.tables.push((alias.map_or(&def.name, |alias| &alias.value).to_lowercase(), def));
        }
    }

    fn column(&self, table: Option<&Ident>, name: &Ident) -> Option<Type> {
        let mut tables = self.tables.iter().filter(|it| table.is_none_or(|table| table.value.to_lowercase() == it.0));
        tables.find_map(|(_, def)| names::column(def, name).ok().map(|column| def.types[column]))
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
        let Some((_, def)) = self.tables.first() else { return };
        let types: Vec<_> = match &insert.columns[..] {
            [] => def.types.iter().copied().map(Some).collect(),
            named => named.iter().map(|name| self.column(None, names::own(name).ok()?)).collect(),
        };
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

struct Tables<'a, 'b>(&'a mut Inference<'b>);

impl Visitor for Tables<'_, '_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        if let Statement::Insert(ast::Insert { table: ast::TableObject::TableName(name), .. }) = statement {
            self.0.add_table(name, None);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, alias, .. } = factor {
            self.0.add_table(name, alias.as_ref().map(|alias| &alias.name));
        }
        ControlFlow::Continue(())
    }
}

impl Visitor for Inference<'_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        match statement {
            Statement::Insert(insert) => self.insert(insert),
            Statement::Update(ast::Update { assignments, limit, .. }) => {
                self.assign(assignments);
                limit.iter().for_each(|limit| self.give(limit, Some(Type::BigInt)));
            }
            Statement::Delete(delete) => delete.limit.iter().for_each(|limit| self.give(limit, Some(Type::BigInt))),
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        if let Some(ast::LimitClause::LimitOffset { limit, offset, .. }) = &query.limit_clause {
            limit.iter().chain(offset.iter().map(|it| &it.value)).for_each(|it| self.give(it, Some(Type::BigInt)));
        }
        query.fetch.iter().flat_map(|it| &it.quantity).for_each(|it| self.give(it, Some(Type::BigInt)));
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
    fn visit(kind: &Kind, visitor: &mut impl Visitor<Break = ()>) {
        let _ = match kind {
            Kind::Read(read) | Kind::Declare(_, read) => read.query.tree.visit(visitor),
            Kind::Write(write) => write.statement.visit(visitor),
            Kind::Define(statement) => statement.visit(visitor),
            Kind::Explain { inner, .. } => return visit(inner, visitor),
            _ => return,
        };
    }
    let mut inference =
        Inference { snapshot, tables: Vec::new(), found: vec![Parameter::default(); prepared.parameters] };
    prepared.with_room(|| {
        visit(&prepared.kind, &mut Tables(&mut inference));
        visit(&prepared.kind, &mut inference);
    });
    inference.found
}

impl Prepared {
    /// The same statement with a parameter for each element of those that are arrays, whose lengths are given.
    pub fn spread(&self, lengths: &[Option<usize>]) -> Result<Self> {
        let firsts = lengths.iter().scan(1, |next, length| Some(std::mem::replace(next, *next + length.unwrap_or(1))));
        let (firsts, mut text, mut copied) = (firsts.collect::<Vec<_>>(), String::new(), 0);
        let mut offsets = syntax::offsets(&self.text);
        for token in syntax::tokens(&self.text, &PostgreSqlDialect {})? {
            let Token::Placeholder(name) = &token.token else { continue };
            let Some(index) = syntax::parameter(name).filter(|&index| index < lengths.len()) else { continue };
            let start = offsets(token.span.start);
            let names: Vec<_> =
                (firsts[index]..).take(lengths[index].unwrap_or(1)).map(|it| format!("${it}")).collect();
            text += &self.text[copied..start];
            text += &lengths[index].map_or(names.join(""), |_| format!("ARRAY[{}]", names.join(",")));
            copied = start + name.len();
        }
        Self::new(&(text + &self.text[copied..]))
    }
}
