//! A condition whose names are resolved and whose types are checked.

use std::sync::OnceLock;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;

use super::{Arithmetic, Comparison};
use crate::cell::Cell;
use crate::column::ColumnBuilder;
use crate::{Type, Value};

/// A condition bound to the columns of one table.
#[derive(Clone, Debug)]
pub struct Predicate {
    pub(super) root: Bound,
    pub(super) columns: Vec<usize>,
    /// What it was bound from, unless it is a part of that.
    pub(super) source: Option<std::sync::Arc<super::Expr>>,
}

/// An expression bound to the columns of one table, whose result goes into a column.
#[derive(Clone, Debug)]
pub struct Formula {
    pub(super) root: Bound,
    pub(super) columns: Vec<usize>,
    pub(super) ty: Type,
    pub(super) target: Type,
    pub(super) conversion: Conversion,
}

/// How a value gets a column's type: [`coerce`](crate::coerce::coerce), or [`assign`](crate::coerce::assign).
pub type Conversion = fn(Value, Type) -> crate::Result<Value>;

/// A constant as an array of one. It is made when first wanted, because a read through an index may never test a row.
#[derive(Clone, Debug)]
pub(super) struct LazyArray(pub Type, pub OnceLock<crate::Result<ArrayRef>>);

impl LazyArray {
    pub fn of(&self, value: &Value) -> crate::Result<ArrayRef> {
        let build = || {
            let mut array = ColumnBuilder::new(self.0, 1);
            array.push(Cell::of(value));
            array.finish()
        };
        self.1.get_or_init(build).clone()
    }
}

/// The operands of a node have the very same Arrow type.
#[derive(Clone, Debug)]
pub(super) enum Bound {
    /// An index into the predicate's `columns`.
    Column(usize),
    Literal(Value, LazyArray),
    Cast(Box<Bound>, DataType),
    Compare(Comparison, Box<Bound>, Box<Bound>),
    Arithmetic(Arithmetic, Box<Bound>, Box<Bound>),
    And(Vec<Bound>),
    Or(Vec<Bound>),
    Not(Box<Bound>),
    IsNull(Box<Bound>),
    /// The values are sorted, and none is NULL.
    In(Box<Bound>, Vec<Value>),
    Like {
        text: Box<Bound>,
        pattern: Box<Bound>,
        ignore_case: bool,
    },
    Lower(Box<Bound>),
    Upper(Box<Bound>),
    Length(Box<Bound>),
    Abs(Box<Bound>),
    Coalesce(Vec<Bound>),
}

impl Predicate {
    /// The table's columns that the condition reads, in the order in which it wants them.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }
}

impl Predicate {
    /// The condition as it was written, for binding on another node.
    pub fn source(&self) -> Option<&super::Expr> {
        self.source.as_deref()
    }

    /// Conditions that all hold where this one does, and that may be tested in any order.
    pub fn parts(&self) -> Vec<Self> {
        fn gather(node: Bound, parts: &mut Vec<Bound>) {
            match node {
                Bound::And(nodes) => nodes.into_iter().for_each(|node| gather(node, parts)),
                other => parts.push(other),
            }
        }
        let (mut root, mut can_fail, mut parts) = (self.root.clone(), false, Vec::new());
        // One operand may be there to keep another from failing.
        root.visit(&mut |node| can_fail |= matches!(node, Bound::Arithmetic(..) | Bound::Abs(_)));
        if can_fail {
            parts.push(root)
        } else {
            gather(root, &mut parts)
        }
        let part = |mut root: Bound| {
            let mut columns = Vec::new();
            root.visit(&mut |node| {
                if let Bound::Column(slot) = node {
                    let column = self.columns[*slot];
                    *slot = columns.iter().position(|&own| own == column).unwrap_or(columns.len());
                    columns.extend((*slot == columns.len()).then_some(column));
                }
            });
            Self { root, columns, source: None }
        };
        parts.into_iter().map(part).collect()
    }
}

impl Bound {
    fn visit(&mut self, each: &mut impl FnMut(&mut Self)) {
        each(self);
        match self {
            Self::Column(_) | Self::Literal(..) => {}
            Self::Cast(node, _) | Self::Not(node) | Self::IsNull(node) | Self::In(node, _) => node.visit(each),
            Self::Lower(node) | Self::Upper(node) | Self::Length(node) | Self::Abs(node) => node.visit(each),
            Self::Compare(_, a, b) | Self::Arithmetic(_, a, b) | Self::Like { text: a, pattern: b, .. } => {
                [a, b].into_iter().for_each(|node| node.visit(each));
            }
            Self::And(nodes) | Self::Or(nodes) | Self::Coalesce(nodes) => {
                nodes.iter_mut().for_each(|node| node.visit(each));
            }
        }
    }
}

impl Formula {
    /// The table's columns that it reads, in the order in which it wants them.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }
}
