use super::Shell;

#[test]
fn a_script_runs_up_to_its_first_error_and_shows_the_place() {
    let shell = Shell::with_orders();
    let script = "UPDATE orders SET name = 'a;b' WHERE id = 2; -- ;\nSELECT name FROM orders WHERE id = 2;\n  SELECT\tid, totl FROM orders;\nDELETE FROM orders";
    let output = shell.run("sql db --timing", script);
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b"name\n\"a;b\"\n"[..]), "{said}");
    assert_eq!(said.matches("time: ").count(), 2);
    let shown = "error: line 3, column 14: no column \"totl\"; did you mean \"total\"?\n  SELECT id, totl FROM orders\n             ^\n";
    assert!(said.starts_with("changed 1 row\n") && said.ends_with(shown), "{said}");
    assert_eq!(shell.ok("sql db SELECT~count(*)~FROM~orders --format jsonl"), "{\"count\":3}\n");
}

#[test]
fn a_comment_ends_at_any_kind_of_line_end() {
    let shell = Shell::with_orders();
    for end in ["\n", "\r\n", "\r"] {
        let script = "\u{feff}-- first|SELECT id FROM orders -- not all;|WHERE id = 2;|".replace('|', end);
        assert_eq!(shell.fed("sql db", &script), "id\n2\n");
    }
}

#[test]
fn a_transaction_that_a_script_leaves_open_is_rolled_back() {
    let shell = Shell::with_orders();
    let output = shell.run("sql db", "BEGIN; DELETE FROM orders;");
    assert!(String::from_utf8_lossy(&output.stderr).contains("rolled back"));
    assert_eq!(shell.ok("scan db orders --count"), "3\n");
}

#[test]
fn only_a_write_creates_the_database_or_needs_it_alone() {
    let shell = Shell::with_orders();
    assert_eq!(shell.fed("sql new", "SELECT 1 AS one"), "one\n1\n");
    shell.fails("sql new", "SELECT * FROM t", 1, "there is no database at new");
    assert!(!shell.0.path().join("new").exists());
    let script = "SET es2.access_path = scan; PREPARE one AS SELECT 1 AS one; CREATE TABLE t (a INT); EXECUTE one; SHOW es2.access_path";
    assert_eq!(shell.fed("sql new", script), "one\n1\nes2.access_path\nscan\n");

    let _writer = es2::blocking::Db::open(shell.0.path().join("db")).unwrap();
    assert_eq!(shell.fed("sql db", "BEGIN; SELECT max(id) FROM orders; COMMIT"), "max\n3\n");
    shell.fails("sql db", "DELETE FROM orders", 1, "process");
}

#[test]
fn a_view_is_read_by_key_and_described_with_its_age() {
    let shell = Shell::with_orders();
    let query = "AS SELECT ok, count(*) AS n FROM orders GROUP BY ok";
    shell.fed(
        "sql db",
        &format!("CREATE MATERIALIZED VIEW now {query}; CREATE MATERIALIZED VIEW later WITH (refresh = '1h') {query}"),
    );
    shell.ok("put db orders {\"id\":9,\"ok\":true}");
    assert_eq!([shell.ok("get db now true"), shell.ok("get db later true")], ["ok,n\ntrue,2\n", "ok,n\ntrue,1\n"]);
    let described = shell.ok("describe db later");
    assert!(
        ["view later: 3 rows", "GROUP BY ok", "refresh: every 1h", "(as of 20"].iter().all(|it| described.contains(it))
    );
    shell.fails("put db now {}", "", 1, "is a view");
    shell.fed("sql db", "REFRESH MATERIALIZED VIEW later");
    assert!(shell.ok("describe db later").contains("age: 0s (current)"));
    shell.ok("check db");
}
