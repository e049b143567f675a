//! Import and export, and a follower that is killed.

use std::process::Child;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mysql::prelude::Queryable;

use crate::Shell;

#[test]
fn a_dry_run_shows_the_columns_and_makes_no_database() {
    let shell = Shell(tempfile::tempdir().unwrap());
    let shown = shell
        .fed("import db - --table t --key id --rename a=id --type b=text --dates dmy --dry-run", "a;b;c\n1;2;3/4/25\n");
    assert_eq!(
        shown,
        "table,column,type,nullable,key,default\nt,id,BIGINT,false,1,\nt,b,TEXT,true,,\nt,c,DATE,true,,\n"
    );
    assert_eq!(shell.0.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_table_goes_through_a_file_or_a_pipe_and_the_summary_counts_its_rows() {
    let shell = Shell::with_orders();
    shell.ok("export db orders copy.parquet");
    shell.ok("import db copy.parquet");
    shell.fed("import db - --table piped --key id", &shell.ok("export db orders - --to jsonl"));
    assert_eq!(
        [shell.ok("scan db copy"), shell.ok("scan db piped")],
        [shell.ok("scan db orders"), shell.ok("scan db orders")]
    );
    let said =
        String::from_utf8(shell.run("import db - --table copy --rejects bad.csv", "id\n2\nx\n7\n").stderr).unwrap();
    assert!(
        said.contains("imported 1 row into table \"copy\", and set 2 bad rows aside in bad.csv")
            && said.contains("rows/s"),
        "{said}"
    );
    shell.fails("export db orders mysql://ann:secret/shop", "", 1, "the port is not a number");
    shell.fails("export db mysql://ann:secret@host/shop a.csv", "", 1, "ann:***@host");
    shell.fails("export db orders a.csv mysql:/ann:secret@host/shop", "", 2, "ann:***@host");
}

/// Ends its process even if the test fails.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn wait_until(is_done: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// One transaction that moves money, and adds, moves or removes a row of a table without a key.
fn transfer(connection: &mut mysql::Conn) {
    let [from, to, amount] = [fastrand::u32(1..=500), fastrand::u32(501..=1000), fastrand::u32(1..50)];
    let note = match fastrand::u8(..4) {
        0 => format!("DELETE FROM notes WHERE amount = {amount} LIMIT 1"),
        _ => format!("INSERT INTO notes VALUES ({amount})"),
    };
    let outcome = connection.query_drop("BEGIN").and_then(|()| {
        [
            format!("UPDATE accounts SET balance = balance - {amount} WHERE id = {from}"),
            format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {to}"),
            format!("INSERT INTO transfers (amount) VALUES ({amount})"),
            note,
            if fastrand::u8(..10) == 0 { "ROLLBACK" } else { "COMMIT" }.into(),
        ]
        .into_iter()
        .try_for_each(|statement| connection.query_drop(statement))
    });
    assert!(
        matches!(outcome, Ok(()) | Err(mysql::Error::MySqlError(mysql::MySqlError { code: 1213, .. }))),
        "{outcome:?}"
    );
}

#[test]
#[ignore = "needs MariaDB"]
fn a_follower_that_is_killed_while_others_write_ends_equal_to_its_source() {
    let (given, shell) = (std::env::var("ES2_TEST_MARIADB").unwrap(), Shell(tempfile::tempdir().unwrap()));
    let options = mysql::Opts::from_url(&format!("{}?prefer_socket=false", given.split('?').next().unwrap())).unwrap();
    let (password, mut connection) = (options.get_pass().unwrap(), mysql::Conn::new(options.clone()).unwrap());
    for statement in [
        "CREATE OR REPLACE TABLE accounts (id int PRIMARY KEY, balance int) AS SELECT seq AS id, 100 AS balance FROM seq_1_to_1000",
        "CREATE OR REPLACE TABLE transfers (id serial PRIMARY KEY, amount int)",
        "CREATE OR REPLACE TABLE notes (amount int, KEY (amount))",
    ] {
        connection.query_drop(statement).unwrap();
    }
    let line =
        format!("import db {} --tables accounts,transfers,notes --follow", given.replace(&format!(":{password}"), ""));
    let follow = || Running(shell.command(&line).env("MYSQL_PWD", password).spawn().unwrap());
    let answer = |query: &str| {
        String::from_utf8(shell.run("sql db", query).stdout)
            .unwrap()
            .lines()
            .skip(1)
            .map(Into::into)
            .collect::<Vec<String>>()
    };
    // Each look also finds that no transaction has been applied in part.
    let transfers = || {
        let found = answer("SELECT (SELECT sum(balance) FROM accounts), count(*) FROM transfers").concat();
        if found.is_empty() { 0 } else { found.strip_prefix("100000,").unwrap().parse::<u64>().unwrap() + 1 }
    };
    let is_done = AtomicBool::new(false);
    let _follower = std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let (mut connection, started) = (mysql::Conn::new(options.clone()).unwrap(), Instant::now());
                while !is_done.load(Ordering::Relaxed) && started.elapsed() < Duration::from_secs(400) {
                    transfer(&mut connection);
                    std::thread::sleep(Duration::from_millis(10));
                }
            });
        }
        let mut follower = None;
        for _ in 0..4 {
            drop(follower.take());
            follower = Some(follow());
            wait_until(|| transfers() > 0);
            let before = transfers();
            wait_until(|| transfers() > before + 100);
        }
        is_done.store(true, Ordering::Relaxed);
        follower
    });
    for query in [
        "SELECT concat(id, ':', balance) FROM accounts ORDER BY id",
        "SELECT concat(id, ':', amount) FROM transfers ORDER BY id",
        "SELECT amount FROM notes ORDER BY 1",
    ] {
        let expected: Vec<String> = connection.query(query).unwrap();
        wait_until(|| answer(query) == expected);
    }
    let stored = shell.ok("scan db es2_follow") + &shell.ok("scan db es2_follow_definitions");
    assert!(stored.contains("/es2,log.") && !stored.contains(password));
}
