use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::tests::{TWO, application};

fn services(schema: &str, workload: &str) -> Vec<Service> {
    let services = advise(&application(schema, workload).unwrap()).unwrap();
    services
        .iter()
        .flat_map(|it| &it.rewrites)
        .flat_map(|it| &it.steps)
        .for_each(|step| check_step(schema, &services, step));
    services
}

/// A step that reads is a statement, and its service has all that it uses.
fn check_step(schema: &str, services: &[Service], step: &Step) {
    let (own, service) = (application(schema, &step.sql), services.iter().find(|it| it.name == step.service).unwrap());
    let own = own.unwrap_or_else(|error| panic!("{step:?}: {error}"));
    let mut used = own.requests[0].reads().into_iter().map(|column| own.tables.full_name(column));
    let is_held = used.all(|it| service.columns.contains(&it) || service.replicated.contains(&it));
    assert!(is_held || !step.sql.starts_with("SELECT"), "{step:?} is not within {service:?}");
}

/// Each service as its whole tables, its other columns, and after a plus its copies; all without keys.
fn outline(services: &[Service]) -> Vec<String> {
    let part = |service: &Service, part: &Part| {
        let is_copy = |column: &String| service.replicated.contains(&format!("{}.{column}", part.table));
        let columns = part.columns.iter().filter(|it| !part.key.contains(it));
        let columns: Vec<_> = columns.map(|it| format!("{}{it}", if is_copy(it) { "+" } else { "" })).collect();
        if part.name == part.table { part.name.clone() } else { columns.join(" ") }
    };
    services
        .iter()
        .map(|service| service.tables.iter().map(|it| part(service, it)).collect::<Vec<_>>().join(", "))
        .collect()
}

fn steps(services: &[Service], request: &str) -> Vec<String> {
    let rewrite = services.iter().flat_map(|it| &it.rewrites).find(|it| it.request.starts_with(request)).unwrap();
    rewrite.steps.iter().map(|step| step.sql.clone()).collect()
}

#[test]
fn tpcw_has_the_services_of_the_paper() {
    let found =
        services(include_str!("../../examples/tpcw-schema.sql"), include_str!("../../examples/tpcw-workload.sql"));
    let expected = [
        "address, customer",
        "+i_subject i_cost i_pub_date i_image i_thumbnail",
        "i_related1 i_related2 i_related3 i_related4 i_related5",
        "+i_subject i_stock, shopping_cart, shopping_cart_entry, orders, order_entry, cc_xacts",
        // The paper has it with the customers.
        "country",
        "author, i_title i_a_id i_subject",
        "i_publisher",
        "i_srp i_backing",
        "i_isbn i_page i_dimensions i_desc i_avail",
    ];
    assert_eq!(outline(&found), expected);
    assert_eq!(found.iter().map(|it| &it.scaling.method[..1]).collect::<String>(), "prrprrrrr");
    let keys: Vec<_> = found[3].tables.iter().flat_map(|part| part.partition_by.clone()).collect();
    assert_eq!(keys, ["i_id", "sc_id", "scl_sc_id", "o_id", "ol_o_id", "cx_o_id"]);
    assert!(
        found[3].scaling.advice.iter().any(|it| it.starts_with("item.i_stock is only counted")),
        "{:?}",
        found[3].scaling
    );
    assert_eq!(
        steps(&found, "latest_order"),
        [
            "SELECT customer.c_id FROM customer WHERE c_uname = ?",
            "SELECT o_id FROM orders WHERE orders.o_c_id IN (?) ORDER BY o_date DESC LIMIT 1"
        ]
    );
}

#[test]
fn so_has_rubis() {
    let found =
        services(include_str!("../../examples/rubis-schema.sql"), include_str!("../../examples/rubis-workload.sql"));
    assert_eq!(outline(&found), ["users, comments", "items, bids, buy_now", "categories", "regions"]);
    let keys: Vec<_> = found[1].tables.iter().flat_map(|part| part.partition_by.clone()).collect();
    assert_eq!(keys, ["id", "item_id", "item_id"]);
}

#[test]
fn only_a_transaction_binds_what_it_reads() {
    let workload = |begin| format!("UPDATE t SET a = ?; {begin}; SELECT a, b FROM t; UPDATE u SET c = ?; COMMIT");
    assert_eq!(outline(&services(TWO, &workload("BEGIN"))), ["a, u", "b"]);
    assert_eq!(outline(&services(TWO, &workload("BEGIN ATOMIC"))), ["a", "u", "b"]);
    assert_eq!(outline(&services(TWO, "DELETE FROM t WHERE id = ?")), ["t", "u"]);
    assert_eq!(outline(&services(TWO, &format!("UPDATE t SET b = {}1", "a+".repeat(24_000)))), ["b", "a", "u"]);
}

#[test]
fn a_read_is_rewritten_or_else_gets_a_copy_or_else_merges() {
    let with = |writes: u32, read: &str| {
        let writes = format!("-- weight: 500\nUPDATE t SET a = ?, b = ?;\n-- weight: {writes}\nUPDATE u SET c = ?;");
        services(TWO, &format!("{writes}\n-- weight: 100\n{read}"))
    };
    let rewritten = with(1, "SELECT a, c FROM t, u WHERE u.id = b AND (a > ? OR a IS NULL) ORDER BY a LIMIT 5");
    assert_eq!(outline(&rewritten), ["t", "u"]);
    let expected = [
        "SELECT a, t.b FROM t WHERE (a > ? OR a IS NULL) ORDER BY a LIMIT 5",
        "SELECT u.id, u.c FROM u WHERE u.id IN (?)",
    ];
    assert_eq!(steps(&rewritten, "select"), expected);
    let hoisted = with(500, "SELECT sum(a) FROM t WHERE b IN (SELECT id FROM u WHERE c > ?)");
    assert_eq!(steps(&hoisted, "select"), ["SELECT id FROM u WHERE c > ?", "SELECT sum(a) FROM t WHERE b IN (?)"]);
    for read in [
        "SELECT sum(a * c) FROM t JOIN u ON u.id = b",
        "SELECT a FROM t JOIN u USING (id) WHERE a > c",
        "SELECT a FROM t JOIN u ON u.id = b WHERE c > ? ORDER BY a LIMIT 5",
        "SELECT c, count(a) FROM t JOIN u ON u.id = b GROUP BY c",
        "SELECT a FROM t LEFT JOIN u ON u.id = b WHERE c IS NULL",
        "SELECT a FROM t LEFT JOIN u ON u.id = b WHERE c = a",
        "SELECT a FROM t JOIN u ON u.id = b AND c = a LIMIT 5",
        "SELECT a FROM t UNION SELECT c FROM u",
    ] {
        assert_eq!(outline(&with(10, read)), ["t, +c", "u"], "{read}");
        assert_eq!(outline(&with(500, read)), ["t, u"], "{read}");
    }
}

#[test]
fn a_rewrite_tells_what_it_assumes_and_what_it_leaves_undone() {
    let notes = |schema: &str, read: &str| {
        let found = services(schema, &format!("UPDATE t SET a = ?, b = ?; UPDATE u SET c = ?; {read}"));
        found.into_iter().flat_map(|it| it.rewrites).map(|it| it.notes).next().unwrap()
    };
    let limited = "SELECT a, c FROM t JOIN u ON u.id = b LIMIT 5";
    assert_eq!(notes(TWO, limited), ["it assumes that t.b always is some row's u.id"]);
    assert!(notes(&TWO.replace("b INT", "b INT NOT NULL REFERENCES u"), limited).is_empty());
    assert_eq!(
        notes(TWO, "SELECT DISTINCT a, c FROM t JOIN u ON u.id = b ORDER BY c DESC, a"),
        ["the application removes duplicate rows", "the application sorts the rows by c DESC, a"]
    );
    let found = services(TWO, "UPDATE t SET b = ?; UPDATE t SET a = b WHERE id = ? AND a > 0");
    assert_eq!(steps(&found, "update")[0], "SELECT id, b FROM t WHERE id = ?");
    for rest in ["GROUP BY ALL", "GROUP BY ROLLUP (a, c)", "LIMIT 1 FOR UPDATE SKIP LOCKED"] {
        let found = services(
            TWO,
            &format!("UPDATE t SET a = ?; UPDATE u SET c = ?; SELECT a, c FROM t JOIN u USING (id) {rest}"),
        );
        assert!(found.iter().all(|it| it.rewrites.is_empty()), "{rest}");
    }
}

#[test]
fn tables_that_are_written_together_get_one_key_if_they_can() {
    let schema = "CREATE TABLE c (id INT PRIMARY KEY); CREATE TABLE r (id INT PRIMARY KEY, c INT REFERENCES c);
        CREATE TABLE p (id INT PRIMARY KEY, c INT REFERENCES c, r INT REFERENCES r)";
    let workload = "BEGIN; INSERT INTO r VALUES (?, ?); INSERT INTO p VALUES (?, ?, ?); COMMIT; -- weight: 10
        SELECT * FROM p WHERE c = ?; -- weight: 3
        SELECT * FROM r WHERE id = ?";
    let found = services(schema, workload);
    assert_eq!(
        Vec::from_iter(found.iter().flat_map(|it| &it.tables).flat_map(|it| it.partition_by.clone())),
        ["c", "c"]
    );
}

/// With what the test itself knows of it: its text, and the columns that it reads and writes.
fn random_statement(random: &mut Rng) -> (String, Vec<String>, Vec<String>) {
    let (t, u, [a, b, c]) = (random.u8(..6), random.u8(..6), [(); 3].map(|()| random.u8(..4)));
    let (own, other) = (|column| format!("t{t}.c{column}"), |column| format!("t{u}.c{column}"));
    let (whole, join) =
        ((0..4).map(own).chain([format!("t{t}.id")]).collect(), format!("t{t} x JOIN t{u} y ON y.id = x.c{a}"));
    let joined = vec![own(a), format!("t{u}.id"), own(b), other(c)];
    match random.u8(..24) {
        0 => (format!("INSERT INTO t{t} (id) VALUES (?)"), vec![], whole),
        1 => (format!("DELETE FROM t{t} WHERE c{a} = ?"), vec![own(a)], whole),
        2..9 => (format!("UPDATE t{t} SET c{a} = c{b} + ? WHERE id = ?"), vec![own(b)], vec![own(a)]),
        9 => (format!("UPDATE t{t} SET c{a} = (SELECT max(y.c{b}) FROM t{u} y)"), vec![other(b)], vec![own(a)]),
        10..16 => (format!("SELECT c{a}, c{b} FROM t{t} WHERE id = ?"), vec![own(a), own(b)], vec![]),
        16..19 => (format!("SELECT x.c{b} FROM {join} WHERE y.c{c} = ?"), joined, vec![]),
        19..21 => (format!("SELECT y.c{c} FROM {join} ORDER BY x.c{b} LIMIT 3"), joined, vec![]),
        21 => (format!("SELECT y.id, y.c{c}, sum(x.c{b}) FROM {join} GROUP BY y.id, y.c{c}"), joined, vec![]),
        22 => (format!("SELECT 1 FROM {join} WHERE x.c{b} < y.c{c}"), joined, vec![]),
        _ => (
            format!("SELECT c{a} FROM t{t} WHERE c{b} IN (SELECT y.c{c} FROM t{u} y)"),
            vec![own(a), own(b), other(c)],
            vec![],
        ),
    }
}

#[test]
fn no_transaction_ever_spans_services() {
    let schema: String =
        (0..6).map(|t| format!("CREATE TABLE t{t} (id INT PRIMARY KEY, c0 INT, c1 INT, c2 INT, c3 INT);")).collect();
    let mut counts = BTreeSet::new();
    for seed in 0..400 {
        let mut random = Rng::with_seed(seed);
        let request = |_| {
            let kind = ["", "BEGIN ATOMIC;", "BEGIN;"][random.usize(..3)];
            let count = if kind.is_empty() { 1 } else { random.usize(1..4) };
            (kind, 10_u32.pow(random.u32(..4)), Vec::from_iter((0..count).map(|_| random_statement(&mut random))))
        };
        let requests: Vec<_> = (0..1 + seed % 16).map(request).collect();
        let text = requests.iter().map(|(kind, weight, statements)| {
            let body: String = statements.iter().map(|it| format!("{};", it.0)).collect();
            format!("-- weight: {weight}\n{kind}{body}{}\n", if kind.is_empty() { "" } else { "COMMIT;" })
        });
        let found = services(&schema, &text.collect::<String>());
        let mut owned: Vec<_> = found.iter().flat_map(|service| &service.columns).collect();
        owned.sort();
        assert!(owned.len() == 30 && owned.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}: {owned:?}");
        let written: Vec<_> = requests.iter().flat_map(|it| &it.2).flat_map(|it| &it.2).collect();
        for (kind, _, statements) in &requests {
            let reads = statements.iter().flat_map(|it| &it.1).filter(|it| *kind == "BEGIN;" && written.contains(it));
            let bound: Vec<_> = statements.iter().flat_map(|it| &it.2).chain(reads).collect();
            assert!(
                found.iter().any(|it| bound.iter().all(|column| it.columns.contains(column))),
                "seed {seed}: {bound:?}"
            );
            for (text, reads, _) in statements {
                let is_local = found
                    .iter()
                    .any(|it| reads.iter().all(|own| it.columns.contains(own) || it.replicated.contains(own)));
                assert!(
                    is_local || found.iter().flat_map(|it| &it.rewrites).any(|it| it.statement == *text),
                    "seed {seed}: {text}"
                );
            }
        }
        counts.insert(found.len());
    }
    assert!(counts.len() > 10, "the cases are too alike: {counts:?}");
}

#[test]
fn a_name_stays_text_in_every_format() {
    let (table, column) = ("\"a\"\"]\n--> <b>\"", "\"x\n;DROP\x1b\"");
    let schema = format!("CREATE TABLE {table} (id INT PRIMARY KEY, {column} INT, y INT)");
    let found = services(&schema, &format!("UPDATE {table} SET {column} = y"));
    assert!(
        !as_text(&found).contains('\x1b')
            && !as_mermaid(&found).contains(['\x1b'])
            && !as_mermaid(&found).contains("<b>")
    );
    let again = application(&as_ddl(&found), "SELECT 1").unwrap();
    assert_eq!((again.tables.tables.len(), again.tables.columns.len()), (2, 4));
}
