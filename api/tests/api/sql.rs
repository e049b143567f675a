//! SQL: the scripts in `tests/sql`, and what only Rust can show.

use std::time::{Duration, SystemTime};

use es2::blocking::{Db, Session};
use es2::{ErrorKind, Options, Statement, Value};
use sqllogictest::{DBOutput, DefaultColumnType, Runner};

use super::{Scratch, line, refusal};

struct Connection {
    db: Db,
    session: Session,
    flushes: bool,
}

impl sqllogictest::DB for Connection {
    type Error = es2::Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> es2::Result<DBOutput<DefaultColumnType>> {
        self.flushes.then(|| self.db.checkpoint()).transpose()?;
        let answer = self.session.sql(sql, &[])?;
        let Some(schema) = answer.schema() else {
            return Ok(DBOutput::StatementComplete(answer.changed().unwrap_or(0)));
        };
        let rows = answer.rows()?.iter().map(|row| row.values().iter().map(Value::to_string).collect()).collect();
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; schema.fields().len()], rows })
    }
}

fn run_scripts(flushes: bool) {
    let scripts: Vec<_> = std::fs::read_dir("tests/sql").unwrap().map(|entry| entry.unwrap().path()).collect();
    let run = |script| {
        let Scratch { db, .. } = &Scratch::new();
        let connect = || std::future::ready(Ok(Connection { db: db.clone(), session: db.session(), flushes }));
        let outcome = Runner::new(connect).run_file(script);
        assert_eq!(db.check().unwrap(), []);
        outcome.err().map(|error| error.display(false).to_string())
    };
    let failures: Vec<_> = scripts.iter().filter_map(run).collect();
    assert!(!scripts.is_empty() && failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn scripts_pass_with_rows_in_the_write_cache() {
    run_scripts(false);
}

#[test]
fn scripts_pass_with_a_flush_before_each_statement() {
    run_scripts(true);
}

#[track_caller]
fn lines(session: &mut Session, sql: &str) -> Vec<String> {
    session.sql(sql, &[]).unwrap().rows().unwrap().iter().map(line).collect()
}

fn with_numbers(db: &Db, count: usize) -> Session {
    let mut session = db.session();
    let fill = format!("INSERT INTO t SELECT n, n % 10, 'row ' || n FROM generate_series(1, {count}) AS s(n)");
    session.script(&format!("CREATE TABLE t (id BIGINT PRIMARY KEY, v INT, note TEXT); {fill}")).unwrap();
    session
}

#[test]
fn a_prepared_statement_follows_its_parameters_and_its_table() {
    let (scratch, other) = (Scratch::new(), Scratch::new());
    let mut session = with_numbers(&scratch.db, 20);
    let by_key = Statement::new("SELECT * FROM t WHERE id = $1").unwrap();
    let by_query = Statement::new("SELECT max(t.id), now() FROM t WHERE v = $1 AND note <> $2").unwrap();
    let run = |session: &mut Session, statement, values: &[Value]| {
        session.execute(statement, values).unwrap().rows().unwrap()
    };
    for key in [Value::from(7), 7_i64.into(), "7".into(), 7.0.into()] {
        assert_eq!(line(&run(&mut session, &by_key, std::slice::from_ref(&key))[0]), "7|7|row 7");
        assert_eq!(
            run(&mut session, &by_query, &[key, "'; DROP TABLE t; --".into()])[0].values()[0],
            Value::BigInt(17)
        );
    }
    assert_eq!(run(&mut session, &by_key, &[Value::Null]), []);
    let [first, second] = [(); 2].map(|()| run(&mut session, &by_query, &[1.into(), "".into()]));
    assert_ne!(first, second, "the plan kept a time");

    session.script("ALTER TABLE t DROP COLUMN v").unwrap();
    assert_eq!(line(&run(&mut session, &by_key, &[7.into()])[0]), "7|row 7");
    assert_eq!(
        refusal(session.execute(&by_query, &[1.into(), "".into()]), &["no column \"v\""]).position(),
        Some((1, 38))
    );
    assert_eq!(line(&run(&mut with_numbers(&other.db, 9), &by_key, &[7.into()])[0]), "7|7|row 7");
    refusal(session.execute(&by_key, &[]), &["1 parameters"]);
}

#[test]
fn columns_are_named_as_in_postgresql_unless_two_would_be_alike() {
    let Scratch { db, .. } = &Scratch::new();
    db.sql(r#"CREATE TABLE t ("Id" INT, v INT)"#, &[]).unwrap();
    let names = |sql| {
        db.sql(sql, &[]).unwrap().schema().unwrap().fields().iter().map(|it| it.name().clone()).collect::<Vec<_>>()
    };
    assert_eq!(names(r#"SELECT id, v::text, v + 1, v AS "V 1", v AS W FROM t"#), ["Id", "v", "v + 1", "V 1", "w"]);
    assert_eq!(names("SELECT count(*), sum(v), sum(id), max(id) AS id FROM t"), ["count", "sum(v)", "sum(id)", "id"]);
    assert_eq!(names("SELECT *, id FROM t"), ["Id", "v", "Id"]);
}

#[test]
fn an_answer_keeps_its_snapshot_while_its_transaction_goes_on() {
    let Scratch { db, .. } = &Scratch::new();
    let mut session = with_numbers(db, 100);
    session.script("BEGIN; DELETE FROM t WHERE id > 90").unwrap();
    let answer = session.sql("SELECT id FROM t, generate_series(1, 1000) UNION ALL SELECT id FROM t", &[]).unwrap();
    session.script("DELETE FROM t; COMMIT; DROP TABLE t").unwrap();
    assert_eq!(answer.rows().unwrap().len(), 90 * 1001);
    refusal(db.sql("BEGIN", &[]), &["needs a session"]);
}

#[test]
fn a_session_reads_the_past_and_cannot_write_to_it() {
    let Scratch { db, .. } = &Scratch::new();
    let mut session = with_numbers(db, 5);
    let micros = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_micros() as i64;
    std::thread::sleep(Duration::from_millis(2));
    session.script("DELETE FROM t WHERE id < 3").unwrap();
    session.sql("SET es2.as_of = $1", &[Value::TimestampTz(micros)]).unwrap();
    assert_eq!(lines(&mut session, "SELECT note FROM t WHERE id = 1"), ["row 1"]);
    refusal(session.sql("DELETE FROM t", &[]), &["the past"]);
    session.script("CREATE TABLE saved AS SELECT * FROM t; RESET es2.as_of").unwrap();
    assert_eq!(lines(&mut session, "SELECT count(*), count(t.id) FROM saved LEFT JOIN t USING (id)"), ["5|3"]);
}

#[test]
fn explain_shows_each_scans_path() {
    let Scratch { db, .. } = &Scratch::new();
    let mut session = with_numbers(db, 5000);
    session.script("CREATE INDEX notes ON t (note); CREATE INDEX near ON t USING kd (id, v)").unwrap();
    for (query, words) in [
        ("SELECT id FROM t WHERE note = 'row 7'", "Direct: table=t, path=index look-up (notes)"),
        ("SELECT count(*) FROM t WHERE note = 'row 7'", "path=index look-up (notes)"),
        ("SELECT v FROM t WHERE v > 1 AND v + id > 0", "path=scan"),
        ("SELECT id AS n FROM t ORDER BY note DESC LIMIT 3", "path=ordered index scan (notes)"),
        ("SELECT id FROM t ORDER BY distance(id, v, 5, 5) LIMIT 3", "path=nearest by index (near)"),
        ("SELECT id FROM t ORDER BY id LIMIT 600", "limit=600 in each piece"),
        (
            "SELECT id, sum(v) FROM t GROUP BY id",
            if super::etcd().is_some() { "OnOwners" } else { "AggregateInKeyOrder" },
        ),
        (
            "ANALYZE SELECT b.id FROM t a JOIN t b ON b.note = a.note WHERE a.id = 9",
            "path=index look-up (notes), columns=[id, note], join filter on [note]",
        ),
        ("DELETE FROM t WHERE id = 4", "path=key look-up"),
    ] {
        let plan = lines(&mut session, &format!("EXPLAIN {query}")).join("\n");
        assert!(plan.contains(words), "{query}\n{plan}");
    }
    assert_eq!(lines(&mut session, "SELECT count(*) FROM t"), ["5000"]);
}

#[test]
fn nesting_is_refused_at_its_limit_and_not_before() {
    let Scratch { db, .. } = &Scratch::new();
    let mut session = with_numbers(db, 3);
    let nested = |open: &str, close: &str, depth| {
        format!("SELECT {}1{} FROM t WHERE id = 1", open.repeat(depth), close.repeat(depth))
    };
    let doubling = (1..40).map(|n| format!(", q{n} AS (SELECT 1 FROM q{0} a, q{0} b)", n - 1)).collect::<String>();
    assert_eq!(lines(&mut session, &nested("(", ")", 64)), ["1"]);
    assert_eq!(lines(&mut session, &nested("", " + id", 250)), ["251"]);
    assert_eq!(
        lines(&mut session, &format!("SELECT count(*) FROM t WHERE {}id = 2", "v = 99 OR ".repeat(1000))),
        ["1"]
    );
    for statement in [
        nested("(", ")", 65),
        nested("(SELECT ", ")", 100_000),
        nested("", " + 1", 300),
        nested("", " + 1", 1_000_000),
        nested("NOT ", "", 5000),
        nested("", "::int", 4000),
        nested("", "[1]", 100_000),
        nested("CASE WHEN true THEN ", " END", 1000),
        "SELECT 1, 1 UNION ".repeat(100_000) + "SELECT 1, 1",
        format!("SELECT 1 FROM t{}", ", t".repeat(300)),
        format!("WITH q0 AS (SELECT 1){doubling} SELECT * FROM q39"),
    ] {
        assert_eq!(refusal(session.sql(&statement, &[]), &["at most"]).kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn cancelling_ends_a_statement_and_leaves_nothing() {
    let Scratch { db, .. } = &Scratch::new();
    let mut session = with_numbers(db, 1000);
    let canceller = session.canceller();
    for endless in [
        "SELECT max(a.v + b.v + c.v + d.v) FROM t a, t b, t c, t d",
        "CREATE TABLE u AS SELECT a.v FROM t a, t b, t c, t d",
    ] {
        std::thread::scope(|scope| {
            let running = scope.spawn(|| session.sql(endless, &[]));
            while !running.is_finished() {
                std::thread::sleep(Duration::from_millis(100));
                canceller.cancel();
            }
            refusal(running.join().unwrap(), &["cancelled"]);
        });
    }
    assert_eq!(lines(&mut session, "SHOW TABLES"), ["t"]);
}

#[test]
fn work_that_outgrows_the_budget_spills() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open_with(folder.path(), Options::new().memory_bytes(24 << 20)).unwrap();
    let mut session = with_numbers(&db, 200_000);
    let sorted = "SELECT id, repeat(note, 5) FROM t ORDER BY reverse(note), repeat(note, 5)";
    let grouped = "SELECT count(*), max(n) FROM (SELECT count(*) AS n FROM t GROUP BY note || repeat('.', 60))";
    for query in [sorted, grouped] {
        let plan = lines(&mut session, &format!("EXPLAIN ANALYZE {query}")).join("\n");
        assert!(plan.contains("Spilled"), "{plan}");
    }
    let last = lines(&mut session, &format!("{sorted} LIMIT 1 OFFSET 199998"));
    let sorted = lines(&mut session, sorted);
    assert_eq!(last, sorted[199_998..199_999]);
    assert_eq!((sorted.len(), &sorted[0][..7], &sorted[199_999][..7]), (200_000, "100000|", "199999|"));
    assert_eq!(lines(&mut session, grouped), ["200000|1"]);
    let joined = "SELECT count(*) FROM t a JOIN t b ON a.note || repeat('.', 60) = b.note || repeat('.', 60)";
    assert_eq!(lines(&mut session, joined), ["200000"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn statements_that_read_what_they_write_are_serializable_and_never_conflict() {
    let folder = tempfile::tempdir().unwrap();
    let db = es2::Db::open(folder.path()).await.unwrap();
    db.session().script("CREATE TABLE t (n BIGINT); CREATE TABLE c (id INT PRIMARY KEY, n BIGINT)").await.unwrap();
    let next = Statement::new("INSERT INTO t SELECT count(*) FROM t").unwrap();
    let raise =
        Statement::new("INSERT INTO c VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET n = c.n + 1 RETURNING n").unwrap();
    let client = |_| {
        let (mut session, next, raise) = (db.session(), next.clone(), raise.clone());
        tokio::spawn(async move {
            let mut sum = 0;
            for _ in 0..10 {
                session.execute(&next, &[]).await.unwrap();
                sum += session.execute(&raise, &[]).await.unwrap().rows().await.unwrap()[0].get::<i64>("n").unwrap();
            }
            sum
        })
    };
    let mut sum = 0;
    for client in (0..6).map(client).collect::<Vec<_>>() {
        sum += client.await.unwrap();
    }
    let rows = db.sql("SELECT count(DISTINCT n), max(n) FROM t", &[]).await.unwrap().rows().await.unwrap();
    assert_eq!((sum, line(&rows[0])), (60 * 61 / 2, "60|59".into()));
}
