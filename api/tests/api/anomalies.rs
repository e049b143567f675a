//! Runs the scripts in `tests/anomalies`, each on a table of the rows 1=10 and 2=20.
//!
//! A line is `who command -> result`. `who` is a transaction's name, or `db` for a transaction of that one command.
//! Without `->`, the command must succeed and return nothing. Rows are named by a key or by a SQL condition.

use std::collections::HashMap;

use es2::blocking::{Db, Transaction};
use es2::{Expr, Isolation, Result, Row, Schema, Type, col};

use crate::Scratch;

fn command(txn: &mut Transaction, verb: &str, rest: &str) -> Result<String> {
    let (rows, value) = rest.split_once(" : ").unwrap_or((rest, "0"));
    let (key, condition) = (rows.parse::<i64>(), || if rows.is_empty() { "true" } else { rows }.parse::<Expr>());
    let or_none = |found: Vec<String>| if found.is_empty() { "none".into() } else { found.join(" ") };
    Ok(match (verb, key) {
        ("get", Ok(key)) => or_none(txn.get("t", key, ["v"])?.iter().map(crate::line).collect()),
        ("scan", _) => {
            let mut found: Vec<_> =
                txn.get("t", condition()?, ["k", "v"])?.iter().map(|row| crate::line(row).replace('|', "=")).collect();
            found.sort();
            or_none(found)
        }
        ("put", _) => {
            txn.put("t", ["k", "v"].into_iter().zip(rest.split(' ')).collect::<Row>()).map(|()| String::new())?
        }
        ("touch", Ok(key)) => txn.update("t", key, [("other", 1)]).map(|_| String::new())?,
        ("update", Ok(key)) => txn.update("t", key, [("v", value.parse::<Expr>()?)])?.to_string(),
        ("update", _) => txn.update("t", condition()?, [("v", value.parse::<Expr>()?)])?.to_string(),
        ("delete", Ok(key)) => txn.delete("t", key)?.to_string(),
        ("delete", _) => txn.delete("t", condition()?)?.to_string(),
        _ => panic!("unknown command {verb}"),
    })
}

fn step(db: &Db, open: &mut HashMap<String, Transaction>, line: &str) -> Result<String> {
    let mut words = line.splitn(3, ' ');
    let (who, verb, rest) = (words.next().unwrap(), words.next().unwrap(), words.next().unwrap_or(""));
    match (who, verb) {
        ("db", "compact") => db.compact(),
        ("db", _) => return db.transact(|txn| command(txn, verb, rest)),
        (_, "begin") => {
            let isolation = if rest == "snapshot" { Isolation::Snapshot } else { Isolation::Serializable };
            db.begin_with(isolation).map(|txn| drop(open.insert(who.into(), txn)))
        }
        (_, "commit") => open.remove(who).unwrap().commit(),
        (_, "rollback") => open.remove(who).unwrap().rollback(),
        _ => return command(open.get_mut(who).unwrap(), verb, rest),
    }
    .map(|()| String::new())
}

fn run(script: &str) {
    // Once with the rows in the write cache, and once with them in a segment.
    for is_flushed in [false, true] {
        let (scratch, mut open) = (Scratch::new(), HashMap::new());
        let (db, schema) =
            (&scratch.db, ["k", "v", "other"].iter().fold(Schema::new(), |it, name| it.column(*name, Type::BigInt)));
        db.create_table("t", schema.key(["k"])).unwrap();
        [1, 2].into_iter().for_each(|key| db.put("t", Row::new().with("k", key).with("v", key * 10)).unwrap());
        if is_flushed {
            db.compact().unwrap();
        }
        assert_eq!(db.scan("t").filter(col("v").gt(0)).count(), Ok(2));
        for (number, line) in (1..).zip(script.lines()).filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
            let (action, expected) = line.split_once(" -> ").unwrap_or((line, ""));
            let result = step(db, &mut open, action).unwrap_or_else(|error| format!("{:?}", error.kind()));
            assert_eq!(result, expected, "line {number}: {line}");
        }
    }
}

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            run(include_str!(concat!("../anomalies/", stringify!($name), ".txt")));
        }
    )*};
}

scripts!(g0 g1a g1b g1c otv pmp lost_update g_single write_skew g2 no_false_conflict);
