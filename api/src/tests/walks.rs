//! Reads of a few rows with no planner, beside the same reads with it.

use es2_storage::Config;
use fastrand::Rng;

use super::{Rig, seeds, tiny_config};
use crate::ErrorKind;
use crate::blocking::{Db, Session};

fn answer(session: &mut Session, sql: &str) -> String {
    let answer = session.sql(sql, &[]).unwrap_or_else(|error| panic!("{sql}: {error}"));
    format!("{:?} {:?}", answer.schema(), answer.rows().unwrap())
}

fn shop() -> (Rig, Db) {
    let mut rig = Rig::new();
    rig.config = Config { write_cache_bytes: 1 << 20, work_bytes: 1 << 27, ..tiny_config() };
    let db = rig.open();
    let script = "CREATE TABLE line (o INT, n INT, item SMALLINT, PRIMARY KEY (o, n));
        CREATE TABLE stock (w INT, item BIGINT, n INT, maker TEXT, PRIMARY KEY (w, item));
        CREATE TABLE maker (name TEXT PRIMARY KEY, town TEXT, rank INT) WITH (column_groups = 'town');
        INSERT INTO line SELECT i / 8, i % 8, nullif(i * 5 % 13, 4) FROM generate_series(0, 31) s(i);
        INSERT INTO stock SELECT i % 2, i / 2, i % 7, nullif('m' || i % 5, 'm3') FROM generate_series(0, 21) s(i);
        INSERT INTO maker VALUES ('m0', 'Ely', 2), ('m1', NULL, 1), ('m2', 'Rye', NULL)";
    db.session().script(script).unwrap();
    (rig, db)
}

#[test]
fn joins_by_key_give_what_the_planner_gives() {
    let ((_rig, db), on) = (shop(), "ON s.item = l.item AND w = 1");
    let direct = [
        format!("SELECT l.n, s.n AS left_over, maker FROM line l JOIN stock s {on} WHERE o = 1 AND l.n = 1"),
        format!(
            "SELECT o, l.n, maker FROM line l JOIN stock s {on} WHERE o BETWEEN 1 AND 2 ORDER BY maker DESC, o, l.n LIMIT 9"
        ),
        format!(
            "SELECT count(DISTINCT s.item), sum(s.n) FROM stock s JOIN line l {on} WHERE o BETWEEN 0 AND 3 AND s.n < 5"
        ),
        format!(
            "SELECT l.n, town FROM line l JOIN stock s {on} JOIN maker m ON name = s.maker WHERE o = 2 ORDER BY l.n"
        ),
        "SELECT count(*), max(town) FROM maker m, stock s, line l
         WHERE o = 0 AND w = o AND l.item = s.item AND s.maker = name AND (rank IN (2, 7) OR town IS NULL)"
            .into(),
        "SELECT a.n, b.item FROM line a JOIN line b ON b.o = 3 AND b.n = a.item WHERE a.o = 1 ORDER BY a.n".into(),
        format!("SELECT count(*), min(maker) FROM line l JOIN stock s {on} WHERE o = 99"),
    ];
    let planned = [
        format!("SELECT count(*) FROM line l LEFT JOIN stock s {on} WHERE o = 1"),
        format!("SELECT count(*) FROM line l JOIN stock s {on} WHERE o = 1 AND l.n < s.n"),
        format!("SELECT count(*) FROM line l JOIN stock s {on} WHERE o = 1 AND maker LIKE '%1'"),
        "SELECT count(*) FROM line l JOIN stock s ON s.item = l.item WHERE o = 1".into(),
    ];
    let (mut session, own) =
        (db.session(), "BEGIN; UPDATE stock SET n = n + 2 WHERE item < 6; DELETE FROM maker WHERE rank = 1");
    for before in ["", own, "COMMIT", ""] {
        session.script(before).unwrap();
        for sql in direct.iter().chain(&planned) {
            let (found, plan) = (answer(&mut session, sql), answer(&mut session, &format!("EXPLAIN {sql}")));
            assert_eq!(plan.contains("by key"), direct.contains(sql), "{sql}: {plan}");
            session.script("SET es2.access_path = scan").unwrap();
            assert_eq!(found, answer(&mut session, sql), "{sql}");
            session.script("RESET es2.access_path").unwrap();
        }
        (before == "COMMIT").then(|| db.checkpoint().unwrap());
    }
    for wrong in [
        format!("SELECT n FROM line l JOIN stock s {on} WHERE o = 1"),
        format!("SELECT o FROM line l JOIN stock s {on} WHERE o = 1 AND n = 1"),
        format!("SELECT o FROM line l JOIN stock s {on} AND rank = 1 JOIN maker m ON name = s.maker WHERE o = 1"),
        "SELECT o FROM line l JOIN stock s ON s.item = l.item AND w = 'x' WHERE o = 99".into(),
    ] {
        assert!(session.sql(&wrong, &[]).is_err(), "{wrong}");
    }
}

#[test]
fn a_join_by_key_conflicts_with_changes_of_what_it_has_read() {
    let read = "SELECT l.n, maker FROM line l JOIN stock s ON s.item = l.item AND w = 1 WHERE o = 0 AND s.n < 5";
    let cases = [
        ("UPDATE stock SET maker = 'new' WHERE w = 1 AND item = 0", true),
        ("UPDATE stock SET n = 0 WHERE w = 1 AND item = 2", true),
        ("INSERT INTO stock VALUES (1, 12, 0, 'new')", true),
        ("UPDATE line SET item = 1 WHERE o = 0 AND n = 6", true),
        ("INSERT INTO line VALUES (0, 9, 0)", true),
        ("UPDATE stock SET n = 0 WHERE w = 0", false),
        ("DELETE FROM line WHERE o = 1", false),
    ];
    for ((other, conflicts), is_flushed) in cases.into_iter().flat_map(|case| [(case, false), (case, true)]) {
        let (_rig, db) = shop();
        let mut session = db.session();
        session.script(&format!("BEGIN; {read}; INSERT INTO maker (name) VALUES ('m9')")).unwrap();
        db.sql(other, &[]).unwrap();
        is_flushed.then(|| db.checkpoint().unwrap());
        let outcome = session.script("COMMIT").err().map(|error| error.kind());
        assert_eq!(outcome, conflicts.then_some(ErrorKind::Conflict), "{other}, {is_flushed}");
    }
}

fn write(random: &mut Rng) -> String {
    let (a, b, n) = (random.i64(0..6), random.i64(0..60), random.i64(1..50));
    match random.u8(..5) {
        0 => format!("DELETE FROM t WHERE a = {a} AND b < {b}"),
        1 => format!("UPDATE t SET v = {n}, s = NULL WHERE a = {a} AND b BETWEEN {b} AND {b} + 5"),
        _ => format!(
            "INSERT INTO t SELECT {a}, {b} + n, nullif(n * {n} % 7, 3), 's' || n * {b} % 11, n / 8.0 FROM generate_series(1, {n}) s(n) \
             ON CONFLICT (a, b) DO UPDATE SET v = excluded.v"
        ),
    }
}

fn query(random: &mut Rng) -> String {
    let (a, b, n) = (random.i64(0..6), random.i64(0..90), random.i64(1..50));
    let conditions = [
        format!("a = {a}"),
        format!("a = {a} AND b = {b}"),
        format!("a = {a} AND b > {b} AND v <> 2"),
        format!("a = {a} AND b >= {b} AND b < {}", b + n - 5),
        format!("a BETWEEN {a} AND {} AND b = {b}", a + 2),
        format!("a >= {a}"),
        format!("v = {}", n % 7),
    ];
    let (items, end) = match random.u8(..6) {
        0 => ("*", format!("ORDER BY a, b LIMIT {n}")),
        1 => ("s", format!("ORDER BY v DESC, s NULLS FIRST, a, b DESC LIMIT {n}")),
        2 => ("b, v", "ORDER BY v, s DESC NULLS LAST, b, a".into()),
        3 => ("count(DISTINCT s), sum(v), min(s), max(d)", String::new()),
        4 => ("count(*), count(v) AS n, sum(b), sum(d) AS total, max(b)", String::new()),
        _ => ("b", format!("ORDER BY b, a LIMIT {n}")),
    };
    format!("SELECT {items} FROM t WHERE {} {end}", random.choice(conditions).unwrap())
}

#[test]
fn few_rows_are_those_that_the_planner_gives() {
    let mut direct = 0;
    for seed in seeds(8) {
        let (mut random, mut rig) = (Rng::with_seed(seed), Rig::new());
        let page_rows = *random.choice(&[2, 16]).unwrap();
        rig.config =
            Config { write_cache_bytes: 1 << 20, work_bytes: 1 << 27, page_rows, row_group_rows: 32, ..tiny_config() };
        let db = rig.open();
        let layouts = [
            "",
            "WITH (partition_by = 'hash(b)', partitions = 3)",
            "WITH (column_groups = 's')",
            "; CREATE INDEX ON t (v)",
        ];
        let (mut session, layout) = (db.session(), layouts[seed as usize % layouts.len()]);
        session
            .script(&format!(
                "CREATE TABLE t (a INT, b BIGINT, v SMALLINT, s TEXT, d DECIMAL(9, 2), PRIMARY KEY (a, b)) {layout}"
            ))
            .unwrap();
        for _ in 0..10 {
            session.script(&write(&mut random)).unwrap();
            random.bool().then(|| if random.u8(..4) == 0 { db.compact() } else { db.checkpoint() }.unwrap());
            session.script(&format!("{}; BEGIN; {}", write(&mut random), write(&mut random))).unwrap();
            // A commit after the snapshot is in the write cache too.
            db.sql("INSERT INTO t VALUES (3, 50, 1, 'late', 0) ON CONFLICT (a, b) DO UPDATE SET d = t.d + 1", &[])
                .unwrap();
            for end in ["ROLLBACK", ""] {
                for sql in (0..3).map(|_| query(&mut random)) {
                    let (found, plan) = (answer(&mut session, &sql), answer(&mut session, &format!("EXPLAIN {sql}")));
                    direct += usize::from(plan.contains("Direct"));
                    session.script("SET es2.access_path = scan").unwrap();
                    assert_eq!(found, answer(&mut session, &sql), "seed {seed}: {sql}");
                    session.script("RESET es2.access_path").unwrap();
                }
                session.script(end).unwrap();
            }
        }
    }
    assert!(direct > 20 * seeds(8).count(), "{direct}");
}

#[test]
fn the_first_rows_by_key_conflict_only_with_changes_up_to_their_last() {
    let (taken, all) =
        ("SELECT n FROM queue WHERE q = 1 ORDER BY n LIMIT 2", "SELECT n FROM queue WHERE q = 1 ORDER BY n LIMIT 9");
    let cases = [
        (taken, "INSERT INTO queue VALUES (1, 21), (0, 15), (2, 15)", false),
        (taken, "DELETE FROM queue WHERE n = 30", false),
        (taken, "INSERT INTO queue VALUES (1, 5)", true),
        (taken, "INSERT INTO queue VALUES (1, 19)", true),
        (taken, "DELETE FROM queue WHERE n = 20", true),
        (all, "INSERT INTO queue VALUES (1, 99)", true),
        ("SELECT n FROM queue WHERE q = 1 ORDER BY n DESC LIMIT 1", "INSERT INTO queue VALUES (1, 99)", true),
        ("SELECT count(*) FROM queue WHERE q = 1", "INSERT INTO queue VALUES (1, 99)", true),
    ];
    for ((read, other, conflicts), is_flushed) in cases.into_iter().flat_map(|case| [(case, false), (case, true)]) {
        let mut rig = Rig::new();
        rig.config = Config { write_cache_bytes: 1 << 20, work_bytes: 1 << 27, ..tiny_config() };
        let db = rig.open();
        let mut session = db.session();
        session.script("CREATE TABLE queue (q INT, n INT, PRIMARY KEY (q, n)); INSERT INTO queue VALUES (1, 10), (1, 20), (1, 30)").unwrap();
        session.script(&format!("BEGIN; {read}; INSERT INTO queue VALUES (7, 7)")).unwrap();
        db.sql(other, &[]).unwrap();
        is_flushed.then(|| db.checkpoint().unwrap());
        let outcome = session.script("COMMIT").err().map(|error| error.kind());
        assert_eq!(outcome, conflicts.then_some(ErrorKind::Conflict), "{read}, {other}, {is_flushed}");
    }
}

#[test]
fn null_in_the_key_of_a_view_comes_where_it_is_asked_for() {
    let (_rig, db) = shop();
    db.sql("CREATE MATERIALIZED VIEW sold AS SELECT item, count(*) AS n FROM line GROUP BY item", &[]).unwrap();
    for (order, first) in [("item NULLS FIRST", "NULL"), ("item", "0")] {
        let rows = db.sql(&format!("SELECT item FROM sold ORDER BY {order} LIMIT 1"), &[]).unwrap().rows().unwrap();
        assert_eq!(rows[0].clone().into_values()[0].to_string(), first);
    }
}

#[test]
fn a_plain_increment_is_what_its_formula_is() {
    let (_rig, db) = shop();
    let mut session = db.session();
    let create =
        "CREATE TABLE n (k INT PRIMARY KEY, s SMALLINT, b BIGINT, d DECIMAL(5, 2), w DECIMAL(38, 1), f DOUBLE);
        INSERT INTO n VALUES (0, NULL, NULL, NULL, NULL, NULL), (1, 7, -7, -0.05, 0.5, 0.5),
            (2, 32767, 9223372036854775807, 999.99, 9999999999999999999999999999999999999.9, 0)";
    session.script(create).unwrap();
    for (column, key) in ["s", "b", "d", "w", "f"].into_iter().flat_map(|it| [(it, 0), (it, 1), (it, 2)]) {
        for step in ["+ 1", "- 3", "+ 0.5", "- 0.125", "- -9223372036854775808", "+ NULL"] {
            let [plain, formula] = [column.to_owned(), format!("({column})")].map(|old| {
                session.script("BEGIN").unwrap();
                let rows =
                    session.sql(&format!("UPDATE n SET {column} = {old} {step} WHERE k = {key} RETURNING *"), &[]);
                let rows = rows.and_then(|it| it.rows()).map_err(|error| error.sqlstate().to_owned());
                session.script("ROLLBACK").map(|_| rows).unwrap()
            });
            assert_eq!(plain, formula, "{column} {step} in row {key}");
        }
    }
}
