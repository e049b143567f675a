"""Three processes, etcd and HDFS: what a user and an operator do, and what befalls them."""

import os
import socket
import ssl
import threading
import uuid
from pathlib import Path

import psycopg
import pytest
from bank import Bank
from clusters import Cluster
from serving import ES2, certify, run, wait_until

DEV = Path(__file__).parents[2] / "dev"


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    """Runs `./dev` for an etcd that no other test needs, since this one is killed."""
    environment = {**os.environ, "ES2_SERVICES": str(tmp_path_factory.mktemp("services"))}
    yield lambda verb: run(DEV, verb, "etcd", env=environment).strip()
    run(DEV, "stop", "etcd", env=environment)


@pytest.fixture
def cluster_of(tmp_path, dev):
    clusters = []

    def make(on_hdfs=False, relayed=False):
        store = f"{os.environ['ES2_TEST_HDFS']}/es2/{uuid.uuid4().hex}" if on_hdfs else f"file://{tmp_path}/store"
        clusters.append(Cluster(tmp_path, dev("start"), store, relayed))
        return clusters[-1]

    yield make
    for cluster in clusters:
        cluster.end()


def await_replaced(cluster, node):
    other, number = next(it for it in cluster.nodes if it is not node), cluster.nodes.index(node)
    wait_until(lambda: cluster.status(node=other)[number]["primaries"] == 0, pause=0.3)


def test_the_bank_is_whole_after_every_kind_of_fault(cluster_of, dev):
    cluster = cluster_of(on_hdfs=True, relayed=True)
    nodes, bank = cluster.grow_to(3), Bank(cluster)
    run(ES2, "init", nodes[0].url(), "--checkpoint-interval", "2s")
    for fault in [
        cluster.paused,
        lambda node: cluster.cut(node, [*nodes, None]),
        lambda node: cluster.cut(node, nodes),
        lambda node: cluster.cut(node, [None]),
    ]:
        bank.await_work()
        with fault(victim := cluster.authority()):
            await_replaced(cluster, victim)
            bank.await_work()
        cluster.await_settled()

    dev("kill")
    with pytest.raises(psycopg.OperationalError, match="cannot reach etcd"):
        while True:
            nodes[0].sql("SELECT balance FROM account WHERE id = 1")
    assert "cannot reach etcd" in nodes[0].http("/")
    dev("start")
    bank.await_work()

    for node in nodes:
        node.process.kill()
    for node in nodes:
        node.kill()
        node.launch()
    for node in nodes:
        node.await_ready()
    bank.await_work()
    bank.close()
    run(ES2, "check", nodes[1].url())


def test_nodes_come_and_go_under_load(cluster_of):
    cluster = cluster_of()
    (first, second, third), bank = cluster.grow_to(3), Bank(cluster)
    bank.await_work()
    fourth = cluster.grow_to(4)[-1]
    assert all(row["primaries"] > 40 and row["backups"] > 0 for row in cluster.status())
    run(ES2, "cluster", "drain", fourth.url(), "1")
    assert first.process.wait(60) == 0, first.log()
    assert [row["node"] for row in cluster.status()] == [2, 3, 4]
    bank.await_work()

    # A machine is lost with its disk, and the next before the first is missed.
    second.kill()
    cluster.await_settled()
    third.kill()
    fourth.kill()
    fourth.start()
    third.start()
    run(ES2, "cluster", "drain", fourth.url(), "2")
    bank.await_work()
    bank.close()
    partitions = cluster.status("--partitions")
    assert len(partitions) == 32 and all({row["primary"], int(row["backups"])} == {3, 4} for row in partitions)
    page = third.http("/")
    assert f"127.0.0.1:{fourth.ports['grpc']}" in page and "ledger" in page


def test_a_scan_outlives_a_node(cluster_of):
    cluster = cluster_of()
    nodes, count = cluster.grow_to(3), 60_000
    nodes[0].sql("CREATE TABLE t (id BIGINT PRIMARY KEY, note TEXT)")
    nodes[0].sql(f"INSERT INTO t SELECT n, repeat('.', 200) FROM generate_series(1, {count}) AS s(n)")
    nodes[1].sql("DELETE FROM t WHERE id <= 100")
    plan = "\n".join(row[0] for row in nodes[1].sql("EXPLAIN SELECT note, sum(id) FROM t WHERE id > 5 GROUP BY note"))
    assert "OnOwners" in plan
    with nodes[1].pg(autocommit=False) as db:
        assert db.execute("SELECT count(*) FROM t WHERE id < 200").fetchone() == (99,)
        nodes[0].sql("DELETE FROM t WHERE id <= 150")
        # It dies with the scan's request unanswered.
        with cluster.paused(nodes[2]):
            threading.Timer(0.5, nodes[2].process.kill).start()
            assert sorted(row[0] for row in db.execute("SELECT * FROM t")) == list(range(101, count + 1))


def test_an_embedded_database_becomes_a_cluster_and_comes_back(cluster_of, tmp_path):
    cluster, embedded = cluster_of(), tmp_path / "shop.db"
    tables = """CREATE TABLE t (id BIGINT PRIMARY KEY AUTO_INCREMENT, name TEXT UNIQUE, v INT);
        CREATE MATERIALIZED VIEW totals AS SELECT v, count(*) AS n FROM t GROUP BY v;
        INSERT INTO t (name, v) VALUES ('a', 1), ('b', 1)"""
    run(ES2, "sql", embedded, tables)
    run(ES2, "restore", embedded, tmp_path / "node1" / "db", "--store", cluster.store)
    flags = ["--etcd", cluster.etcd, "--store", cluster.store, "--listen", "127.0.0.1:0"]
    assert "restore it into a new folder" in run(ES2, "serve", embedded, *flags, fails=True)
    run(ES2, "serve", tmp_path / "node1" / "db", *flags, "--backups", "7", fails=True)
    for folder in [embedded, tmp_path / "node1" / "db"]:
        run(ES2, "check", folder)
    assert "start the first node in that one" in run(ES2, "serve", tmp_path / "other", *flags, fails=True)
    nodes = cluster.grow_to(3)
    run(ES2, "alter", nodes[0].url(), "t", "partition", "--partition-by", "hash(id)", "--partitions", "8")
    for node, name in zip(nodes, "cde", strict=True):
        node.sql(f"INSERT INTO t (name, v) VALUES ('{name}', 2)")
        with pytest.raises(psycopg.errors.UniqueViolation):
            node.sql("INSERT INTO t (name, v) VALUES ('c', 3)")
    assert nodes[2].sql("SELECT * FROM totals ORDER BY v") == [(1, 2), (2, 3)]
    for node in nodes[:2]:
        assert "cluster" in run(ES2, "sql", node.db, "DELETE FROM t", fails=True)
        assert "cluster" in run(ES2, "scan", node.db, "t", fails=True)
    assert "restore it into a new folder" in run(ES2, "serve", embedded, *flags, fails=True)

    nodes[1].sql("CHECKPOINT")
    # No reader of the store sees half of these, though only their own partitions are checkpointed.
    nodes[1].sql("CREATE TABLE u AS SELECT * FROM t")
    nodes[1].sql("DROP TABLE t CASCADE")
    names = "SELECT string_agg(name, '' ORDER BY id) AS names FROM t"
    assert "abcde" in run(ES2, "sql", cluster.store, names)
    run(ES2, "restore", cluster.store, tmp_path / "back.db")
    run(ES2, "sql", tmp_path / "back.db", "INSERT INTO t (name, v) VALUES ('f', 2)")
    assert "abcdef" in run(ES2, "sql", tmp_path / "back.db", names)
    run(ES2, "check", tmp_path / "back.db")


def test_nodes_know_each_other_by_their_certificates(cluster_of, certificates, tmp_path):
    def settings(folder):
        return f"ca = '{folder}/ca.pem'\ncertificate = '{folder}/server.pem'\nkey = '{folder}/server.key'"

    cluster, strangers = cluster_of(), certify(tmp_path)
    first, second = cluster.grow_to(2, settings=settings(certificates))
    first.sql("CREATE TABLE t AS SELECT * FROM generate_series(1, 100)")
    assert second.sql("SELECT count(*) FROM t") == [(100,)]
    for own, alert in [(None, "CERTIFICATE_REQUIRED"), (strangers, "UNKNOWN_CA|DECRYPT_ERROR")]:
        context = ssl.create_default_context(cafile=certificates / "ca.pem")
        if own:
            context.load_cert_chain(own / "server.pem", own / "server.key")
        with socket.create_connection(("127.0.0.1", first.ports["peer"])) as plain, pytest.raises(OSError, match=alert):
            context.wrap_socket(plain, server_hostname="127.0.0.1").recv(1)

    flags = ["serve", tmp_path / "other", "--etcd", cluster.etcd, "--store", cluster.store, "--listen", "127.0.0.1:0"]
    assert "by TLS" in run(ES2, *flags, "--advertise", "db.invalid", fails=True)
    own = ["--peer-cert", strangers / "server.pem", "--peer-key", strangers / "server.key"]
    assert "server.pem cannot be used" in run(ES2, *flags, "--peer-ca", certificates / "ca.pem", *own, fails=True)
    assert len(cluster.status()) == 2
