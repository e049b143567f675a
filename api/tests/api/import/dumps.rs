//! Dumps and hand-written scripts.

use es2::{CsvOptions, Import, Row, Type};

use super::{assert_told, gzip, many, named, read, refused, small, types};
use crate::Scratch;

fn script(text: impl AsRef<[u8]>) -> Import {
    named("in.sql", text)
}

/// The type and the values of a column that is defined so.
fn column(definition: &str, values: &[u8]) -> (String, String) {
    let (types, lines, _) = read(script(
        [format!("CREATE TABLE t (c {definition});\nINSERT INTO t VALUES ").as_bytes(), values, b";"].concat(),
    ));
    (types[2..].into(), lines.join(" "))
}

#[test]
fn each_type_keeps_its_values() {
    for (definition, values, ty, expected) in [
        ("tinyint(1)", &b"(2),(-128),(TRUE)"[..], "SMALLINT", "-128 1 2"),
        ("int(10) unsigned zerofill", b"(4294967295),(0042)", "BIGINT", "42 4294967295"),
        ("bigint unsigned", b"(18446744073709551615),(0xff)", "DECIMAL(20,0)", "18446744073709551615 255"),
        ("bigint unsigned auto_increment primary key", b"(7),(NULL),(0)", "BIGINT", "7 8 9"),
        ("serial", b"(18446744073709551615)", "DECIMAL(20,0)", "18446744073709551615"),
        ("decimal(20,4)", b"(9999999999999999.9999),('-.05')", "DECIMAL(20,4)", "-0.0500 9999999999999999.9999"),
        (
            "decimal(41,2)",
            b"(123456789012345678901234567890123456789.5),(- .5)",
            "TEXT",
            "-0.50 123456789012345678901234567890123456789.50",
        ),
        ("float", b"(0.1),(1e-7)", "REAL", "0.1 1e-7"),
        ("bit(1)", b"(b'1'),(_binary '\\0')", "BOOLEAN", "false true"),
        ("bit(9)", b"('\x01\x01'),(0b11)", "BIGINT", "257 3"),
        ("year", b"(0000),('69'),(2155)", "SMALLINT", "0 2069 2155"),
        ("time(1)", b"('-838:59:59'),('1 2:03')", "TEXT", "-838:59:59.0 26:03:00.0"),
        ("date", b"('2020-1-5'),(20200106),('0001-01-01')", "DATE", "0001-01-01 2020-01-05 2020-01-06"),
        ("date", b"('2020-00-00'),('0000-00-00')", "TEXT", "0000-00-00 2020-00-00"),
        ("date primary key", b"('0000-00-00')", "TEXT", "0000-00-00"),
        ("enum('a','B,c')", b"(2),('A'),('')", "TEXT", " B,c a"),
        ("set('a','b','c')", b"('c,a'),(2)", "TEXT", "a,c b"),
        ("varbinary(8)", b"(_binary '\x01\xfe\\'\\\\'),(X''),(0x80)", "BINARY", " 01fe275c 80"),
        ("binary(3)", b"('a')", "BINARY", "610000"),
        ("text", br#"('a\\\'b'),('it''s' " \"so\""),('C:\\new\%'),('\\N')"#, "TEXT", r#"C:\new\% \N a\'b it's "so""#),
        ("text", b"('\\0\\r\\n\\Z;'),(_latin1'\xe9\x80')", "TEXT", "\0\r\n\u{1a}; é€"),
    ] {
        assert_eq!(column(definition, values), (ty.into(), expected.into()), "{definition}");
    }
}

#[test]
fn a_late_zero_date_becomes_null_and_takes_not_null_away() {
    let (scratch, head) =
        (small(), "CREATE TABLE t (id int PRIMARY KEY, day date NOT NULL DEFAULT '0000-00-00', at datetime NOT NULL);");
    let rows = many(head, 40_000, |nth| format!("INSERT INTO t VALUES ({nth},'2020-01-02','2020-01-02 03:04:05');"));
    let report = scratch.db.import(script(rows + "INSERT INTO t (at, id) VALUES ('2020-01-02', -1);")).unwrap();
    assert_told(&report, &["\"day\"", "zero date became NULL, in 1"]);
    let nullable: Vec<_> = report.tables[0].schema.columns().iter().map(|column| column.is_nullable()).collect();
    assert_eq!((nullable, &*scratch.lines("t")[0]), (vec![false, true, false], "-1|NULL|2020-01-02T00:00:00"));
}

#[test]
fn routines_are_skipped_whatever_ends_their_statements() {
    let body = "BEGIN\nIF 1 THEN DELETE FROM t; END IF;\nSET @a = CASE WHEN 1 THEN 2 END; -- it's\nINSERT INTO t VALUES (9);\nEND";
    let text = format!(
        "/*M!999999\\- enable the sandbox mode */\nCREATE TABLE t (id int);\nINSERT INTO t VALUES (1);\n\
         DELIMITER ;;\n/*!50003 CREATE*/ /*!50017 DEFINER=`a`@`b`*/ /*!50003 TRIGGER `on_t` AFTER INSERT ON t FOR EACH ROW {body} */;;\n\
         delimiter $$\nCREATE PROCEDURE p() {body}$$\nDELIMITER ;\nCREATE FUNCTION f() RETURNS int {body};\n\
         /*!50001 CREATE TABLE v (id int) */;\n/*!50001 DROP TABLE IF EXISTS v*/;\nCREATE OR REPLACE VIEW v AS SELECT 1;\nINSERT t VALUE (2);"
    );
    let (_, lines, notices) = read(script(text));
    assert_eq!(lines, ["1", "2"]);
    assert!(notices.contains(r#"trigger "on_t", procedure "p", function "f", view "v""#), "{notices}");
}

#[test]
fn definitions_may_follow_the_rows_or_come_in_another_file() {
    let schema = "USE shop; CREATE TABLE `a``b` (id int NOT NULL, name varchar(9) DEFAULT 'x', at timestamp NULL, twice int AS (2 * id));\
        CREATE TABLE other (n int); INSERT INTO other VALUES (1); TRUNCATE other;";
    let data = "SET time_zone = '+2:00', @one = 1; INSERT INTO shop.`a``b` (id, at) VALUES (@one, '2020-01-01 01:00:00');\
        ALTER TABLE `a``b` ADD PRIMARY KEY (id), ADD UNIQUE KEY by_name (name(4)), ADD n int DEFAULT 5 AFTER id;\
        ALTER TABLE `a``b` MODIFY id int NOT NULL AUTO_INCREMENT, AUTO_INCREMENT=40; SET sql_mode = 'NO_BACKSLASH_ESCAPES';\
        INSERT INTO `a``b` SET name = 'c:\\', n = DEFAULT;";
    let mut scratch = Scratch::new();
    for (name, text) in [("data.sql.gz", gzip(data.as_bytes())), ("schema.sql", schema.into())] {
        std::fs::write(scratch.folder.path().join(name), text).unwrap();
    }
    assert_told(&scratch.db.import(Import::path(scratch.folder.path())).unwrap(), &["\"twice\" was left out"]);
    assert_eq!(
        (scratch.lines("a`b"), scratch.lines("other").len()),
        (["1|5|x|2019-12-31T23:00:00+00:00", "40|5|c:\\|NULL"].map(Into::into).into(), 0)
    );
    assert!(scratch.db.put("a`b", Row::new()).is_err(), "the default name is taken");

    // Rows alone go to a table that exists.
    scratch
        .db
        .import(script("CREATE TABLE t (id int AUTO_INCREMENT KEY, b blob, n int DEFAULT 3) AUTO_INCREMENT=70;"))
        .unwrap();
    scratch.reopen();
    scratch
        .db
        .import(script("INSERT INTO t (b) VALUES ('ab');"))
        .and_then(|_| scratch.db.put("t", Row::new()))
        .unwrap();
    assert_eq!(scratch.lines("t"), ["70|6162|3", "71|NULL|3"]);
}

#[test]
fn tables_and_columns_are_chosen_as_in_any_source() {
    let text = "CREATE TABLE s (a strange); CREATE TABLE t (a int PRIMARY KEY, b int, c int, KEY (b), KEY (c)); INSERT INTO s VALUES (1); INSERT INTO t VALUES (1,0,3);";
    let scratch = Scratch::new();
    let report = scratch
        .db
        .import(script(text).tables(["t"]).columns(["a", "b"]).rename("b", "flag").column_type("flag", Type::Boolean))
        .unwrap();
    assert_told(&report, &["the index \"c\""]);
    assert_eq!(
        (&*types(&scratch.db), report.tables[0].schema.indexes()[0].columns()),
        ("a INTEGER, flag BOOLEAN", &["flag".into()][..])
    );
}

#[test]
fn a_dump_is_read_in_the_encoding_that_it_names_or_that_is_given() {
    let text = |name: &[u8]| [b"CREATE TABLE t (a text); INSERT INTO t VALUES ('", name, b"');"].concat();
    let wide: Vec<_> =
        String::from_utf8(text("é".as_bytes())).unwrap().encode_utf16().flat_map(u16::to_le_bytes).collect();
    for import in [
        script([b"/*!40101 SET NAMES latin1 */;", &text(b"\xe9")[..]].concat()),
        script(text(b"\xe9")).csv(CsvOptions::new().encoding("latin1")),
        named("stream", [b"\xff\xfe", &wide[..]].concat()),
    ] {
        assert_eq!(read(import).1, ["é"]);
    }
    assert_eq!(read(script(text(b"\x95\x5c")).csv(CsvOptions::new().encoding("shift_jis"))).1, ["表"]);
    refused(script(text(b"\xe9")), &["line 1, column \"a\"", "--encoding"]);
}

#[test]
fn what_cannot_be_read_faithfully_is_refused() {
    for (text, words) in [
        ("INSERT INTO t VALUES\n(1,'a'),\n", &["line 3", "cut off"][..]),
        ("INSERT INTO t VALUES (1,'a')", &["line 2", "cut off"]),
        ("INSERT INTO t VALUES (1,'a'),\n(1,'b');", &["line 3", "duplicate key id = 1"]),
        ("INSERT INTO t VALUES (1.5,'a');", &["line 2, column \"id\"", "1.5"]),
        ("INSERT INTO t VALUES (1,UPPER('a'));", &["column \"name\"", "computed"]),
        ("INSERT INTO t VALUES (1);", &["1 values for 2 columns"]),
        ("INSERT INTO t VALUES (1,'a') (2,'b');", &["line 2", "expected the end"]),
        ("INSERT INTO t SELECT 1, 'a';", &["line 2", "VALUES"]),
        ("INSERT INTO u VALUES (1);", &["line 2", "no CREATE TABLE for \"u\""]),
        ("UPDATE t SET name = 'b';", &["line 2", "\"UPDATE\""]),
        ("DELETE FROM t WHERE id = 1;", &["\"DELETE\""]),
        ("LOCK TABLES t WRITE\nINSERT INTO t VALUES (1,'a');", &["line 3", "line 2 lacks its end"]),
        ("CREATE TABLE u (a int) ENGINE=InnoDB\nREPLACE t VALUES (1,'a');", &["lacks its end"]),
        ("SELECT 5 INTO @x; INSERT INTO t VALUES (1,@x);", &["@x", "computed"]),
        ("CREATE TABLE u (a int) (SELECT id FROM t);", &["SELECT"]),
        ("CREATE TEMPORARY TABLE t (a int);", &["temporary"]),
        ("DROP TRIGGER IF EXISTS g\nDELETE FROM t;", &["lacks its end"]),
        ("SET STATEMENT time_zone = '+05:00' FOR INSERT INTO t VALUES (1,'a');", &["time_zone"]),
        ("SET time_zone = CONCAT('+0', 5, ':00');", &["time zone"]),
        ("ROLLBACK;", &["\"ROLLBACK\""]),
        ("SET standard_conforming_strings = on;", &["PostgreSQL"]),
        (&format!("INSERT INTO t VALUES ({}", "(".repeat(1 << 20)), &["64 levels"]),
    ] {
        refused(script(format!("CREATE TABLE t (id int PRIMARY KEY, name text);\n{text}")), words);
    }
    assert!(read(script("-- MySQL dump 10.13\nCREATE TABLE t (id int);")).2.contains("Dump completed"));
}

#[test]
fn what_other_tools_write_is_read() {
    let text = b"/*!50717 SELECT COUNT(*) INTO @has FROM x */; /*!50717 PREPARE s FROM @q */; /*!50717 EXECUTE s */;\
        SET character_set_client = gbk; CREATE VIEW v AS SELECT REPLACE (1,2,3); SET NAMES binary; CREATE TABLE w (); DROP TABLE w;\
        CREATE TABLE t (id int AUTO_INCREMENT KEY, s text, j json, b bit(3)) CHARSET latin1;\nDELIMITER $$\n\
        SET sql_mode = CONCAT(@@sql_mode, ',NO_AUTO_VALUE_ON_ZERO'); \
        INSERT INTO t VALUES (0, '\xc3\xa9', CONVERT(\"[\xc3\xa9]\" USING UTF8MB4), CONV('101', 2, 10) + 0)$$";
    assert_eq!(read(script(text)).1, ["0|Ã©|[é]|5"]);
}

#[test]
fn one_file_never_drops_the_rows_of_another() {
    let file = |text: &'static str| std::io::Cursor::new(text);
    let (schema, data) =
        ("DROP TABLE IF EXISTS t; CREATE TABLE t (s text);", "INSERT INTO t VALUES ('how to CREATE TABLE');");
    assert_eq!(read(script(data).and_reader("schema.sql", file(schema))).1.len(), 1);
    refused(
        script([schema, data].concat()).and_reader("other.sql", file(schema)),
        &["other.sql", "another file's rows"],
    );
}

#[test]
fn a_word_of_the_grammar_may_be_a_name() {
    let text = "CREATE TABLE t (period int); SET @replace = 1, sql_mode = (SELECT CONCAT(@@sql_mode, ',NO_BACKSLASH_ESCAPES'));\
        CREATE DEFINER = user@localhost TRIGGER g AFTER INSERT ON t FOR EACH ROW BEGIN SET NEW.end = 1; INSERT t VALUES (9); END;\
        ALTER TABLE t NOWAIT MODIFY period text, ADD IF NOT EXISTS period int, DROP COLUMN IF EXISTS other;\n\
        DELIMITER //\nDROP PROCEDURE IF EXISTS p; INSERT t VALUES ('c:\\new')//";
    assert_eq!(read(script(text)).1, ["c:\\new"]);
}
