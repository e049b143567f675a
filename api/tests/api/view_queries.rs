//! A view gives what its query gives, in the same types, and a query that is answered from it gives the same as ever.

use es2::blocking::Session;
use es2::{Statement, Value};

use crate::{Scratch, line};

const STOCK: &str = "
    CREATE TABLE t (id BIGINT PRIMARY KEY, u INT, s SMALLINT, i INT, d DECIMAL(10,2), r REAL, f DOUBLE PRECISION, x TEXT,
                    day DATE, ts TIMESTAMP, tz TIMESTAMPTZ, b BOOLEAN);
    CREATE TABLE u (id DECIMAL(20,0) PRIMARY KEY, name TEXT, region TEXT);
    INSERT INTO u VALUES (0, 'zero', 'east'), (1, 'one', 'east'), (2, NULL, 'west'), (3, 'three', NULL);";

const FILL: &str = "
    INSERT INTO t SELECT n, nullif(n % 6, 5), nullif(n % 7 - 3, 2), (n * 7919) % 1000 - 500, nullif(n * 37 % 1000 - 505, 13) * 0.05,
        CASE n WHEN 7 THEN 0.1 ELSE n % 9 * 0.25 - 1 END, nullif(n % 11, 3) * 0.5 - 2.25, CASE n % 5 WHEN 0 THEN ' Héllo ' WHEN 1 THEN 'a%c' WHEN 2 THEN '' WHEN 3 THEN 'abc' END,
        DATE '1969-11-30' + CAST(n * 53 AS INT), CAST(to_timestamp(n * 987654 - 9000000) AS TIMESTAMP), to_timestamp(n * 4567891),
        CASE WHEN n % 4 > 0 THEN n % 4 > 1 END
    FROM generate_series(1, 60) AS g(n)";

const EXPRESSIONS: &str = "s + i; s - 1; d * s; d * 0.9; d + 1; d - 0.005; d / 4; i / 7; i % 7; s % nullif(i, 0); i + r; f * f; -s; -d; \
    - -1 + i; abs(s); abs(d); abs(r); round(d); round(d, 1); round(d, 4); round(f); round(f, 1); round(r, 1); round(i); floor(d); ceil(d); \
    floor(r); ceil(f); floor(s); coalesce(s, 0); coalesce(d, 0); coalesce(d, s); coalesce(f, r); coalesce(x, 'none'); nullif(i, 0); \
    coalesce(nullif(day, DATE '1970-01-22'), '2020-01-01'); coalesce(b, 'true'); coalesce(ts, '2020-01-01 10:00:00'); \
    nullif(x, ''); greatest(d, 0); least(s, NULL, i); CASE WHEN b THEN 1 ELSE 0.5 END; CASE s WHEN 0 THEN 'z' WHEN 1 THEN x END; \
    d::int; f::bigint; f::numeric(5,1); d::numeric; d::numeric(9,1); d::float; i::smallint; i::real; b::int; d::text; day::text; f::text; \
    ts::date; tz::date; day::timestamp; tz::timestamp; day + 1; day - DATE '2000-01-01'; lower(x); upper(x); trim(x); length(x); \
    substr(x, 0, 3); substr(x, 2); substring(x FROM 2 FOR 2); left(x, -2); left(x, 1); x || i; x || '!'; \
    date_trunc('week', day); date_trunc('quarter', ts); date_trunc('month', tz); date_trunc('hour', ts); date_trunc('day', ts); \
    day + INTERVAL '1' MONTH; ts - INTERVAL '1 year 2 months 3 days 4.5 seconds'; INTERVAL '-36 hours' + tz; ts + INTERVAL '0'; \
    day <= DATE '1972-03-31' - INTERVAL '90' DAY; NULL::int; \
    extract(year FROM day); extract(week FROM ts); extract(dow FROM ts); extract(isodow FROM tz); extract(quarter FROM day); \
    extract(isoyear FROM day); extract(doy FROM day); date_part('minute', ts); extract(hour FROM tz); \
    s < d; d >= -1.005; r = 0.25; r = '0.1'; r <= '0.1'; r IN ('0.1', '1'); r BETWEEN '0.1' AND '1'; r = 0.1; f = '0.25'; \
    f > i; i <> 3; day < ts; day >= '1971-01-01'; tz < '1975-01-01 12:00:00'; x > 'a'; NOT b; b AND s > 0; \
    b OR s > 0; s IS NULL; x IS NOT NULL; b IS NOT TRUE; b IS FALSE; s IS DISTINCT FROM u; s IS NOT DISTINCT FROM u; s IN (1, -1, NULL); \
    s NOT IN (1, 0); d BETWEEN 0 AND 10; s NOT BETWEEN -1 AND 1; x LIKE 'a_c'; x LIKE '%\\%%'; x NOT LIKE '%l%o%'; x ILIKE '%HÉ%'";

/// The types of its columns, and then its rows, sorted.
#[track_caller]
fn answer(session: &mut Session, query: &str) -> Vec<String> {
    let answer = session.sql(query, &[]).unwrap_or_else(|error| panic!("{query}: {error}"));
    let types = answer.schema().unwrap().fields().iter().map(|field| format!("{} ", field.data_type())).collect();
    let mut lines: Vec<_> = answer.rows().unwrap().iter().map(|row| line(row).replace("-0.0", "0.0")).collect();
    lines.sort();
    [vec![types], lines].concat()
}

fn from_tables(session: &mut Session, query: &str) -> Vec<String> {
    session.script("SET es2.access_path = scan").unwrap();
    (answer(session, query), session.script("RESET es2.access_path").unwrap()).0
}

fn is_from_view(session: &mut Session, query: &str) -> bool {
    answer(session, &format!("EXPLAIN {query}"))
        .iter()
        .any(|line| line.starts_with("Answered from the materialized view"))
}

#[test]
fn each_expression_means_what_it_means_in_a_query() {
    let scratch = Scratch::new();
    let session = &mut scratch.db.session();
    session.script(&format!("{STOCK} {FILL}")).unwrap();
    let mut faults = Vec::new();
    for expression in EXPRESSIONS.split("; ") {
        let query = format!("SELECT id + 0, {expression} AS c FROM t GROUP BY 1, 2");
        session.script(&format!("CREATE MATERIALIZED VIEW v AS {query}")).unwrap();
        let expected = from_tables(session, &format!("SELECT id, {expression} FROM t"));
        for found in [answer(session, "SELECT * FROM v"), answer(session, &query)] {
            faults.extend(found.iter().zip(&expected).find(|(a, b)| a != b).map(|it| format!("{expression}: {it:?}")));
            assert_eq!(found.len(), expected.len());
        }
        faults.extend((!is_from_view(session, &query)).then(|| format!("no match for {query}")));
        session.script("DROP MATERIALIZED VIEW v").unwrap();
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_query_is_answered_from_a_view_only_where_that_is_right() {
    let scratch = Scratch::new();
    let session = &mut scratch.db.session();
    let views = [
        "SELECT u.region, t.b, extract(year FROM day) AS year, count(*) AS n, sum(d) AS d, avg(i) AS i, min(x) AS x, max(ts) AS ts, \
         sum(f) AS f, sum(t.id) FILTER (WHERE s > 0) AS some FROM t JOIN u ON t.u = u.id WHERE i < 400 GROUP BY 1, 2, 3",
        "SELECT s, sum(r) FROM t GROUP BY s HAVING count(*) > 8 AND min(i) < 0",
        "SELECT count(*), max(name) FROM u",
        "SELECT date_trunc('day', ts) AS a, date_trunc('week', tz) AS b, NULL AS c, sum(i) FROM t GROUP BY 1, 2, 3",
        "SELECT u.id, u.name, sum(s) FROM u, t WHERE u.id = t.id GROUP BY u.id",
        "SELECT sum(a.i) FROM t a JOIN t b ON a.id = b.u GROUP BY b.x",
    ];
    let create = views.iter().zip(0..).map(|(query, at)| format!("CREATE MATERIALIZED VIEW v{at} AS {query};"));
    session.script(&format!("{STOCK} {}", create.collect::<String>())).unwrap();
    let queries = [
        (true, "SELECT region, count(*), avg(d), avg(i), sum(i), min(x), max(ts), avg(f) FROM JOINED GROUP BY region"),
        (true, "SELECT count(*), count(t.id), count(d), sum(d) + 1, sum(t.id) FILTER (WHERE s > 0) FROM JOINED"),
        (true, "SELECT count(*), sum(d) FROM JOINED AND region = 'nowhere'"),
        (
            true,
            "SELECT upper(region), count(*) FROM JOINED AND b AND extract(year FROM day) > 1971 GROUP BY 1 HAVING sum(d) > 0",
        ),
        (true, "SELECT b, rank() OVER (ORDER BY count(*), b) FROM u AS o, t WHERE i < 400 AND o.id = t.u GROUP BY b"),
        (true, "SELECT name, n FROM u JOIN (SELECT region, count(*) AS n FROM JOINED GROUP BY 1) AS r USING (region)"),
        (true, "SELECT id FROM u WHERE id + 36 < (SELECT count(*) FROM JOINED) UNION ALL SELECT count(*) FROM u"),
        (true, "SELECT s, sum(r) FROM t WHERE s <> 0 GROUP BY s HAVING min(i) < 0 AND count(*) > 8 AND sum(r) < 9"),
        (true, "SELECT count(*) FROM u WHERE 1 = 2"),
        (
            true,
            "SELECT region, region AS again, 1 AS a, 1 AS b, sum(d), count(*) FROM JOINED GROUP BY 1, 2, 3, 4 HAVING sum(d) > 0",
        ),
        (true, "SELECT date_trunc('month', ts), date_trunc('week', ts), sum(i) FROM t GROUP BY 1, 2"),
        (
            true,
            "SELECT extract(year FROM ts), date_part('dow', ts), sum(i) FROM t WHERE ts::date > '1970-01-01' GROUP BY 1, 2",
        ),
        (false, "SELECT date_trunc('hour', ts), sum(i) FROM t GROUP BY 1"),
        (false, "SELECT date_trunc('month', tz), sum(i) FROM t GROUP BY 1"),
        (false, "SELECT sum(i) FROM t WHERE ts > '1970-01-01'"),
        (true, "SELECT u.id, sum(s) FROM u, t WHERE u.id = t.id GROUP BY u.id"),
        (false, "SELECT u.id, region, sum(s) FROM u, t WHERE u.id = t.id GROUP BY u.id"),
        (false, "SELECT count(*) FROM t JOIN u ON t.u = u.id"),
        (false, "SELECT count(*) FROM t LEFT JOIN u ON t.u = u.id WHERE i < 400"),
        (false, "SELECT count(*) FROM JOINED AND s = 1"),
        (false, "SELECT count(*) FROM JOINED AND random() < 2"),
        (false, "SELECT name, count(*) FROM JOINED GROUP BY name"),
        (false, "SELECT count(s) FROM JOINED"),
        (false, "SELECT max(x) FROM JOINED"),
        (false, "SELECT count(DISTINCT d), sum(DISTINCT d) FROM JOINED"),
        (false, "SELECT region, count(*) FROM JOINED GROUP BY ROLLUP (region)"),
        (false, "SELECT s, sum(r) FROM t GROUP BY s"),
        (false, "SELECT sum(r) FROM t HAVING count(*) > 8 AND min(i) < 0"),
        (false, "SELECT 'all' AS one, count(*) FROM u GROUP BY 1"),
        (false, "SELECT sum(b.i) FROM t a JOIN t b ON a.id = b.u GROUP BY b.x"),
    ];
    let queries =
        queries.map(|(matches, query)| (matches, query.replace("JOINED", "t JOIN u ON t.u = u.id WHERE i < 400")));
    for change in [FILL, "UPDATE u SET region = name; DELETE FROM t WHERE id % 9 = 0", "TRUNCATE t, u"] {
        session.script(change).unwrap();
        for (matches, query) in queries.iter().cloned().chain(views.map(|query| (true, query.into()))) {
            assert_eq!(
                (is_from_view(session, &query), answer(session, &query)),
                (matches, from_tables(session, &query)),
                "{query}"
            );
        }
        for (query, at) in views.iter().zip(0..) {
            assert_eq!(answer(session, &format!("SELECT * FROM v{at}")), from_tables(session, query), "{query}");
        }
    }
}

#[test]
fn a_prepared_query_follows_views_and_its_transactions_writes() {
    let scratch = Scratch::new();
    let (session, text) = (&mut scratch.db.session(), "SELECT count(*) FROM u WHERE region = $1");
    let (count, explain) = (Statement::new(text).unwrap(), Statement::new(&format!("EXPLAIN {text}")).unwrap());
    let view = "MATERIALIZED VIEW v AS SELECT region, count(*) FROM u GROUP BY region";
    for (statements, expected, is_from_view) in [
        (STOCK, "2", false),
        (&format!("CREATE {}", view.replace(" AS", " WITH (refresh = '1h') AS")), "2", false),
        (&format!("DROP MATERIALIZED VIEW v; CREATE {view}"), "2", true),
        ("BEGIN; INSERT INTO t (id) VALUES (1)", "2", true),
        ("DELETE FROM u WHERE id = 0", "1", false),
        ("COMMIT", "1", true),
        ("DROP MATERIALIZED VIEW v", "1", false),
    ] {
        session.script(statements).unwrap();
        let mut first =
            |statement| line(&session.execute(statement, &[Value::from("east")]).unwrap().rows().unwrap()[0]);
        assert_eq!((&*first(&count), first(&explain).contains("view v")), (expected, is_from_view), "{statements}");
    }
}

#[test]
fn a_null_group_stays_apart_from_its_neighbours_in_a_sorted_view() {
    let scratch = Scratch::new();
    let session = &mut scratch.db.session();
    let views = [("a", "b", "x"), ("b", "x", "a"), ("x", "a", "b")];
    session
        .script(
            "CREATE TABLE t AS SELECT nullif(n % 2, 1) AS a, nullif(n % 3 = 0, true) AS b, \
                    nullif(repeat('x', n % 5), 'x') AS x FROM generate_series(1, 60) AS g(n)",
        )
        .unwrap();
    for (first, second, third) in views {
        let view = format!("SELECT a, b, x, count(*) AS n FROM t GROUP BY {first}, {second}, {third}");
        session.script(&format!("CREATE MATERIALIZED VIEW v AS {view}")).unwrap();
        for groups in [first.into(), format!("{first}, {second}")] {
            let query = format!("SELECT {groups}, count(*) FROM t GROUP BY {groups}");
            assert!(is_from_view(session, &query));
            assert_eq!(answer(session, &query), from_tables(session, &query));
        }
        session.script("DROP MATERIALIZED VIEW v").unwrap();
    }
}
