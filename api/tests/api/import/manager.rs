//! Shaping, dry runs, rejects, and imports side by side.

use std::sync::{Arc, Barrier, Once};

use es2::{Import, Index, IndexKind, Schema, Type, col};

use super::{many, named, of, read, refused, small, types};
use crate::{Scratch, refusal};

#[test]
fn columns_are_chosen_renamed_and_given_types() {
    let csv = "Id,zip,n,keep\n1,123,2,y\n2,456,bad,n\n";
    let import = of(csv)
        .rename("Id", "id")
        .rename("t.keep", "k")
        .column_type("zip", Type::Text)
        .column_type("n", Type::SmallInt);
    let (types, lines, _) =
        read(import.columns(["Id", "n", "zip"]).key(["id"]).filter(col("k").eq("y").and(col("keep").eq("y"))));
    assert_eq!((&*types, lines), ("id BIGINT, n SMALLINT, zip TEXT", vec!["1|2|123".into()]));
    refused(of(csv).column_type("n", Type::SmallInt), &["line 3, column \"n\"", "\"bad\""]);
    refused(of(csv).column_type("zap", Type::Text), &["--type", "did you mean \"zip\""]);
    refused(of(csv).rename("zip", "n"), &["two columns \"n\""]);
}

#[test]
fn a_dry_run_reads_everything_and_changes_nothing() {
    let scratch = small();
    let csv = many("id,n,padding", 40_000, |nth| format!("{nth},1,{:40}", "x")) + "-1,0.5,x\n";
    let table = scratch.db.import(of(csv).key(["id"]).dry_run(true)).unwrap().tables.remove(0);
    assert_eq!(
        (table.rows, table.schema.columns()[1].data_type(), table.schema.key_columns()),
        (40_001, Type::Double, &["id".into()][..])
    );
    assert!(scratch.db.describe().unwrap().tables.is_empty());
}

#[test]
fn every_kind_of_bad_row_is_set_aside_with_its_reason() {
    let scratch = Scratch::new();
    let schema = Schema::new().column("id", Type::BigInt).not_null("code", Type::Text).column("n", Type::SmallInt);
    let schema = schema.key(["id"]).check("n < 100").index(Index::new(IndexKind::Hash, ["code"]).unique());
    let (db, path) = (&scratch.db, scratch.folder.path().join("bad.jsonl"));
    db.create_table("t", schema).and_then(|_| db.import(of("id,code\n0,old\n"))).unwrap();
    let csv = b"id,code,n\n1,\xc3\xa9,1\n2,\"b\"\"\",x\n3,\"c\"\"\",1,1\n4,,1\n5,\"e\"!,1\n6,f,100\n1,g,1\n0,h,1\n9,\xc3\xa9,1\n10,\xff,1\n11,k,1\n";
    let table = db.import(of(csv).rejects(&path)).unwrap().tables.remove(0);
    assert_eq!(
        (table.rows, table.rejected_rows, scratch.lines("t")),
        (2, 9, ["0|old|NULL", "11|k|1", "1|é|1"].map(Into::into).into())
    );
    let reasons = [
        "SMALLINT",
        "after the last",
        "NOT NULL",
        "follows the quote",
        "CHECK",
        "duplicate key id = 1",
        "already has",
        "unique",
        "UTF-8",
    ];
    let rejects = std::fs::read_to_string(&path).unwrap();
    for (((reject, reason), written), line) in
        rejects.lines().zip(reasons).zip(String::from_utf8_lossy(csv).lines().skip(2)).zip(3..)
    {
        let reject: serde_json::Value = serde_json::from_str(reject).unwrap();
        assert!(
            reject["line"] == line && reject["row"] == written && reject["reason"].as_str().unwrap().contains(reason),
            "{reject}"
        );
    }
    refusal(db.import(of("id,code\n20,a\n21,\"open\n22,c\n").rejects(&path)), &["line 3", "never closed"]);
    assert_eq!((std::fs::read_to_string(&path).unwrap(), scratch.lines("t").len()), (rejects, 3));
    refusal(db.import(Import::path(&path).rejects(&path)), &["is a source"]);
}

#[test]
fn other_formats_set_rows_aside_too_and_no_reject_is_a_formula() {
    let dump = "CREATE TABLE t (id int PRIMARY KEY);\nINSERT INTO t VALUES (1),('=x'),(1),(2,3),(1+1),(2);";
    for (import, count) in
        [(named("a.sql", dump), 4), (named("a.jsonl", "{\"id\":1}\n{\"id\":\n=x\n{\"id\":1}\n{\"id\":2}"), 3)]
    {
        let scratch = Scratch::new();
        let path = scratch.folder.path().join("bad.csv");
        assert_eq!(
            scratch.db.import(import.table("t").key(["id"]).rejects(&path)).unwrap().tables[0].rejected_rows,
            count
        );
        assert_eq!(scratch.lines("t"), ["1", "2"]);
        scratch.db.import(Import::path(&path)).unwrap();
        let rejects = scratch.lines("bad");
        assert!(rejects.len() as u64 == count && rejects.iter().all(|line| !line.contains("|=")), "{rejects:?}");
    }
}

#[test]
fn duplicates_are_found_in_input_larger_than_memory() {
    let (scratch, count) = (small(), 60_000);
    let csv = many("k,nth,padding", count + 500, |nth| format!("{},{nth},{:60}", nth * 7919 % count, "x"));
    let report = scratch.db.import(of(csv).key(["k"]).rejects(scratch.folder.path().join("bad.csv"))).unwrap();
    assert_eq!((report.tables[0].rows, report.tables[0].rejected_rows), (count.into(), 500));
    assert_eq!(scratch.db.scan("t").filter(col("nth").lt(count)).count(), Ok(count.into()));
}

#[test]
fn imports_run_side_by_side_and_lose_no_row_on_a_small_budget() {
    // Each waits in the middle of its reading for the other, which it could not if they took turns.
    let (scratch, meeting) = (Scratch::new(), Arc::new(Barrier::new(2)));
    std::thread::scope(|scope| {
        for table in ["t", "u"] {
            let (db, meeting, once) = (&scratch.db, meeting.clone(), Once::new());
            scope.spawn(move || {
                db.import(of("a\n1\n").table(table).on_progress(move |_, _| once.call_once(|| _ = meeting.wait())))
                    .unwrap()
            });
        }
    });
    assert_eq!(types(&scratch.db), "a BIGINT");

    let (scratch, count) = (small(), 30_000);
    let csv = many("k,padding", count, |nth| format!("{},{:100}", nth * 7919 % count, nth));
    std::thread::scope(|scope| {
        for nth in 0..5 {
            let import = of(&csv).table(format!("t{nth}")).key(["k"]).column_type("padding", Type::Text);
            scope.spawn(|| scratch.db.import(import).unwrap());
        }
    });
    assert!((1..5).all(|nth| scratch.lines(&format!("t{nth}")) == scratch.lines("t0")));
    assert_eq!((scratch.lines("t0").len() as u32, scratch.db.check()), (count, Ok(vec![])));
}

#[test]
fn a_cell_of_64_mib_is_read_and_an_endless_one_is_refused() {
    let cell = "x".repeat(64 << 20);
    let scratch = Scratch::new();
    let dump = format!("CREATE TABLE t (a longtext); INSERT INTO t VALUES ('{cell}');");
    scratch
        .db
        .import(named("a.sql", dump).and_reader("a.csv", std::io::Cursor::new(format!("a\n\"{cell}\"\n"))).table("t"))
        .unwrap();
    assert_eq!(scratch.db.scan("t").filter(format!("length(a) = {}", cell.len()).parse().unwrap()).count(), Ok(2));
    refused(of(format!("a\n\"{}", cell.repeat(3))), &["line 2", "128 MiB"]);
}

#[test]
fn only_bad_rows_are_set_aside_and_they_alone_replace_nothing() {
    let scratch = Scratch::new();
    let import = |import: Import| scratch.db.import(import.table("t").rejects(scratch.folder.path().join("bad.csv")));
    import(of("id,u\n1,a\n2,a\n2,b\n").key(["id"]).index(Index::new(IndexKind::Hash, ["u"]).unique())).unwrap();
    import(named("a.jsonl", "{\"id\":3}\n  {\"id\":4\n{\"id\":5}\n")).unwrap();
    refusal(import(of("id\nx\n").mode(es2::ImportMode::Replace)), &["nothing was replaced"]);
    assert_eq!(scratch.lines("t"), ["1|a", "2|b", "3|NULL", "5|NULL"]);
}
