//! Views through the public API. Their SQL is in `tests/sql/views.slt`.

use std::time::{Duration, Instant};

use es2::blocking::Db;
use es2::{
    ALL, Alter, Batch, ErrorKind, Export, Import, Index, IndexKind, Options, Row, Schema, Type, Value, View, col,
};

use crate::{Scratch, line, refusal};

const HOUR: Duration = Duration::from_secs(3600);
const BY_SHOP: &str =
    "SELECT s.name, count(*) AS n, sum(x) AS total FROM sales JOIN shops s ON s.id = shop GROUP BY s.name";

fn sale(id: i64, shop: i64, x: f64) -> Row {
    Row::new().with("id", id).with("shop", shop).with("x", x)
}

fn stocked() -> Scratch {
    let scratch = Scratch::new();
    let (db, with_id) =
        (&scratch.db, || Schema::new().column("id", Type::BigInt).column("spare", Type::Text).key(["id"]));
    db.create_table("sales", with_id().column("shop", Type::BigInt).column("x", Type::Double)).unwrap();
    db.create_table("shops", with_id().column("name", Type::Text)).unwrap();
    let batch =
        Batch::new().put("shops", Row::new().with("id", 1).with("name", "a")).put("shops", Row::new().with("id", 2));
    db.apply(batch.put("sales", sale(1, 1, 0.5)).put("sales", sale(2, 2, 2.0))).unwrap();
    scratch
}

fn indexes(db: &Db, table: &str) -> Vec<String> {
    db.table(table).unwrap().schema().indexes().iter().map(|index| index.name().unwrap().into()).collect()
}

#[test]
fn a_view_is_read_as_a_table_is_and_never_written() {
    let mut scratch = stocked();
    scratch.db.create_view("v", View::new(BY_SHOP)).unwrap();
    scratch
        .db
        .alter_table("v", Alter::new().add_index(Index::new(IndexKind::BTree, ["total"]).named("by_total")))
        .unwrap();
    scratch.reopen();
    let db = &scratch.db;
    db.put("sales", sale(3, 1, 4.0)).unwrap();
    assert_eq!(db.get("v", Value::Null, ALL).unwrap().as_ref().map(line).unwrap(), "NULL|1|2.0");
    let largest = db.scan("v").in_reverse_order_of("by_total").limit(1).open().unwrap().next_rows().unwrap().unwrap();
    assert_eq!(line(&largest[0]), "a|2|4.5");
    let (row, mut txn) = (Row::new().with("name", "a").with("n", 1), db.begin().unwrap());
    let csv = Import::reader("rows", "name,n\nb,1\n".as_bytes()).table("v");
    for outcome in [
        db.put("v", row.clone()),
        txn.put("v", row),
        db.update("v", "a", [("n", 5)]).map(drop),
        db.delete("v", "a").map(drop),
        db.delete("v", col("n").gt(9)).map(drop),
        txn.delete("v", "none").map(drop),
        db.apply(Batch::new().delete("v", "a")).map(drop),
        db.truncate_table("v").map(drop),
        db.import(csv).map(drop),
    ] {
        assert_eq!(refusal(outcome, &["is a view"]).kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(scratch.lines("v"), ["NULL|1|2.0", "a|2|4.5"]);
}

#[test]
fn its_tables_change_around_it() {
    let mut scratch = stocked();
    let db = &scratch.db;
    for name in ["v", "w"] {
        db.create_view(name, View::new(BY_SHOP).refresh_every(HOUR)).unwrap();
    }
    assert_eq!(indexes(db, "sales"), ["sales_shop_for_views"]);
    refusal(db.drop_table("shops"), &["the view \"v\" uses it"]);
    refusal(db.alter_table("sales", Alter::new().drop_column("x")), &["uses column \"x\""]);
    refusal(
        db.alter_table("sales", Alter::new().widen_column("shop", Type::Decimal { precision: 30, scale: 0 })),
        &["type"],
    );
    refusal(db.alter_table("sales", Alter::new().drop_index("sales_shop_for_views")), &["needs the index"]);
    refusal(db.alter_table("v", Alter::new().drop_column("n")), &["only its names and its indexes"]);
    db.put("sales", sale(3, 1, 1.0)).unwrap();
    let alter = Alter::new()
        .drop_column("spare")
        .rename_column("x", "Price")
        .add_column("name", Type::Text, "")
        .rename("order");
    db.alter_table("sales", alter).and_then(|()| db.alter_table("v", Alter::new().rename_column("n", "sold"))).unwrap();
    db.update("order", 1, [("Price", 8)]).and_then(|_| db.drop_view("w")).unwrap();
    scratch.reopen();
    let db = &scratch.db;
    db.refresh_view("v").unwrap();
    assert_eq!(scratch.lines("v"), ["NULL|1|2.0", "a|2|9.0"]);
    let query = db.describe_table("v").unwrap().tables.remove(0).view.unwrap().query;
    db.create_view("again", View::new(query)).unwrap();
    assert_eq!((scratch.lines("again"), db.check().unwrap()), (scratch.lines("v"), vec![]));
    db.drop_view("v").unwrap();
    assert_eq!(indexes(db, "order").len(), 1);
    db.drop_view("again").and_then(|()| db.drop_table("shops")).unwrap();
    assert_eq!(indexes(db, "order").len(), 0);
}

#[test]
fn writers_to_one_group_do_not_conflict_and_its_readers_do() {
    let Scratch { db, .. } = &stocked();
    db.create_view("v", View::new(BY_SHOP)).unwrap();
    let mut all = [(); 4].map(|()| db.begin().unwrap());
    all[3].get("v", "a", ["n"]).unwrap();
    all[0].put("sales", sale(3, 1, 1.0)).and_then(|()| all[1].put("sales", sale(4, 1, 1.0))).unwrap();
    all[2].update("shops", 2, [("name", "a")]).and_then(|_| all[3].put("sales", sale(5, 1, 1.0))).unwrap();
    assert_eq!(
        all.map(|txn| txn.commit().map_err(|error| error.kind())),
        [Ok(()), Ok(()), Ok(()), Err(ErrorKind::Conflict)]
    );
    assert_eq!(db.get("v", "a", ALL).unwrap().as_ref().map(line).unwrap(), "a|4|4.5");
}

#[test]
fn a_float_sum_does_not_drift() {
    let scratch = stocked();
    scratch.db.create_view("v", View::new("SELECT sum(x), avg(x) FROM sales")).unwrap();
    for passing in [1e300, f64::NAN, f64::NEG_INFINITY, 0.1, 1e-300] {
        scratch.db.put("sales", sale(3, 1, passing)).unwrap();
    }
    scratch.db.delete("sales", 3).unwrap();
    assert_eq!(scratch.lines("v"), ["2.5|1.25"]);
}

#[test]
fn a_row_that_a_view_cannot_calculate_is_refused_or_holds_it_back() {
    let scratch = stocked();
    let (db, view) = (&scratch.db, View::new("SELECT sum(1 / x) AS total FROM sales JOIN shops s ON s.id = shop"));
    db.create_view("now", view.clone())
        .and_then(|_| db.create_view("later", view.clone().refresh_every(HOUR)))
        .unwrap();
    refusal(db.put("sales", sale(3, 1, 0.0)), &["view \"now\"", "division by zero"]);
    refusal(db.import(Import::reader("rows", "id,shop,x\n3,1,0\n".as_bytes()).table("sales")), &["division by zero"]);
    // The new sale and the old shop are never there together.
    db.apply(Batch::new().put("sales", sale(3, 2, 0.0)).delete("shops", 2)).and_then(|_| db.drop_view("now")).unwrap();
    db.update("sales", 3, [("shop", 1)]).unwrap();
    refusal(db.create_view("now", view), &["division by zero"]);
    refusal(db.refresh_view("later"), &["view \"later\"", "division by zero"]);
    let described = db.describe().unwrap().tables;
    assert!(
        described.len() == 3 && described[2].view.as_ref().is_some_and(|it| it.failure.is_some() && it.as_of.is_some())
    );
    assert_eq!((scratch.lines("later"), db.check().unwrap()), (vec!["2.5".into()], vec![]));
    db.delete("sales", 3).and_then(|_| db.refresh_view("later")).unwrap();
    assert_eq!(scratch.lines("later"), ["2.0"]);
}

#[test]
fn an_asynchronous_view_is_refreshed_at_its_interval_and_at_closing() {
    let mut scratch = stocked();
    for (name, interval) in [("soon", Duration::from_millis(20)), ("closing", Duration::from_secs(9)), ("late", HOUR)] {
        scratch.db.create_view(name, View::new("SELECT count(*) FROM sales").refresh_every(interval)).unwrap();
    }
    scratch.db.put("sales", sale(3, 1, 1.0)).unwrap();
    let started = Instant::now();
    while scratch.lines("soon") != ["3"] {
        assert!(started.elapsed() < Duration::from_secs(90));
        std::thread::sleep(Duration::from_millis(5));
    }
    scratch.reopen();
    assert_eq!([scratch.lines("closing"), scratch.lines("late")], [["3"], ["2"]]);
    let reader = Db::open_with(scratch.folder.path().join("db"), Options::new().read_only(true)).unwrap();
    let (waited, views) = (started.elapsed(), reader.describe().unwrap().tables.split_off(3));
    let [closing, late] = [0, 1].map(|at| views[at].view.clone().unwrap());
    assert!(closing.as_of.is_none() && closing.age.is_zero() && late.as_of.is_some() && late.age >= waited / 2);
    refusal(reader.refresh_view("late"), &["reading only"]);
}

#[test]
fn it_survives_a_backup_and_is_exported_as_a_table() {
    let scratch = stocked();
    let (db, path) = (&scratch.db, |name: &str| scratch.folder.path().join(name));
    db.create_view("v", View::new(BY_SHOP).refresh_every(HOUR)).and_then(|_| db.delete("sales", 1)).unwrap();
    assert!(db.export("v", Export::path(path("copy.parquet"))).unwrap().notices[0].contains("no key"));
    db.import(Import::path(path("copy.parquet"))).unwrap();
    assert_eq!(scratch.lines("copy"), scratch.lines("v"));
    db.backup(path("backup")).and_then(|_| Db::restore(path("backup"), path("restored"), Options::new())).unwrap();
    let restored = Db::open(path("restored")).unwrap();
    restored.refresh_view("v").unwrap();
    assert_eq!((restored.scan("v").count(), restored.check()), (Ok(1), Ok(vec![])));
}

#[test]
fn a_definition_past_a_limit_is_refused_quickly() {
    let mut scratch = stocked();
    let nested = |depth: usize, wrap: &str| (0..depth).fold("id".to_owned(), |inner, _| wrap.replace('?', &inner));
    let joins: String = (1..17).map(|n| format!(" JOIN sales s{n} ON s{n}.id = s0.id")).collect();
    for (query, words) in [
        (format!("SELECT sum({}) FROM sales", nested(2000, "? + 1")), "48 levels"),
        (format!("SELECT sum({}) FROM sales", nested(200, "abs(?)")), "levels"),
        (format!("SELECT sum({}) FROM sales", nested(40, "nullif(?, 1)")), "too deeply"),
        (format!("SELECT count(*) FROM sales WHERE id IN ({}0)", "1,".repeat(5000)), "4096 terms"),
        (format!("SELECT count(*) FROM sales s0{joins}"), "16 tables"),
    ] {
        refusal(scratch.db.create_view("v", View::new(query)), &[words]);
    }
    refusal(scratch.db.create_view("v", View::new(BY_SHOP).refresh_every(Duration::ZERO)), &["millisecond"]);
    let deepest = View::new(format!("SELECT sum({}) FROM sales;", nested(46, "? + 1"))).refresh_every(Duration::MAX);
    scratch.db.create_view("v", deepest).unwrap();
    scratch.reopen();
    assert_eq!(scratch.lines("v"), ["95"]);
}
