//! Random SQL writes and queries against maps in memory, with row groups of a few rows, so that join filters, packed
//! columns, ordered scans and writes that bypass the log all meet the edges of pages, segments and write caches.

use std::collections::BTreeMap;

use es2_storage::Config;
use fastrand::Rng;

use super::{Rig, seeds, tiny_config};
use crate::blocking::Session;

/// From `(a, b)` to `v`. The text column is made of `v`.
type Model = BTreeMap<(i64, i64), Option<i64>>;
type Line = Vec<Option<i64>>;

fn text(v: Option<i64>) -> String {
    v.map_or("NULL".into(), |v| v.to_string())
}

#[track_caller]
fn assert_gives(session: &mut Session, sql: &str, expected: impl IntoIterator<Item = Line>) {
    let rows = session.sql(sql, &[]).and_then(|answer| answer.rows()).unwrap_or_else(|error| panic!("{sql}: {error}"));
    let line = |row: &crate::Row| row.values().iter().map(|value| value.to_string().parse().ok()).collect::<Line>();
    let (mut found, mut expected): (Vec<_>, Vec<_>) = (rows.iter().map(line).collect(), expected.into_iter().collect());
    if !sql.contains("ORDER BY") {
        found.sort();
        expected.sort();
    }
    assert_eq!(found, expected, "{sql}");
}

fn write(session: &mut Session, table: &str, model: &mut Model, other: &Model, random: &mut Rng) {
    let (n, other_name) = (random.i64(0..30), if table == "t" { "u" } else { "t" });
    let sql = match random.u8(..8) {
        0 => {
            model.retain(|&(a, _), v| a < n || v.is_none_or(|v| v % 3 != 0));
            format!("DELETE FROM {table} WHERE a >= {n} AND v % 3 = 0")
        }
        1 => {
            let is_hit = |a: i64| other.iter().any(|(key, v)| key.1 == 0 && *v == Some(a));
            model.iter_mut().filter(|(key, _)| is_hit(key.0)).for_each(|(_, v)| *v = v.map(|v| (v + 1) % 30));
            format!(
                "UPDATE {table} SET v = (v + 1) % 30, s = 's' || (v + 1) % 30 WHERE a IN (SELECT v FROM {other_name} WHERE b = 0)"
            )
        }
        2 => {
            let copies: Vec<_> = other.iter().filter(|(key, _)| key.0 < n && !model.contains_key(key)).collect();
            model.extend(copies);
            format!(
                "INSERT INTO {table} SELECT * FROM {other_name} o WHERE a < {n} AND NOT EXISTS (SELECT 1 FROM {table} WHERE a = o.a AND b = o.b)"
            )
        }
        _ => {
            let row = |_| ((random.i64(0..30), random.i64(0..6)), Some(random.i64(-3..30)).filter(|v| *v >= 0));
            let rows: Model = (0..=n).map(row).collect();
            let values: Vec<_> = rows
                .iter()
                .map(|((a, b), &v)| format!("({a}, {b}, {}, {})", text(v), v.map_or(text(v), |v| format!("'s{v}'"))))
                .collect();
            model.extend(rows);
            format!(
                "INSERT INTO {table} VALUES {} ON CONFLICT (a, b) DO UPDATE SET v = excluded.v, s = excluded.s",
                values.join(", ")
            )
        }
    };
    session.sql(&sql, &[]).unwrap_or_else(|error| panic!("{sql}: {error}"));
}

fn query(session: &mut Session, t: &Model, u: &Model, random: &mut Rng) {
    let (n, count) = (random.i64(0..30), random.usize(1..12));
    let groups = |model: &Model| {
        let mut groups = BTreeMap::<i64, (i64, Option<i64>)>::new();
        for (key, v) in model {
            let (count, sum) = groups.entry(key.0).or_default();
            (*count, *sum) = (*count + 1, v.map(|v| v + sum.unwrap_or(0)).or(*sum));
        }
        groups
    };
    let few = || u.iter().filter(|(key, _)| key.0 == n);
    let partners = |v: Option<i64>| t.iter().filter(move |(_, own)| v.is_some() && **own == v);
    match random.u8(..8) {
        0 => assert_gives(
            session,
            "SELECT a, count(*), sum(v) FROM t GROUP BY a",
            groups(t).into_iter().map(|(a, it)| vec![Some(a), Some(it.0), it.1]),
        ),
        1 => {
            let rows = t.iter().filter(|(key, v)| key.0 >= n / 2 && key.1 != 2 && v.is_some_and(|v| v != n && v < 20));
            let sql = format!("SELECT a, b FROM t WHERE a >= {} AND b <> 2 AND s <> 's{n}' AND v < 20", n / 2);
            assert_gives(session, &sql, rows.map(|(key, _)| vec![Some(key.0), Some(key.1)]));
        }
        2 => {
            let rows =
                few().flat_map(|(key, v)| partners(*v).map(|(own, _)| vec![Some(key.1), Some(own.0), Some(own.1)]));
            let column = if random.bool() { "v" } else { "s" };
            assert_gives(
                session,
                &format!("SELECT u.b, t.a, t.b FROM t JOIN u USING ({column}) WHERE u.a = {n}"),
                rows,
            );
        }
        3 => {
            let rows = few().map(|(key, v)| vec![Some(key.1), v.and_then(|v| groups(t).get(&v).map(|it| it.0))]);
            let sql = format!(
                "SELECT u.b, g.n FROM u LEFT JOIN (SELECT a, count(*) AS n FROM t GROUP BY a) g ON g.a = u.v WHERE u.a = {n}"
            );
            assert_gives(session, &sql, rows);
        }
        4 => {
            let rows = t.iter().filter(|(_, v)| v.is_none() || few().all(|(_, other)| other != *v));
            let sql = format!("SELECT a, b FROM t WHERE NOT EXISTS (SELECT 1 FROM u WHERE u.a = {n} AND u.v = t.v)");
            assert_gives(session, &sql, rows.map(|(key, _)| vec![Some(key.0), Some(key.1)]));
        }
        5 => {
            let rows = t.keys().filter(|key| key.0 >= n).take(count).map(|key| vec![Some(key.0), Some(key.1)]);
            assert_gives(session, &format!("SELECT a, b FROM t WHERE a >= {n} ORDER BY a, b LIMIT {count}"), rows);
        }
        6 => {
            let mut values: Vec<_> = t.values().copied().collect();
            values.sort_by_key(|v| v.map(|v| -v));
            assert_gives(
                session,
                &format!("SELECT v FROM t ORDER BY v DESC LIMIT {count}"),
                values.into_iter().take(count).map(|v| vec![v]),
            );
        }
        _ => {
            let first: Vec<_> = t.iter().take(count).collect();
            let rows = few().flat_map(|(key, _)| {
                first.iter().filter(|(own, _)| own.1 == key.1).map(|(own, _)| vec![Some(own.0), Some(own.1)])
            });
            let sql = format!(
                "SELECT f.a, f.b FROM u JOIN (SELECT a, b FROM t order by a, b LIMIT {count}) f USING (b) WHERE u.a = {n}"
            );
            assert_gives(session, &sql, rows);
        }
    }
}

#[test]
fn random_statements_agree_with_a_model() {
    for seed in seeds(12) {
        let (mut random, mut rig) = (Rng::with_seed(seed), Rig::new());
        let mut size = |sizes: &[usize]| *random.choice(sizes).unwrap();
        rig.config = Config {
            write_cache_bytes: size(&[5_000, 1 << 20]),
            column_cache_bytes: size(&[0, 1 << 20]),
            work_bytes: 1 << 27,
            page_rows: size(&[2, 8]),
            row_group_rows: size(&[8, 32]),
            segment_rows: size(&[50, 1 << 20]),
            threads: size(&[1, 3]),
            ..tiny_config()
        };
        let db = rig.open();
        let (mut session, mut t, mut u) = (db.session(), Model::new(), Model::new());
        let layout = *random
            .choice(&["", "WITH (partition_by = 'hash(a)', partitions = 3)", "WITH (column_groups = 's')"])
            .unwrap();
        let columns = "(a INT, b BIGINT, v INT, s TEXT, PRIMARY KEY (a, b))";
        session.script(&format!("CREATE TABLE t {columns} {layout}; CREATE TABLE u {columns}")).unwrap();
        random.bool().then(|| session.script("CREATE INDEX ON t (v); CREATE INDEX ON t USING bitmap (s)").unwrap());
        for _ in 0..12 {
            let in_transaction = random.u8(..3) == 0;
            in_transaction.then(|| session.script("BEGIN").unwrap());
            write(&mut session, "t", &mut t, &u, &mut random);
            write(&mut session, "u", &mut u, &t, &mut random);
            match random.u8(..3) {
                0 => db.compact().unwrap(),
                1 => db.checkpoint().unwrap(),
                _ => {}
            }
            session
                .script(&format!("SET es2.access_path = {}", random.choice(["auto", "scan", "index"]).unwrap()))
                .unwrap();
            (0..6).for_each(|_| query(&mut session, &t, &u, &mut random));
            in_transaction.then(|| session.script("COMMIT").unwrap());
        }
        assert_eq!(db.check().unwrap(), []);
    }
}

/// Its rows are too many for the log, so its reads are validated as its segments commit.
#[test]
fn a_write_that_bypasses_the_log_loses_no_update_beside_it() {
    let mut rig = Rig::new();
    rig.config = Config { write_cache_bytes: 20_000, work_bytes: 1 << 27, ..tiny_config() };
    let db = rig.open();
    db.session()
        .script(
            "CREATE TABLE t (k INT PRIMARY KEY, v INT); INSERT INTO t SELECT n, 0 FROM generate_series(1, 200) s(n)",
        )
        .unwrap();
    let raised = std::thread::scope(|scope| {
        let bulk =
            scope.spawn(|| (0..5).for_each(|_| drop(db.sql("UPDATE t SET v = greatest(v, 0) + 1", &[]).unwrap())));
        let raise = |_| db.update("t", 7, [("v", crate::col("v") + 1)]).unwrap() as i64;
        std::iter::repeat(()).take_while(|()| !bulk.is_finished()).map(raise).sum::<i64>()
    });
    assert_gives(&mut db.session(), "SELECT sum(v) FROM t", [vec![Some(1000 + raised)]]);
}
