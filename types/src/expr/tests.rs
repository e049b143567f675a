use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;

use super::*;
use crate::cell::Cell;
use crate::coerce::coerce;
use crate::column::ColumnBuilder;
use crate::{Result, Schema, Type};

const COLUMNS: [(&str, Type, [&str; 4]); 8] = [
    ("id", Type::BigInt, ["0", "1", "2", "9007199254740993"]),
    ("n", Type::SmallInt, ["0", "5", "", "-32768"]),
    ("price", Type::Decimal { precision: 9, scale: 2 }, ["1.50", "2.55", "", "-3"]),
    ("x", Type::Double, ["-0.0", "NaN", "", "0.1"]),
    ("Name", Type::Text, ["Åsa", "bob", "", "50%"]),
    ("day", Type::Date, ["2024-01-01", "2024-01-02", "", "9999-12-31"]),
    ("ok", Type::Boolean, ["true", "false", "", "true"]),
    ("at", Type::TimestampTz, ["2024-01-01T00:00Z", "2024-01-01T23:00-02", "", "1960-01-01"]),
];

fn bind(expr: &Expr) -> Result<Predicate> {
    let schema = COLUMNS.iter().fold(Schema::new(), |schema, (name, ty, _)| schema.column(*name, *ty));
    Predicate::bind(expr, schema.columns())
}

fn column(index: usize) -> ArrayRef {
    let (_, ty, cells) = COLUMNS[index];
    let mut builder = ColumnBuilder::new(ty, 4);
    for text in cells {
        builder.push(Cell::of(&coerce((!text.is_empty()).then_some(text).into(), ty).unwrap()));
    }
    builder.finish().unwrap()
}

fn rows(condition: &str) -> Result<Vec<usize>> {
    let predicate = bind(&condition.parse()?)?;
    let columns: Vec<_> = predicate.columns().iter().map(|&index| column(index)).collect();
    Ok(predicate.select(&columns, &BooleanBuffer::new_set(4))?.set_indices().collect())
}

fn assert_rows(cases: &[(&str, &[usize])]) {
    for (condition, expected) in cases {
        assert_eq!(rows(condition).as_deref(), Ok(*expected), "{condition}");
    }
}

#[test]
fn null_is_neither_true_nor_false() {
    assert_rows(&[
        ("n = NULL OR NULL = n OR NOT (n = NULL) OR NULL = NULL OR NULL", &[]),
        ("NOT n > 0", &[0, 3]),
        ("n > 0 OR id = 2", &[1, 2]),
        ("NOT (n > 0 AND id = 1)", &[0, 2, 3]),
        ("NOT (n > 0 OR id = 1)", &[0, 3]),
        ("n IN (5, NULL)", &[1]),
        ("n NOT IN (5, NULL)", &[]),
        ("n NOT IN (5, 7)", &[0, 3]),
        ("n NOT BETWEEN 0 AND 4", &[1, 3]),
        ("ok IS NOT TRUE", &[1, 2]),
        ("n IS DISTINCT FROM 5", &[0, 2, 3]),
        ("n IS NOT DISTINCT FROM NULL", &[2]),
        ("coalesce(n, 2.5) = 2.5", &[2]),
    ]);
}

#[test]
fn exact_numbers_never_round() {
    assert_rows(&[
        ("id = 9007199254740992", &[]),
        ("id > 9007199254740992.5", &[3]),
        ("n < 100000 AND n > -32768", &[0, 1]),
        ("n IN (4.9, 0, 70000)", &[0]),
        ("price > 2.549 AND price < 2.551", &[1]),
        ("1.5 = price", &[0]),
        ("price * 2 + 0.001 = 3.001", &[0]),
        ("price < n", &[1]),
        ("price > 0.00000000000000000000000000000000000001", &[0, 1]),
        ("abs(n) = 32768 AND abs(price) = 3 AND -price = 3", &[3]),
        ("n / 2 = 2 AND n % 2 = 1", &[1]),
    ]);
}

#[test]
fn floats_text_and_times_compare_as_in_postgresql() {
    assert_rows(&[
        ("x = 0", &[0]),
        ("x = 'NaN' AND x > 1e308", &[1]),
        ("x * 6.6260701499999998e-34 BETWEEN 1e-35 AND 1e-34", &[3]),
        ("x IN (0.1, 0)", &[0, 3]),
        ("name LIKE '_sa' AND length(name) = 3 AND lower(name) = 'åsa'", &[0]),
        (r"name LIKE '%\%'", &[3]),
        ("\"Name\" ILIKE 'BO%'", &[1]),
        ("day > '2024-01-01 12:00'", &[1, 3]),
        ("day = DATE '2024-01-02' AND at > day", &[1]),
        ("at < '2024-01-01T01:00:01+01'::timestamptz", &[0, 3]),
    ]);
}

#[test]
fn arithmetic_fails_only_on_rows_that_matter() {
    assert_rows(&[("n <> 0 AND 10 / n = 2", &[1]), ("n = 0 OR 1.0 / n > 0", &[0, 1])]);
    for condition in ["10 / n = 2", "price / n > 0", "id * id > 0"] {
        assert!(rows(condition).is_err(), "{condition}");
    }
}

#[test]
fn mistakes_are_named() {
    for (condition, message) in [
        ("prce > 1", r#"did you mean "price""#),
        ("\"name\" = 'a'", r#"did you mean "Name""#),
        ("name = 5", "single quotes"),
        ("day = '2023-02-30'", "does not fit DATE"),
        ("price = 1.5000000000000000000000000000000000000001", "does not fit DECIMAL"),
        ("user = 1", r#"no column "user""#),
        ("n", "expected a condition"),
        ("n = 1 garbage", "garbage"),
        ("n IN (SELECT 1)", "not supported"),
        ("day + 1 > 0", "needs numbers"),
    ] {
        let error = rows(condition).unwrap_err().to_string();
        assert!(error.contains(message), "{condition}: {error}");
    }
}

#[test]
fn huge_conditions_work_or_are_refused() {
    let list = (3..50_000).map(|n| n.to_string()).collect::<Vec<_>>().join(",");
    assert_rows(&[(&format!("n IN ({list})"), &[1]), (&format!("{}n = 5", "n = 7 OR ".repeat(2000)), &[1])]);
    for condition in [
        format!("{}n = 1{}", "(".repeat(100_000), ")".repeat(100_000)),
        format!("n{} > 0", " + 1".repeat(4000)),
        format!("n{} > 0", " + 1".repeat(100_000)),
        format!("ok{}", " BETWEEN true AND true".repeat(30)),
        format!("ok{}", " IN (ok, ok, ok, ok)".repeat(30)),
    ] {
        assert!(rows(&condition).is_err());
    }
    assert!(bind(&(0..100_000).fold(col("ok"), |expr, _| !expr)).is_err());
}

#[test]
fn zones_rule_out_only_what_cannot_match() {
    let zone = Zone { min: Cell::Int(10), max: Cell::Int(20), has_null: false, has_value: true };
    let may_match = |condition: &str| bind(&condition.parse().unwrap()).unwrap().may_match(&[zone]);
    for condition in ["n <= 10", "n >= 20", "20 = n", "n <> 10", "n IN (1, 15)", "NOT n < 20", "n + 1 = 0"] {
        assert!(may_match(condition), "{condition}");
    }
    for condition in ["n < 10", "20 < n", "n IN (9, 21)", "n IS NULL", "NOT n BETWEEN 10 AND 20", "n = 1 OR n = NULL"] {
        assert!(!may_match(condition), "{condition}");
    }
}

#[test]
fn whole_keys_are_found_in_a_condition() {
    let keys = |condition: &str| bind(&condition.parse().unwrap()).unwrap().keys(&[0, 1]).map(|keys| keys.len());
    assert_eq!(keys("id = 1 AND ok AND n IN (1, 2, 2)"), Some(2));
    assert_eq!(keys("id = 1 AND n = 1 OR id IN (2, 3) AND n = 5"), Some(3));
    assert_eq!(keys("id = 1"), None);
    assert_eq!(keys("id = 1 AND n = 1 OR ok"), None);
    assert_eq!(keys("NOT (id = 1 AND n = 1)"), None);
}

#[test]
fn a_tuple_gives_what_arrow_gives_or_nothing() {
    let schema = COLUMNS.iter().fold(Schema::new(), |schema, (name, ty, _)| schema.column(*name, *ty));
    let atoms =
        ["id", "n", "price", "x", "name", "length(name)", "day", "at", "ok", "NULL", "0", "9223372036854775807"];
    let operators = ["+", "-", "*", "/", "=", "<>", "<", "<=", ">", ">="];
    let pairs = atoms.iter().flat_map(|a| operators.iter().flat_map(move |op| atoms.map(|b| format!("{a} {op} {b}"))));
    let forms = |it: String| [format!("NOT ({it}) OR n > 0"), format!("ok AND ({it}) IS NULL"), it];
    let mut told = 0;
    for text in pairs.flat_map(forms) {
        let expr = text.parse().unwrap();
        let formulas =
            [Type::Boolean, Type::Integer, Type::Double].map(|ty| Formula::bind(&expr, schema.columns(), ty, coerce));
        for (formula, row) in formulas.iter().flatten().flat_map(|it| (0..4).map(move |row| (it, row))) {
            let mut tuple = Vec::new();
            for (_, ty, cells) in COLUMNS {
                let value = coerce(Some(cells[row]).filter(|it| !it.is_empty()).into(), ty).unwrap();
                crate::tuple::encode(Cell::of(&value), &mut tuple);
            }
            let columns: Vec<_> = formula.columns().iter().map(|&index| column(index).slice(row, 1)).collect();
            if let Some(value) = formula.evaluate_tuple(&tuple) {
                assert_eq!(format!("{value:?}"), format!("{:?}", formula.evaluate(&columns)), "{text}, row {row}");
                told += 1;
            }
        }
    }
    assert!(told > 2000);
}
