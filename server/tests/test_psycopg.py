"""The PostgreSQL protocol, through psycopg 3."""

import datetime as dt
import random
import threading
import uuid
from decimal import Decimal

import psycopg
import pytest
from psycopg import errors
from psycopg.pq import TransactionStatus
from psycopg.types.numeric import Int2, Int4, Int8
from serving import wait_until

TYPES = "boolean, smallint, integer, bigint, real, double precision, numeric(38,9), text, bytea, date, timestamp, timestamptz"
UTC = dt.UTC
ROWS = [
    (True, -32768, -(2**31), -(2**63), 0.5, 1e-300, Decimal("-12345678901234567890123456789.000000001"), "", b"",
     dt.date(1, 1, 1), dt.datetime(1969, 12, 31, 23, 59, 59, 500000), dt.datetime(1999, 12, 31, tzinfo=UTC)),
    (False, 32767, 2**31 - 1, 2**63 - 1, -2.0**100, float("inf"), Decimal("0.000010000"), "é\t\\N\n\"x\",\r'🙂", b"\0\\\xff",
     dt.date(9999, 12, 31), dt.datetime(2024, 2, 29, 1, 2, 3, 4), dt.datetime(2024, 1, 1, 12, tzinfo=UTC)),
    (True, 0, 0, 0, 0.0, 0.1, Decimal("10000.000000000"), "\\.", b"a",
     dt.date(2000, 1, 1), dt.datetime(2000, 1, 1), dt.datetime(2024, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=5.5)))),
    (None,) * 12,
]  # fmt: skip
NAMES = ", ".join(f"c{at}" for at in range(12))
ENDLESS = "SELECT max(n % 7) FROM generate_series(1, 1000000000000) AS s(n)"


def create_typed(db, name="t"):
    columns = ", ".join(f"c{at} {it}" for at, it in enumerate(TYPES.split(", ")))
    db.execute(f"CREATE TABLE {name} (id serial PRIMARY KEY, {columns})")


def as_binary(rows):
    """A REAL's shortest text is another double than the REAL itself."""
    return [(*row[:4], row[4] and pytest.approx(row[4], rel=1e-7), *row[5:]) for row in rows]


@pytest.mark.parametrize("mark", ["%s", "%t", "%b"])
@pytest.mark.parametrize("prepare", [False, True])
def test_values_come_back_as_they_went(db, mark, prepare):
    create_typed(db)
    for row in ROWS:
        db.execute(f"INSERT INTO t ({NAMES}) VALUES ({', '.join([mark] * 12)})", row, prepare=prepare)
    for binary in [False, True]:
        assert db.execute(f"SELECT {NAMES} FROM t ORDER BY id", binary=binary).fetchall() == as_binary(ROWS)
        by_key = f"SELECT {NAMES} FROM t WHERE id = {mark}"
        found = [db.execute(by_key, [key], binary=binary, prepare=prepare).fetchone() for key in range(1, 5)]
        assert found == as_binary(ROWS)
    for at, value in enumerate(ROWS[1]):
        assert db.execute(f"SELECT id FROM t WHERE c{at} = {mark}", [value], prepare=prepare).fetchall() == [(2,)]


def test_parameters_have_any_width_and_may_be_lists(db):
    db.execute("CREATE TABLE t (k smallint PRIMARY KEY, v bigint, s text)")
    for key, width in enumerate([Int2, Int4, Int8, Decimal, str]):
        db.execute("INSERT INTO t VALUES (%s, %s, %s)", [width(key), width(7), f"s{key}"])
        assert db.execute("SELECT v FROM t WHERE k = %s LIMIT %s", [width(key), Int2(1)]).fetchall() == [(7,)]
    assert db.execute("SELECT v FROM t WHERE k = %s", [2**40]).fetchall() == []
    with pytest.raises(errors.NumericValueOutOfRange):
        db.execute("INSERT INTO t (k) VALUES (%s)", [2**40])
    for column, wanted, count in [("k", [1, 3, 9], 2), ("k", [], 0), ("s", ["s0", 'a,"b'], 1)]:
        assert db.execute(f"SELECT count(*) FROM t WHERE {column} = ANY(%s)", [wanted]).fetchone() == (count,)


def test_tags(db):
    for statement, tag in [
        ("CREATE TABLE t (k int PRIMARY KEY, v int)", "CREATE TABLE"),
        ("CREATE INDEX ON t (v)", "CREATE INDEX"),
        ("BEGIN", "BEGIN"),
        ("INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)", "INSERT 0 3"),
        ("UPDATE t SET v = 0 WHERE k > 1 RETURNING k", "UPDATE 2"),
        ("DELETE FROM t WHERE k = 1", "DELETE 1"),
        ("COMMIT", "COMMIT"),
        ("SELECT * FROM t", "SELECT 2"),
        ("CREATE TABLE u AS SELECT * FROM t", "SELECT 2"),
        ("SET application_name = 'x'", "SET"),
        ("SHOW application_name", "SHOW"),
        ("ALTER TABLE t ADD COLUMN w int", "ALTER TABLE"),
        ("TRUNCATE t", "TRUNCATE TABLE"),
        ("VACUUM ANALYZE t", "VACUUM"),
        ("DROP TABLE t", "DROP TABLE"),
        ("-- nothing", None),
    ]:
        assert db.execute(statement).statusmessage == tag


def test_sqlstates(db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY, v int NOT NULL CHECK (v > 0)); INSERT INTO t VALUES (1, 1)")
    for statement, code in [
        ("SELEC 1", "42601"),
        ("SELECT * FROM missing", "42P01"),
        ("SELECT missing FROM t", "42703"),
        ("SELECT missing(1)", "42883"),
        ("CREATE TABLE t (k int)", "42P07"),
        ("INSERT INTO t VALUES (1, 1)", "23505"),
        ("INSERT INTO t VALUES (2, NULL)", "23502"),
        ("INSERT INTO t VALUES (2, -1)", "23514"),
        ("INSERT INTO t VALUES ('x', 1)", "22P02"),
        ("SELECT 1 / (v - 1) FROM t", "22012"),
        ("UPDATE t SET v = v + 2147483647", "22003"),
        ("CREATE TRIGGER x AFTER INSERT ON t EXECUTE FUNCTION f()", "0A000"),
    ]:
        with pytest.raises(psycopg.Error) as caught:
            db.execute(statement)
        assert (statement, caught.value.sqlstate) == (statement, code)
    with pytest.raises(errors.UndefinedColumn) as caught:
        db.execute("SELECT 'é';\nSELECT k, nope FROM t")
    assert caught.value.diag.statement_position == "23"


def test_transactions(server, db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 10)")
    with server.pg(autocommit=False) as one, server.pg(autocommit=False) as two:
        for key, each in enumerate([one, two], 1):
            assert each.execute("SELECT sum(v) FROM t").fetchone() == (20,)
            each.execute("UPDATE t SET v = -5 WHERE k = %s", [key])
        assert db.execute("SELECT sum(v) FROM t").fetchone() == (20,)
        one.commit()
        with pytest.raises(errors.SerializationFailure):
            two.commit()
        assert two.info.transaction_status == TransactionStatus.IDLE

        two.execute("DELETE FROM t")
        with pytest.raises(errors.UndefinedTable):
            two.execute("SELECT * FROM missing")
        assert two.info.transaction_status == TransactionStatus.INERROR
        with pytest.raises(errors.InFailedSqlTransaction):
            two.execute("SELECT 1")
        assert two.execute("COMMIT").statusmessage == "ROLLBACK"
    assert db.execute("SELECT v FROM t ORDER BY k").fetchall() == [(-5,), (10,)]


def test_a_table_can_be_made_without_autocommit(server, db):
    with server.pg(autocommit=False) as own:
        for end in [own.rollback, own.commit]:
            own.execute("DROP TABLE IF EXISTS t")
            own.execute("CREATE TABLE t (k int PRIMARY KEY, v int)")
            own.execute("CREATE INDEX ON t (v)")
            own.execute("INSERT INTO t VALUES (1, 2)")
            assert own.execute("SELECT k FROM t WHERE v = 2").fetchall() == [(1,)]
            end()
    assert db.execute("SELECT * FROM t").fetchall() == [(1, 2)]


def test_statements_that_are_sent_together_are_one_transaction(db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY)")
    with pytest.raises(errors.UniqueViolation):
        db.execute("INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); INSERT INTO t VALUES (1)")
    with pytest.raises(errors.UniqueViolation):
        db.cursor().executemany("INSERT INTO t VALUES (%s)", [[1], [2], [1]])
    assert db.execute("SELECT count(*) FROM t").fetchone() == (0,)
    db.cursor().executemany("INSERT INTO t VALUES (%s)", [[key] for key in range(3000)])
    assert db.execute("SELECT count(*) FROM t").fetchone() == (3000,)


def test_a_prepared_statement_follows_its_table(db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 2)")
    assert db.execute("SELECT * FROM t WHERE k = %s", [1], prepare=True).fetchall() == [(1, 2)]
    with psycopg.connect(db.info.dsn, autocommit=True) as other:
        other.execute("ALTER TABLE t ADD COLUMN w text DEFAULT 'new'")
    assert db.execute("SELECT * FROM t WHERE k = %s", [1], prepare=True).fetchall() == [(1, 2, "new")]


@pytest.mark.parametrize("options", ["", "(FORMAT csv, HEADER)", "(FORMAT binary)", "CSV DELIMITER ';' NULL 'no'"])
def test_copy_out_and_in(db, options):
    create_typed(db)
    create_typed(db, "u")
    with db.cursor().copy(f"COPY t ({NAMES}) FROM STDIN") as copy:
        for row in ROWS:
            copy.write_row(row)
    with db.cursor().copy(f"COPY t TO STDOUT {options}") as copy:
        data = b"".join(copy)
    cursor = db.cursor()
    with cursor.copy(f"COPY u FROM STDIN {options}") as copy:
        for at in range(0, len(data), 7):
            copy.write(data[at : at + 7])
    assert cursor.rowcount == len(ROWS)
    with db.cursor().copy(f"COPY (SELECT {NAMES} FROM u ORDER BY id) TO STDOUT (FORMAT binary)") as copy:
        copy.set_types([it.split("(")[0] for it in TYPES.split(", ")])
        assert list(copy.rows()) == as_binary(ROWS)


def test_a_copy_that_fails_stores_nothing(db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY, v int)")
    good = "".join(f"{key}\t1\n" for key in range(50_000))
    for bad, words in [
        ("-1\tx\n", 'row 50001.*"v".*"x"'),
        ("-1\n", "1 values"),
        ("7\t1\n", "7"),
        ("\\.\n-1\t1\n", "behind"),
    ]:
        with pytest.raises(psycopg.Error, match=words), db.cursor().copy("COPY t FROM STDIN") as copy:
            copy.write(good + bad)
    with pytest.raises(ZeroDivisionError), db.cursor().copy("COPY t FROM STDIN") as copy:
        copy.write(good)
        raise ZeroDivisionError
    with db.transaction(force_rollback=True):
        with db.cursor().copy("COPY t FROM STDIN") as copy:
            copy.write(good)
        assert db.execute("SELECT count(*) FROM t").fetchone() == (50_000,)
    assert db.execute("SELECT count(*) FROM t").fetchone() == (0,)


def test_cancel_and_statement_timeout(db):
    done = threading.Event()
    # It may not have begun when the first comes.
    cancels = threading.Thread(target=lambda: wait_until(lambda: db.cancel_safe() or done.wait(0.2)))
    cancels.start()
    with pytest.raises(errors.QueryCanceled):
        db.execute(ENDLESS)
    done.set()
    cancels.join()
    assert db.execute("SELECT 1").fetchone() == (1,)
    db.execute("SET statement_timeout = '200ms'")
    for statement in [ENDLESS, "SELECT pg_sleep(3600)"]:
        with pytest.raises(errors.QueryCanceled):
            db.execute(statement)


def test_a_large_result_streams(db):
    rows = db.cursor().stream("SELECT n FROM generate_series(1, 1000000000000) AS s(n)")
    assert [next(rows) for _ in range(3)] == [(1,), (2,), (3,)]
    rows.close()
    assert db.execute("SELECT 1").fetchone() == (1,)


def test_named_cursors(server):
    with server.pg(autocommit=False) as db, db.cursor("numbers", binary=True) as cursor:
        cursor.execute("SELECT n FROM generate_series(1, 1000000000000) AS s(n) WHERE n > %s", [5])
        assert cursor.fetchmany(2) + cursor.fetchmany(20_000) == [(n,) for n in range(6, 20_008)]
        cursor.execute("SELECT * FROM generate_series(1, 250)")
        assert len(list(cursor)) == 250


def test_savepoints_agree_with_a_model(db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY, v int); CREATE INDEX ON t (v)")
    rng, model = random.Random(1), {}

    def work(depth):
        earlier = dict(model)
        try:
            with db.transaction():
                for _ in range(rng.randrange(7)):
                    key, choice = rng.randrange(6), rng.randrange(6)
                    if choice == 0:
                        db.execute("INSERT INTO t VALUES (%s, 0)", [key])
                        assert key not in model
                        model[key] = 0
                    elif choice == 1:
                        db.execute("UPDATE t SET v = v + 1 WHERE k >= %s", [key])
                        model.update({own: value + 1 for own, value in model.items() if own >= key})
                    elif choice == 2:
                        db.execute("DELETE FROM t WHERE k = %s", [key])
                        model.pop(key, None)
                    elif choice == 3:
                        assert dict(db.execute("SELECT * FROM t WHERE v >= 0").fetchall()) == model
                    elif depth < 4:
                        work(depth + 1)
                if rng.random() < 0.3:
                    raise ZeroDivisionError
        except (errors.UniqueViolation, ZeroDivisionError):
            model.clear()
            model.update(earlier)

    for _ in range(60):
        work(0)
        assert dict(db.execute("SELECT * FROM t").fetchall()) == model


def test_what_was_read_after_a_savepoint_still_counts(server, db):
    db.execute("CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0)")
    with pytest.raises(errors.SerializationFailure), db.transaction():
        with db.transaction(force_rollback=True):
            (seen,) = db.execute("SELECT v FROM t WHERE k = 1").fetchone()
        server.sql("UPDATE t SET v = 1")
        db.execute("INSERT INTO t VALUES (2, %s)", [seen])


def test_a_parameter_has_the_type_of_the_column_in_its_own_scope(db):
    db.execute("""CREATE TABLE o (id int, code int, at date); CREATE TABLE i (id int, code text, at timestamp);
                  INSERT INTO o VALUES (1, 0, NULL), (2, 0, NULL);
                  INSERT INTO i VALUES (1, '007', '2024-01-01 11:00'), (2, '7', '2024-01-01 09:00')""")
    for condition, value in [("code = %s", "007"), ("at > %s", "2024-01-01 10:00:00")]:
        for statement in [
            "SELECT id FROM o WHERE id IN (SELECT id FROM i WHERE {})",
            "SELECT id FROM o WHERE id IN (SELECT id FROM i WHERE {} UNION SELECT 9)",
            "SELECT id FROM o WHERE id IN (SELECT id FROM (SELECT * FROM i UNION SELECT * FROM i) u WHERE {})",
            "WITH o AS (SELECT id, code, at FROM i) SELECT id FROM o WHERE {}",
            "DELETE FROM o WHERE id IN (SELECT id FROM i WHERE {}) RETURNING id",
            "INSERT INTO o (id) SELECT id FROM i WHERE {} RETURNING id",
        ]:
            with db.transaction(force_rollback=True):
                assert db.execute(statement.format(condition), [value]).fetchall() == [(1,)], statement


def test_uuids_intervals_and_arrays_in_text(db):
    db.execute("CREATE TABLE t (id uuid PRIMARY KEY, k int, at timestamp)")
    key, moment = uuid.UUID(int=2**100), dt.datetime.fromisoformat("2024-03-01")
    db.execute("INSERT INTO t VALUES (%t, 1, %s)", [key, moment])
    for condition, value in [("= %b", key), ("= %s", str(key)), ("= ANY(%t)", [key]), ("= ANY(%b)", [key])]:
        assert db.execute(f"SELECT k FROM t WHERE id {condition}", [value]).fetchall() == [(1,)]
    for mark in ["%t", "%b"]:
        span = dt.timedelta(days=1, seconds=1.5)
        assert db.execute(f"SELECT at - {mark} FROM t", [span]).fetchone() == (moment - span,)
    assert db.execute("SELECT k = ANY('{1, 2}'), k = ANY('{}') FROM t").fetchone() == (True, False)


def test_a_rollback_to_a_savepoint_leaves_nothing_behind(db):
    db.execute("BEGIN; CREATE TABLE t (k int); DECLARE kept CURSOR FOR SELECT 1; SAVEPOINT s")
    db.execute("DECLARE gone CURSOR FOR SELECT 2")
    with pytest.raises(errors.ActiveSqlTransaction):
        db.execute("CREATE UNIQUE INDEX ON t (k)")
    db.execute("ROLLBACK TO s")
    assert db.execute("FETCH ALL FROM kept").fetchall() == [(1,)]
    with pytest.raises(errors.InvalidCursorName):
        db.execute("FETCH ALL FROM gone")
