//! An expression as a list in postfix order, so that reading one takes no recursion and keeps the limit of depth.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Expr, Node, Op};
use crate::{Value, limits};

#[derive(Serialize, Deserialize)]
enum Item<S, V> {
    Column(S, bool),
    Literal(V),
    Call(Op, usize),
    TooDeep,
}

fn flatten<'a>(expr: &'a Expr, items: &mut Vec<Item<&'a str, &'a Value>>) {
    let item = match &expr.node {
        Node::Column { name, quoted } => Item::Column(&**name, *quoted),
        Node::Literal(value) => Item::Literal(value),
        Node::Call(op, operands) => {
            operands.iter().for_each(|operand| flatten(operand, items));
            Item::Call(*op, operands.len())
        }
        Node::TooDeep => Item::TooDeep,
    };
    items.push(item);
}

fn takes(op: Op, operands: usize) -> bool {
    match op {
        Op::Compare(_) | Op::Arithmetic(_) | Op::Like | Op::ILike => operands == 2,
        Op::Not | Op::IsNull | Op::Lower | Op::Upper | Op::Length | Op::Abs => operands == 1,
        Op::And | Op::Or | Op::In | Op::Coalesce => operands >= 1,
    }
}

impl Serialize for Expr {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut items = Vec::new();
        flatten(self, &mut items);
        items.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Expr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (mut stack, unsound) = (Vec::new(), || de::Error::custom("an operator lacks its operands"));
        for item in Vec::<Item<String, Value>>::deserialize(deserializer)? {
            let expr = match item {
                Item::Column(name, quoted) => Self { node: Node::Column { name, quoted }, depth: 0 },
                Item::Literal(value) => value.into(),
                Item::Call(op, count) => {
                    let first = stack.len().checked_sub(count).filter(|_| takes(op, count)).ok_or_else(unsound)?;
                    Self::call(op, stack.split_off(first))
                }
                Item::TooDeep => Self { node: Node::TooDeep, depth: limits::EXPR_DEPTH + 1 },
            };
            stack.push(expr);
        }
        <[Self; 1]>::try_from(stack).map(|[only]| only).map_err(|_| unsound())
    }
}
