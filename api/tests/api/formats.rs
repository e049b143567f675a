//! A database of each released format version must open whole. The folders in `tests/formats` are never rewritten.

use std::path::Path;
use std::time::Duration;

use es2::blocking::Db;
use es2::{
    ALL, AccessPath, Alter, AsOf, Import, Index, IndexKind, Key, Options, Partitioning, Row, Schema, Type, View, col,
};

use crate::{Scratch, line, refusal};

#[cfg(feature = "sql")]
const USERS: &str = "CREATE USER ann PASSWORD 'a'; CREATE USER bo PASSWORD 'b'; GRANT WRITE ON t TO bo; \
                     ALTER TABLE wide OWNER TO bo";

/// Leaves a file of every kind, every type, and commits that are only in the log. `ES2_NEW_FORMAT=folder cargo test`
/// keeps the result, for the release of a new format version.
fn stock(folder: &Path) {
    let forever = Duration::from_secs(1000 * 365 * 24 * 3600);
    let options = Options::new().retention(forever).publication_retention(forever);
    let db = Db::open_with(folder, options.epoch_length(Duration::from_millis(1))).unwrap();
    let types =
        "INTEGER BOOLEAN SMALLINT BIGINT REAL DOUBLE DECIMAL(9,2) DECIMAL(38,1) TEXT BINARY DATE TIMESTAMP TIMESTAMPTZ";
    let schema = types.split(' ').zip('a'..).fold(Schema::new(), |it, (ty, name)| it.column(name, ty.parse().unwrap()));
    db.create_table("t", schema.key(["a"]).auto_increment().default_value("i", "preset").check("c < 100")).unwrap();
    db.create_table("notes", Schema::new().column("epoch", Type::BigInt)).unwrap();
    let cells =
        "true,-3,4,0.1,-0.0,1.25,-12345678901234567890.5,é,00ff,2024-02-29,1969-12-31T23:59:59.5,2024-01-01T00:00Z";
    let csv = format!("a,b,c,d,e,f,g,h,i,j,k,l,m\n1,{cells}\n2,{cells}\n3,{cells}\n");
    db.import(Import::reader("rows", std::io::Cursor::new(csv)).table("t")).unwrap();
    stock_laid_out(&db);
    stock_views(&db);
    stock_published(&db);
    #[cfg(feature = "sql")]
    db.session().script(USERS).unwrap();
    db.update("t", 2, [("c", 20)]).unwrap();
    let epoch = db.describe().unwrap().epoch;
    db.scan("t").as_of(AsOf::Epoch(epoch)).count().unwrap();
    db.update("t", 2, [("c", 21)]).unwrap();
    // An import checkpoints the table first.
    db.import(Import::reader("more", "c\n5\n".as_bytes()).table("t")).unwrap();
    db.update("t", 3, [("c", 30)]).and_then(|_| db.delete("t", col("a").gt(3))).unwrap();
    db.put("notes", Row::new().with("epoch", epoch)).and_then(|()| db.close()).unwrap();
}

/// What version 2 adds: column groups, partitions, former columns, indexes, and a segment that stores its summary.
fn stock_laid_out(db: &Db) {
    let csv = |rows: i32, line: &dyn Fn(i32) -> String| std::io::Cursor::new((0..rows).map(line).collect::<String>());
    let wide = csv(41, &|k| if k == 0 { "k,x,old,s\n".into() } else { format!("{k},{},{k},s{}\n", 100 - k, k % 3) });
    let import = Import::reader("rows", wide).table("wide").key(["k"]).column_groups([["s"]]);
    db.import(import.partition_by(Partitioning::hash(["k"], 2))).unwrap();
    let indexes = [
        Index::new(IndexKind::Hash, ["x"]).unique(),
        Index::new(IndexKind::BTree, ["s", "x"]).include(["y"]).named("tree"),
        Index::new(IndexKind::Kd, ["k", "y"]),
        Index::new(IndexKind::Bitmap, ["s"]),
    ];
    let alter = Alter::new().drop_column("old").add_column("y", Type::Double, 0.5);
    db.alter_table("wide", indexes.into_iter().fold(alter, Alter::add_index)).unwrap();
    let long = Import::reader("rows", csv(20_001, &|k| if k == 0 { "k\n".into() } else { format!("{k}\n") }))
        .table("long")
        .key(["k"]);
    db.import(long.partition_by(Partitioning::range(["k"], [10]))).unwrap();
}

/// What version 3 adds: views with hidden totals, workings and a backlog.
fn stock_views(db: &Db) {
    let sales: String = (0..100).map(|id| format!("{id},{},{id}.5e0\n", id % 40 + 1)).collect();
    db.import(Import::reader("rows", std::io::Cursor::new(format!("id,k,price\n{sales}"))).table("sales").key(["id"]))
        .unwrap();
    let query = "SELECT nullif(s, 's0') AS s, avg(price), max(id), sum(x * 0.5) FROM sales JOIN wide USING (k) \
                 WHERE id <> 1 GROUP BY 1 HAVING count(*) > 31 OR max(id) > 97";
    db.create_view("current", View::new(query)).unwrap();
    db.create_view("later", View::new(query).refresh_every(Duration::MAX)).unwrap();
    db.update("sales", 99, [("k", 1)]).unwrap();
}

/// What version 5 adds: logs of two groups, with a vector, a checkpoint, and files that only they keep.
fn stock_published(db: &Db) {
    let rows = Import::reader("rows", "k,a,b\n1,1,1\n2,2,2\n3,3,3\n4,4,4\n".as_bytes());
    db.import(rows.table("shown").key(["k"]).column_groups([["b"]])).unwrap();
    db.delete("shown", 1).and_then(|_| db.publish(["shown"])).unwrap();
    db.compact().and_then(|()| db.publish(["shown"])).unwrap();
    db.delete("shown", 2).and_then(|_| db.publish(["shown"])).unwrap();
}

/// The logs go on from the versions that they have, and tables of any version can be published.
fn verify_published(db: &Db, version: u32) {
    (version >= 5).then(|| db.delete("shown", 3).unwrap());
    let tables = db.publish(ALL).unwrap().tables;
    let versions = |name| tables.iter().filter(|it| it.table == name).map(|it| it.version).collect::<Vec<_>>();
    assert_eq!(versions("t"), [0]);
    assert_eq!(versions("wide"), if version >= 2 { &[0, 0][..] } else { &[] });
    assert_eq!(versions("shown"), if version >= 5 { &[3, 3][..] } else { &[] });
    assert_eq!(db.check(), Ok(vec![]));
}

fn verify_views(Scratch { db, .. }: &Scratch) {
    let lines =
        |view| db.get(view, es2::lit(true), ALL).unwrap().iter().map(line).collect::<std::collections::BTreeSet<_>>();
    assert_ne!(lines("later"), lines("current"));
    db.put("sales", Row::new().with("id", 100).with("k", 3).with("price", 0.25)).unwrap();
    db.delete("sales", 99).and_then(|_| db.refresh_view("later")).unwrap();
    let query = db.describe_table("current").unwrap().tables.remove(0).view.unwrap().query;
    db.create_view("anew", View::new(query)).unwrap();
    assert_eq!([lines("current"), lines("later")], [lines("anew"), lines("anew")]);
    assert_eq!((lines("anew").len(), db.check()), (2, Ok(vec![])));
}

fn verify_laid_out(db: &Db) {
    for (condition, rows) in [("x = 93", 1), ("s = 's1' AND x > 90", 3), ("k < 5 AND y > 0", 4), ("s <> 's0'", 27)] {
        let scan = db.scan("wide").filter(condition.parse().unwrap());
        assert_eq!(
            [AccessPath::Index, AccessPath::Scan].map(|path| scan.clone().path(path).count().unwrap()),
            [rows; 2]
        );
    }
    assert_eq!(db.get("wide", 7, ALL).unwrap().as_ref().map(line).unwrap(), "7|93|s1|0.5");
    refusal(db.put("wide", Row::new().with("k", 99).with("x", 93)), &["unique"]);
    let long = db.describe_table("long").unwrap().tables.remove(0);
    assert_eq!(long.partitions.iter().map(|it| it.rows).collect::<Vec<_>>(), [9, 19_991]);
    assert!(long.columns[0].distinct > 18_000);
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy(&from, &to) } else { std::fs::copy(from, to).map(drop).unwrap() }
    }
}

fn verify(stocked: &Path, version: u32) {
    let folder = tempfile::tempdir().unwrap();
    copy(stocked, &folder.path().join("db"));
    let scratch = Scratch { db: Db::open(folder.path().join("db")).unwrap(), servers: Vec::new(), folder };
    let db = &scratch.db;
    let rest = "4|0.1|-0.0|1.25|-12345678901234567890.5|é|00ff|2024-02-29|1969-12-31T23:59:59.500000|2024-01-01T00:00:00+00:00";
    for _ in ["as it was stored", "compacted"] {
        assert_eq!(scratch.lines("t"), [(1, -3), (2, 21), (3, 30)].map(|(a, c)| format!("{a}|true|{c}|{rest}")));
        let epoch = AsOf::Epoch(scratch.lines("notes")[0].parse().unwrap());
        let past = db.scan("t").as_of(epoch);
        assert_eq!([-3, 20, 21].map(|c| past.clone().filter(col("c").eq(c)).count().unwrap()), [2, 1, 0]);
        (version >= 2).then(|| verify_laid_out(db));
        assert_eq!(db.check(), Ok(vec![]));
        db.compact().unwrap();
    }
    verify_published(db, version);
    (version >= 3).then(|| verify_views(&scratch));
    #[cfg(feature = "sql")]
    if version >= 3 {
        let shown = |it| db.sql(it, &[]).unwrap().rows().unwrap().iter().map(line).collect::<Vec<_>>().join(" ");
        assert_eq!(["SHOW USERS", "SHOW GRANTS"].map(shown), ["ann|true bo|false", "t|bo|WRITE wide|bo|OWNER"]);
    }
    refusal(db.put("t", Row::new().with("c", 100)), &["c < 100"]);
    let key = db.insert("t", Row::new()).unwrap();
    assert!(key != Key::from(4) && db.get("t", key, ["i"]) == Ok(Some(Row::new().with("i", "preset"))));
}

#[test]
fn what_this_build_writes_opens() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("ES2_NEW_FORMAT").map_or(scratch.path().into(), std::path::PathBuf::from);
    stock(&folder);
    verify(&folder, 5);
}

#[test]
fn a_stored_workload_record_is_read() {
    let (folder, formats) = (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats"));
    copy(&formats.join("3"), &folder.path().join("db"));
    copy(&formats.join("workload-1"), &folder.path().join("db/workload"));
    let workload = Db::open(folder.path().join("db")).unwrap().workload().unwrap();
    let requests: Vec<_> = workload.requests.iter().map(|it| (it.count, it.statements.join("; "))).collect();
    assert_eq!(requests, [(2, "DELETE FROM long WHERE k = ?".into())]);
    let partitions: Vec<_> = workload.transactions.iter().map(|it| it.partitions.clone()).collect();
    assert_eq!(partitions, [[("long".into(), 0)], [("long".into(), 1)]]);
}

#[test]
fn each_released_format_opens() {
    // Version 4 is a cluster's.
    for version in [1, 2, 3, 5] {
        verify(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/formats/{version}")), version);
    }
}
