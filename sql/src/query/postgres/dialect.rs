//! The forms that queries of `pg_catalog` use and DataFusion lacks, in terms that it has.

use std::ops::ControlFlow;

use es2_storage::Snapshot;
use sqlparser::ast::{
    self, AccessExpr, BinaryOperator, DataType, Expr, FunctionArguments, Ident, JoinOperator, ObjectName, Query,
    Select, SelectItem, SetExpr, Subscript, TableFactor, VisitMut, VisitorMut,
};

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use super::{SCHEMA, SERVER_VERSION, tables};
use crate::names::spelled;
use crate::query::expressions::{arguments, binary, call, cast, name_of, text};
use crate::syntax;

/// A table with a row for each subscript that `_pg_expandarray` can give.
const SUBSCRIPTS: &str = "SELECT pg_subscript FROM generate_series(1, 64) AS pg_subscripts(pg_subscript)";

struct Adapter<'a> {
    snapshot: &'a Snapshot,
    /// The query reads the catalog, whose text has no collation and whose arrays are text.
    reads_catalog: bool,
}

pub(in crate::query) fn adapt(query: &mut Query, snapshot: &Snapshot) {
    let mut adapter = Adapter { snapshot, reads_catalog: false };
    let _ = ast::visit_relations_mut(query, |name| {
        adapter.qualify(name);
        ControlFlow::<()>::Continue(())
    });
    let _ = query.visit(&mut adapter);
}

fn parts(name: &ObjectName) -> Vec<String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(spelled).collect()
}

fn parser(text: &str) -> Option<Parser<'static>> {
    Parser::new(&PostgreSqlDialect {}).try_with_sql(text).ok()
}

fn null() -> Expr {
    Expr::value(ast::Value::Null)
}

fn truth(value: bool) -> Expr {
    Expr::value(ast::Value::Boolean(value))
}

fn is_empty_table(factor: &TableFactor) -> bool {
    match factor {
        // No table has options, and these are the only arrays that are taken apart in a FROM clause.
        TableFactor::Table { args: Some(_), .. } | TableFactor::UNNEST { .. } => {
            factor.to_string().contains("options)")
        }
        TableFactor::Table { name, .. } => {
            matches!(&parts(name)[..], [schema, table] if schema == SCHEMA && tables::is_always_empty(table))
        }
        _ => false,
    }
}

/// Whether it is sure to give no row. Its expressions then need not be understood.
fn is_empty(select: &Select) -> bool {
    let is_inner = |it: &&ast::Join| matches!(it.join_operator, JoinOperator::Join(_) | JoinOperator::Inner(_));
    let is_outer = |it: &ast::Join| {
        matches!(it.join_operator, JoinOperator::Right(_) | JoinOperator::RightOuter(_) | JoinOperator::FullOuter(_))
    };
    let has_empty = select.from.iter().filter(|from| !from.joins.iter().any(is_outer)).any(|from| {
        is_empty_table(&from.relation) || from.joins.iter().filter(is_inner).any(|join| is_empty_table(&join.relation))
    });
    let is_total = |item: &SelectItem| {
        let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) = item else { return true };
        name_of(expr).is_some_and(|name| ["count", "sum", "min", "max"].contains(&&*name) || name.ends_with("_agg"))
    };
    has_empty && !select.projection.iter().any(is_total)
}

fn is_all_empty(body: &SetExpr) -> bool {
    match body {
        SetExpr::Select(select) => is_empty(select),
        SetExpr::SetOperation { left, right, .. } => is_all_empty(left) && is_all_empty(right),
        _ => false,
    }
}

fn clear(select: &mut Select) {
    for (at, item) in select.projection.iter_mut().enumerate() {
        let name = match &*item {
            SelectItem::ExprWithAlias { alias, .. } => Some(spelled(alias)),
            SelectItem::UnnamedExpr(expr) => name_of(expr),
            _ => None,
        };
        let alias = crate::names::quoted(&name.unwrap_or_else(|| format!("column{}", at + 1)));
        *item = SelectItem::ExprWithAlias { expr: null(), alias };
    }
    (select.from, select.selection, select.having) = (Vec::new(), Some(truth(false)), None);
    select.group_by = ast::GroupByExpr::Expressions(Vec::new(), Vec::new());
}

/// The array that `_pg_expandarray` is given, if this is a call of that.
fn expanded(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::Nested(inner) => expanded(inner),
        Expr::Function(function) if name_of(expr)? == "_pg_expandarray" => arguments(function).first().copied(),
        _ => None,
    }
}

fn subscript() -> Expr {
    Expr::Identifier(Ident::new("pg_subscript"))
}

/// Gives a SELECT that expands an array in its list a row for each element.
fn join_subscripts(select: &mut Select) {
    let mut array = None;
    for item in &select.projection {
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
            let root = if let Expr::CompoundFieldAccess { root, .. } = expr { root } else { expr };
            array = array.or(expanded(root).cloned());
        }
    }
    if let Some(array) = array
        && let Ok(SetExpr::Select(subscripts)) = syntax::query(SUBSCRIPTS).map(|query| *query.body)
    {
        let within = binary(subscript(), BinaryOperator::LtEq, call("array_length", vec![array]));
        let own = select.selection.take().map_or(truth(true), |own| Expr::Nested(own.into()));
        select.selection = Some(binary(own, BinaryOperator::And, within));
        select.from.extend(subscripts.from);
    }
}

/// A subquery whose condition ends in an outer column, with that outside it. Only so can it become a join.
fn with_test_outside(query: &Query) -> Option<Expr> {
    let mut query = query.clone();
    let SetExpr::Select(select) = &mut *query.body else { return None };
    let Some(Expr::BinaryOp { left, op: BinaryOperator::And, right }) = select.selection.take() else { return None };
    let Expr::CompoundIdentifier(name) = &*right else { return None };
    let [ast::TableWithJoins { relation: TableFactor::Table { alias: Some(own), .. }, joins }] = &select.from[..]
    else {
        return None;
    };
    if !joins.is_empty() || spelled(&own.name) == spelled(&name[0]) {
        return None;
    }
    select.selection = Some(*left);
    let conditions = vec![ast::CaseWhen { condition: *right, result: Expr::Subquery(query.into()) }];
    let (case_token, end_token) =
        (ast::helpers::attached_token::AttachedToken::empty(), ast::helpers::attached_token::AttachedToken::empty());
    Some(Expr::Case { case_token, end_token, operand: None, conditions, else_result: None })
}

impl Adapter<'_> {
    fn qualify(&mut self, name: &mut ObjectName) {
        match &parts(name)[..] {
            [table] if tables::position(table).is_some() && self.snapshot.table_named(table).is_err() => {
                *name = vec![Ident::new(SCHEMA), Ident::new(table)].into();
            }
            [schema, function] if schema == SCHEMA && !function.starts_with("pg_") => {
                *name = vec![Ident::new(function)].into()
            }
            [schema, _] if schema == SCHEMA => {}
            _ => return,
        }
        self.reads_catalog = true;
    }

    fn in_place_of_cast(&self, inner: &Expr, data_type: &DataType) -> Option<Expr> {
        let name = data_type.to_string().to_lowercase();
        let is_text = matches!(inner, Expr::Value(it) if !matches!(it.value, ast::Value::Number(..)));
        let apply = |function: &str| Some(call(function, vec![inner.clone()]));
        match name.strip_prefix("pg_catalog.").unwrap_or(&name) {
            "regclass" => apply(if is_text { "to_regclass" } else { "regclassout" }),
            "regtype" => apply(if is_text { "to_regtype" } else { "format_type" }),
            "regnamespace" if is_text => apply("to_regnamespace"),
            "regproc" => apply("regprocin"),
            "oid" => Some(cast(inner.clone(), DataType::BigInt(None))),
            "name" | "\"char\"" => Some(cast(inner.clone(), DataType::Text)),
            own if self.reads_catalog && own.ends_with("[]") && !matches!(inner, Expr::Array(_)) => Some(inner.clone()),
            own if own.len() < name.len() => Some(cast(inner.clone(), parser(own)?.parse_data_type().ok()?)),
            _ => None,
        }
    }

    fn in_place_of(&self, expr: &Expr) -> Option<Expr> {
        use BinaryOperator::*;
        Some(match expr {
            Expr::Function(function)
                if let [schema, own] = &parts(&function.name)[..]
                    && schema == SCHEMA =>
            {
                match &**own {
                    "version" => cast(text(&format!("PostgreSQL {SERVER_VERSION}")), DataType::Text),
                    own => Expr::Function(ast::Function { name: vec![Ident::new(own)].into(), ..function.clone() }),
                }
            }
            Expr::Identifier(word) if word.quote_style.is_none() && spelled(word) == "current_schema" => {
                call("current_schema", Vec::new())
            }
            Expr::Cast { expr, data_type, .. } => self.in_place_of_cast(expr, data_type)?,
            Expr::BinaryOp { left, op: PGCustomBinaryOperator(name), right } if name.first()? == SCHEMA => {
                let is_plain = name.len() == 2 && name[1].chars().all(|c| c.is_ascii_punctuation());
                let text = Some(format!("a {} b", name.last()?)).filter(|_| is_plain)?;
                let Expr::BinaryOp { op, .. } = parser(&text)?.parse_expr().ok()? else { return None };
                binary((**left).clone(), op, (**right).clone())
            }
            _ if !self.reads_catalog => return None,
            // A function is known here by its name, and there also by its number, which is 0 for none.
            Expr::BinaryOp { left, op: op @ (Eq | NotEq), right }
                if name_of(left).is_some_and(|name| ["typinput", "typreceive", "typsend"].contains(&&*name))
                    && right.to_string() == "0" =>
            {
                binary((**left).clone(), op.clone(), text("-"))
            }
            Expr::Collate { expr, .. } => (**expr).clone(),
            Expr::Subquery(query) => with_test_outside(query)?,
            Expr::AnyOp { left, compare_op: Eq, right, .. }
                if !matches!(**right, Expr::Array(_) | Expr::Subquery(_)) =>
            {
                call("pg_array_has", vec![(**right).clone(), (**left).clone()])
            }
            Expr::AllOp { left, compare_op: NotEq, right } if matches!(**right, Expr::Value(_)) => {
                binary(call("pg_array_has", vec![(**right).clone(), (**left).clone()]), Eq, truth(false))
            }
            Expr::CompoundFieldAccess { root, access_chain } => {
                let (last, path) = access_chain.split_last()?;
                let mut names = Vec::new();
                for step in [&**root]
                    .into_iter()
                    .chain(path.iter().filter_map(|it| if let AccessExpr::Dot(it) = it { Some(it) } else { None }))
                {
                    names.extend(if let Expr::Identifier(name) = step { Some(name.clone()) } else { None });
                }
                let whole = if names.len() > 1 { Expr::CompoundIdentifier(names) } else { (**root).clone() };
                match last {
                    AccessExpr::Subscript(Subscript::Index { index }) => {
                        let is_text = matches!(whole, Expr::Nested(_) | Expr::Function(_));
                        call(if is_text { "pg_array_text" } else { "pg_array_number" }, vec![whole, index.clone()])
                    }
                    // An element of an expanded array stands for the pair of it and its subscript.
                    AccessExpr::Dot(Expr::Identifier(field)) if spelled(field) == "x" => whole,
                    AccessExpr::Dot(Expr::Identifier(field)) if spelled(field) == "n" => subscript(),
                    _ => return None,
                }
            }
            Expr::Function(_) => call("pg_array_nth", vec![expanded(expr)?.clone(), subscript()]),
            _ => return None,
        })
    }
}

impl VisitorMut for Adapter<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if self.reads_catalog && is_all_empty(&query.body) {
            query.order_by = None;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        // A function without arguments that gives rows is a table here.
        if let TableFactor::Table { name, args, .. } = factor
            && parts(name).first().is_some_and(|it| it == SCHEMA)
        {
            args.take_if(|call| call.args.is_empty());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        match self.reads_catalog {
            true if is_empty(select) => clear(select),
            true => join_subscripts(select),
            false => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        match &*expr {
            _ if !self.reads_catalog => {}
            Expr::Subquery(query) if is_all_empty(&query.body) => *expr = cast(null(), DataType::Text),
            Expr::Exists { subquery, negated } if is_all_empty(&subquery.body) => *expr = truth(*negated),
            Expr::Function(ast::Function { args: FunctionArguments::Subquery(query), .. })
                if is_all_empty(&query.body) =>
            {
                *expr = text("{}")
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.in_place_of(expr).into_iter().for_each(|replacement| *expr = replacement);
        ControlFlow::Continue(())
    }
}
