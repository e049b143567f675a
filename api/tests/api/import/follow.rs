//! Following a real MariaDB. The command's tests kill a follower.

use std::ops::ControlFlow;
use std::time::Duration;

use es2::{FollowEvent, Import, ImportMode, Result, View};

use super::server::{Server, every_type};
use crate::{Scratch, refusal};

/// Follows until there is nothing more, and gives the notices.
fn catch_up(scratch: &Scratch, import: Import) -> Result<String> {
    let (tell, told) = std::sync::mpsc::channel();
    let observe = move |event| match event {
        FollowEvent::CaughtUp => ControlFlow::Break(()),
        FollowEvent::Notice(notice) => tell.send(notice).map(ControlFlow::Continue).unwrap(),
        _ => ControlFlow::Continue(()),
    };
    scratch.db.follow(import, observe).map(|()| told.try_iter().collect())
}

/// Runs statements at the source, and fails unless the follower then equals a new copy.
#[track_caller]
fn assert_follows(server: &mut Server, scratch: &Scratch, statements: &str) -> String {
    server.run(statements);
    let (notices, copy) = (catch_up(scratch, Import::mysql(&server.url)).unwrap(), server.copy());
    for table in copy.db.describe().unwrap().tables {
        assert_eq!(scratch.lines(&table.name), copy.lines(&table.name), "{} after {statements}", table.name);
    }
    notices
}

#[test]
#[ignore = "needs MariaDB"]
fn every_type_is_the_same_through_the_log() {
    let (mut server, scratch, (create, insert, expected)) = (Server::new(), Scratch::new(), every_type());
    assert_follows(&mut server, &scratch, &format!("{create}; CREATE TABLE keyless AS SELECT * FROM t"));
    assert_follows(&mut server, &scratch, &format!("{insert}; INSERT INTO keyless SELECT t.* FROM t, seq_1_to_3"));
    assert_eq!(scratch.lines("t"), expected);
    server.run("SET GLOBAL log_bin_compress = ON, log_bin_compress_min_len = 10");
    assert_follows(
        &mut server,
        &scratch,
        "UPDATE t SET id = id + 2; DELETE FROM keyless LIMIT 2; UPDATE keyless SET c0 = 5 LIMIT 3; TRUNCATE TABLE t",
    );
}

#[test]
#[ignore = "needs MariaDB"]
fn it_follows_cascades_savepoints_new_files_and_new_tables() {
    let (mut server, scratch) = (Server::new(), Scratch::new());
    for statements in [
        "CREATE TABLE a (id int PRIMARY KEY, day date NOT NULL, u int UNIQUE, twice int AS (2 * u), long_one text, UNIQUE (long_one)); \
         CREATE TABLE b (id int PRIMARY KEY, a int, FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE); \
         CREATE TABLE c (b int, FOREIGN KEY (b) REFERENCES b (id) ON DELETE SET NULL); CREATE TABLE m (id int PRIMARY KEY) ENGINE = MyISAM; \
         INSERT INTO a (id, day, u) SELECT seq, '2020-01-01', seq FROM seq_1_to_4",
        "INSERT INTO b SELECT seq, 1 + seq % 4 FROM seq_1_to_12; INSERT INTO c SELECT id FROM b; UPDATE a SET id = 9, day = 0 WHERE id = 1; DELETE FROM a WHERE id = 2",
        "SET foreign_key_checks = 0; DELETE FROM a WHERE id = 3; SET foreign_key_checks = 1; FLUSH BINARY LOGS",
        "BEGIN; UPDATE a SET u = NULL WHERE id = 9; UPDATE a SET u = 1 WHERE id = 4; UPDATE a SET u = 4 WHERE id = 9; COMMIT",
        "BEGIN; INSERT INTO c VALUES (NULL); SAVEPOINT s; DELETE FROM c; INSERT INTO m VALUES (1); ROLLBACK TO s; COMMIT",
        "BEGIN; DELETE FROM c; INSERT INTO m VALUES (2); ROLLBACK; FLUSH BINARY LOGS; FLUSH BINARY LOGS",
        "CREATE TABLE d (id int PRIMARY KEY, s varchar(3) NOT NULL, e enum('x')) AS SELECT 1 AS id, 'é' AS s; CREATE TABLE e LIKE d; INSERT INTO e SELECT * FROM d",
        "CREATE INDEX i ON d (s); ALTER TABLE d MODIFY s varchar(300), MODIFY e enum('x','y'); INSERT INTO d (id, e) VALUES (2, 'y'); ANALYZE TABLE d",
        "ALTER DATABASE CHARACTER SET latin1; SET STATEMENT lock_wait_timeout = 5 FOR CREATE TABLE f (s text, UNIQUE u (s)); INSERT f VALUES ('é')",
        "ALTER TABLE f WAIT 5 RENAME INDEX u TO v; DROP INDEX v ON f; ALTER TABLE f ADD UNIQUE u (s); DROP INDEX u ON f; INSERT f VALUES ('é'); CREATE TABLE g (a int PRIMARY KEY REFERENCES a (id) ON DELETE CASCADE) ENGINE = MyISAM",
        "INSERT g VALUES (4); DELETE FROM a WHERE id = 4; REPAIR TABLE g",
        "CREATE OR REPLACE DATABASE elsewhere; CREATE TABLE elsewhere.d (x text); INSERT INTO elsewhere.d VALUES ('x'); DROP DATABASE elsewhere; REPLACE d SET id = 2, s = 'z'",
    ] {
        assert_follows(&mut server, &scratch, statements);
    }
}

#[test]
#[ignore = "needs MariaDB"]
fn it_stops_at_what_it_cannot_apply_and_stays_there() {
    for (statements, words) in [
        ("ALTER TABLE t ADD m int", &["ALTER TABLE t ADD m int", "columns", "--mode replace"][..]),
        ("ALTER TABLE t MODIFY n tinyint", &["columns"]),
        ("RENAME TABLE t TO u", &["RENAME", "name"]),
        ("CREATE OR REPLACE TABLE es2.x (a int); RENAME TABLE es2.x TO x", &["table \"x\" the rows"]),
        ("DROP TABLE t", &["drops table \"t\""]),
        ("SET binlog_format = STATEMENT; UPDATE t SET n = 7", &["binlog_format = ROW"]),
        ("SET binlog_row_image = MINIMAL; UPDATE t SET n = 7", &["binlog_row_image = FULL"]),
        ("XA START 'x'; UPDATE t SET n = 7; XA END 'x'; XA PREPARE 'x'; XA COMMIT 'x'", &["XA"]),
        (
            "SET sql_log_bin = 0; INSERT INTO t VALUES (5, 5); SET sql_log_bin = 1; DELETE FROM t",
            &["id = 5 is missing"],
        ),
    ] {
        let (mut server, scratch) = (Server::new(), Scratch::new());
        assert_follows(&mut server, &scratch, "CREATE TABLE t (id int PRIMARY KEY, n int)");
        server.run(&format!("INSERT INTO t VALUES (1, 1000); {statements}"));
        for _ in 0..2 {
            refusal(catch_up(&scratch, Import::mysql(&server.url)), words);
            assert_eq!(scratch.lines("t"), ["1|1000"], "{statements}");
        }
    }
}

#[test]
#[ignore = "needs MariaDB"]
fn it_refuses_a_start_from_which_it_could_not_be_right() {
    let (mut server, scratch) = (Server::new(), Scratch::new());
    server.run("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE u (t int REFERENCES t (id) ON DELETE CASCADE); INSERT INTO t VALUES (1)");
    let import = || Import::mysql(&server.url).tables(["t"]);
    refusal(catch_up(&scratch, import().tables(["u"])), &["cascade", "follow that table too"]);
    refusal(catch_up(&scratch, import().columns(["id"])), &["--columns"]);
    scratch.db.import(import()).unwrap();
    refusal(catch_up(&scratch, import()), &["has rows", "--mode replace"]);
    catch_up(&scratch, import().mode(ImportMode::Replace)).unwrap();
    refusal(catch_up(&scratch, Import::mysql(&server.url)), &["other tables"]);

    let url = server.url.clone();
    server.run("SET GLOBAL binlog_format = MIXED");
    refusal(catch_up(&scratch, Import::mysql(&url).tables(["t"])), &["binlog_format is MIXED"]);
    server.run(
        "SET GLOBAL binlog_format = ROW; DO SLEEP(1.1); RESET MASTER; INSERT INTO t SELECT seq FROM seq_2_to_9999",
    );
    refusal(catch_up(&scratch, Import::mysql(&url).tables(["t"])), &["cannot follow", "--mode replace"]);
    assert_eq!(scratch.lines("t"), ["1"]);
}

#[test]
#[ignore = "needs MariaDB"]
fn it_connects_again_after_its_connection_is_lost() {
    let (mut server, scratch) = (Server::new(), Scratch::new());
    server.run("CREATE TABLE t (id int PRIMARY KEY)");
    let (mut connection, mut starts) = (server.connect(), 0);
    let observe = move |event| {
        if let FollowEvent::Following(_) = event {
            starts += 1;
            if starts == 1 {
                Server::kill(&mut connection, "Binlog Dump%");
            }
            mysql::prelude::Queryable::query_drop(&mut connection, format!("INSERT INTO t VALUES ({starts})")).unwrap();
        }
        if starts > 1 && matches!(event, FollowEvent::CaughtUp) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    scratch.db.follow(Import::mysql(&server.url), observe).unwrap();
    assert_eq!(scratch.lines("t"), ["1", "2"]);
}

#[test]
#[ignore = "needs MariaDB"]
fn a_transaction_that_outgrows_memory_waits_for_a_larger_budget() {
    let (mut server, mut scratch) = (Server::new(), super::small());
    assert_follows(&mut server, &scratch, "CREATE TABLE t (id int PRIMARY KEY)");
    server.run("INSERT INTO t SELECT seq FROM seq_1_to_60000");
    refusal(catch_up(&scratch, Import::mysql(&server.url)), &["--memory"]);
    scratch.reopen();
    assert_follows(&mut server, &scratch, "DELETE FROM t WHERE id = 1");
}

#[test]
#[ignore = "needs MariaDB"]
fn views_keep_up_with_it() {
    let (mut server, scratch) = (Server::new(), Scratch::new());
    let tables = "CREATE TABLE a (id int PRIMARY KEY, kind text); INSERT a VALUES (1, 'x'), (2, 'y'); \
                  CREATE TABLE c (id int PRIMARY KEY, n int UNIQUE); \
                  CREATE TABLE b (a int, n int, FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE)";
    assert_follows(&mut server, &scratch, tables);
    let view = View::new("SELECT kind, sum(n), max(n) FROM a JOIN b ON a.id = b.a GROUP BY kind");
    scratch.db.create_view("later", view.clone().refresh_every(Duration::from_secs(3600))).unwrap();
    scratch.db.create_view("current", view).unwrap();
    scratch.db.create_view("pairs", View::new("SELECT count(*) FROM a JOIN c ON a.id = c.n")).unwrap();
    assert_follows(&mut server, &scratch, "ALTER TABLE c DROP INDEX n; INSERT c VALUES (1, 1), (2, 1)");
    assert_eq!(scratch.lines("pairs"), ["2"]);
    scratch.db.drop_view("pairs").unwrap();
    assert!(scratch.db.describe_table("c").unwrap().tables[0].indexes.is_empty());
    for (statements, expected) in [
        ("INSERT b SELECT 1 + seq % 2, seq FROM seq_1_to_5; DELETE FROM b WHERE n = 5", &["x|6|4", "y|4|3"][..]),
        (
            "BEGIN; UPDATE a SET kind = 'z' WHERE id = 1; DELETE FROM a WHERE id = 2; INSERT b VALUES (1, 1); COMMIT",
            &["z|7|4"],
        ),
        ("TRUNCATE b; INSERT b VALUES (1, 9)", &["z|9|9"]),
    ] {
        assert_follows(&mut server, &scratch, statements);
        scratch.db.refresh_view("later").unwrap();
        assert_eq!([scratch.lines("current"), scratch.lines("later")], [expected; 2]);
    }
}
