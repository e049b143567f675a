//! A real MariaDB, as a source and as a destination. `./dev test` starts one.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use es2::{ErrorKind, Export, Import, ImportMode, Row, col};
use mysql::prelude::Queryable;

use super::export::{assert_same, awkward};
use super::{assert_told, named, small};
use crate::{Scratch, refusal};

/// A new database. Tests take turns, since some change or lock the whole server.
pub struct Server {
    pub url: String,
    pub connection: mysql::Conn,
    options: mysql::Opts,
    _turn: MutexGuard<'static, ()>,
}

impl Server {
    pub fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let (_turn, given) =
            (TURN.lock().unwrap_or_else(PoisonError::into_inner), std::env::var("ES2_TEST_MARIADB").unwrap());
        let url = given.replacen("/es2?", "/shop?", 1);
        let plain = |url: &str| {
            mysql::Opts::from_url(&format!("{}?prefer_socket=false", url.split('?').next().unwrap())).unwrap()
        };
        mysql::Conn::new(plain(&given))
            .unwrap()
            .query_drop("DROP DATABASE IF EXISTS shop; CREATE DATABASE shop")
            .unwrap();
        let mut server = Self { connection: mysql::Conn::new(plain(&url)).unwrap(), options: plain(&url), url, _turn };
        server.run("SET sql_mode = '', time_zone = '+00:00'; SET GLOBAL binlog_format = ROW, log_bin_compress = OFF");
        server
    }

    pub fn connect(&self) -> mysql::Conn {
        mysql::Conn::new(self.options.clone()).unwrap()
    }

    #[track_caller]
    pub fn run(&mut self, statements: &str) {
        let mut results = self.connection.query_iter(statements).unwrap();
        while let Some(result) = results.iter() {
            result.for_each(|row| drop(row.unwrap()));
        }
    }

    fn dump(&self, options: &[&str]) -> Vec<u8> {
        let account = [
            format!("--port={}", self.options.get_tcp_port()),
            format!("--password={}", self.options.get_pass().unwrap()),
        ];
        let output = Command::new("mariadb-dump")
            .args(["--no-defaults", "-h127.0.0.1", "-ues2"])
            .args(account)
            .args(options)
            .arg("shop")
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    pub fn copy(&self) -> Scratch {
        let scratch = Scratch::new();
        scratch.db.import(Import::mysql(&self.url)).unwrap();
        scratch
    }

    /// Ends the connections of other clients that are doing something which matches a pattern.
    pub fn kill(connection: &mut mysql::Conn, pattern: &str) {
        let query =
            "SELECT id FROM information_schema.processlist WHERE CONCAT(command, db) LIKE ? AND id <> CONNECTION_ID()";
        for id in connection.exec::<u64, _, _>(query, (pattern,)).unwrap() {
            let _ = connection.query_drop(format!("KILL {id}"));
        }
    }
}

/// Each type's definition, with values as they are written and as es2 is to have them.
const TYPES: [(&str, [(&str, &str); 2]); 31] = [
    ("tinyint(1)", [("-128", "-128"), ("2", "2")]),
    ("tinyint unsigned", [("255", "255"), ("0", "0")]),
    ("mediumint", [("-8388608", "-8388608"), ("8388607", "8388607")]),
    ("mediumint unsigned zerofill", [("16777215", "16777215"), ("7", "7")]),
    ("int unsigned", [("4294967295", "4294967295"), ("1", "1")]),
    ("bigint unsigned", [("18446744073709551615", "18446744073709551615"), ("1", "1")]),
    ("float", [("0.1", "0.1"), ("-1e30", "-1e30")]),
    ("double", [("0.30000000000000004", "0.30000000000000004"), ("-1e300", "-1e300")]),
    ("decimal(20,4)", [("-9999999999999999.9999", "-9999999999999999.9999"), ("0", "0.0000")]),
    (
        "decimal(50,10)",
        [("-0.0000000001", "-0.0000000001"), ("'1e39'", "1000000000000000000000000000000000000000.0000000000")],
    ),
    ("bit(1)", [("1", "true"), ("0", "false")]),
    ("bit(10)", [("513", "513"), ("39", "39")]),
    ("bit(64)", [("18446744073709551615", "18446744073709551615"), ("0", "0")]),
    ("year", [("0", "0"), ("2155", "2155")]),
    ("date", [("'0001-01-01'", "0001-01-01"), ("'0000-00-00'", "NULL")]),
    ("datetime(3)", [("'9999-12-31 23:59:59.999'", "9999-12-31T23:59:59.999000"), ("0", "NULL")]),
    ("timestamp(6) null", [("'2038-01-19 03:14:07.000001'", "2038-01-19T03:14:07.000001+00:00"), ("0", "NULL")]),
    ("time", [("'-838:59:59'", "-838:59:59"), ("0", "00:00:00")]),
    ("time(2)", [("'-00:00:01.25'", "-00:00:01.25"), ("'100:00:00.5'", "100:00:00.50")]),
    ("time(6)", [("'-00:00:00.000001'", "-00:00:00.000001"), ("'-1:02:03'", "-01:02:03.000000")]),
    ("char(100)", [("'😀 '", "😀"), ("''", "")]),
    ("varchar(300) charset latin1", [("'é€ '", "é€ "), ("'\\'\\\\\\0'", "'\\\0")]),
    ("text charset utf16", [("'😀'", "😀"), ("'a'", "a")]),
    ("binary(3)", [("0xff", "ff0000"), ("''", "000000")]),
    ("longblob", [("0x27005cff0a", "27005cff0a"), ("''", "")]),
    ("enum('a','it''s') charset latin1", [("'it''s'", "it's"), ("'other'", "")]),
    ("set('1','2','3','4','5','6','7','8','x')", [("'x,1'", "1,x"), ("''", "")]),
    ("json", [("'{\"a\":  1}'", "{\"a\":  1}"), ("'null'", "null")]),
    ("point", [("POINT(0,0)", "00000000010100000000000000000000000000000000000000"), ("NULL", "NULL")]),
    ("uuid", [("'123e4567-e89b-12d3-a456-426655440000'", "123e4567-e89b-12d3-a456-426655440000"), ("NULL", "NULL")]),
    ("inet6", [("'1:0:2:3:4:5:6:0'", "1::2:3:4:5:6:0"), ("'::ffff:1.2.3.4'", "::ffff:1.2.3.4")]),
];

/// The statements that create and fill a table of every type, and its rows as es2 is to have them.
pub fn every_type() -> (String, String, Vec<String>) {
    let columns: String =
        TYPES.iter().enumerate().map(|(nth, (definition, _))| format!(", c{nth} {definition}")).collect();
    let row = |nth: usize| TYPES.iter().map(move |(_, values)| values[nth]);
    let values = [0, 1].map(|nth| format!("({nth}, {})", row(nth).map(|it| it.0).collect::<Vec<_>>().join(", ")));
    let lines = [0, 1].map(|nth| format!("{nth}|{}", row(nth).map(|it| it.1).collect::<Vec<_>>().join("|")));
    (
        format!("CREATE TABLE t (id int PRIMARY KEY{columns})"),
        format!("INSERT INTO t VALUES {}", values.join(", ")),
        lines.into(),
    )
}

#[test]
#[ignore = "needs MariaDB"]
fn every_type_is_the_same_from_the_server_and_from_its_dumps() {
    let (mut server, (create, insert, expected)) = (Server::new(), every_type());
    server.run(&format!("{create}; {insert}"));
    server.run(
        "CREATE TABLE `a:b``?` (id bigint unsigned AUTO_INCREMENT PRIMARY KEY, `n:m?` varchar(9) NOT NULL DEFAULT 'it''s', \
         at datetime DEFAULT CURRENT_TIMESTAMP, secret int INVISIBLE DEFAULT 3, r float, UNIQUE KEY named (`n:m?`)) AUTO_INCREMENT = 50; \
         INSERT INTO `a:b``?` VALUES (1, 'x', NULL, 1.5); CREATE VIEW v AS SELECT 1; CREATE TRIGGER g BEFORE DELETE ON t FOR EACH ROW SET @a = 1",
    );
    let dumps = [
        &[][..],
        &["--hex-blob", "--complete-insert", "--skip-extended-insert"],
        &["--compact", "--databases", "--replace"],
    ];
    for import in
        dumps.map(|options| named("stream", server.dump(options))).into_iter().chain([Import::mysql(&server.url)])
    {
        let mut scratch = Scratch::new();
        assert_told(&scratch.db.import(import).unwrap(), &["view \"v\"", "trigger \"g\""]);
        assert_eq!((scratch.lines("t"), scratch.lines("a:b`?")), (expected.clone(), vec!["1|x|NULL|3|1.5".into()]));
        scratch.reopen();
        assert_eq!(scratch.db.insert("a:b`?", Row::new()), Ok(50_i64.into()));
        assert!(scratch.lines("a:b`?")[1].starts_with("50|it's|20"));
        refusal(scratch.db.insert("a:b`?", Row::new()), &["\"named\" is unique"]);
    }
    server.run("CREATE TABLE odd (at datetime(1)); INSERT INTO odd VALUES ('2020-00-00'), ('2020-01-02 03:04:05.6')");
    assert_eq!(server.copy().lines("odd"), ["2020-00-00 00:00:00.0", "2020-01-02 03:04:05.6"]);
    // A dump has only six digits of a FLOAT, and the server's text has no more.
    server.run("UPDATE `a:b``?` SET r = 1.2345678");
    assert_eq!(server.copy().lines("a:b`?"), ["1|x|NULL|3|1.2345678"]);
}

#[test]
#[ignore = "needs MariaDB"]
fn all_ranges_of_all_tables_come_from_one_snapshot() {
    let mut server = Server::new();
    let keys = [
        ("int", "seq"),
        ("bigint unsigned", "seq * seq * seq * 999"),
        ("varchar(9)", "CONCAT(IF(seq % 2, 'a', 'B'), seq)"),
        ("varbinary(16)", "UNHEX(MD5(seq))"),
    ];
    for (nth, (ty, key)) in keys.iter().enumerate() {
        server.run(&format!("CREATE TABLE t{nth} (k {ty} PRIMARY KEY, id int UNIQUE, n int, padding text)"));
        server.run(&format!(
            "INSERT INTO t{nth} SELECT {key}, seq, 0, REPEAT('x', 200) FROM seq_1_to_12000; ANALYZE TABLE t{nth}"
        ));
    }
    let (is_done, mut writer, scratch) = (AtomicBool::new(false), server.connect(), small());
    let report = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let change = |by: i32| {
                    format!("UPDATE t{} SET n = n + {by} WHERE id = {};", fastrand::u8(..4), fastrand::u32(1..=12_000))
                };
                writer.query_drop(format!("BEGIN; {} {} COMMIT", change(1), change(-1))).unwrap();
            }
        });
        let report = scratch.db.import(Import::mysql(&server.url));
        is_done.store(true, Ordering::Relaxed);
        report
    });
    assert!(report.unwrap().tables.iter().all(|table| table.rows == 12_000));
    let changes = (0..4).flat_map(|nth| scratch.db.get(&format!("t{nth}"), col("n").ne(0), ["n"]).unwrap());
    assert_eq!(changes.map(|row| row.get::<i64>("n").unwrap()).sum::<i64>(), 0);

    let (scratch, killer, once) = (small(), Mutex::new(server.connect()), Once::new());
    let kill = move |_, _| once.call_once(|| Server::kill(&mut killer.lock().unwrap(), "%shop"));
    assert_eq!(
        scratch.db.import(Import::mysql(&server.url).on_progress(kill)).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    assert!(scratch.db.describe().unwrap().tables.is_empty());
}

#[test]
#[ignore = "needs MariaDB"]
fn a_plain_account_reads_over_tls_with_a_password_from_a_file() {
    let (mut server, scratch) = (Server::new(), Scratch::new());
    server.run("CREATE TABLE t (a int); CREATE TABLE u (a int); INSERT INTO t VALUES (1), (1)");
    server.run("CREATE OR REPLACE USER ann@'127.0.0.1' IDENTIFIED BY 'p@ss#/?' REQUIRE SSL; GRANT SELECT ON shop.* TO ann@'127.0.0.1'");
    let (place, authority) = server.url.split_once('@').unwrap().1.split_once('?').unwrap();
    let file = scratch.folder.path().join("my.cnf");
    std::fs::write(&file, "[client]\nuser = ann\npassword = 'p@ss#/?'\n").unwrap();
    let import = |url: String| scratch.db.import(Import::mysql(url).table("t").mode(ImportMode::Replace));
    import(format!("mysql://{place}?{authority}&defaults-file={}", file.display())).unwrap();
    import(format!("mysql://ann:p@ss#/?@{place}")).unwrap();
    assert_eq!((scratch.lines("t"), scratch.db.describe().unwrap().tables.len()), (vec!["1".into(); 2], 1));
    for (settings, words) in [("ssl-mode=disabled", "Access denied"), ("ssl-mode=verify-identity", "certificate")] {
        assert!(
            !refusal(import(format!("mysql://ann:p@ss#/?@{place}?{settings}")), &[words]).to_string().contains("p@ss")
        );
    }
    refusal(scratch.db.import(Import::mysql(&server.url).tables(["tt"])), &["did you mean \"t\""]);
}

#[test]
#[ignore = "needs MariaDB"]
fn an_export_comes_back_the_same_and_a_failed_one_leaves_nothing() {
    let (mut server, original) = (Server::new(), awkward(false));
    let export = |scratch: &Scratch, mode| scratch.db.export("t", Export::mysql(&server.url).mode(mode));
    refusal(export(&awkward(true), ImportMode::Append), &["column \"d\"", "-Infinity"]);
    assert_eq!(server.connect().query::<String, _>("SHOW TABLES").unwrap(), [""; 0]);
    for mode in [ImportMode::Append, ImportMode::Upsert, ImportMode::Replace] {
        assert_eq!(export(&original, mode).unwrap().rows, 5);
        assert_same(&server.copy(), &original);
    }
    assert_eq!(export(&original, ImportMode::Append).unwrap_err().kind(), ErrorKind::Constraint);
    refusal(export(&awkward(true), ImportMode::Replace), &["-Infinity"]);
    assert_same(&server.copy(), &original);

    server.run("CREATE TABLE `x``; y` (m decimal(60,1))");
    refusal(
        original.db.export("t", Export::mysql(&server.url).table("x`; y").columns(["m"])),
        &["would change a value"],
    );
    server.run(
        "CREATE TABLE u (id int PRIMARY KEY, at datetime, d float, m int); CREATE TABLE v (id int) ENGINE = MyISAM",
    );
    server.run("CREATE TABLE w (u int REFERENCES u (id) ON DELETE CASCADE)");
    let export = |table: &str, column: &str, mode| {
        original.db.export("t", Export::mysql(&server.url).table(table).columns(["id", column]).mode(mode))
    };
    ["at", "d", "m"]
        .into_iter()
        .for_each(|column| _ = refusal(export("u", column, ImportMode::Append), &["would change a value"]));
    refusal(export("u", "at", ImportMode::Replace), &["\"w\"", "upsert"]);
    refusal(export("v", "at", ImportMode::Append), &["no transactions"]);
}
