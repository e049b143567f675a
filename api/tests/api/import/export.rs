//! Export to files.

use es2::{Export, Import, Index, IndexKind, Row, Schema, Type, Value, col};

use crate::{Scratch, refusal};

/// A table with every type, and with values that each format finds hard.
pub fn awkward(has_infinities: bool) -> Scratch {
    let (scratch, money) = (Scratch::new(), Type::Decimal { precision: 38, scale: 3 });
    let types = [
        Type::Text,
        Type::Boolean,
        Type::SmallInt,
        Type::Real,
        Type::Double,
        money,
        Type::Binary,
        Type::Date,
        Type::Timestamp,
        Type::TimestampTz,
    ];
    let names = ["=a `b`, \"c\":d?", "b", "s", "r", "d", "m", "raw", "day", "at", "tz"];
    let schema = names
        .into_iter()
        .zip(types)
        .fold(Schema::new().column("id", Type::Integer), |schema, (name, ty)| schema.column(name, ty));
    let schema = schema
        .column("digits", Type::Text)
        .key(["id"])
        .auto_increment()
        .default_value("digits", "it's\\")
        .default_value("s", 4);
    scratch
        .db
        .create_table("t", schema.index(Index::new(IndexKind::BTree, ["digits"]).named("by digits").unique()))
        .unwrap();
    let (most, least) = ("9999-12-31T23:59:59.999999", "0001-01-01T00:00:00");
    let infinity = if has_infinities { "-Infinity" } else { "-1e300" };
    for (nth, cells) in [
        [
            "=1+1",
            "true",
            "-32768",
            "0.1",
            "0.30000000000000004",
            "99999999999999999999999999999999999.999",
            "00ff",
            "9999-12-31",
            most,
            most,
        ],
        ["", "false", "0", "16777216", infinity, "-0.001", "", "0001-01-01", least, least],
        [" NA\r\n'); --\\\0😀 ", "true", "1", "1e-30", "1", "1", "1234", "2024-02-29", "2024-02-29", "2024-02-29"],
        ["'@x", "true", "1", "1", "1", "1", "1e10", "2024-02-29", "2024-02-29", "2024-02-29"],
    ]
    .into_iter()
    .enumerate()
    {
        scratch
            .db
            .put("t", names.into_iter().zip(cells).collect::<Row>().with("digits", ["1", "1 ", "2,5", "3"][nth]))
            .unwrap();
    }
    scratch.db.put("t", Row::new().with("s", Value::Null).with("digits", Value::Null)).unwrap();
    scratch.db.put("t", Row::new().with("id", 90)).and_then(|()| scratch.db.delete("t", 90)).unwrap();
    scratch
}

#[track_caller]
pub fn assert_same(copy: &Scratch, original: &Scratch) {
    assert_eq!(copy.db.table("t").unwrap().schema(), original.db.table("t").unwrap().schema());
    assert_eq!(copy.db.get("t", es2::lit(true), es2::ALL), original.db.get("t", es2::lit(true), es2::ALL));
    assert_eq!(copy.db.insert("t", Row::new()), Ok(91.into()));
}

#[test]
fn export_and_import_give_the_same_table() {
    let original = awkward(true);
    for name in ["t.csv", "t.tsv.gz", "t.jsonl", "t.jsonl.zst", "t.parquet", "t.arrow", "t.arrows", "t.txt"] {
        let copy = Scratch::new();
        let path = copy.folder.path().join(name);
        assert_eq!(original.db.export("t", Export::path(&path).for_spreadsheet(name == "t.txt")).unwrap().rows, 5);
        copy.db.import(Import::path(copy.folder.path().join("t.*"))).unwrap();
        assert_same(&copy, &original);
    }
}

#[test]
fn rows_of_only_nulls_and_empty_tables_come_back_too() {
    for (name, columns, count) in [
        ("t.csv", &["b"][..], 1),
        ("t.csv", &["b", "s"], 1),
        ("t.csv", &["b"], 0),
        ("t.jsonl", &["b"], 0),
        ("t.parquet", &["b"], 0),
    ] {
        let (original, copy) = (awkward(true), Scratch::new());
        let path = copy.folder.path().join(name);
        original.db.export("t", Export::path(&path).columns(columns).filter(col("id").eq(5 * count))).unwrap();
        let table = copy.db.import(Import::path(path)).unwrap().tables.remove(0);
        assert_eq!((table.rows, table.schema.columns()[0].data_type()), (count, Type::Boolean), "{name}");
    }
}

#[test]
fn a_spreadsheet_gets_no_formula_and_a_changed_file_no_stale_types() {
    let scratch = awkward(true);
    let (path, name) = (scratch.folder.path().join("u.csv"), "=a `b`, \"c\":d?");
    scratch
        .db
        .export("t", Export::path(&path).columns([name, "s"]).filter(col("id").is_in([1, 4])).for_spreadsheet(true))
        .unwrap();
    let written = "\u{feff}\"'=a `b`, \"\"c\"\":d?\",s\n'=1+1,-32768\n''@x,1\n";
    assert_eq!(std::fs::read_to_string(&path).unwrap(), written);

    refusal(scratch.db.export("t", Export::path(&path).filter("1 / (id - 2) > 0".parse().unwrap())), &["zero"]);
    refusal(scratch.db.export("t", Export::path(path.with_extension("xlsx"))), &[".parquet"]);
    assert_eq!(
        (std::fs::read_to_string(&path).unwrap(), scratch.folder.path().read_dir().unwrap().count()),
        (written.into(), 3)
    );

    std::fs::write(&path, "other\n'=1\n").unwrap();
    super::assert_told(&scratch.db.import(Import::path(&path)).unwrap(), &["u.csv.es2-schema was not used"]);
    assert_eq!(scratch.lines("u"), ["'=1"]);
}
