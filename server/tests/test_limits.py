"""Limits, bad messages, clients that stall or vanish, and stopping."""

import contextlib
import random
import signal
import socket
import struct
import threading

import grpc
import psycopg
import pytest
from psycopg import errors
from pyarrow import flight
from serving import ES2, run, wait_until

ENDLESS = "SELECT max(n % 7) FROM t, generate_series(1, 1000000000000) AS s(n)"
STARTUP = struct.pack("!II", 16, 3 << 16) + b"user\0u\0\0"
STOCK = "CREATE TABLE t (k bigint PRIMARY KEY, s text); INSERT INTO t VALUES (1, 'a')"


def message(kind, body=b""):
    return kind + struct.pack("!I", len(body) + 4) + body


def connect(server, protocol="postgres"):
    return socket.create_connection(("127.0.0.1", server.ports[protocol]), timeout=60)


def exchange(server, data, protocol="postgres"):
    """All that the server says until it ends the connection."""
    answer = b""
    with connect(server, protocol) as link, contextlib.suppress(ConnectionError):
        link.sendall(data)
        while piece := link.recv(1 << 16):
            answer += piece
    return answer


def test_a_malformed_message_ends_only_its_connection(server, db):
    db.execute(STOCK)
    for bad in [b"Q\xff\xff\xff\xff", b"Q\0\0\0\1", b"Q\x7f\0\0\0", message(b"?"), message(b"Q", b"no end"), message(b"B", b"\0\0\x7f\xff"),
                message(b"B", b"\0\0\0\0\0\1\x7f\0\0\0"), message(b"P", b"\0SELECT 1\0\x7f\xff"), message(b"D"), message(b"E", b"\0")]:  # fmt: skip
        assert b"C08P01" in exchange(server, STARTUP + bad), bad
    assert b"C22" in exchange(server, STARTUP + message(b"Q", b"INSERT INTO t VALUES (2, '\xff')\0") + message(b"X"))
    for protocol in server.ports:
        for bad in [b"\0\0\0\0" * 8, b"\xff" * 70_000]:
            exchange(server, bad, protocol)
    assert db.execute("SELECT * FROM t").fetchall() == [(1, "a")]


def test_mangled_messages_do_no_harm(server, db):
    db.execute(STOCK)
    bind = b"\0\0" + struct.pack("!hhhiq", 1, 1, 1, 8, 1) + struct.pack("!hh", 1, 1)
    sound = [(b"P", b"\0SELECT s FROM t WHERE k = $1\0\0\1\0\0\0\x14"), (b"D", b"S\0"), (b"B", bind), (b"D", b"P\0"),
             (b"E", b"\0\0\0\0\1"), (b"C", b"P\0"), (b"H", b""), (b"S", b""), (b"d", b"x"), (b"f", b"x\0"), (b"F", b""), (b"p", b"x\0")]  # fmt: skip
    for seed in range(1500):
        rng, messages = random.Random(seed), sound[:8]
        kind, body = rng.choice(sound)
        at = rng.randint(0, len(body))
        body = (
            body[:at]
            + bytes(rng.choices([0, 1, 127, 255], k=rng.randrange(3)))
            + body[at + rng.choice([0, 1, 2, 99]) :]
        )
        messages[rng.randrange(8)] = (kind, body)
        start = (
            STARTUP
            if seed % 10
            else struct.pack("!I", 8 + len(body)) + rng.choice([b"\0\3\0\0", b"\4\xd2\x16\x2e"]) + body
        )
        exchange(server, start + b"".join(message(*it) for it in messages) + message(b"X"))
    assert db.execute("SELECT * FROM t").fetchall() == [(1, "a")]


def test_the_size_of_a_message(serve, proto):
    server = serve("[limits]\nmessage_size = '64KiB'")
    server.sql(STOCK)
    with pytest.raises(psycopg.OperationalError):
        server.sql(f"INSERT INTO t VALUES (2, '{'x' * 70_000}')")
    with server.channel() as channel:
        row = {"values": {"k": {"integer": 2}, "s": {"text": "x" * 70_000}}}
        with pytest.raises(grpc.RpcError, match="65536"):
            proto.Stub(channel).Put(proto.PutRequest(table="t", row=row))
        for method in ["/es2.v1.Es2/Put", "/arrow.flight.protocol.FlightService/GetFlightInfo"]:
            with pytest.raises(grpc.RpcError):
                channel.unary_unary(method)(b"\xff" * 100)
    assert server.sql("SELECT count(*) FROM t") == [(1,)]


def test_the_number_of_connections(serve, proto):
    server = serve("[limits]\nconnections = 2")
    with server.pg(), server.pg():
        with pytest.raises(psycopg.OperationalError, match="limit of 2 connections"):
            server.pg()
        with server.channel() as channel, pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
            proto.Stub(channel).Begin(proto.BeginRequest())
        assert server.metric("refused_total") >= 2
    wait_until(lambda: server.metric("connections", protocol="postgres") == 0)
    assert server.sql("SELECT 1") == [(1,)]


def test_heavy_queries_wait_their_turn_and_transactions_do_not(serve):
    server = serve("[limits]\nqueries = 2\nqueue_timeout = '100ms'")
    server.sql(STOCK)
    heavy = [connect(server) for _ in range(2)]
    for link in heavy:
        link.sendall(STARTUP + message(b"Q", ENDLESS.encode() + b"\0"))
    wait_until(lambda: server.metric("open_snapshots") == 2)
    with server.pg() as db:
        with pytest.raises(psycopg.OperationalError, match="try again") as caught:
            db.execute("SELECT count(*) FROM t a, t b")
        assert caught.value.sqlstate == "57P03"
        for key in range(2, 100):
            with db.transaction():
                db.execute("INSERT INTO t VALUES (%s, 'b')", [key])
                assert db.execute("SELECT s FROM t WHERE k = %s", [key]).fetchone() == ("b",)
        for link in heavy:
            link.close()
        wait_until(lambda: server.metric("open_snapshots") == 0)


def test_the_memory_of_a_query(serve):
    server = serve("[limits]\nquery_memory = '8MiB'")
    with pytest.raises(errors.OutOfMemory, match="memory"):
        server.sql("SELECT length(string_agg(n::text, ',')) FROM generate_series(1, 100000000) AS s(n)")
    assert server.sql("SELECT count(DISTINCT n % 10) FROM generate_series(1, 100000) AS s(n)") == [(10,)]


def test_a_client_that_stalls_frees_its_snapshot(serve, proto):
    server = serve("[limits]\nidle_timeout = '1s'")
    server.sql(STOCK)
    with server.pg() as idle, server.pg(autocommit=False) as db, server.channel() as channel, server.flight() as client:
        db.execute("DELETE FROM t")
        transaction = proto.Stub(channel).Begin(proto.BeginRequest())
        client.get_flight_info(flight.FlightDescriptor.for_path("t"))
        with connect(server) as deaf:
            deaf.sendall(STARTUP + message(b"Q", b"SELECT * FROM t, generate_series(1, 1000000000000)\0"))
            while b"a\0\0\0" not in deaf.recv(1 << 16):
                pass
            wait_until(
                lambda: server.metric("open_snapshots") == 0 and server.metric("connections", protocol="postgres") == 1
            )
        with pytest.raises(psycopg.Error):
            db.commit()
        with pytest.raises(grpc.RpcError, match="idle"):
            proto.Stub(channel).Commit(transaction)
        assert idle.execute("SELECT count(*) FROM t").fetchone() == (1,)


def test_sigterm_drains_and_checkpoints(serve, proto):
    server = serve("[limits]\ndrain_timeout = '10m'")
    server.sql(STOCK)
    with server.pg() as idle, server.pg(autocommit=False) as db, server.channel() as channel:
        stub = proto.Stub(channel)
        db.execute("INSERT INTO t VALUES (2, 'b')")
        transaction = stub.Begin(proto.BeginRequest())
        server.process.send_signal(signal.SIGTERM)
        wait_until(lambda: server.metric("connections", protocol="postgres") == 1)
        with pytest.raises(errors.AdminShutdown):
            idle.execute("SELECT 1")
        with pytest.raises(psycopg.OperationalError):
            server.pg()
        with pytest.raises(OSError, match="503"):
            server.http("/health")
        stub.Put(proto.PutRequest(table="t", row={"values": {"k": {"integer": 3}}}, transaction=transaction.id))
        stub.Commit(transaction)
        db.commit()
        assert server.process.wait(60) == 0
    server.start()
    assert server.metric("write_cache_bytes") == 0 and server.sql("SELECT count(*) FROM t") == [(3,)]


def test_stopping_does_not_wait_for_ever(serve):
    server = serve("[limits]\ndrain_timeout = '200ms'")
    server.sql(STOCK)
    with connect(server) as heavy, connect(server) as holding:
        heavy.sendall(STARTUP + message(b"Q", ENDLESS.encode() + b"\0"))
        holding.sendall(STARTUP + message(b"Q", b"BEGIN; DELETE FROM t\0"))
        wait_until(lambda: server.metric("open_snapshots") == 2)
        server.stop()
    assert run(ES2, "scan", server.db, "t", "--count").split()[-1] == "1"


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_no_acknowledged_write_is_lost(server, end):
    server.sql(STOCK)
    acknowledged = []

    def write(first):
        with contextlib.suppress(psycopg.OperationalError), server.pg() as db:
            for key in range(first, 10**9, 4):
                db.execute("INSERT INTO t VALUES (%s, 'b')", [key])
                acknowledged.append((key,))

    writers = [threading.Thread(target=write, args=[first]) for first in range(2, 6)]
    for writer in writers:
        writer.start()
    wait_until(lambda: len(acknowledged) > 300)
    getattr(server, end)()
    for writer in writers:
        writer.join()
    server.start()
    assert set(acknowledged) <= set(server.sql("SELECT k FROM t"))


def test_a_bad_configuration_names_its_fault(server, tmp_path):
    for text, words in [("lisen = 'x'", "lisen"), ("[limits]\nidle_timeout = 5", "line 2"), ("[limits]\nqueries = 0", "queries"),
                        ("[tls]\ncertificate = 'none.pem'\nkey = 'none.pem'", "none.pem"), ("listen = 'x'", "not an address"),
                        (f"listen = '127.0.0.1:{server.ports['grpc']}'", "cannot listen")]:  # fmt: skip
        (tmp_path / "bad.toml").write_text(text)
        assert words in run(ES2, "serve", tmp_path / "other", "--config", tmp_path / "bad.toml", fails=True)
