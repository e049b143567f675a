"""Passwords, grants and TLS, on every port."""

import http.client
import json
import os
import urllib.error

import grpc
import psycopg
import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi
from psycopg import errors
from pyarrow import flight
from serving import ES2, PASSWORD, basic, run


@pytest.fixture
def server(serve, certificates):
    server = serve(certificates=certificates)
    server.sql(f"""CREATE TABLE t (k bigint PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE open (k int);
                   CREATE USER tester PASSWORD '{PASSWORD}'; CREATE USER ann PASSWORD '{PASSWORD}';
                   GRANT WRITE ON open TO ann""")
    return server


def ways(server, proto, password):
    """For each protocol, a read and a write of `t` by ann."""

    def by_pg(text):
        with server.pg("ann", password) as db:
            db.execute(text)

    def by_grpc(method, request):
        with server.channel() as channel:
            getattr(proto.Stub(channel), method)(request, metadata=[("authorization", basic("ann", password))])

    def by_flight(writes):
        with server.flight() as client:
            options = flight.FlightCallOptions(headers=[client.authenticate_basic_token("ann", password)])
            if not writes:
                return client.do_get(flight.Ticket('{"table": "t"}'), options).read_all()
            descriptor, rows = (
                flight.FlightDescriptor.for_command(json.dumps({"table": "t", "mode": "upsert"})),
                pa.table({"k": [2]}),
            )
            with client.do_put(descriptor, rows.schema, options)[0] as writer:
                writer.write_table(rows)

    def by_adbc(text):
        settings = {"username": "ann", "password": password}
        settings["adbc.flight.sql.client_option.tls_root_certs"] = server.ca.read_text()
        url = f"grpc+tls://127.0.0.1:{server.ports['grpc']}"
        with dbapi.connect(url, settings, autocommit=True) as connection, connection.cursor() as cursor:
            cursor.execute(text)

    def by_command(verb, *arguments):
        run(ES2, verb, server.url("ann"), "t", *arguments, env={**os.environ, "ES2_PASSWORD": password})

    key = {"values": [{"integer": 2}]}
    return [
        (lambda: by_pg("SELECT * FROM t"), lambda: by_pg("DELETE FROM t WHERE k = 2")),
        (lambda: by_grpc("Get", proto.GetRequest(table="t", key=key)), lambda: by_grpc("Delete", proto.DeleteRequest(table="t", key=key))),
        (lambda: by_flight(False), lambda: by_flight(True)),
        (lambda: by_adbc("SELECT * FROM t"), lambda: by_adbc("DELETE FROM t WHERE k = 2")),
        (lambda: by_command("scan"), lambda: by_command("delete", 2)),
    ]  # fmt: skip


def assert_refused(actions, words):
    for action in actions:
        with pytest.raises(
            (psycopg.Error, grpc.RpcError, flight.FlightError, dbapi.Error, AssertionError), match=words
        ):
            action()


def test_a_password_and_a_grant_are_needed_everywhere(server, proto):
    reads, writes = zip(*ways(server, proto, PASSWORD), strict=True)
    assert_refused(reads + writes, "permission denied")
    server.sql("GRANT READ ON t TO ann")
    for read in reads:
        read()
    assert_refused(writes, "permission denied")
    server.sql("GRANT WRITE ON t TO ann")
    for write in writes:
        write()
    assert_refused(
        [action for pair in ways(server, proto, "wrong") for action in pair], "password authentication failed"
    )
    with server.channel() as channel:
        assert_refused([lambda: proto.Stub(channel).Begin(proto.BeginRequest())], "needs a user and a password")
    assert server.http("/health") == "ok\n"
    for path in ["/", "/metrics"]:
        assert "open" in server.http(path, Authorization=basic("ann"))
        for headers in [{}, {"Authorization": basic("ann", "wrong")}, {"Authorization": basic("nobody")}]:
            with pytest.raises(urllib.error.HTTPError, match="401"):
                server.http(path, **headers)


def test_no_port_does_without_tls(server, proto):
    with pytest.raises(psycopg.OperationalError, match="requires TLS"):
        server.pg(sslmode="disable")
    server.ca = None
    with pytest.raises((OSError, http.client.HTTPException)):
        server.http("/health")
    with server.channel() as channel, pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
        proto.Stub(channel).Begin(proto.BeginRequest(), metadata=[("authorization", basic("ann"))])


def test_no_statement_goes_round_a_grant(server):
    server.sql("CREATE MATERIALIZED VIEW totals AS SELECT count(*) AS n FROM t; GRANT READ ON open TO ann")
    with server.pg("ann") as db:
        for statement in [
            "SELECT count(*) FROM t",
            "SELECT k FROM t WHERE k = 1",
            "SELECT * FROM totals",
            "SELECT (SELECT max(k) FROM t)",
            "WITH x AS (SELECT * FROM t) SELECT * FROM open, x",
            "INSERT INTO open SELECT * FROM t",
            "DELETE FROM open WHERE k IN (SELECT k FROM t)",
            "UPDATE open SET k = t.k FROM t",
            "EXPLAIN ANALYZE SELECT * FROM t",
            "CREATE TABLE mine AS SELECT * FROM t",
            "CREATE MATERIALIZED VIEW mine AS SELECT count(*) FROM t",
            "COPY t TO STDOUT",
            "COPY t FROM STDIN",
            "TRUNCATE t",
            "DROP TABLE open",
            "DROP MATERIALIZED VIEW totals",
            "ALTER TABLE open ADD COLUMN v int",
            "ALTER TABLE open OWNER TO ann",
            "CREATE INDEX ON open (k)",
            "GRANT ADMIN ON open TO ann",
            "CREATE USER more PASSWORD 'x'",
            "ALTER USER ann ADMIN",
            "ALTER USER tester PASSWORD 'x'",
            "DROP USER tester",
            "CHECKPOINT",
        ]:
            with pytest.raises(errors.InsufficientPrivilege):
                db.execute(statement)
                pytest.fail(statement)
    assert 'table="t"' not in server.http("/metrics", Authorization=basic("ann"))


def test_owners_and_changes_of_rights(server):
    with server.pg("ann") as db:
        db.execute("CREATE TABLE mine (k int); INSERT INTO mine VALUES (1); ALTER TABLE mine ADD COLUMN v int")
        server.sql("GRANT READ ON t TO ann")
        assert db.execute("SELECT k FROM t WHERE k = %s", [1], prepare=True).fetchall() == [(1,)]
        server.sql("REVOKE READ ON t FROM ann")
        with pytest.raises(errors.InsufficientPrivilege):
            db.execute("SELECT k FROM t WHERE k = %s", [1], prepare=True)
        db.execute("CREATE TABLE given (k int)")
        with pytest.raises(errors.SerializationFailure), db.transaction():
            db.execute("INSERT INTO given VALUES (1)")
            server.sql("ALTER TABLE given OWNER TO tester")
        server.sql("DROP TABLE given")
        db.execute("ALTER USER ann PASSWORD 'another one'")
    server.kill()
    server.start()
    assert sorted(server.sql("SHOW GRANTS")) == [("mine", "ann", "OWNER"), ("open", "ann", "WRITE")]
    with server.pg("ann", "another one") as db:
        server.sql("DROP USER ann")
        with pytest.raises(psycopg.Error, match="dropped"):
            db.execute("SELECT * FROM mine")
    stored = b"".join(path.read_bytes() for path in server.folder.rglob("*") if path.is_file())
    assert b"another one" not in stored and PASSWORD.encode() not in stored


def test_no_statement_reaches_the_servers_files(server, tmp_path):
    secret, out = tmp_path / "secret.csv", tmp_path / "out.csv"
    secret.write_text("k\n4711\n")
    for statement in [
        f"COPY t FROM '{secret}' CSV HEADER",
        f"COPY t TO '{out}'",
        f"COPY (SELECT 1) TO '{out}' STORED AS CSV",
        f"COPY t TO PROGRAM 'touch {out}'",
        f"SELECT * FROM '{secret}'",
        f"SELECT * FROM read_csv('{secret}')",
        f"SELECT pg_read_file('{secret}')",
        f"CREATE EXTERNAL TABLE e STORED AS CSV LOCATION '{secret}'",
        f"SET datafusion.runtime.temp_directory = '{out}'",
    ]:
        with pytest.raises(psycopg.Error) as caught:
            server.sql(statement)
        assert "4711" not in str(caught.value)
    assert not out.exists() and server.sql("SELECT * FROM t") == [(1,)]


def test_without_users_only_loopback_is_served(tmp_path):
    # An address kept for documentation, which no machine has.
    assert "only on loopback" in run(ES2, "serve", tmp_path / "db", "--listen", "192.0.2.1:7432", fails=True)
