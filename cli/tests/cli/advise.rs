//! `es2 advise`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;

use crate::Shell;

fn objects(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn with_files(files: &[(&str, &str)]) -> Shell {
    let shell = Shell(tempfile::tempdir().unwrap());
    files.iter().for_each(|(name, text)| std::fs::write(shell.0.path().join(name), text).unwrap());
    shell
}

#[test]
fn services_come_in_each_format_and_their_tables_can_be_made() {
    let shell = with_files(&[
        ("s.sql", include_str!("../../../advisor/examples/tpcw-schema.sql")),
        ("w.sql", include_str!("../../../advisor/examples/tpcw-workload.sql")),
        ("bad.sql", "SELECT 1;\nSELECT i_colour FROM item"),
    ]);
    let advise = |format: &str| shell.ok(&format!("advise services --schema s.sql --workload w.sql --format {format}"));
    let services = objects(&advise("jsonl"));
    assert_eq!((services.len(), &services[3]["columns"][0]), (9, &"item.i_stock".into()));
    assert_eq!(services[3]["replicated"], serde_json::json!(["item.i_id", "item.i_subject"]));
    assert!(
        advise("table").contains("the transaction purchase writes") && advise("mermaid").starts_with("flowchart LR")
    );
    shell.fed("sql db", &advise("ddl"));
    assert!(shell.ok("describe db order_entry").contains("shopping_cart"));

    shell.fed("sql whole", include_str!("../../../advisor/examples/tpcw-schema.sql"));
    let of_database = objects(&shell.ok("advise services whole --workload w.sql --format jsonl"));
    assert!(of_database.iter().map(|it| &it["columns"]).eq(services.iter().map(|it| &it["columns"])));
    shell.fails("advise services whole", "", 1, "too little has been recorded: 0 requests");
    shell.fails("advise services whole --workload bad.sql", "", 1, "bad.sql: line 2, column 8: no column \"i_colour\"");
    shell.fails("advise services whole --format csv", "", 2, "table, jsonl, ddl, mermaid");
    shell.fails("scan whole item --format ddl", "", 2, "table, csv, jsonl, arrow");
    shell.fails("advise services nowhere", "", 1, "nowhere");
    assert!(!shell.0.path().join("nowhere").exists());
}

#[test]
fn the_record_gives_groups_indexes_and_views_that_can_be_made_and_are_then_not_advised() {
    let shell = with_files(&[]);
    let create = "CREATE TABLE t (id INT PRIMARY KEY, a INT, kind INT, code INT, x INT, y INT, notes TEXT);
        INSERT INTO t SELECT n, n, n % 7, n, n % 999, n % 777, repeat('n', 200) || n FROM generate_series(1, 30000) AS s(n)";
    shell.fed("sql db", create);
    let reads = "SELECT a FROM t WHERE id = 5;".repeat(10)
        + "SELECT id FROM t WHERE code = 424242; SELECT id FROM t WHERE x BETWEEN 1 AND 5 AND y > 1 AND y < 9;
        SELECT sum(a) FROM t WHERE kind = 3; SELECT kind, count(*) FROM t GROUP BY 1 ORDER BY 2;";
    shell.fed("sql db", &reads.repeat(4));
    let workload = shell.ok("advise workload db");
    assert!(
        workload.contains("-- weight: 40\n-- reads: t.id, t.a\nSELECT a FROM t WHERE id = ?;")
            && !workload.contains("4242")
    );

    let advice = objects(&shell.ok("advise columns db --format jsonl"));
    let mut statements: Vec<_> = advice.iter().map(|it| it["sql"].as_str().unwrap()).collect();
    statements.sort_unstable();
    let expected = [
        "ALTER TABLE t SET (column_groups = 'a')",
        "CREATE INDEX ON t USING hash (code)",
        "CREATE INDEX ON t USING kd (x, y)",
        "CREATE MATERIALIZED VIEW t_by_kind AS SELECT kind, count(*) AS count, sum(a) AS sum_a FROM t GROUP BY kind",
    ];
    assert_eq!(statements, expected);
    let rows = shell.ok("scan db t");
    let mut killed = shell.command("advise columns db --apply").stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(killed.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().starts_with("rewriting")));
    std::thread::sleep(Duration::from_millis(fastrand::u64(..60)));
    killed.kill().and_then(|()| killed.wait()).unwrap();
    assert_eq!(shell.ok("scan db t"), rows);
    shell.ok("advise columns db --apply");
    assert_eq!(shell.ok("scan db t"), rows);
    let rest = shell.ok("advise columns db --apply --format ddl");
    assert!(!rest.contains("ALTER"), "{rest}");
    shell.fed("sql db", &rest);
    assert_eq!(shell.ok("advise columns db"), "");
    assert!(shell.ok("sql db EXPLAIN~SELECT~sum(a)~FROM~t~WHERE~kind~=~3").contains("t_by_kind"));

    shell.ok("advise forget db");
    shell.fails("advise columns db", "", 1, "too little has been recorded");
}

#[test]
fn with_its_stock_split_a_purchase_is_in_one_partition() {
    let shell = with_files(&[]);
    let sold = shell.fed("sql db", include_str!("../../../advisor/examples/split-stock.sql"));
    assert_eq!(sold, "item,units,least_share\n17,31,7\n42,39,9\n");
    shell.fails("advise placement db --nodes 2", "", 1, "too little has been recorded");
    shell.fails("advise placement db", "", 1, "plan for one with --nodes");
    shell.ok("advise forget db");
    let purchase = |cart: u32| {
        let (shard, item) = (cart % 4, 1 + cart / 4);
        format!(
            "BEGIN; INSERT INTO carts VALUES ({shard}, {cart} + 100, true);
            UPDATE stock SET units = units - 1 WHERE shard = {shard} AND item = {item}; COMMIT;"
        )
    };
    shell.fed("sql db", &(0..200).map(purchase).collect::<String>());
    let advice = &objects(&shell.ok("advise placement db --nodes 4 --format jsonl"))[0];
    assert_eq!((&advice["transactions"], &advice["before"]["efficiency"]), (&200.into(), &1.0.into()));
}
