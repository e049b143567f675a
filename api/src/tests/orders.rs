//! The model test's reads in an order.

use std::cmp::Ordering;

use fastrand::Rng;

use super::oracle::{self, Condition, NAMES, Values};
use crate::blocking::ScanBuilder;
use crate::{Index, IndexKind, Value};

type Order = Box<dyn Fn(&Values, &Values) -> Ordering>;

fn position(name: &String) -> usize {
    NAMES.iter().position(|own| own == name).unwrap()
}

fn rows(scan: ScanBuilder) -> Vec<Values> {
    let mut scan = scan.open().unwrap();
    std::iter::from_fn(|| scan.next_rows().unwrap()).flatten().map(crate::Row::into_values).collect()
}

/// Reads by one of `indexes`, which are the table's, or the rows nearest to a point. `all` are its rows.
pub fn verify<'a>(scan: ScanBuilder, indexes: &[Index], all: impl Iterator<Item = &'a Values>, random: &mut Rng) {
    let (condition, index) = (Condition::random(random, 1), random.choice(indexes));
    let condition = if random.bool() { condition } else { Condition::Not(Condition::IsNull(0).into()) };
    let (scan, limit) =
        (scan.filter(condition.expr()).path(oracle::path(random)), *random.choice(&[1, 5, 40, 1000]).unwrap());
    let mut expected: Vec<_> = all.filter(|row| condition.holds(row)).collect();
    let mut unclaimed: Vec<_> = expected.iter().map(|row| format!("{row:?}")).collect();
    let columns: Vec<_> = match index {
        Some(index) if matches!(index.kind(), IndexKind::BTree | IndexKind::Kd) => {
            index.columns().iter().map(position).collect()
        }
        _ => vec![0, 3],
    };
    let (found, order): (_, Order) = match index.filter(|it| it.kind() == IndexKind::BTree) {
        Some(index) => {
            let (name, is_reversed) = (index.name().unwrap(), random.bool());
            let by = |a: &Value, b: &Value| oracle::compare(a, b).unwrap_or(a.is_null().cmp(&b.is_null()));
            let order = move |a: &Values, b: &Values| {
                columns.iter().fold(Ordering::Equal, |order, &it| order.then(by(&a[it], &b[it])))
            };
            let scan = if is_reversed { scan.in_reverse_order_of(name) } else { scan.in_order_of(name) };
            (rows(scan.limit(limit)), Box::new(move |a, b| if is_reversed { order(b, a) } else { order(a, b) }))
        }
        None => {
            let point: Vec<_> = columns.iter().map(|&column| (column, f64::from(random.i32(-20..60)) / 2.0)).collect();
            let found = rows(scan.nearest(point.iter().rev().map(|&(column, at)| (NAMES[column], at)), limit));
            let number = |value: &Value| value.to_string().parse::<f64>().unwrap_or(f64::NAN);
            let distance =
                move |row: &Values| point.iter().map(|&(column, at)| (number(&row[column]) - at).powi(2)).sum::<f64>();
            expected.retain(|row| !distance(row).is_nan());
            (found, Box::new(move |a, b| distance(a).total_cmp(&distance(b))))
        }
    };
    expected.sort_by(|a, b| order(a, b));
    expected.truncate(limit as usize);
    assert!(
        found.len() == expected.len() && found.iter().zip(&expected).all(|(a, b)| order(a, b).is_eq()),
        "{index:?}: {found:?} for {expected:?}"
    );
    for row in found {
        unclaimed.swap_remove(unclaimed.iter().position(|own| *own == format!("{row:?}")).unwrap());
    }
}
