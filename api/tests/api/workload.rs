//! The workload record.

use es2::{ALL, Batch, Options, Partitioning, Row, Schema, Type, col};

use crate::{Db, Scratch, is_served, refusal};

fn create(db: &Db) {
    let schema =
        Schema::new().column("w", Type::BigInt).column("order", Type::Text).column("n", Type::BigInt).key(["w"]);
    db.create_table("t", schema.clone().partition_by(Partitioning::range(["w"], [10, 20]))).unwrap();
    db.create_table("u", schema.partition_by(Partitioning::collocated(["w"], "t"))).unwrap();
}

fn row(key: i64) -> Row {
    Row::new().with("w", key).with("order", "secret").with("n", 424_242)
}

fn requests(db: &Db) -> Vec<String> {
    let line = |it: &es2::RecordedRequest| {
        format!("{}{} {}", it.count, ["", "T"][usize::from(it.is_transaction)], it.statements.join("; "))
    };
    let mut lines: Vec<_> = db.workload().unwrap().requests.iter().map(line).collect();
    lines.sort();
    lines
}

#[test]
fn each_call_is_recorded_once_and_without_its_values() {
    let mut scratch = Scratch::new();
    let db = &scratch.db;
    create(db);
    [1, 15, 25].into_iter().for_each(|key| db.put("t", row(key)).unwrap());
    db.get("t", 15, ["order"]).unwrap();
    db.get("t", col("n").between(1, 424_242).and(col("order").eq("secret")), ALL).unwrap();
    db.scan("t").columns(["n"]).filter((col("n") + 1).gt(col("w"))).open().unwrap();
    db.apply(Batch::new().update("t", 1, [("n", col("n") + 424_242)]).put("u", row(25))).unwrap();
    db.transact(|open| open.get("t", 15, ["n"]).and_then(|_| open.delete("u", 25))).unwrap();
    let expected = [
        r#"1 SELECT "order" FROM t WHERE w = ?"#,
        "1 SELECT n FROM t WHERE matches(n, w)",
        r#"1 SELECT w, "order", n FROM t WHERE n BETWEEN ? AND ? AND "order" = ?"#,
        "1T INSERT INTO u VALUES (?); UPDATE t SET n = n + ? WHERE w = ?",
        "1T SELECT n FROM t WHERE w = ?; DELETE FROM u WHERE w = ?",
        "3 INSERT INTO t VALUES (?)",
    ];
    assert_eq!(requests(db), expected);

    db.alter_table("t", es2::Alter::new().split_partition(5)).unwrap();
    scratch.reopen();
    assert_eq!(requests(&scratch.db), expected);
    let transactions = scratch.db.workload().unwrap().transactions;
    let numbers =
        transactions.iter().map(|it| it.partitions.iter().map(|it| format!("{}{}", it.0, it.1)).collect::<String>());
    assert_eq!(numbers.collect::<Vec<_>>(), ["t0", "t2", "t3", "t2", "t0t3", "t2t3"]);
    scratch.db.forget_workload().unwrap();
    scratch.db.delete("t", col("n").eq(424_242)).and_then(|_| scratch.db.truncate_table("u")).unwrap();
    assert_eq!(requests(&scratch.db), ["1 DELETE FROM t WHERE n = ?", "1 DELETE FROM u"]);
    scratch.db.forget_workload().unwrap();
    scratch.reopen();
    assert!(requests(&scratch.db).is_empty() && scratch.db.workload().unwrap().transactions.is_empty());
}

#[cfg(feature = "sql")]
#[test]
fn so_is_each_statement() {
    let scratch = Scratch::new();
    create(&scratch.db);
    let mut session = scratch.db.session();
    let script = "INSERT INTO t VALUES (1, 'secret', 2), (11, 'x', 3); SELECT n FROM t WHERE w = 1; SELECT n FROM t WHERE w = 11; \
        BEGIN; UPDATE t SET n = 5 WHERE w = 1; UPDATE t SET n = 6 WHERE w = 11; SELECT sum(n) FROM u; COMMIT; \
        BEGIN; SELECT n FROM t WHERE w = 3; ROLLBACK; PREPARE p AS DELETE FROM t WHERE n = $1; EXECUTE p(7); SHOW TABLES";
    script.split("; ").for_each(|text| drop(session.sql(text, &[]).unwrap()));
    session.sql(r#"SELECT n FROM t WHERE "order" = "secret""#, &[]).unwrap_err();
    let expected = [
        "1 DELETE FROM t WHERE n = ?",
        "1 INSERT INTO t VALUES (?, ?, ?)",
        "1T UPDATE t SET n = ? WHERE w = ?; SELECT sum(n) FROM u",
        "3 SELECT n FROM t WHERE w = ?",
    ];
    assert_eq!(requests(&scratch.db), expected);
}

#[test]
fn processes_add_to_one_record_if_they_are_to_and_damage_is_told() {
    if is_served() {
        return;
    }
    let scratch = Scratch::new();
    let (folder, open) =
        (scratch.folder.path().join("db"), |options| Db::open_with(scratch.folder.path().join("db"), options).unwrap());
    create(&scratch.db);
    scratch.db.clone().close().unwrap();
    let get = |options| open(options).get("t", 1, ALL).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..8).for_each(|_| drop(get(Options::new().read_only(true).record_workload(true)))));
        }
    });
    get(Options::new().read_only(true));
    get(Options::new().record_workload(false));
    let db = open(Options::new());
    assert_eq!(requests(&db), ["24 SELECT * FROM t WHERE w = ?"]);

    let files: Vec<_> = folder.join("workload").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(files.len() <= 9, "{files:?}");
    std::fs::write(files.iter().max().unwrap(), "es2 workload 1 00000000\n{}").unwrap();
    refusal(db.workload(), &[".workload is damaged", "es2 advise forget"]);
    assert_eq!(db.check().unwrap().len(), 1);
    db.forget_workload().unwrap();
    assert!(db.check().unwrap().is_empty() && requests(&db).is_empty());
}
