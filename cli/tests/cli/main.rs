//! The binary, as a shell would use it.
#![allow(clippy::unwrap_used)]

mod advise;
mod sql;
mod stores;
mod transfer;

use std::io::{Read, Write};
use std::process::{Command, Output, Stdio};

const ORDERS: &str = "\
id,name,total,day,at,ratio,ok
2,\"Bo, \"\"B\"\"\",5.00,2024-02-29,2024-02-29T10:00:00.5+01:00,0.5,true
-1,\"\",12345678901234567890.10,,,NaN,false
3,\x1b[2J,,,,1e300,
";

struct Shell(tempfile::TempDir);

impl Shell {
    fn with_orders() -> Self {
        let shell = Self(tempfile::tempdir().unwrap());
        std::fs::write(shell.0.path().join("orders.csv"), ORDERS).unwrap();
        assert_eq!(shell.ok("import db orders.csv --key id"), "");
        shell
    }

    /// The words of `line` are between spaces, and a `~` in one stands for a space.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_es2"));
        command.current_dir(self.0.path()).args(line.split(' ').map(|word| word.replace('~', " ")));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, line: &str, input: &str) -> Output {
        let mut child = self.command(line).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        child.wait_with_output().unwrap()
    }

    #[track_caller]
    fn fed(&self, line: &str, input: &str) -> String {
        let output = self.run(line, input);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        self.fed(line, "")
    }

    #[track_caller]
    fn fails(&self, line: &str, input: &str, status: i32, message: &str) {
        let output = self.run(line, input);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && said.contains(message) && output.stdout.is_empty(),
            "{line}: {said}"
        );
    }
}

#[test]
fn each_format_keeps_every_value() {
    let shell = Shell::with_orders();
    let jsonl = shell.ok("scan db orders --format jsonl");
    let expected = [
        r#"{"id":-1,"name":"","total":12345678901234567890.10,"day":null,"at":null,"ratio":"NaN","ok":false}"#,
        r#"{"id":2,"name":"Bo, \"B\"","total":5.00,"day":"2024-02-29","at":"2024-02-29T09:00:00.500000+00:00","ratio":0.5,"ok":true}"#,
        r#"{"id":3,"name":"\u001b[2J","total":null,"day":null,"at":null,"ratio":1e300,"ok":null}"#,
    ];
    assert_eq!(jsonl.lines().collect::<Vec<_>>(), expected);
    shell.fed("import db - --table copy --key id", &shell.ok("scan db orders"));
    assert_eq!(shell.ok("scan db copy --format jsonl"), jsonl);
    shell.ok("delete db copy --where true");
    shell.fed("put db copy -", &jsonl);
    assert_eq!(shell.ok("scan db copy --format jsonl"), jsonl);

    assert_eq!(
        shell.ok("get db orders 3 --columns name,id --format table"),
        "name       id\n---------  --\n\\u{1b}[2J   3\n"
    );
    let stream = shell.run("scan db orders --format arrow --limit 2", "").stdout;
    let batches = es2::arrow::ipc::reader::StreamReader::try_new(&stream[..], None).unwrap();
    assert_eq!(batches.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 2);
}

#[test]
fn rows_are_put_deleted_and_read_as_of_the_past() {
    let shell = Shell::with_orders();
    shell.ok("init db --epoch 10ms");
    let epoch = shell.ok("describe db").lines().next().unwrap().strip_prefix("epoch: ").unwrap().to_owned();
    let past = format!("scan db orders --columns id --as-of {epoch}");
    assert_eq!(shell.ok(&past), "id\n-1\n2\n3\n");
    let time = humantime::format_rfc3339_nanos(std::time::SystemTime::now());

    shell.ok(r#"put db orders {"id":2,"total":7}"#);
    shell.ok("delete db orders -1");
    shell.ok("compact db");
    assert_eq!(shell.ok("get db orders 2"), "id,name,total,day,at,ratio,ok\n2,,7.00,,,,\n");
    assert_eq!(shell.ok("get db orders --where total~>~6~OR~id~=~3 --columns id"), "id\n2\n3\n");
    assert_eq!(shell.ok(&past).lines().count(), 4);
    assert_eq!(shell.ok(&format!("scan db orders --count --as-of {time}")), "3\n");
    assert!(String::from_utf8_lossy(&shell.run("scan db orders --count --timing", "").stderr).starts_with("time: "));
    assert!(shell.ok("describe db orders").contains("table orders: 2 rows\nkey: id\n"));

    shell.ok("compact db --discard-history");
    shell.fails(&past, "", 1, "past the retention");
    assert_eq!(shell.ok("check db"), "ok: 1 table, 2 rows\n");
}

#[test]
fn failures_have_their_status_and_change_nothing() {
    let shell = Shell::with_orders();
    let before = shell.ok("scan db orders");
    for (line, input, status, message) in [
        ("get db orders 9", "", 1, "no row"),
        ("get db orders x", "", 1, "\"x\" does not fit BIGINT"),
        ("get db orders", "", 2, "required"),
        ("delete db orders", "", 2, "required"),
        ("delete db orders 2 --where true", "", 2, "cannot be used"),
        ("scan db order", "", 1, "did you mean \"orders\""),
        ("scan db orders --where totl>1", "", 1, "did you mean \"total\""),
        ("scan db orders --where id>", "", 1, "cannot read the condition"),
        ("scan db orders --memory lots", "", 2, "512MiB"),
        ("scan db orders --as-of 2999-01-01", "", 1, "future"),
        (
            "put db orders -",
            "{\"id\":7}\n\n{\n\"id\":8,\"day\":\"soon\"\n}\n",
            1,
            "line 3: table \"orders\": column \"day\": \"soon\"",
        ),
        ("put db orders -", "{\"id\":7}\n{\"id\":", 1, "line 2"),
        ("put db orders {\"id\":7,\"id\":8}", "", 1, "twice"),
        ("import db orders.csv", "", 1, "already has the key id = -1"),
        ("import db -", "a\n1\n", 1, "--table"),
        ("import elsewhere none.csv", "", 1, "no file none.csv"),
        ("put elsewhere orders {}", "", 1, "no database"),
        ("scan orders.csv orders", "", 1, "is a file"),
    ] {
        shell.fails(line, input, status, message);
    }
    assert_eq!(shell.ok("scan db orders"), before);
    assert!(!shell.0.path().join("elsewhere").exists());
}

#[test]
fn a_second_writer_is_told_who_writes_and_readers_go_on() {
    let shell = Shell::with_orders();
    let writer = es2::blocking::Db::open(shell.0.path().join("db")).unwrap();
    writer.delete("orders", 2).unwrap();
    shell.fails("delete db orders 3", "", 1, &format!("process {}", std::process::id()));
    assert_eq!(shell.ok("scan db orders --count"), "2\n");
}

#[test]
fn check_names_a_damaged_file() {
    let shell = Shell::with_orders();
    let first = |folder: std::path::PathBuf| folder.read_dir().unwrap().next().unwrap().unwrap().path();
    let segment = first(first(shell.0.path().join("db/tables")));
    std::fs::OpenOptions::new().write(true).open(&segment).unwrap().write_all(b"oops").unwrap();
    shell.fails("check db", "", 1, &format!("{} is damaged", segment.file_name().unwrap().display()));
}

#[test]
fn a_closed_pipe_is_no_error() {
    let shell = Shell::with_orders();
    shell.fed("import db - --table long", &format!("a\n{}", "0123456789abcdef\n".repeat(50_000)));
    for format in ["csv", "jsonl", "table", "arrow"] {
        let mut child = shell.command(&format!("scan db long --format {format}")).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{format}: {output:?}");
    }
}

#[test]
fn the_demo_and_the_completions_run() {
    let shell = Shell::with_orders();
    assert!(shell.ok("demo").contains("Every report agreed"));
    assert!(shell.ok("completions bash").contains("--as-of"));
}

#[test]
fn indexes_are_built_shown_explained_and_dropped() {
    let shell = Shell::with_orders();
    shell.ok("import db orders.csv --table t --key id --index kd:id,total --index bitmap:name");
    shell.ok("alter db t add-index total --unique --include name --name by_total");
    let described = shell.ok("describe db t");
    assert!(described.contains("index t_id_total_kd: kd(id, total);"), "{described}");
    assert!(described.contains("index by_total: unique btree(total) including name;"), "{described}");
    let scan = |flags: &str| shell.ok(&format!("scan db t --where id>1 {flags}"));
    assert_eq!(scan("--path index --count"), scan("--path scan --count"));
    assert!(scan("--explain --path index --format csv").contains("index look-up,t_id_total_kd,true,2,"));
    assert!(scan("--explain --path scan").contains("2 actual"));

    shell.fails("import db orders.csv --table u --index tree:id", "", 2, "hash, btree, kd or bitmap");
    shell.fails("import db orders.csv --table u --index kd:id,name", "", 1, "has the type TEXT");
    shell.ok("alter db t drop-index by_total");
    shell.ok("alter db t rename-column total a,b");
    shell.fails(r#"alter db t add-index hash:"a,b",ok"#, "", 0, "added the index");
    assert!(!shell.ok("describe db").contains("by_total") && shell.ok("check db").starts_with("ok: 2 tables"));
}
