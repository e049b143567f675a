"""Placement that is learned and applied on three real nodes, under load."""

import json
import os
import random
import subprocess
import threading

import psycopg
import pytest
from clusters import Cluster
from serving import ES2, run, wait_until

WAREHOUSES = 6


class Trade:
    """Moves units between warehouses that are partners, and keeps what it was told."""

    def __init__(self, nodes):
        self.made, self.faults, self.closing, self.partners = [], [], threading.Event(), [(1, 2)]
        self.threads = [threading.Thread(target=self.keep_trading, args=[node], daemon=True) for node in nodes]
        for thread in self.threads:
            thread.start()

    def keep_trading(self, node):
        with node.pg() as db:
            while not self.closing.is_set():
                source, target = random.choice(self.partners)
                try:
                    with db.transaction():
                        db.execute("UPDATE stock SET units = units - 1 WHERE w = %s", [source])
                        db.execute("UPDATE stock SET units = units + 1 WHERE w = %s", [target])
                    self.made.append((source, target))
                except psycopg.Error as error:
                    self.faults.append(repr(error))

    def close(self):
        self.closing.set()
        for thread in self.threads:
            thread.join(60)
        assert not self.faults
        return {w: sum((it[1] == w) - (it[0] == w) for it in self.made) for w in range(1, WAREHOUSES + 1)}


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path, os.environ["ES2_TEST_ETCD"], f"file://{tmp_path}/store")
    yield cluster
    cluster.end()


def start(cluster, settings=""):
    nodes = cluster.grow_to(3, settings=settings)
    nodes[0].sql("CREATE TABLE stock (w BIGINT PRIMARY KEY, units BIGINT) WITH (partition_by = 'range(w)')")
    for w in range(2, WAREHOUSES + 1):
        run(ES2, "alter", nodes[0].url(), "stock", "split", str(w))
    nodes[0].sql(f"INSERT INTO stock SELECT n, 0 FROM generate_series(1, {WAREHOUSES}) AS s(n)")
    return nodes


def primaries(cluster):
    return {row["partition"] + 1: row["primary"] for row in cluster.status("--partitions")}


def strangers(cluster):
    """Three pairs, of which most are now on different nodes."""
    order = sorted(primaries(cluster).items(), key=lambda it: it[1])
    return [(order[at][0], order[at + 3][0]) for at in range(3)]


def are_together(cluster, partners):
    now = primaries(cluster)
    return all(now[a] == now[b] for a, b in partners) and len(set(now.values())) == 3


def test_an_apply_that_is_killed_loses_nothing_and_can_be_run_again(cluster):
    nodes = start(cluster)
    url, partners = nodes[1].url(), strangers(cluster)
    trade = Trade(nodes)
    trade.partners = partners
    run(ES2, "advise", "forget", url)
    count = len(trade.made)
    wait_until(lambda: len(trade.made) > count + 700)
    advice = json.loads(run(ES2, "advise", "placement", url, "--format", "jsonl"))
    assert advice["before"]["efficiency"] < 0.7 and advice["is_worthwhile"]

    with subprocess.Popen([ES2, "advise", "placement", url, "--apply"], stdout=subprocess.PIPE) as applying:
        applying.stdout.readline()
        applying.kill()
    run(ES2, "advise", "placement", url, "--apply")
    assert are_together(cluster, partners)
    assert not json.loads(run(ES2, "advise", "placement", url, "--format", "jsonl"))["is_worthwhile"]
    run(ES2, "cluster", "unpin", url)
    wait_until(lambda: strangers(cluster) == partners, pause=0.3)
    assert trade.close() == dict(nodes[0].sql("SELECT * FROM stock"))


def test_the_timer_follows_a_change_of_pattern(cluster):
    nodes = start(cluster, "rebalance = '3s'")
    trade = Trade(nodes)
    for _ in range(2):
        trade.partners = strangers(cluster)
        wait_until(lambda: are_together(cluster, trade.partners), pause=0.5)
    assert trade.close() == dict(nodes[0].sql("SELECT * FROM stock"))
