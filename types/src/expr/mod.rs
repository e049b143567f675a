//! Conditions. An [`Expr`] is built or parsed, bound to a table's columns as a [`Predicate`], and then run on Arrow
//! batches, or asked whether a page can match.

mod bind;
mod bound;
mod eval;
mod flat;
mod like;
mod one_row;
mod parse;
mod prune;
mod rename;
mod terms;
#[cfg(test)]
mod tests;

pub use bound::{Conversion, Formula, Predicate};
pub use parse::{Leaves, from_sql, parse_whole, sql_constant};
pub use prune::Zone;
pub use rename::rename_column;
use serde::{Deserialize, Serialize};
pub use terms::{Mark, Span, Spans, Term, Within};

use crate::{Value, limits};

/// A condition, or a part of one. It follows SQL's three-valued logic: a row is selected only where it is true.
///
/// Build it from [`col`] and [`lit`], or parse it from SQL: `"total > 10 AND status IN ('open', 'paid')".parse()`.
#[derive(Clone, Debug)]
pub struct Expr {
    node: Node,
    depth: usize,
}

#[derive(Clone, Debug)]
enum Node {
    Column {
        name: String,
        quoted: bool,
    },
    Literal(Value),
    Call(Op, Vec<Expr>),
    /// Stands in for a tree past the depth limit, so that no tree can overflow the stack. Binding refuses it.
    TooDeep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Op {
    Compare(Comparison),
    Arithmetic(Arithmetic),
    And,
    Or,
    Not,
    IsNull,
    In,
    Like,
    ILike,
    Lower,
    Upper,
    Length,
    Abs,
    Coalesce,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

/// The column of this name.
pub fn col(name: impl Into<String>) -> Expr {
    Expr { node: Node::Column { name: name.into(), quoted: false }, depth: 0 }
}

/// A constant. Wherever an operand is expected, a plain Rust value serves as well.
pub fn lit(value: impl Into<Value>) -> Expr {
    Expr { node: Node::Literal(value.into()), depth: 0 }
}

impl<T: Into<Value>> From<T> for Expr {
    fn from(value: T) -> Self {
        lit(value)
    }
}

macro_rules! comparisons {
    ($($(#[$doc:meta])* $method:ident => $comparison:ident,)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $method(self, other: impl Into<Expr>) -> Self {
            Self::call(Op::Compare(Comparison::$comparison), vec![self, other.into()])
        }
    )*};
}

impl Expr {
    fn call(op: Op, operands: Vec<Expr>) -> Self {
        let depth = 1 + operands.iter().map(|operand| operand.depth).max().unwrap_or(0);
        Self { node: if depth > limits::EXPR_DEPTH { Node::TooDeep } else { Node::Call(op, operands) }, depth }
    }

    /// Keeps a chain of ANDs or ORs flat, however long it grows.
    fn chain(mut self, op: Op, other: Expr) -> Self {
        match &mut self.node {
            Node::Call(own, operands) if *own == op && other.depth < limits::EXPR_DEPTH => {
                self.depth = self.depth.max(other.depth + 1);
                operands.push(other);
                self
            }
            _ => Self::call(op, vec![self, other]),
        }
    }

    comparisons! {
        /// `self = other`
        eq => Eq,
        /// `self <> other`
        ne => Ne,
        /// `self < other`
        lt => Lt,
        /// `self <= other`
        le => Le,
        /// `self > other`
        gt => Gt,
        /// `self >= other`
        ge => Ge,
    }

    /// `self AND other`
    #[must_use]
    pub fn and(self, other: Expr) -> Self {
        self.chain(Op::And, other)
    }

    /// `self OR other`
    #[must_use]
    pub fn or(self, other: Expr) -> Self {
        self.chain(Op::Or, other)
    }

    /// `self IS NULL`
    #[must_use]
    pub fn is_null(self) -> Self {
        Self::call(Op::IsNull, vec![self])
    }

    /// `self IS NOT NULL`
    #[must_use]
    pub fn is_not_null(self) -> Self {
        !self.is_null()
    }

    /// `self BETWEEN low AND high`, both ends included.
    #[must_use]
    pub fn between(self, low: impl Into<Expr>, high: impl Into<Expr>) -> Self {
        self.clone().ge(low).and(self.le(high))
    }

    /// `self IN (list)`
    #[must_use]
    pub fn is_in(self, list: impl IntoIterator<Item: Into<Expr>>) -> Self {
        Self::call(Op::In, std::iter::once(self).chain(list.into_iter().map(Into::into)).collect())
    }

    /// `self LIKE pattern`: `%` stands for any text, `_` for one character, and `\` escapes them.
    #[must_use]
    pub fn like(self, pattern: impl Into<Expr>) -> Self {
        Self::call(Op::Like, vec![self, pattern.into()])
    }
}

/// The column of just this name, in this letter case.
pub fn exact_column(name: impl Into<String>) -> Expr {
    Expr { node: Node::Column { name: name.into(), quoted: true }, depth: 0 }
}

impl std::ops::Not for Expr {
    type Output = Self;

    fn not(self) -> Self {
        Self::call(Op::Not, vec![self])
    }
}

macro_rules! operators {
    ($($operator:ident::$method:ident => $arithmetic:ident,)*) => {$(
        impl<T: Into<Expr>> std::ops::$operator<T> for Expr {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                Self::call(Op::Arithmetic(Arithmetic::$arithmetic), vec![self, other.into()])
            }
        }
    )*};
}

operators! {
    Add::add => Add,
    Sub::sub => Subtract,
    Mul::mul => Multiply,
    Div::div => Divide,
    Rem::rem => Remainder,
}
