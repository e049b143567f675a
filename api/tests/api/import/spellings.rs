//! Numbers, dates and code pages as people write them.

use es2::{CsvOptions, DateOrder, Schema, Type};

use super::{assert_told, many, of, read, refused, small, types};
use crate::{Scratch, refusal};

fn column(cells: &str, options: CsvOptions) -> (String, String, String) {
    let rows: String = cells.split('|').enumerate().map(|(nth, cell)| format!("{nth};{cell}\n")).collect();
    let (types, lines, notices) = read(of(format!("id;c\n{rows}")).csv(options));
    (types["id BIGINT, c ".len()..].into(), lines.iter().map(|line| &line[2..]).collect::<Vec<_>>().join("|"), notices)
}

#[test]
fn what_has_one_meaning_is_typed() {
    for (cells, ty, values) in [
        ("1,50|-2,25|NA", "DECIMAL(18,2)", "1.50|-2.25|NULL"),
        ("1.234,5|1.234|7", "DOUBLE", "1234.5|1234.0|7.0"),
        ("1,234|0,5", "DOUBLE", "1.234|0.5"),
        ("1,234.50|20.00", "DECIMAL(18,2)", "1234.50|20.00"),
        ("1,234,567|1,234|12", "BIGINT", "1234567|1234|12"),
        ("1\u{a0}234|12", "BIGINT", "1234|12"),
        ("1.234|5.678", "DECIMAL(18,3)", "1.234|5.678"),
        ("12345678901234567,25|0,5", "DECIMAL(38,2)", "12345678901234567.25|0.50"),
        ("03/04/2025|31/05/2025", "DATE", "2025-04-03|2025-05-31"),
        ("3/4/2025 2:30 PM|5/31/2025", "TIMESTAMP", "2025-03-04T14:30:00|2025-05-31T00:00:00"),
        ("01.02.2025|2025-03-04", "DATE", "2025-02-01|2025-03-04"),
        ("2025/3/4|4 Mar 2025|March 4, 2025", "DATE", "2025-03-04|2025-03-04|2025-03-04"),
    ] {
        let (own_type, own_values, _) = column(cells, CsvOptions::new());
        assert_eq!((&*own_type, &*own_values), (ty, values), "{cells}");
    }
}

#[test]
fn what_has_two_meanings_stays_text_until_an_option_settles_it() {
    let options = CsvOptions::new;
    for (cells, hint, settled, values) in [
        ("03/04/2025|01/02/2025", "--dates", options().date_order(DateOrder::MonthFirst), "2025-03-04|2025-01-02"),
        ("31/05/24|01/02/99", "--dates", options().date_order(DateOrder::DayFirst), "2024-05-31|1999-02-01"),
        ("1,234|5,678", "--decimal", options().decimal_mark(','), "1.234|5.678"),
        ("1.459|1,49", "--decimal", options().decimal_mark(','), "1459.0|1.49"),
        ("1,234|12", "--decimal", options().decimal_mark('.'), "1234|12"),
        ("101,102,103|104", "--decimal", options().decimal_mark('.'), "101102103|104"),
        ("555 123 456|555 987 654", "--decimal", options().decimal_mark('.'), "555123456|555987654"),
        ("10.100.200.123|1", "--decimal", options().decimal_mark(','), "10100200123|1"),
    ] {
        let (ty, kept, notices) = column(cells, options());
        assert!((&*ty, &*kept) == ("TEXT", cells) && notices.contains(hint), "{cells}: {ty} {kept} {notices}");
        assert_eq!(column(cells, settled).1, values);
    }
    for cells in ["1,5|2.5", "31/05/2025|05/31/2025", "30/02/2025|13/01/2025", "01,5|2,5", "2023-01-31|2023-02-30"] {
        let (ty, kept, notices) = column(cells, options());
        assert!((&*ty, &*kept) == ("TEXT", cells) && notices.contains("TEXT"), "{cells}: {ty} {kept} {notices}");
    }
}

#[test]
fn a_files_other_columns_show_its_decimal_mark() {
    let (types, lines, notices) = read(of("price;stock\n1,50;1.234\n1.002,00;950\n"));
    assert_eq!(
        (&*types, &lines[..]),
        ("price DECIMAL(18,2), stock BIGINT", &["1.50|1234".into(), "1002.00|950".into()][..])
    );
    assert!(notices.contains("\"stock\": its numbers were read with ','"), "{notices}");
}

#[test]
fn a_late_cell_settles_the_earlier_ones() {
    let csv = many("id;day;n;padding", 30_000, |nth| format!("{nth};03/04/2025;1.234;{:40}", "x"))
        + "-1;04/30/2025;1.000,5;x\n";
    let declared =
        Schema::new().column("id", Type::BigInt).column("day", Type::Date).column("n", Type::Double).key(["id"]);
    for (schema, has_rejects) in [(None, false), (Some(declared.clone()), false), (Some(declared), true)] {
        let scratch = small();
        schema.map(|schema| scratch.db.create_table("t", schema).unwrap());
        let import = of(&csv).key(["id"]).columns(["id", "day", "n"]);
        let report = scratch
            .db
            .import(if has_rejects { import.rejects(scratch.folder.path().join("bad.csv")) } else { import })
            .unwrap();
        assert_told(&report, &["\"day\"", "month first"]);
        assert_eq!((report.tables[0].rows, types(&scratch.db)), (30_001, "id BIGINT, day DATE, n DOUBLE".into()));
        assert_eq!(crate::line(&scratch.db.get("t", 0, es2::ALL).unwrap().unwrap()), "0|2025-03-04|1234.0");
    }
}

#[test]
fn a_given_type_refuses_a_cell_with_two_meanings() {
    let scratch = Scratch::new();
    scratch.db.create_table("t", Schema::new().column("day", Type::Date).column("n", Type::Double)).unwrap();
    refusal(scratch.db.import(of("day;n\n03/04/2025;1\n")), &["line 2", "\"day\"", "03/04/2025", "--dates"]);
    refusal(scratch.db.import(of("day;n\n;1,234\n")), &["line 2", "\"n\"", "1,234", "--decimal"]);
    refusal(scratch.db.import(of("day;n\n;1.5\n;2,5\n")), &["line 3", "2,5"]);
    scratch.db.import(of("N;Day\n1,5;20250304\n")).unwrap();
    assert_eq!(scratch.lines("t"), ["2025-03-04|1.5"]);
}

#[test]
fn a_code_page_is_guessed_only_from_enough_and_never_silently() {
    let late =
        [many("id,name", 100_000, |nth| format!("{nth},plain text")).as_bytes(), b"-1,Andr\xe9 M\xfcller\n"].concat();
    let (_, lines, notices) = read(of(late));
    assert!(
        lines[0] == "-1|André Müller" && notices.contains("windows-1252") && notices.contains("--encoding"),
        "{notices}"
    );

    let cyrillic = |text: &str| {
        text.chars().map(|c| if c.is_ascii() { c as u8 } else { (c as u32 - 0x350) as u8 }).collect::<Vec<_>>()
    };
    let (_, lines, notices) = read(of(cyrillic("id,name\n1,Съешь же этих мягких французских булок да выпей чаю\n")));
    assert!(lines[0].ends_with("выпей чаю") && notices.contains("windows-1251"), "{notices}");
    refused(of(cyrillic("id,name\n1,Москва\n")), &["line 2", "windows-1251", "--encoding"]);
}

#[test]
fn rows_of_only_empty_cells_are_left_out_unless_they_are_wanted() {
    let (_, lines, notices) = read(of("a,b\n1,x\n,\n\n"));
    assert!(lines == ["1|x"] && notices.contains("--keep-empty-rows"));
    assert_eq!(read(of("a,b\n1,x\n,\n\n").csv(CsvOptions::new().keep_empty_rows(true))).1, ["1|x", "NULL|NULL"]);
}

#[test]
fn backslashes_odd_names_and_words_like_null_are_data() {
    let (types, lines, _) = read(of("a.b,order,\"unit price\"\n\"D:\\scans\\\",NA,\"\"\nD:\\new\\,None,\n"));
    assert_eq!(types, "a.b TEXT, order TEXT, unit price TEXT");
    assert_eq!(lines, ["D:\\new\\|None|NULL", "D:\\scans\\|NA|"]);
}

#[test]
fn a_second_row_of_headings_is_never_passed_over_in_silence() {
    let (types, lines, notices) = read(of("Who,,What,\nid,name,price,n\n1,Bo,2.5,3\n"));
    assert!(types.starts_with("id BIGINT") && lines == ["1|Bo|2.5|3"] && notices.contains("title"), "{notices}");
    let (_, lines, notices) = read(of("id,price\n,$\n1,2.5\n"));
    assert!(lines == ["1|2.5", "NULL|$"] && notices.contains("line 2 was read as a row"), "{notices}");
}

#[test]
fn a_stray_comma_never_makes_thousands_of_a_plain_number() {
    let (types, lines, _) = read(of("kg,bins\n1.250,\"1,2\"\n2.375,3\n"));
    assert_eq!((&*types, &*lines[0]), ("kg DECIMAL(18,3), bins TEXT", "1.250|1,2"));
    let (types, lines, notices) = read(of("kg;bins\n1.250;1,2\n"));
    assert!(types.starts_with("kg TEXT") && lines == ["1.250|1.2"] && notices.contains("--decimal"), "{notices}");
    refused(of("kg;bins\n1.250;1,2\n").column_type("kg", Type::Double), &["\"kg\"", "--decimal"]);
    refused(of("kg;n\n1.459;1\n1,49;1\n").column_type("kg", Type::Double), &["line 3", "1,49"]);
    assert_eq!(read(of("kg;n\n1.250;1.000,5\n").columns(["kg"]).filter(es2::lit(true))).1, ["1.250"]);
    let folder = tempfile::tempdir().unwrap();
    let import = of("n;kg\n2;1.459\n1.000,5;1.479\n").column_type("n", Type::Integer);
    assert_eq!(read(import.rejects(folder.path().join("bad.csv"))).1, ["2|1.459"]);
}

#[test]
fn keys_and_what_a_filter_compares_as_text_stay_as_written() {
    assert_eq!(read(of("k;n\n1,1;1\n1,10;2\n").key(["k"])).1, ["1,10|2", "1,1|1"]);
    assert_eq!(read(of("day\n31/05/2024\n01/06/2024\n").filter(es2::col("day").eq("31/05/2024"))).1, ["31/05/2024"]);
}

#[test]
fn rows_are_not_taken_for_a_title() {
    for (csv, count) in [
        (",value\nname,Bob\nage,42\ncity,Rome\n", 3),
        ("note\nhello\n\nfoo; bar\nbaz; qux\n", 4),
        ("id,name,,,,\nA1,Bob,,,,\nA2,\"Ann\nLee\",,,,\nA3,Joe,x,y,z,w\nA4,Al,,,,\n", 4),
    ] {
        assert_eq!(read(of(csv)).1.len(), count, "{csv}");
    }
}

#[test]
fn a_bank_may_close_each_row_with_a_delimiter_or_repeat_a_name() {
    assert_eq!(read(of("day,sum\nx,1,\ny,2,\n")).1, ["x|1", "y|2"]);
    for last in ["z,1,500", "z,1,,5"] {
        refused(of(format!("day,sum\nx,1,\ny,2,\n{last}\n")), &["line 4", "after the last"]);
    }
    refused(of("sum;unit;rest;unit\n1;a;2;b\n"), &["\"unit_2\"", "--rename"]);
    assert_eq!(
        read(of("sum;unit;rest;unit\n1;a;2;b\n").rename("unit_2", "other")).0,
        "sum BIGINT, unit TEXT, rest BIGINT, other TEXT"
    );
}
