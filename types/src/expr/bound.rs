//! A condition whose names are resolved and whose types are checked.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;

use super::{Arithmetic, Comparison};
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

/// The operands of a node have the very same Arrow type.
#[derive(Clone, Debug)]
pub(super) enum Bound {
    /// An index into the predicate's `columns`.
    Column(usize),
    /// The value, and the same as an array of one.
    Literal(Value, ArrayRef),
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
