"""Published tables, as polars and deltalake read them, and with `./dev spark` as Spark does."""

import json
import os
import subprocess
import threading
import uuid
from pathlib import Path

import deltalake
import polars as pl
import pyarrow as pa
import pytest
from clusters import Cluster
from serving import ES2, run, wait_until

TYPES = """k BIGINT PRIMARY KEY, flag BOOLEAN, small SMALLINT, n INTEGER, r REAL, d DOUBLE PRECISION, price DECIMAL(9,2),
    wide DECIMAL(38,1), "a name, é.(x)" TEXT, b BYTEA, day DATE, at TIMESTAMP, zoned TIMESTAMPTZ"""
VALUES = """i, i % 2 = 0, i % 100, nullif(i, 7), i / 4.0, i / -8.0, i * 0.25, i * 1e20, repeat('é', i % 40) || i, 'b' || i,
    DATE '2024-01-01' + CAST(i AS INTEGER), TIMESTAMP '2024-01-01 00:00:00.000500', TIMESTAMPTZ '2024-01-01 00:00:00.000500Z'"""


def storage_options(location):
    if not location.startswith("s3:"):
        return None
    names = ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
    return {name.lower(): os.environ[name] for name in names} | {"aws_allow_http": "true", "aws_region": "us-east-1"}


def delta(location, version=None):
    return deltalake.DeltaTable(location, version, storage_options(location))


def by_polars(location, condition):
    return pl.scan_delta(location, storage_options=storage_options(location)).filter(pl.sql_expr(condition)).collect()


def by_deltalake(location, condition, version=None):
    query = deltalake.QueryBuilder().register("t", delta(location, version))
    return pa.table(query.execute(f"SELECT * FROM t WHERE {condition}").read_all())


@pytest.fixture(scope="session")
def readers():
    """Each with the schemes that it reads here."""
    found = [(by_polars, ["", "s3"]), (by_deltalake, ["", "s3", "hdfs"])]
    if "ES2_TEST_SPARK" in os.environ:
        from spark import session

        spark = session(os.environ["ES2_TEST_SPARK"])
        found.append((lambda at, where: spark.read.format("delta").load(at).where(where).toArrow(), ["", "hdfs"]))
    return found


def canonical(table):
    frame = pl.DataFrame(table)
    return {name: str(kind).replace("Etc/", "") for name, kind in frame.schema.items()}, sorted(map(repr, frame.rows()))


class Database:
    def __init__(self, place, readers):
        self.place, self.readers = place, readers

    def sql(self, text):
        run(ES2, "sql", self.place, text)

    def publish(self, *tables):
        return run(ES2, "publish", self.place, *tables).splitlines()

    def rows(self, table, columns, condition="true", *options):
        command = [ES2, "scan", self.place, table, "--where", condition, "--format", "arrow", *options]
        stream = subprocess.run(command, capture_output=True, check=True).stdout
        return canonical(pa.ipc.open_stream(stream).read_all().select(columns))

    def agree(self, table, *conditions):
        """Publishes a table, has every reader give es2's rows, and returns its locations."""
        locations = self.publish(table)
        for location in locations:
            columns = [field.name for field in delta(location).schema().fields]
            scheme = location.rpartition("://")[0]
            for condition in ["true", *conditions]:
                expected = self.rows(table, columns, condition)
                for read in (read for read, schemes in self.readers if scheme in schemes):
                    assert canonical(read(location, condition)) == expected, (read, condition)
        return locations

    def segments(self):
        return {path for path in self.place.rglob("*.parquet") if "_delta_log" not in path.parts}


@pytest.fixture
def embedded(tmp_path, readers):
    run(ES2, "init", tmp_path / "db", "--epoch", "10ms")
    return Database(tmp_path / "db", readers)


def features(location):
    return delta(location).protocol().reader_features or []


def test_every_type_through_inserts_updates_deletes_and_compaction(embedded):
    embedded.sql(f"CREATE TABLE t ({TYPES})")
    [location] = embedded.agree("t")
    embedded.sql(f"INSERT INTO t SELECT {VALUES} FROM generate_series(1, 3000) AS s(i)")
    bounds = ["k >= 3000", "n IS NULL", "price <= 0.25", "day < DATE '2024-01-03'", "d < -374.9"]
    embedded.agree("t", *bounds, "at > CAST('2024-01-01 00:00:00' AS TIMESTAMP)")
    assert features(location) == ["timestampNtz"]
    embedded.sql("""UPDATE t SET n = -1, d = 'NaN', day = '0001-01-01', at = '9999-12-31 23:59:59.999999' WHERE k % 97 = 0;
        DELETE FROM t WHERE k BETWEEN 100 AND 600 OR k = 3000; INSERT INTO t (k) VALUES (-5)""")
    embedded.agree("t", *bounds, "n = -1")
    assert set(features(location)) == {"deletionVectors", "timestampNtz"}
    before = canonical(by_deltalake(location, "true"))
    run(ES2, "compact", embedded.place, "--discard-history")
    assert canonical(by_polars(location, "true")) == before
    embedded.sql("ALTER TABLE t DROP COLUMN at")
    embedded.agree("t", *bounds)
    assert features(location) == [] and canonical(by_deltalake(location, "true", version=2)) == before
    embedded.sql("TRUNCATE t")
    embedded.agree("t")
    assert run(ES2, "check", embedded.place).startswith("ok")


def test_a_schema_change_rewrites_once_and_only_if_readers_need_that(embedded):
    embedded.sql("CREATE TABLE t (k INT PRIMARY KEY, a SMALLINT, b TEXT, c DATE)")
    embedded.sql("INSERT INTO t SELECT i, i, 'b' || i, '2024-01-01' FROM generate_series(1, 50) AS s(i)")
    embedded.publish()
    for change, rewrites in [
        ("ADD COLUMN e INT", False),
        ("DROP COLUMN b", False),
        ('ADD COLUMN "B" INT', True),
        ("RENAME COLUMN a TO z", True),
        ("ALTER COLUMN z TYPE DECIMAL(12,3)", True),
        ("ALTER COLUMN c TYPE TIMESTAMP", True),
        ("ADD COLUMN f TEXT DEFAULT 'preset'", True),
    ]:
        embedded.sql(f"ALTER TABLE t {change}")
        before = embedded.segments()
        embedded.agree("t", "e IS NULL")
        assert len(embedded.segments() - before) == rewrites, change
    [location], before = embedded.publish(), embedded.segments()
    embedded.sql("ALTER TABLE t RENAME TO u")
    assert embedded.agree("u") == [location] and embedded.segments() == before
    assert delta(location).metadata().name == "u"


def test_each_column_group_and_view_is_a_table_and_all_have_one_epoch(embedded):
    embedded.sql("""CREATE TABLE t (k INT PRIMARY KEY, a INT, b INT, c INT) WITH (column_groups = 'a; b');
        CREATE TABLE loose (a INT, b INT) WITH (column_groups = 'a'); INSERT INTO loose VALUES (1, 2), (1, 2), (3, 4);
        INSERT INTO t SELECT i, i % 3, -i, 2 * i FROM generate_series(1, 50) AS s(i);
        CREATE MATERIALIZED VIEW v AS SELECT a, sum(b) AS total, avg(c) AS mean FROM t GROUP BY a; DELETE FROM t WHERE k = 9""")
    published = [json.loads(line) for line in embedded.publish("--format", "jsonl")]
    assert [it["columns"] for it in published if it["table"] == "t"] == ["k, a", "k, b", "k, c"]
    for table in published:
        log = delta(table["location"])
        assert next(iter(log.history()))["operationParameters"]["epoch"] == str(published[0]["epoch"])
        assert log.transaction_version("es2") == published[0]["epoch"]
    first, second = (pl.read_delta(it["location"]) for it in published if it["table"] == "loose")
    assert sorted(first.join(second, "__es2_row_id").select("a", "b").rows()) == [(1, 2), (1, 2), (3, 4)]
    embedded.agree("v")
    groups = embedded.agree("t")
    embedded.sql("DROP MATERIALIZED VIEW v; ALTER TABLE t DROP COLUMN a")
    assert embedded.agree("t") == groups[:2] and not deltalake.DeltaTable.is_deltatable(groups[2])


def test_columns_that_differ_only_in_case_are_named_and_left_out(embedded):
    embedded.sql("""CREATE TABLE t (k INT PRIMARY KEY, a INT, "A" INT); INSERT INTO t VALUES (1, 2, 3)""")
    told = subprocess.run([ES2, "publish", embedded.place], capture_output=True, text=True, check=True).stderr
    assert '"a" and "A"' in told and "readers see none of them" in told
    assert pl.read_delta(embedded.agree("t")[0]).columns == ["k"]
    embedded.sql("""ALTER TABLE t RENAME COLUMN "A" TO b""")
    assert pl.read_delta(embedded.agree("t")[0]).rows() == [(1, 2, 3)]
    assert 'no table "tt"' in run(ES2, "publish", embedded.place, "tt", fails=True)


def test_a_place_that_polars_misreads_is_named(tmp_path):
    run(ES2, "sql", tmp_path / "a db", "CREATE TABLE t (k INT); INSERT INTO t VALUES (1), (2)")
    run(ES2, "compact", tmp_path / "a db")
    run(ES2, "delete", tmp_path / "a db", "t", "--where", "k = 1")
    done = subprocess.run([ES2, "publish", tmp_path / "a db"], capture_output=True, text=True, check=True)
    assert "polars" in done.stderr and by_deltalake(done.stdout.strip(), "true").to_pylist() == [{"k": 2}]


def test_others_can_neither_write_nor_vacuum_and_a_crash_leaves_no_obstacle(embedded):
    embedded.sql("CREATE TABLE t (k BIGINT PRIMARY KEY); INSERT INTO t VALUES (1); CREATE INDEX i ON t (k)")
    [location] = embedded.publish()
    for attempt in [
        lambda: pl.DataFrame({"k": [2]}).write_delta(location, mode="append"),
        lambda: delta(location).delete(),
        lambda: delta(location).vacuum(0, dry_run=False, enforce_retention_duration=False, full=True),
    ]:
        with pytest.raises(deltalake.exceptions.DeltaError, match="es2Publication"):
            attempt()
    for kind in ["json", "checkpoint.parquet"]:
        Path(location, "_delta_log", f"{1:020}.{kind}.0123abcd.tmp").write_text('{"half')
    embedded.agree("t")
    run(ES2, "publish", embedded.place, "--withdraw")
    assert not Path(location, "_delta_log").exists()


@pytest.mark.parametrize("service", ["ES2_TEST_HDFS", "ES2_TEST_S3"])
def test_a_remote_store_with_only_the_checkpoint_of_its_log(tmp_path, serve, readers, service):
    run(ES2, "init", tmp_path / "db", "--store", f"{os.environ[service]}/publish/{uuid.uuid4()}", "--epoch", "10ms")
    server = serve()
    db = Database(server.url(), readers)
    db.sql("CREATE TABLE t (k INT PRIMARY KEY, a INT, b TEXT) WITH (column_groups = 'a')")
    db.sql("INSERT INTO t SELECT i, i, 'b' || i FROM generate_series(1, 200) AS s(i)")
    for key in range(11):
        db.sql(f"UPDATE t SET a = -a WHERE k = {key}")
        db.publish()
    db.sql("DELETE FROM t WHERE k = 100")
    assert [delta(location).version() for location in db.agree("t", "k < 5")] == [11, 11]
    assert run(ES2, "check", server.url()).startswith("ok")


def test_a_cluster_publishes_on_a_timer_while_transactions_run(tmp_path, readers):
    cluster = Cluster(tmp_path, os.environ["ES2_TEST_ETCD"], f"file://{tmp_path}/store")
    try:
        nodes = cluster.grow_to(3, config="[publish]\nevery = '1s'")
        for table in ["debit", "credit"]:
            nodes[0].sql(f"CREATE TABLE {table} (k INT PRIMARY KEY, n INT) WITH (partition_by = 'hash(k)')")
            nodes[0].sql(f"INSERT INTO {table} SELECT i, 0 FROM generate_series(0, 49) AS s(i)")
        db, done = Database(nodes[1].url(), readers), threading.Event()

        def transfer():
            with nodes[2].pg() as connection:
                for number in iter(lambda: uuid.uuid4().int, None):
                    with connection.transaction():
                        connection.execute("UPDATE debit SET n = n - 1 WHERE k = %s", [number % 50])
                        connection.execute("UPDATE credit SET n = n + 1 WHERE k = %s", [number % 49])
                    if done.wait(0.005):
                        return

        writer = threading.Thread(target=transfer, daemon=True)
        writer.start()
        for node in nodes:
            published = [json.loads(line) for line in Database(node.url(), readers).publish("--format", "jsonl")]
            shown = [by_deltalake(it["location"], "true", it["version"]) for it in published]
            assert sum(sum(table["n"].to_pylist()) for table in shown) == 0
            for it, table in zip(published, shown, strict=True):
                assert canonical(table) == db.rows(it["table"], ["k", "n"], "true", "--as-of", str(it["epoch"]))
        done.set()
        writer.join()
        expected = db.rows("credit", ["k", "n"])
        assert nodes[0].sql("SELECT sum(n) > 0 FROM credit") == [(True,)]
        nodes[0].sql("INSERT INTO credit VALUES (99, 0)")
        wait_until(lambda: canonical(by_polars(published[1]["location"], "k = 99"))[1], pause=0.2)
        assert canonical(by_polars(published[1]["location"], "k < 99")) == expected
        assert run(ES2, "check", db.place).startswith("ok")
    finally:
        cluster.end()
