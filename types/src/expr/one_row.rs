//! Runs the commonest expressions on one tuple, for which Arrow's arrays cost many times the work itself.
//!
//! It gives up on anything else, and on whatever would be an error. The caller then asks Arrow, so both always agree.

use std::cmp::Ordering;

use arrow::datatypes::DataType;

use super::bound::{Bound, Formula, Predicate};
use super::{Arithmetic, Comparison};
use crate::cell::Cell;
use crate::tuple::Decoder;
use crate::{Result, Value};

struct Row<'a> {
    tuple: &'a [u8],
    columns: &'a [usize],
}

impl Predicate {
    /// Whether it is true of a tuple, if that can be told without Arrow.
    pub fn test_tuple(&self, tuple: &[u8]) -> Option<bool> {
        Some(matches!(Row { tuple, columns: &self.columns }.cell(&self.root)?, Cell::Int(1)))
    }
}

impl Formula {
    /// What [`Self::evaluate`] gives for a tuple, if that can be told without Arrow.
    pub fn evaluate_tuple(&self, tuple: &[u8]) -> Option<Result<Value>> {
        let cell = Row { tuple, columns: &self.columns }.cell(&self.root)?;
        Some((self.conversion)(cell.to_value(self.ty), self.target))
    }
}

fn truth<'a>(value: Option<bool>) -> Cell<'a> {
    value.map_or(Cell::Null, |value| Cell::Int(value.into()))
}

fn holds(comparison: Comparison, order: Ordering) -> bool {
    match comparison {
        Comparison::Eq => order.is_eq(),
        Comparison::Ne => order.is_ne(),
        Comparison::Lt => order.is_lt(),
        Comparison::Le => order.is_le(),
        Comparison::Gt => order.is_gt(),
        Comparison::Ge => order.is_ge(),
    }
}

fn calculate<'a>(arithmetic: Arithmetic, left: Cell<'_>, right: Cell<'_>) -> Option<Cell<'a>> {
    Some(match (left, arithmetic, right) {
        (Cell::Int(a), Arithmetic::Add, Cell::Int(b)) => Cell::Int(a.checked_add(b)?),
        (Cell::Int(a), Arithmetic::Subtract, Cell::Int(b)) => Cell::Int(a.checked_sub(b)?),
        (Cell::Int(a), Arithmetic::Multiply, Cell::Int(b)) => Cell::Int(a.checked_mul(b)?),
        (Cell::Float(a), Arithmetic::Add, Cell::Float(b)) => Cell::Float(a + b),
        (Cell::Float(a), Arithmetic::Subtract, Cell::Float(b)) => Cell::Float(a - b),
        (Cell::Float(a), Arithmetic::Multiply, Cell::Float(b)) => Cell::Float(a * b),
        _ => return None,
    })
}

impl<'a> Row<'a> {
    fn cell(&self, node: &'a Bound) -> Option<Cell<'a>> {
        Some(match node {
            Bound::Column(slot) => {
                let mut cells = Decoder(self.tuple);
                cells.skip(self.columns[*slot]).and_then(|()| cells.cell()).ok()?
            }
            Bound::Literal(value, _) => Cell::of(value),
            // Only narrower integers are cast to it.
            Bound::Cast(node, DataType::Int64) => self.cell(node)?,
            Bound::Compare(comparison, left, right) => {
                truth(self.cell(left)?.compare(self.cell(right)?).map(|order| holds(*comparison, order)))
            }
            Bound::Arithmetic(arithmetic, left, right) => calculate(*arithmetic, self.cell(left)?, self.cell(right)?)?,
            Bound::And(nodes) => self.connect(nodes, false)?,
            Bound::Or(nodes) => self.connect(nodes, true)?,
            Bound::Not(node) => truth(self.condition(node)?.map(|value| !value)),
            Bound::IsNull(node) => truth(Some(self.cell(node)?.is_null())),
            Bound::In(node, values) => {
                let cell = self.cell(node)?;
                let order = |value: &Value| Cell::of(value).compare(cell).unwrap_or(Ordering::Less);
                truth((!cell.is_null()).then(|| values.binary_search_by(order).is_ok()))
            }
            Bound::Length(node) => match self.cell(node)? {
                Cell::Bytes(bytes) => Cell::Int(std::str::from_utf8(bytes).ok()?.chars().count() as i64),
                _ => Cell::Null,
            },
            _ => return None,
        })
    }

    fn condition(&self, node: &'a Bound) -> Option<Option<bool>> {
        Some(if let Cell::Int(value) = self.cell(node)? { Some(value != 0) } else { None })
    }

    /// AND, which one false operand decides, or OR, which one true operand decides.
    fn connect(&self, nodes: &'a [Bound], decisive: bool) -> Option<Cell<'a>> {
        let mut so_far = Some(!decisive);
        for node in nodes {
            match self.condition(node)? {
                Some(value) if value == decisive => return Some(truth(Some(decisive))),
                next => so_far = so_far.and(next),
            }
        }
        Some(truth(so_far))
    }
}
