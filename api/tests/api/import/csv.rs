//! CSV as people have it.

use es2::{CsvOptions, ErrorKind, Import, ImportMode, Row, Schema, Type, col};

use super::{gzip, many, of, small, types};
use crate::{Scratch, refusal};

#[test]
fn each_way_of_saving_a_table_reads_the_same() {
    let plain = "id,name,price\n2,\"crème, \"\"b\"\"\",1.50\n1,\"\",\n3,,NA\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let with = |delimiter: &str| plain.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let options = CsvOptions::new;
    for (bytes, csv) in [
        (plain.into(), options()),
        (plain.trim_end().into(), options()),
        (format!("\u{feff}\"id\"{}", &plain[2..]).replace('\n', "\r\n").into(), options()),
        (plain.replace('\n', "\r").into(), options()),
        (format!("\n{}", plain.replace('\n', "\n\n,,\n")).into(), options()),
        (plain.replace('\n', ",\n").into(), options()),
        (with(";").into(), options()),
        (with("\t").into(), options()),
        (with(", ").into(), options()),
        (format!("sep=^\n{}", with("^")).into(), options()),
        (utf16(&format!("\u{feff}{plain}"), u16::to_le_bytes), options()),
        (utf16(plain, u16::to_be_bytes), options()),
        (plain.chars().map(|c| c as u8).collect(), options().encoding("latin-1")),
        (plain.chars().map(|c| c as u8).collect(), options()),
        (format!("Prices\n\n{plain}").into(), options().skip_lines(1)),
        (format!("Prices\n{plain}").into(), options()),
        (format!("Prices, by \"dish\"\n\n{plain}").into(), options()),
        (format!("Prices;;\nas of May;;\n;;\n{}", with(";").replace("1.50", "1,50")).into(), options()),
        (gzip(plain.as_bytes()), options()),
        ([&plain.as_bytes()[..9], &plain.as_bytes()[9..]].map(gzip).concat(), options()),
        (zstd::encode_all(plain.as_bytes(), 0).unwrap(), options()),
    ] {
        let (scratch, bytes): (_, Vec<u8>) = (Scratch::new(), bytes);
        let report = scratch.db.import(of(&bytes).key(["id"]).csv(csv)).unwrap();
        assert_eq!(scratch.lines("t"), ["1||NULL", "2|crème, \"b\"|1.50", "3|NULL|NULL"], "{}", bytes.escape_ascii());
        assert_eq!(types(&scratch.db), "id BIGINT, name TEXT, price DECIMAL(18,2)");
        assert!(report.notices.iter().any(|notice| notice.contains("\"price\"") && notice.contains("NULL")));
    }
}

#[test]
fn a_fault_is_named_and_leaves_no_table() {
    for (bytes, words) in [
        (&b"id,a\n1,\"two\nlines\"\n2,x,y\n"[..], &["in.csv, line 4", "\"y\""][..]),
        (b"id,a,b\n1,x,y\n2,x\n", &["in.csv, line 3, column \"b\"", "\"x\""]),
        (b"id,a\n1,x\n2,\"cut off", &["line 3, column \"a\"", "cut off", "never closed"]),
        (b"id,a\n1,\"5\" disk\"\n", &["line 2, column \"a\"", "--no-quotes"]),
        (b"id,a\n1,\xc3\xa9\n2,cr\xe8me\n", &["line 3, column \"a\"", "--encoding"]),
        (b"id,a\nK,1\nB,2\nK,3\n", &["in.csv, line 4", "id = \"K\"", "line 2"]),
        (b"id,a\n1,x\n,y\n", &["line 3", "\"id\"", "key"]),
        (b"idd,a\n1,x\n", &["did you mean \"idd\""]),
        (b"id,a,a\n1,2,3\n", &["two columns", "\"a\""]),
        (b"Report\nid;a\nK;x\nL;y\n", &["--skip 1"]),
        (b"id,a\n1,1,000\n2,2,000\n3,3,000\n", &["line 2", "\"000\""]),
        (b"id,a\r1,x\r\n2,y\r\n", &["line 3", "line end"]),
        (b"id\n1\r2\r3\n", &["line 2", "line end"]),
        (b"\nid,a\r1,2\r3,4\r", &["line 1", "line end"]),
        (b"Report,,\nid,a,b\nx,y,z\n", &["--skip"]),
        (b"id;x,y\n1;2,3\n", &["--delimiter"]),
        (b"\x1f\x8b\x08\0", &["cut off"]),
        (b"", &["empty"]),
    ] {
        let scratch = Scratch::new();
        refusal(scratch.db.import(of(bytes).key(["id"])), words);
        assert!(scratch.db.describe().unwrap().tables.is_empty());
    }
}

#[test]
fn a_column_that_only_looks_typed_stays_text_with_a_notice() {
    let scratch = Scratch::new();
    let report = scratch.db.import(of("a,b,c,d,name\n1,\"\",1:5,1,N14228\nTotal,2,2:5,true,Bo\n")).unwrap();
    assert_eq!(scratch.lines("t"), ["1||1:5|1|N14228", "Total|2|2:5|true|Bo"]);
    let reasons: Vec<_> = report.notices.iter().map(|notice| notice.split_once("because ").unwrap().1).collect();
    let expected = [
        "\"Total\" fits no other type",
        "it has \"\", which is empty text and not NULL",
        "\"1:5\" fits no other type",
        "no other type holds all its cells",
    ];
    assert_eq!(reasons, expected);
}

#[test]
fn a_given_type_that_changes_a_cell_gets_a_notice() {
    let scratch = Scratch::new();
    let schema = Schema::new().column("n", Type::BigInt).column("x", Type::Double).column("r", Type::Real);
    scratch.db.create_table("t", schema).unwrap();
    assert!(
        scratch
            .db
            .import(of("n,x,r\n0,0.30000000000000004,0.1\n-7,NaN,1e9\n1,0.10000000000000001,0.100000001\n"))
            .unwrap()
            .notices
            .is_empty()
    );
    let notices = scratch.db.import(of("n,x,r\n007,9007199254740993,16777217\n")).unwrap().notices;
    let changes: Vec<_> = notices.iter().map(|notice| notice.split_once("cells: ").unwrap().1).collect();
    assert_eq!(
        changes,
        ["\"007\" became 7", "\"9007199254740993\" became 9007199254740992.0", "\"16777217\" became 16777216.0"]
    );
}

#[test]
fn a_late_value_changes_the_type_and_no_earlier_cell() {
    let scratch = small();
    // `code` and `k` look like numbers until the end. As numbers, `k` would have a duplicate and a NULL.
    let early = |nth: u32| {
        format!(
            "{},{nth}.50,{nth},NA,{:40}",
            ["1", "1.0", "NA"].get(nth as usize).map_or(nth.to_string(), |it| it.to_string()),
            "x"
        )
    };
    let csv = many("k,code,amount,when,padding", 40_000, early) + "K,007,0.25,2024-02-29,x\n";
    scratch.db.import(of(csv).key(["k"]).columns(["k", "code", "amount", "when"])).unwrap();
    assert_eq!(types(&scratch.db), "k TEXT, code TEXT, amount DOUBLE, when DATE");
    let get = |key: &str| crate::line(&scratch.db.get("t", key, es2::ALL).unwrap().unwrap());
    assert_eq!(["1.0", "NA", "K"].map(get), ["1.0|1.50|1.0|NULL", "NA|2.50|2.0|NULL", "K|007|0.25|2024-02-29"]);
}

#[test]
fn unsorted_input_larger_than_memory_is_sorted_and_its_duplicates_found() {
    let (scratch, count) = (small(), 60_000);
    // Quoted lines that look like records must not be taken for any.
    let csv = many("k,note", count, |nth| format!("{},\"{}\"", nth * 7919 % count, "1,pasted\n".repeat(12)));
    let files = || {
        scratch
            .folder
            .path()
            .join("db/tables")
            .read_dir()
            .unwrap()
            .flat_map(|it| it.unwrap().path().read_dir().unwrap())
            .count()
    };
    refusal(scratch.db.import(of(csv.clone() + "7919,again\n").key(["k"])), &["line 780002", "k = 7919", "line 15"]);
    assert_eq!(files(), 0);
    scratch.db.import(of(csv).key(["k"])).unwrap();
    let keys = scratch.db.get("t", "length(note) = 108".parse::<es2::Expr>().unwrap(), ["k"]).unwrap();
    assert!(keys.iter().map(|row| row.get::<u32>("k").unwrap()).eq(0..count));
    assert_eq!((scratch.db.check(), files()), (Ok(vec![]), 1));
}

#[test]
fn progress_covers_the_reading_and_the_sorting() {
    let (scratch, count, (report, reports)) = (small(), 40_000, std::sync::mpsc::channel());
    let csv = many("k,padding", count, |nth| format!("{},{:80}", nth * 7919 % count, "x"));
    let import = of(&csv).key(["k"]).on_progress(move |read, total| report.send((read, total)).unwrap());
    scratch.db.import(import).unwrap();
    let (reports, size_bytes): (Vec<_>, _) = (reports.try_iter().collect(), csv.len() as u64);
    let (read, total) = *reports.iter().max().unwrap();
    assert!(reports.iter().all(|(read, total)| read <= total) && reports[0].1 == size_bytes);
    assert!(total == 2 * size_bytes && read > total / 100 * 99, "{read} of {total}");
}

#[test]
fn an_existing_table_gives_its_types_and_rules() {
    let scratch = Scratch::new();
    let schema = Schema::new()
        .column("id", Type::SmallInt)
        .not_null("code", Type::Text)
        .column("n", Type::Integer)
        .column("raw", Type::Binary);
    let (db, schema) = (&scratch.db, schema.key(["id"]).auto_increment().default_value("n", 7).check("n < 100"));
    db.create_table("t", schema).and_then(|table| table.put(Row::new().with("code", "put"))).unwrap();
    db.import(of("RAW,code\n00ff,12\n,NA\n")).unwrap();
    let before = scratch.lines("t");
    assert_eq!(before, ["1|put|7|NULL", "2|12|7|00ff", "3|NA|7|NULL"]);

    for (import, kind, words) in [
        (
            of("id,code,n\n8,a,1\n9,b,x\n70000,c,1\n"),
            ErrorKind::InvalidInput,
            &["line 3, column \"n\"", "\"x\"", "INTEGER"][..],
        ),
        (of("id,code,n\n8,a,100\n"), ErrorKind::Constraint, &["line 2", "n = 100", "n < 100"]),
        (of("id,code\n8,a\n1,b\n"), ErrorKind::Constraint, &["line 3", "id = 1", "upsert"]),
        (of("id,n\n8,1\n"), ErrorKind::Constraint, &["\"code\" is NOT NULL"]),
        (of("id,cod\n8,a\n"), ErrorKind::NotFound, &["did you mean \"code\""]),
        (of("id,code\n8,a\n").key(["code"]), ErrorKind::InvalidInput, &["the key id"]),
        (of("id,code\n8,\n").mode(ImportMode::Replace), ErrorKind::Constraint, &["line 2"]),
    ] {
        assert_eq!((refusal(db.import(import), words).kind(), &scratch.lines("t")), (kind, &before));
    }
    let upsert =
        of("id,code,keep\n1,new,y\n8,new,y\n2,skipped,n\n").columns(["id", "code"]).filter(col("keep").eq("y"));
    let report = db.import(upsert.mode(ImportMode::Upsert)).unwrap();
    assert_eq!((report.tables[0].rows, report.tables[0].replaced_rows), (2, 1));
    assert_eq!(scratch.lines("t"), ["1|new|7|NULL", "2|12|7|00ff", "3|NA|7|NULL", "8|new|7|NULL"]);
    db.import(of("5,only\n").csv(CsvOptions::new().header(false)).mode(ImportMode::Replace)).unwrap();
    assert_eq!(scratch.lines("t"), ["5|only|7|NULL"]);
}

#[test]
fn several_files_are_one_import() {
    let scratch = Scratch::new();
    let (db, folder) = (&scratch.db, scratch.folder.path());
    for (name, text) in [("a.csv", "x,y\n1,same\n1,same\n"), ("b.csv", "y;x\nother;2.5\n"), ("c.csv", "x,y\n1\n")] {
        std::fs::write(folder.join(name), text).unwrap();
    }
    refusal(db.import(Import::path(folder)), &["c.csv, line 2"]);
    assert!(db.describe().unwrap().tables.is_empty());
    db.import(Import::path(folder.join("[ab].csv"))).unwrap();
    assert_eq!([scratch.lines("a"), scratch.lines("b")].concat(), ["1|same", "1|same", "other|2.5"]);
    // A table without a key takes the same rows again.
    for _ in 0..2 {
        db.import(Import::path(folder.join("a.csv")).and_path(folder.join("b.csv")).table("t")).unwrap();
    }
    assert_eq!(scratch.lines("t"), [["1.0|same"; 4].as_slice(), &["2.5|other"; 2]].concat());
}
