//! Indexes as a program meets them.

use es2::{ALL, AccessPath, Alter, ErrorKind, Import, Index, IndexKind, Row, Schema, Type, Value, col};

use crate::{Scratch, line, refusal};

fn with_places() -> Scratch {
    let scratch = Scratch::new();
    let csv = "id,name,x,day,at\n1,Oslo,1.5,2024-01-01,2024-01-01T00:00:10\n2,Osaka,-4.0,2024-01-09,2024-01-01T00:00:00\n\
               3,O_%,,2024-01-03,\n4,Lima,2.0,2024-01-04,2024-01-01T00:01:00\n";
    let import = Import::reader("rows", csv.as_bytes()).table("places").key(["id"]);
    let indexes = [Index::new(IndexKind::BTree, ["name"]).unique(), Index::new(IndexKind::Kd, ["x", "day", "at"])];
    scratch.db.import(indexes.into_iter().fold(import, Import::index)).unwrap();
    scratch
}

fn ids(scan: es2::blocking::ScanBuilder) -> String {
    let mut scan = scan.columns(["id"]).open().unwrap();
    std::iter::from_fn(|| scan.next_rows().unwrap()).flatten().map(|row| line(&row)).collect()
}

#[test]
fn prefixes_orders_and_distances() {
    let scratch = with_places();
    scratch.db.put("places", Row::new().with("id", 5).with("name", "Os")).unwrap();
    let by_name = || scratch.db.scan("places").in_order_of("places_name_btree");
    for (pattern, expected) in
        [("Os%", "521"), ("Os", "5"), ("Os_o", "1"), ("O\\_%", "3"), ("%a", "42"), ("%", "43521")]
    {
        assert_eq!(ids(by_name().filter(col("name").like(pattern))), expected, "{pattern}");
        let others = scratch.db.scan("places").filter(!col("name").like(pattern)).path(AccessPath::Index);
        assert_eq!(others.count(), Ok(5 - expected.len() as u64));
    }
    assert_eq!(ids(by_name().in_reverse_order_of("places_name_btree").limit(2)), "12");
    let point: [(_, Value); 3] = [("x", 0.into()), ("day", "2024-01-09".into()), ("at", "2024-01-01 00:00:09".into())];
    for path in [AccessPath::Index, AccessPath::Scan] {
        assert_eq!(ids(scratch.db.scan("places").path(path).nearest(point.clone(), 9)), "124");
    }
}

#[test]
fn what_cannot_be_indexed_or_ordered_is_refused_and_changes_nothing() {
    let scratch = with_places();
    let (db, before) = (&scratch.db, scratch.db.table("places").unwrap().schema().clone());
    use IndexKind::*;
    for (index, words) in [
        (Index::new(Kd, ["x", "name"]), "\"name\" has the type TEXT"),
        (Index::new(Kd, ["x"]), "2 to 8 columns"),
        (Index::new(Hash, ALL), "not 0"),
        (Index::new(Hash, ["x", "x"]), "twice"),
        (Index::new(Hash, ["nme"]), "name"),
        (Index::new(Bitmap, ["x", "day"]), "one column"),
        (Index::new(Bitmap, ["x"]).unique(), "cannot be unique"),
        (Index::new(Bitmap, ["x"]).include(["day"]), "cannot include"),
        (Index::new(BTree, ["name"]), "exists already"),
    ] {
        refusal(db.alter_table("places", Alter::new().add_column("more", Type::Text, "").add_index(index)), &[words]);
    }
    refusal(db.alter_table("places", Alter::new().drop_index("places_name_tree")), &["places_name_btree"]);
    refusal(
        db.import(Import::reader("rows", "id\n9\n".as_bytes()).table("places").index(Index::new(Hash, ["x"]))),
        &["hash:x"],
    );
    assert_eq!(db.table("places").unwrap().schema(), &before);

    let scan = || db.scan("places");
    refusal(scan().in_order_of("places_x_day_at_kd").open(), &["only a btree"]);
    refusal(scan().nearest([("name", 1)], 1).open(), &["TEXT"]);
    refusal(scan().nearest([("x", f64::NAN)], 1).open(), &["no distance"]);
    refusal(scan().nearest([("x", 1)], 100_001).open(), &["100000"]);
    refusal(scan().nearest([("x", 1)], 1).open().unwrap().split_by_partition(), &["cannot be split"]);
}

#[test]
fn a_value_past_the_limit_is_refused_on_every_way_in() {
    let (scratch, long) = (Scratch::new(), "x".repeat(9000));
    let (db, schema) = (&scratch.db, Schema::new().column("id", Type::BigInt).column("s", Type::Text).key(["id"]));
    let (index, row) = (Index::new(IndexKind::Hash, ["s"]), Row::new().with("id", 1).with("s", &long));
    db.create_table("t", schema).and_then(|table| table.put(row.clone())).unwrap();
    refusal(db.alter_table("t", Alter::new().add_index(index.clone())), &["the limit is 8192"]);
    db.update("t", 1, [("s", "short")]).and_then(|_| db.alter_table("t", Alter::new().add_index(index))).unwrap();
    let import = Import::reader("rows", std::io::Cursor::new(format!("id,s\n2,{long}\n"))).table("t");
    for outcome in [db.put("t", row), db.update("t", 1, [("s", &long)]).map(drop), db.import(import).map(drop)] {
        assert_eq!(refusal(outcome, &["t_s_hash", "the limit is 8192"]).kind(), ErrorKind::InvalidInput);
    }
    assert_eq!((db.compact(), scratch.lines("t")), (Ok(()), vec!["1|short".into()]));
}

#[test]
fn an_index_follows_its_columns_through_changes() {
    let mut scratch = with_places();
    let by_day = Index::new(IndexKind::Hash, ["day"]).unique();
    scratch
        .db
        .alter_table(
            "places",
            Alter::new().add_column("more", Type::Text, "m").add_index(by_day.include(["more", "x"])),
        )
        .unwrap();
    let alter = Alter::new().drop_column("more").rename_column("name", "city").widen_column("day", Type::Timestamp);
    scratch.db.alter_table("places", alter.widen_column("x", Type::Decimal { precision: 30, scale: 3 })).unwrap();
    scratch.db.get("places", 1, ALL).and_then(|_| scratch.db.update("places", 1, [("city", "Bergen")])).unwrap();
    scratch.reopen();
    let (db, condition) = (&scratch.db, "x > 1 AND day < '2024-01-01 00:00:01'".parse().unwrap());
    assert_eq!(ids(db.scan("places").filter(condition).path(AccessPath::Index)), "1");
    refusal(db.put("places", Row::new().with("id", 9).with("city", "Lima")), &["city = \"Lima\"", "unique"]);
    refusal(db.put("places", Row::new().with("id", 9).with("day", "2024-01-04")), &["places_day_hash"]);
    assert_eq!(db.check(), Ok(vec![]));
}

#[tokio::test(flavor = "multi_thread")]
async fn of_tasks_that_race_for_a_value_one_gets_it() {
    let folder = tempfile::tempdir().unwrap();
    let db = es2::Db::open(folder.path()).await.unwrap();
    let schema = Schema::new().column("mail", Type::Text).index(Index::new(IndexKind::Hash, ["mail"]).unique());
    let table = db.create_table("users", schema).await.unwrap();
    let claim = |number: u32| {
        let table = table.clone();
        tokio::spawn(async move { table.put(Row::new().with("mail", format!("m{}", number / 8))).await })
    };
    for task in (0..400).map(claim).collect::<Vec<_>>() {
        assert!(task.await.unwrap().err().is_none_or(|error| error.kind() == ErrorKind::Constraint));
    }
    assert_eq!(table.get(col("mail").eq("m7"), ALL).await.unwrap().len(), 1);
    assert_eq!(table.scan().count().await, Ok(50));
}
