//! Changing, emptying and dropping tables.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use es2::{ALL, Alter, AsOf, Batch, ErrorKind, Import, Partitioning, Row, Schema, Type, Value, col};

use crate::{Scratch, line, refusal};

fn with_items() -> Scratch {
    let scratch = Scratch::new();
    let schema = Schema::new().column("id", Type::Integer).column("price", Type::SmallInt).column("note", Type::Text);
    let schema = schema.key(["id"]).auto_increment().check("PRICE >= 0").check("note <> 'price'");
    scratch.db.create_table("items", schema.column_groups([["price"]])).unwrap();
    scratch.db.import(Import::reader("rows", "id,price,note\n1,10,a\n".as_bytes()).table("items")).unwrap();
    scratch.db.put("items", Row::new().with("price", 20)).unwrap();
    scratch
}

#[test]
fn columns_come_go_and_change_and_constraints_follow_them() {
    let mut scratch = with_items();
    let (db, handle) = (&scratch.db, scratch.db.table("items").unwrap());
    let alter = Alter::new().rename_column("price", "net price").drop_column("note").add_not_null(
        "note",
        Type::Date,
        "2024-05-31",
    );
    let cents = Type::Decimal { precision: 9, scale: 2 };
    db.alter_table("items", alter.widen_column("net price", cents).widen_column("id", Type::BigInt).rename("goods"))
        .unwrap();

    handle.put(Row::new().with("id", 1_i64 << 40).with("net price", 0.5)).unwrap();
    refusal(handle.put(Row::new().with("net price", -1)), &["\"net price\" >= 0"]);
    refusal(db.scan("items").count(), &["no table"]);
    assert_eq!(handle.scan().count(), Ok(3));
    drop(handle);
    scratch.reopen();
    assert_eq!(scratch.lines("goods"), ["1099511627776|0.50|2024-05-31", "1|10.00|2024-05-31", "2|20.00|2024-05-31"]);
    let table = scratch.db.table("goods").unwrap();
    assert_eq!((table.schema().checks().len(), table.schema().groups()), (1, &[vec!["net price".to_owned()]][..]));
}

#[test]
fn a_change_that_is_refused_changes_nothing() {
    let scratch = with_items();
    let db = &scratch.db;
    db.create_table("other", Schema::new().column("a", Type::Text)).unwrap();
    let (before, start) = (db.table("items").unwrap(), || Alter::new().add_column("extra", Type::Text, Value::Null));
    for (alter, message) in [
        (start().add_column("note", Type::Text, "x"), "two columns"),
        (start().add_column("n", Type::BigInt, "x"), "does not fit BIGINT"),
        (start().add_not_null("n", Type::BigInt, Value::Null), "needs a default"),
        (start().add_column("PRICE", Type::BigInt, 0), "another column"),
        (start().drop_column("id"), "part of the key"),
        (start().drop_column("nope"), "no column"),
        (start().rename_column("note", "__es2_x"), "reserved"),
        (start().widen_column("price", Type::Decimal { precision: 5, scale: 1 }), "does not hold every"),
        (start().widen_column("note", Type::BigInt), "does not hold every"),
        (start().widen_column("id", Type::Double), "part of the key"),
        (start().rename("other"), "exists already"),
        (start().add_key(["price"]), "has a key already"),
        (start().partition_by(Partitioning::hash(["price"], 2)), "only the key's columns"),
        (start().partition_by(Partitioning::collocated(["id"], "other")), "no columns partition it"),
        (start().split_partition(5), "not partitioned by range"),
    ] {
        refusal(db.alter_table("items", alter), &[message]);
    }
    assert_eq!(db.table("items").unwrap().schema(), before.schema());
    assert_eq!(scratch.lines("items"), ["1|10|a", "2|20|NULL"]);
}

#[test]
fn open_snapshots_keep_their_schema_and_their_writes_conflict() {
    let changes: [fn(&es2::blocking::Db) -> es2::Result<()>; 2] =
        [|db| db.alter_table("items", Alter::new().drop_column("price")), |db| db.drop_table("items")];
    for change in changes {
        let scratch = with_items();
        let db = &scratch.db;
        db.create_table("log", Schema::new().column("a", Type::Text)).unwrap();
        let (mut scan, [mut writer, mut by_key, mut by_scan]) =
            (db.scan("items").open().unwrap(), [(); 3].map(|()| db.begin().unwrap()));
        change(db).and_then(|()| db.discard_history()).and_then(|()| db.compact()).unwrap();

        let rows = std::iter::from_fn(|| scan.next_rows().unwrap()).flatten();
        assert!(rows.map(|row| line(&row)).eq(["1|10|a", "2|20|NULL"]));
        assert_eq!(by_key.get("items", 1, ["price"]).unwrap().as_ref().map(line).as_deref(), Some("10"));
        assert_eq!(by_scan.scan("items").filter(col("price").gt(15)).count(), Ok(1));
        writer.put("items", Row::new().with("id", 3).with("price", 1)).unwrap();
        for mut txn in [writer, by_key, by_scan] {
            txn.put("log", Row::new()).unwrap();
            assert_eq!(refusal(txn.commit(), &["altered or dropped"]).kind(), ErrorKind::Conflict);
        }
    }
}

#[test]
fn a_truncated_table_keeps_its_past_and_a_dropped_one_frees_its_name_and_files() {
    let mut scratch = with_items();
    let (handle, before) = (scratch.db.table("items").unwrap(), AsOf::Time(SystemTime::now()));
    assert_eq!(scratch.db.truncate_table("items"), Ok(2));
    assert_eq!((handle.scan().count(), handle.scan().as_of(before).count()), (Ok(0), Ok(2)));
    scratch.db.alter_table("items", Alter::new().add_not_null("n", Type::BigInt, Value::Null)).unwrap();
    refusal(handle.scan().as_of(before).count(), &["present key and constraints"]);
    assert_eq!(handle.insert(Row::new().with("n", 0)), Ok(3.into()));

    scratch.db.drop_table("items").unwrap();
    scratch.db.create_table("items", Schema::new().column("a", Type::Text)).unwrap();
    assert_eq!(refusal(handle.put(Row::new()), &["dropped"]).kind(), ErrorKind::NotFound);
    (0..2).for_each(|_| scratch.reopen());
    assert_eq!(
        (scratch.lines("items").len(), scratch.folder.path().join("db/tables").read_dir().unwrap().count()),
        (0, 0)
    );
}

#[test]
fn a_loaded_table_gets_a_key() {
    let mut scratch = Scratch::new();
    let db = &scratch.db;
    db.import(Import::reader("rows", "a,b,c\n2,x,\n1,y,5\n1,x,6\n".as_bytes()).table("t")).unwrap();
    assert_eq!(refusal(db.alter_table("t", Alter::new().add_key(["a"])), &["a = 1"]).kind(), ErrorKind::Constraint);
    refusal(db.alter_table("t", Alter::new().add_key(["c"])), &["NULL", "\"c\""]);
    db.alter_table("t", Alter::new().add_key(["b", "a"]).partition_by(Partitioning::range(["a"], [2]))).unwrap();
    scratch.reopen();
    assert_eq!(scratch.db.get("t", ("x", 1), ALL).unwrap().as_ref().map(line).as_deref(), Some("1|x|6"));
    refusal(scratch.db.insert("t", Row::new().with("a", 2).with("b", "x")), &["already there"]);
    assert_eq!((scratch.lines("t").len(), scratch.db.check()), (3, Ok(vec![])));
}

#[test]
fn writers_lose_nothing_and_meet_no_error_while_columns_move_under_them() {
    let (scratch, is_over) = (Scratch::new(), AtomicBool::new(false));
    let db = &scratch.db;
    let schema = Schema::new().column("x0", Type::Text).column("k", Type::BigInt).column("n", Type::SmallInt);
    let table = db.create_table("t", schema.key(["k"])).unwrap();
    table
        .put(Row::new().with("k", 0).with("n", 0))
        .and_then(|()| db.alter_table("t", Alter::new().widen_column("n", Type::BigInt)))
        .unwrap();
    let raise = |way: u8| {
        let step = [("n", col("n") + 1)];
        match way {
            0 => table.update(0, step).map(drop),
            1 => db.apply(Batch::new().update("t", 0, step)).map(drop),
            _ => db.transact(|txn| txn.update("t", 0, step.clone())).map(drop),
        }
    };
    let write =
        |way| std::iter::repeat_with(|| raise(way).unwrap()).position(|()| is_over.load(Ordering::SeqCst)).unwrap() + 1;
    let count: usize = std::thread::scope(|scope| {
        let writers = [0, 1, 2].map(|way| scope.spawn(move || write(way)));
        let alter = |round: u32| {
            let alter =
                Alter::new().drop_column(format!("x{round}")).add_column(format!("x{}", round + 1), Type::Text, "x");
            db.alter_table("t", alter.partition_by(Partitioning::hash(ALL, 1 + round % 3)))
        };
        let altered = (0..30).try_for_each(alter);
        is_over.store(true, Ordering::SeqCst);
        altered.unwrap();
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    assert_eq!(scratch.lines("t"), [format!("0|{count}|x")]);
}

#[test]
fn a_wider_type_that_would_make_a_row_break_a_check_is_refused() {
    let db = &Scratch::new().db;
    let schema = Schema::new()
        .column("r", Type::Real)
        .column("odd", Type::Integer)
        .check("r <= 0.1")
        .check("odd / 2 * 2 <> odd");
    db.create_table("t", schema).and_then(|table| table.put(Row::new().with("r", 0.1).with("odd", 3))).unwrap();
    for column in ["r", "odd"] {
        refusal(db.alter_table("t", Alter::new().widen_column(column, Type::Double)), &["would break CHECK"]);
    }
    db.alter_table("t", Alter::new().widen_column("odd", Type::BigInt)).unwrap();
}

#[tokio::test]
async fn an_async_commit_that_read_a_column_which_is_gone_conflicts() {
    let folder = tempfile::tempdir().unwrap();
    let db = es2::Db::open(folder.path()).await.unwrap();
    let schema = ["k", "a", "b", "c"].iter().fold(Schema::new(), |schema, name| schema.column(*name, Type::BigInt));
    db.create_table("t", schema.key(["k"]).column_groups([["a"], ["b"]])).await.unwrap();
    let mut txn = db.begin().await.unwrap();
    txn.get("t", 1, ["c"]).await.unwrap();
    txn.put("t", Row::new().with("k", 2)).await.unwrap();
    db.alter_table("t", Alter::new().drop_column("c")).await.unwrap();
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
}
