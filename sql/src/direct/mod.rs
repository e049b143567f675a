//! The fast path: rows that are named by a key or an index, with no planner.
//!
//! It takes only what it is sure to answer as DataFusion would. Whatever it cannot bind it leaves to DataFusion, which
//! answers or tells what is wrong.

mod finish;
mod join;
mod select;

use std::sync::Arc;

use es2_access::encode::{self, Projection};
use es2_catalog::TableDef;
use es2_storage::{KeyBytes, Snapshot};
use es2_types::cell::Cell;
use es2_types::coerce::coerce;
use es2_types::expr::{Predicate, exact_column, from_sql, sql_constant};
use es2_types::{Expr, IndexKind, Result, Type, Value, key, lit};
pub(crate) use select::Select;
use sqlparser::ast::{self, BinaryOperator, Ident, SelectItem, TableFactor};

use crate::answer::Shape;
use crate::errors::unsupported;
use crate::{names, syntax};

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

    /// Adds it to a key, for a column of a type. `None` if comparing the two is not converting it.
    #[inline]
    fn encode(&self, ty: Type, parameters: &[Value], encoded: &mut Vec<u8>) -> Option<()> {
        match (self.value(parameters), ty) {
            (Value::Null | Value::Real(_) | Value::Double(_), _) | (_, Type::Real) | (Value::Text(_), Type::Binary) => {
                return None;
            }
            (value @ Value::BigInt(_), Type::BigInt)
            | (value @ Value::Integer(_), Type::Integer)
            | (value @ Value::Text(_), Type::Text) => key::encode(Cell::of(value), encoded),
            (value, ty) => key::encode(Cell::of(&coerce(value.clone(), ty).ok()?), encoded),
        }
        Some(())
    }
}

/// A table under the name that a statement has for it.
#[derive(Clone)]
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
    /// Those of them that have just one.
    fixed: Vec<usize>,
    /// Whether it bounds the key's first column from both sides.
    is_bounded: bool,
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
        use BinaryOperator::{Gt, GtEq, Lt, LtEq};
        let (mut terms, mut pinned, mut equal) = (Vec::new(), Vec::new(), Vec::new());
        let (is_first, mut sides) = (|tree| scope.column(tree) == Some(scope.def.key[0]), [false; 2]);
        tree.into_iter().for_each(|tree| conjuncts(tree, &mut terms));
        for term in &terms {
            match term {
                ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                    let pair = |column, value| scope.column(column).zip(Operand::of(value));
                    equal.extend(pair(left, right).or_else(|| pair(right, left)));
                }
                ast::Expr::InList { expr, negated: false, .. } => pinned.extend(scope.column(expr)),
                ast::Expr::BinaryOp { left, op: Gt | GtEq, .. } => sides[0] |= is_first(left),
                ast::Expr::BinaryOp { left, op: Lt | LtEq, .. } => sides[1] |= is_first(left),
                ast::Expr::Between { expr, negated: false, .. } if is_first(expr) => sides = [true; 2],
                _ => {}
            }
        }
        let fixed: Vec<_> = equal.iter().map(|(column, _)| *column).collect();
        pinned.extend(&fixed);
        let operand = |key: &usize| equal.iter().find(|(column, _)| column == key).map(|(_, operand)| operand.clone());
        let key = scope.def.key.iter().map(operand).collect::<Option<Vec<_>>>().filter(|key| key.len() == terms.len());
        Self { tree: tree.cloned(), key, pinned, fixed, is_bounded: sides == [true; 2] }
    }

    /// The one key that it names.
    #[inline]
    pub fn key(&self, def: &TableDef, parameters: &[Value]) -> Option<KeyBytes> {
        let mut encoded = Vec::with_capacity(KeyBytes::new().capacity());
        for (operand, &column) in self.key.as_ref()?.iter().zip(&def.key) {
            operand.encode(def.types[column], parameters, &mut encoded)?;
        }
        Some(KeyBytes::from_slice(&encoded))
    }

    pub fn filter(&self, scope: &Scope, parameters: &[Value]) -> Option<Expr> {
        self.tree.as_ref().map_or(Some(lit(true)), |tree| scope.translate(tree, parameters, &|_| None))
    }

    pub fn predicate(&self, scope: &Scope, parameters: &[Value]) -> Option<Predicate> {
        encode::predicate(&scope.def, &self.filter(scope, parameters)?).ok()
    }

    fn may_be_few(&self, def: &TableDef) -> bool {
        self.is_bounded || self.names_rows(def)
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
