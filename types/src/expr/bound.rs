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
}

/// An expression bound to the columns of one table, whose result goes into a column.
#[derive(Clone, Debug)]
pub struct Formula {
    pub(super) root: Bound,
    pub(super) columns: Vec<usize>,
    pub(super) ty: Type,
    pub(super) target: Type,
}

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

impl Formula {
    /// The table's columns that it reads, in the order in which it wants them.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }
}
