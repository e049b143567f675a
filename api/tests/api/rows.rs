//! Types, keys, constraints and batches.

use es2::{ALL, Batch, Decimal, ErrorKind, Key, Options, Row, Schema, Type, Value, col};

use crate::{Scratch, line, refusal};

/// Each type with values in ascending order.
fn extremes() -> Vec<(Type, Vec<Value>)> {
    let decimals = |precision: u8, scale: u8| {
        let most = 10_i128.pow(precision.into()) - 1;
        (
            Type::Decimal { precision, scale },
            [-most, 0, 1, most].map(|units| Decimal::new(units, scale).unwrap().into()).into(),
        )
    };
    let micros = [-62_135_596_800_000_000, -1, 253_402_300_799_999_999];
    vec![
        (Type::Boolean, vec![false.into(), true.into()]),
        (Type::SmallInt, vec![i16::MIN.into(), i16::MAX.into()]),
        (Type::Integer, vec![i32::MIN.into(), i32::MAX.into()]),
        (Type::BigInt, vec![i64::MIN.into(), 0_i64.into(), i64::MAX.into()]),
        (Type::Real, [f32::NEG_INFINITY, -0.0, 0.1, f32::MAX, f32::NAN].map(Value::from).into()),
        (Type::Double, [f64::MIN, -0.0, 5e-324, f64::INFINITY, f64::NAN].map(Value::from).into()),
        decimals(1, 1),
        decimals(9, 2),
        decimals(18, 0),
        decimals(19, 4),
        decimals(38, 38),
        (Type::Text, ["", "\0", "a", &"é".repeat(100), "\u{10ffff}"].map(Value::from).into()),
        (Type::Binary, [vec![], vec![0], vec![0x80], vec![0xff; 100]].map(Value::from).into()),
        (Type::Date, [-719_162, 0, 2_932_896].map(Value::Date).into()),
        (Type::Timestamp, micros.map(Value::Timestamp).into()),
        (Type::TimestampTz, micros.map(Value::TimestampTz).into()),
    ]
}

#[test]
fn every_type_serves_as_key_value_and_default_from_log_to_segment() {
    let mut scratch = Scratch::new();
    for (ty, values) in extremes() {
        let schema = Schema::new().column("k", ty).column("v", ty).column("none", ty).column("preset", ty);
        let table =
            scratch.db.create_table(&ty.to_string(), schema.default_value("preset", &values[0]).key(["k"])).unwrap();
        values.iter().skip(1).for_each(|value| table.put(Row::new().with("k", value).with("v", value)).unwrap());
    }
    for is_flushed in [false, true] {
        scratch.reopen();
        for (ty, values) in extremes() {
            let table = scratch.db.table(&ty.to_string()).unwrap();
            if !is_flushed {
                table.put(Row::new().with("k", &values[0]).with("v", &values[0])).unwrap();
            }
            for (rank, value) in values.iter().enumerate() {
                let expected = format!("{:?}", [value, value, &Value::Null, &values[0]]);
                assert_eq!(format!("{:?}", table.get(value, ALL).unwrap().unwrap().values()), expected);
                assert_eq!(
                    format!("{:?}", table.get(col("v").eq(value.to_string()), ALL).unwrap()[0].values()),
                    expected
                );
                assert_eq!(table.scan().filter(col("v").lt(value)).count(), Ok(rank as u64), "{ty} {value}");
                assert_eq!(
                    table.scan().filter(col("v").ge(value)).count(),
                    Ok((values.len() - rank) as u64),
                    "{ty} {value}"
                );
            }
        }
        scratch.db.compact().unwrap();
    }
    assert_eq!(scratch.db.check(), Ok(vec![]));
}

fn with_accounts() -> Scratch {
    let scratch = Scratch::new();
    let schema = Schema::new()
        .column("id", Type::Integer)
        .not_null("owner", Type::Text)
        .column("balance", Type::Decimal { precision: 6, scale: 2 });
    scratch
        .db
        .create_table(
            "accounts",
            schema.key(["id"]).auto_increment().default_value("balance", 10).check("balance >= 0"),
        )
        .unwrap();
    ["ann", "bo"].into_iter().for_each(|owner| scratch.db.put("accounts", Row::new().with("owner", owner)).unwrap());
    scratch
}

#[test]
fn a_row_that_breaks_a_rule_is_refused_with_the_reason() {
    let scratch = with_accounts();
    let (db, row) = (&scratch.db, || Row::new().with("id", 1).with("owner", "x"));
    for (outcome, kind, words) in [
        (db.put("acounts", row()), ErrorKind::NotFound, &["did you mean \"accounts\""][..]),
        (db.put("accounts", row().with("ballance", 1)), ErrorKind::NotFound, &["did you mean \"balance\""]),
        (
            db.put("accounts", row().with("balance", 1.005)),
            ErrorKind::InvalidInput,
            &["\"balance\"", "1.005", "DECIMAL(6,2)"],
        ),
        (db.put("accounts", row().with("OWNER", "y")), ErrorKind::InvalidInput, &["twice"]),
        (db.put("accounts", row().with("owner", Value::Null)), ErrorKind::Constraint, &["\"owner\" is NOT NULL"]),
        (db.put("accounts", row().with("balance", -1)), ErrorKind::Constraint, &["balance = -1.00", "balance >= 0"]),
        (db.insert("accounts", row()).map(drop), ErrorKind::Constraint, &["id = 1", "already"]),
        (
            db.update("accounts", 1, [("balance", col("balance") - 11)]).map(drop),
            ErrorKind::Constraint,
            &["balance >= 0"],
        ),
        (
            db.update("accounts", 1, [("balance", col("balance") * 1000)]).map(drop),
            ErrorKind::InvalidInput,
            &["10000.00"],
        ),
        (db.update("accounts", 1, [("owner", Value::Null)]).map(drop), ErrorKind::Constraint, &["NOT NULL"]),
        (db.update("accounts", 1, [("id", 5)]).map(drop), ErrorKind::InvalidInput, &["part of the key"]),
        (db.get("accounts", (1, 2), ALL).map(drop), ErrorKind::InvalidInput, &["(id)"]),
        (
            db.create_table("accounts", Schema::new().column("a", Type::Text)).map(drop),
            ErrorKind::Constraint,
            &["exists"],
        ),
    ] {
        assert_eq!(refusal(outcome, words).kind(), kind, "{words:?}");
    }
    db.put("accounts", Row::new().with("owner", "cy").with("balance", Value::Null)).unwrap();
    assert_eq!(scratch.lines("accounts"), ["1|ann|10.00", "2|bo|10.00", "3|cy|NULL"]);
}

#[test]
fn a_generated_key_is_never_one_that_a_row_has_had() {
    let mut scratch = with_accounts();
    let insert =
        |scratch: &Scratch| scratch.db.insert("accounts", Row::new().with("owner", "x").with("id", Value::Null));
    scratch.db.put("accounts", Row::new().with("owner", "x").with("id", 50)).unwrap();
    for (expected, compacts) in [(51, false), (52, true)] {
        scratch.db.delete("accounts", col("id").ge(50)).unwrap();
        if compacts {
            scratch.db.discard_history().and_then(|()| scratch.db.compact()).unwrap();
        }
        scratch.reopen();
        assert_eq!(insert(&scratch), Ok(Key::from(expected)));
    }
    scratch.db.put("accounts", Row::new().with("owner", "x").with("id", i32::MAX)).unwrap();
    refusal(insert(&scratch), &["2147483648", "INTEGER"]);
}

#[test]
fn a_batch_spans_tables_and_takes_effect_whole_or_not_at_all() {
    let mut scratch = with_accounts();
    scratch.db.create_table("log", Schema::new().column("note", Type::Text)).unwrap();
    let transfer = |to: i32, amount: i32| {
        let batch =
            Batch::new().put("log", Row::new().with("note", "sent")).require("accounts", 1, col("balance").ge(amount));
        batch.update("accounts", 1, [("balance", col("balance") - amount)]).update(
            "accounts",
            to,
            [("balance", col("balance") + amount)],
        )
    };
    let batch = transfer(2, 4)
        .get("accounts", 2, ["balance", "id"])
        .get("accounts", 9, ALL)
        .insert("accounts", Row::new().with("owner", "cy"));
    let outcome = scratch.db.apply(batch).unwrap();
    assert_eq!(
        outcome.rows.iter().map(|row| row.as_ref().map(line)).collect::<Vec<_>>(),
        [Some("14.00|2".into()), None]
    );
    assert_eq!((outcome.changed, outcome.generated_keys), (4, vec![3]));

    for (batch, kind) in [
        (transfer(2, 7), ErrorKind::Constraint),
        (transfer(9, 1), ErrorKind::NotFound),
        (transfer(2, 1).require_absent("accounts", 3), ErrorKind::Constraint),
    ] {
        assert_eq!(scratch.db.apply(batch).unwrap_err().kind(), kind);
    }
    scratch.reopen();
    scratch.db.apply(transfer(2, 1).delete("accounts", 3)).unwrap();
    assert_eq!(scratch.lines("accounts"), ["1|ann|5.00", "2|bo|15.00"]);
    assert_eq!(scratch.lines("log"), ["sent", "sent"]);
    refusal(scratch.db.get("log", 1, ALL), &["no key"]);
}

#[test]
fn a_deferred_update_meets_the_constraints_at_commit() {
    let scratch = with_accounts();
    let mut both = [(); 2].map(|()| scratch.db.begin().unwrap());
    for txn in &mut both {
        // A call that fails for one row changes none.
        refusal(
            txn.update("accounts", es2::lit(true), [("balance", col("balance") - col("id") * 6)]),
            &["balance >= 0"],
        );
        txn.update("accounts", 1, [("balance", col("balance") - 6)]).unwrap();
    }
    assert_eq!(both.map(|txn| txn.commit().map_err(|error| error.kind())), [Ok(()), Err(ErrorKind::Constraint)]);
    assert_eq!(scratch.lines("accounts"), ["1|ann|4.00", "2|bo|10.00"]);
}

#[test]
fn what_is_past_a_limit_is_refused_before_the_commit() {
    let scratch = Scratch::new();
    let table = scratch
        .db
        .create_table("t", Schema::new().column("k", Type::Text).column("v", Type::Binary).key(["k"]))
        .unwrap();
    let row = |key: &str, size_mib: usize| Row::new().with("k", key).with("v", vec![0_u8; size_mib << 20]);
    refusal(table.put(row(&"k".repeat(9000), 0)), &["limit is 8192"]);
    refusal(table.put(row("k", 128)), &["128 MiB"]);
    let mut txn = scratch.db.begin().unwrap();
    ["a", "b", "c", "d", "e", "e"].into_iter().for_each(|key| txn.put("t", row(key, 100)).unwrap());
    refusal(txn.put("t", row("f", 100)), &["512 MiB"]);
    ["a", "b", "c", "d"].into_iter().for_each(|key| assert_eq!(txn.delete("t", key), Ok(1)));
    txn.commit().and_then(|()| scratch.db.compact()).unwrap();
    assert!(table.get("e", ALL) == Ok(Some(row("e", 100))));
}

#[test]
fn one_process_writes_and_others_read() {
    let scratch = with_accounts();
    let folder = scratch.folder.path().join("db");
    let holder = format!("process {}", std::process::id());
    assert_eq!(refusal(es2::blocking::Db::open(&folder), &[&holder]).kind(), ErrorKind::Unavailable);
    let reader = es2::blocking::Db::open_with(&folder, Options::new().read_only(true)).unwrap();
    scratch.db.delete("accounts", 1).unwrap();
    assert_eq!(reader.scan("accounts").count(), Ok(1));
    for outcome in [
        reader.delete("accounts", 2).map(drop),
        reader.compact(),
        reader.begin().unwrap().delete("accounts", 2).map(drop),
    ] {
        refusal(outcome, &["reading only"]);
    }
    scratch.db.clone().close().unwrap();
    refusal(scratch.db.get("accounts", 2, ALL), &["closed"]);
    refusal(es2::blocking::Db::open_with(folder.join("none"), Options::new().create(false)), &["no database"]);
}
