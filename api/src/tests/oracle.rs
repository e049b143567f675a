//! Random rows and conditions, with an evaluator that shares no code with the engine's.

use std::cmp::Ordering;

use fastrand::Rng;

use crate::{AccessPath, Decimal, Expr, Index, IndexKind, Key, Partitioning, Row, Schema, Type, Value, col};

pub const NAMES: [&str; 7] = ["a", "b", "n", "x", "s", "d", "f"];
/// The column that updates raise.
pub const COUNTER: usize = 2;

pub type Values = Vec<Value>;
pub type ModelKey = (i64, String);

pub fn schema() -> Schema {
    let types = [
        Type::Integer,
        Type::Text,
        Type::BigInt,
        Type::Double,
        Type::Text,
        Type::Decimal { precision: 30, scale: 2 },
        Type::Boolean,
    ];
    NAMES.into_iter().zip(types).fold(Schema::new(), |schema, (name, ty)| schema.column(name, ty)).key(["a", "b"])
}

pub fn groups(random: &mut Rng) -> Vec<Vec<&'static str>> {
    let mut groups = vec![Vec::new(); random.usize(1..4)];
    NAMES.into_iter().for_each(|name| random.choice(&mut groups).unwrap().push(name));
    groups.pop();
    groups
}

pub fn partitioning(random: &mut Rng) -> Partitioning {
    let columns = *random.choice(&[&[0][..], &[1], &[0, 1], &[1, 0]]).unwrap();
    let names = columns.iter().map(|&column| NAMES[column]);
    match random.u8(..5) {
        0 => Partitioning::None,
        1 | 2 => Partitioning::hash(names, random.u32(1..6)),
        _ => {
            let count = random.usize(..4);
            let bound = || columns[..random.usize(1..=columns.len())].iter().map(|&it| value(it, random)).collect();
            Partitioning::range(names, std::iter::repeat_with(bound).take(count).map(|it: Values| Key::from(it)))
        }
    }
}

pub fn index(random: &mut Rng) -> Index {
    let (kind, from, count) = match random.u8(..4) {
        0 => (IndexKind::Hash, &NAMES[..], 1..3),
        1 => (IndexKind::BTree, &NAMES[..], 1..4),
        2 => (IndexKind::Kd, &["a", "n", "x", "d"][..], 2..5),
        _ => (IndexKind::Bitmap, &NAMES[..], 1..2),
    };
    let count = random.usize(count);
    let mut columns = random.choose_multiple(from, count);
    random.shuffle(&mut columns);
    let included = if kind == IndexKind::Bitmap { 0 } else { *random.choice(&[0, 0, 2, 7]).unwrap() };
    Index::new(kind, columns).include(random.choose_multiple(NAMES, included)).named(format!("i{}", random.u64(..)))
}

pub fn path(random: &mut Rng) -> AccessPath {
    *random.choice(&[AccessPath::Auto, AccessPath::Scan, AccessPath::Index, AccessPath::Index]).unwrap()
}

pub fn value(column: usize, random: &mut Rng) -> Value {
    match column {
        2.. if random.u8(..5) == 0 => Value::Null,
        0 => random.i32(-10..30).into(),
        1 => (*random.choice(&["", "a", "a\0", "é"]).unwrap()).into(),
        2 => random.i64(-5..20).into(),
        3 => (*random.choice(&[f64::NEG_INFINITY, -1.5, -0.0, 0.0, 0.1, 2.0, 7.0, f64::NAN]).unwrap()).into(),
        4 => {
            format!("{}{}", "z".repeat(70 * random.usize(..2)), random.choice(["", "m", "n,\"", "ü\n"]).unwrap()).into()
        }
        5 => Decimal::new(random.i128(-3..4) * 10_i128.pow(25 * random.u32(..2)), 2).unwrap().into(),
        _ => random.bool().into(),
    }
}

pub fn values(random: &mut Rng) -> Values {
    (0..NAMES.len()).map(|column| value(column, random)).collect()
}

pub fn key_of(values: &[Value]) -> ModelKey {
    (values[0].as_i64().unwrap(), values[1].as_str().unwrap().into())
}

pub fn row(values: &[Value]) -> Row {
    NAMES.into_iter().zip(values).collect()
}

pub fn csv<'a>(rows: impl Iterator<Item = &'a Values>) -> String {
    let cell = |value: &Value| {
        if value.is_null() { String::new() } else { format!("\"{}\"", value.to_string().replace('"', "\"\"")) }
    };
    rows.fold(NAMES.join(",") + "\n", |text, row| text + &row.iter().map(cell).collect::<Vec<_>>().join(",") + "\n")
}

pub fn compare(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Null, _) | (_, Value::Null) => None,
        (Value::Double(a), Value::Double(b)) => Some(a.partial_cmp(b).unwrap_or(a.is_nan().cmp(&b.is_nan()))),
        (Value::Text(a), Value::Text(b)) => Some(a.cmp(b)),
        (Value::Decimal(a), Value::Decimal(b)) => Some(a.units().cmp(&b.units())),
        (Value::Boolean(a), Value::Boolean(b)) => Some(a.cmp(b)),
        _ => Some(a.as_i64().unwrap().cmp(&b.as_i64().unwrap())),
    }
}

type Comparison = (fn(Expr, Value) -> Expr, fn(Ordering) -> bool);

const COMPARISONS: [Comparison; 6] = [
    (Expr::eq, Ordering::is_eq),
    (Expr::ne, Ordering::is_ne),
    (Expr::lt, Ordering::is_lt),
    (Expr::le, Ordering::is_le),
    (Expr::gt, Ordering::is_gt),
    (Expr::ge, Ordering::is_ge),
];

#[derive(Clone, Debug)]
pub enum Condition {
    Compare(usize, usize, Value),
    In(usize, Vec<Value>),
    IsNull(usize),
    Not(Box<Condition>),
    And(Box<[Condition; 2]>),
    Or(Box<[Condition; 2]>),
}

impl Condition {
    pub fn random(random: &mut Rng, depth: u8) -> Self {
        let column = if random.bool() { random.usize(..2) } else { random.usize(..NAMES.len()) };
        let inner = |random: &mut Rng| Self::random(random, depth - 1);
        match random.u8(..if depth == 0 { 7 } else { 14 }) {
            0..4 => Self::Compare(column, random.usize(..6), value(column, random)),
            4 => Self::In(column, (0..random.usize(1..4)).map(|_| value(column, random)).collect()),
            5 => Self::IsNull(column),
            6 => Self::And(
                [Self::Compare(0, 0, value(0, random)), Self::Compare(1, random.usize(..2) * 5, value(1, random))]
                    .into(),
            ),
            7 | 8 => Self::Not(inner(random).into()),
            9..12 => Self::And([inner(random), inner(random)].into()),
            _ => Self::Or([inner(random), inner(random)].into()),
        }
    }

    pub fn expr(&self) -> Expr {
        match self {
            Self::Compare(column, comparison, value) => COMPARISONS[*comparison].0(col(NAMES[*column]), value.clone()),
            Self::In(column, values) => col(NAMES[*column]).is_in(values),
            Self::IsNull(column) => col(NAMES[*column]).is_null(),
            Self::Not(inner) => !inner.expr(),
            Self::And(both) => both[0].expr().and(both[1].expr()),
            Self::Or(both) => both[0].expr().or(both[1].expr()),
        }
    }

    pub fn holds(&self, row: &[Value]) -> bool {
        self.truth(row) == 2
    }

    /// 0 is false, 1 unknown and 2 true, so that AND is the minimum and OR the maximum.
    fn truth(&self, row: &[Value]) -> u8 {
        let test = |column: usize, test: fn(Ordering) -> bool, value| {
            compare(&row[column], value).map_or(1, |it| 2 * u8::from(test(it)))
        };
        match self {
            Self::Compare(column, comparison, value) => test(*column, COMPARISONS[*comparison].1, value),
            Self::In(column, values) => values.iter().map(|value| test(*column, Ordering::is_eq, value)).max().unwrap(),
            Self::IsNull(column) => 2 * u8::from(row[*column].is_null()),
            Self::Not(inner) => 2 - inner.truth(row),
            Self::And(both) => both[0].truth(row).min(both[1].truth(row)),
            Self::Or(both) => both[0].truth(row).max(both[1].truth(row)),
        }
    }
}
