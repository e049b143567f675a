//! Reading schemas and workloads.

use es2_types::Result;

use crate::{Application, Script};

pub const TWO: &str = "CREATE TABLE t (id INT PRIMARY KEY, a INT, b INT); CREATE TABLE u (id INT PRIMARY KEY, c INT)";

pub fn application(schema: &str, workload: &str) -> Result<Application> {
    Application::of_scripts(&Script::new("schema", schema), &Script::new("workload", workload))
}

/// The columns that a statement reads, and after a bar those that it writes.
fn uses(schema: &str, statement: &str) -> String {
    let application = application(schema, statement).unwrap();
    let names = [application.requests[0].reads(), application.requests[0].writes()]
        .map(|columns| columns.into_iter().map(|it| application.tables.full_name(it)).collect::<Vec<_>>().join(" "));
    names.join("|")
}

#[test]
fn a_statement_uses_what_it_names_and_what_it_counts() {
    for (statement, expected) in [
        ("SELECT t.id FROM t, u ORDER BY id", "t.id u.id|"),
        ("SELECT a FROM t WHERE EXISTS (SELECT 1 FROM u)", "t.a u.id|"),
        ("SELECT 1 FROM t WHERE MATCH (a, t.b) AGAINST (? IN BOOLEAN MODE)", "t.a t.b|"),
        ("SELECT TIMESTAMPDIFF(DAY, a, now()), datediff(b, ?) FROM t", "t.a t.b|"),
        ("SELECT a FROM t QUALIFY row_number() OVER (PARTITION BY b) = 1", "t.a t.b|"),
        ("SELECT max(a) AS b FROM t GROUP BY b", "t.a t.b|"),
        ("UPDATE t SET id = ? WHERE a = ?", "t.a|t.id t.a t.b"),
    ] {
        assert_eq!(uses(TWO, statement), expected, "{statement}");
    }
}

#[test]
fn a_write_has_the_effects_that_the_schema_gives_it() {
    let schema = "CREATE TABLE a (id INT PRIMARY KEY, x INT, y INT GENERATED ALWAYS AS (x + 1) STORED, z INT);
        CREATE TABLE b (id INT PRIMARY KEY, a INT REFERENCES a ON DELETE CASCADE, at TIMESTAMP ON UPDATE now());
        CREATE TABLE c (id INT PRIMARY KEY, b INT REFERENCES b ON DELETE SET NULL, a INT REFERENCES a, n INT)";
    for (statement, expected) in [
        ("UPDATE a SET x = ?", "|a.x a.y"),
        ("UPDATE b SET a = ?", "|b.a b.at"),
        ("DELETE FROM a", "|a.id a.x a.y a.z b.id b.a b.at c.b"),
        ("INSERT INTO a (id) VALUES (?)", "|a.id a.x a.y a.z"),
    ] {
        assert!(uses(schema, statement).ends_with(expected), "{statement}: {}", uses(schema, statement));
    }
}

#[test]
fn a_whole_dump_serves_as_a_schema() {
    let postgres = "\\restrict key\nSET a = 1;\nCREATE DOMAIN public.d AS integer;
CREATE FUNCTION f() RETURNS trigger AS $$ BEGIN UPDATE t SET a = 1; END $$ LANGUAGE plpgsql;
CREATE TABLE public.t (id integer NOT NULL, a public.d);\nALTER TABLE public.t OWNER TO ann;
CREATE OR REPLACE VIEW public.v AS SELECT 1;\nCOPY public.t (id, a) FROM stdin;\n1\tit's\n\\.\n
ALTER TABLE ONLY public.t\n ADD CONSTRAINT k PRIMARY KEY (id);\nCREATE TRIGGER g AFTER INSERT ON t EXECUTE FUNCTION f();";
    let mysql = "CREATE TABLE `t` (`id` int, `a` int, PRIMARY KEY (`id`)) ENGINE=InnoDB;
/*!40000 ALTER TABLE `t` DISABLE KEYS */;\nINSERT INTO `t` VALUES\n(1,'it\\'s;\n'),(2,'\\\\');
DELIMITER ;;\nCREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW BEGIN SET @a = 1; END ;;\nDELIMITER ;
CREATE DEFINER=CURRENT_USER SQL SECURITY INVOKER VIEW v AS SELECT 1;";
    let sqlite =
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT);\nINSERT INTO t VALUES(1,'\\'); CREATE VIEW v AS SELECT 1;
CREATE TRIGGER g AFTER INSERT ON t BEGIN UPDATE t SET a = 1; UPDATE t SET a = 2; END;";
    for dump in [postgres, mysql, sqlite] {
        let found = application(dump, "SELECT * FROM v").unwrap();
        assert!(found.tables.is_key(0) && found.tables.columns.len() == 2 && found.notices[0].contains("triggers"));
        let error = application(&format!("{dump}\nCREATE TABEL u (a INT)"), "SELECT 1").err().unwrap().to_string();
        assert!(error.starts_with(&format!("schema: line {},", dump.lines().count() + 1)), "{error}");
    }
}

#[test]
fn so_do_the_forms_that_only_one_server_writes() {
    for schema in [
        "# note\nCREATE TABLE t (id INT(5) UNSIGNED ZEROFILL PRIMARY KEY, a VARCHAR(9) BINARY) ENGINE=InnoDB
        /*!50100 PARTITION BY HASH (id) PARTITIONS 4 */;\n/*!50610 ALTER TABLE t engine=InnoDB */;",
        "CREATE TABLE [t] ([id] INTEGER, a, [b c], PRIMARY KEY ([id])); CREATE VIRTUAL TABLE f USING fts5(a);
        CREATE INDEX [i] ON [t] ([b c])",
        "CREATE TABLE t (id int PRIMARY KEY, a int[] DEFAULT ARRAY[1]) PARTITION BY HASH (id); CREATE INDEX i ON ONLY t (a);
        CREATE TABLE p PARTITION OF t DEFAULT; CREATE INDEX j ON p (a); ALTER TABLE p ADD PRIMARY KEY (id)",
    ] {
        let found = application(schema, "SELECT a FROM t").unwrap();
        assert!(found.tables.is_key(0) && found.tables.tables.len() == 1, "{schema}");
    }
    assert!(application("CREATE TABLE t (a INT)\nCREATE TABLE u (a INT)", "SELECT 1").is_err());
}

#[test]
fn a_fault_is_told_with_its_line() {
    for (workload, message) in [
        ("SELECT a FROM t;\n\nSELEC a FROM t;", "workload: line 3, column 1: syntax error"),
        ("SELECT a\nFROM t WHERE", "workload: line 2, column 13: syntax error"),
        ("SELECT a FROM t\nWHERE aa = ?", "workload: line 2, column 7: no column \"aa\"; did you mean \"a\"?"),
        ("SELECT 1;\nUPDATE t\nSET c = ?", "workload: line 3, column 5: table \"t\": no column \"c\""),
        ("\nINSERT INTO u (id, d) VALUES (?, ?)", "workload: line 2, column 20: table \"u\": no column \"d\""),
        ("SELECT a FROM t WHERE b IN (SELECT d FROM u)", "line 1, column 36: no column \"d\""),
        ("SELECT a FROM t ORDER BY u.c", "line 1, column 26: no table \"u\""),
        ("SELECT a FROM v", "line 1, column 15: no table \"v\""),
        ("SELECT id FROM t, u", "column \"id\" is in several tables"),
        ("SELECT a FROM t\nSELECT b FROM t", "line 2, column 1: syntax error"),
        ("SELECT 'a", "line 1, column 8: syntax error"),
        ("\n-- weight: 1,000\nSELECT a FROM t", "line 2, column 1: a weight is a number"),
        ("-- weight: -1\nSELECT a FROM t", "a weight is a number"),
        ("BEGIN;\nSELECT a FROM t;", "line 1, column 1: this BEGIN has no COMMIT"),
        ("BEGIN;\nBEGIN ATOMIC;", "line 2, column 1: the BEGIN of line 1 has had no COMMIT"),
        ("SELECT a FROM t;\nCOMMIT;", "line 2, column 1: no BEGIN"),
        ("\nDROP TABLE t", "line 2, column 1: a workload has SELECT"),
        ("-- nothing", "it has no statement"),
        (&format!("SELECT {}1", "(".repeat(5000)), "nested too deeply"),
        (&format!("SELECT {}1", "a+".repeat(30_000)), "words and signs at most"),
    ] {
        let error = application(TWO, workload).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
    let error =
        application("CREATE TABLE t (a INT);\nCREATE TABLE u (a INT,\nPRIMARY KEY (b))", "SELECT 1").err().unwrap();
    assert!(error.to_string().starts_with("schema: line 3, column 14: table \"u\": no column \"b\""), "{error}");
}

#[test]
fn a_weight_belongs_to_the_request_after_it_or_on_its_line() {
    let workload = "-- weight: 2\nSELECT a FROM t; SELECT b FROM t; -- Weight: 3 a day\n\
        BEGIN ATOMIC /* weight: 0.5 */ UPDATE u SET c=?-1; END;\nSELECT c FROM u";
    let weights: Vec<_> = application(TWO, workload).unwrap().requests.iter().map(|it| it.weight).collect();
    assert_eq!(weights, [2.0, 3.0, 0.5, 1.0]);
}
