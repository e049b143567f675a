"""A cluster's answers to TPC-H, against an embedded database's. usage: tpch.py FOLDER GENERATOR SCALE ETCD

The folder has `schema.sql` and `queries/1.sql` to `22.sql`, and the generator is `tpchgen-cli`.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

from clusters import Cluster
from serving import ES2, run

# Their rows come to be partly in segments and partly in write caches.
CHANGES = """UPDATE lineitem SET l_quantity = l_quantity + 1 WHERE l_orderkey < 3000;
    DELETE FROM orders WHERE o_orderkey BETWEEN 5000 AND 6000"""


def compare(sources, generator, scale, scratch, nodes):
    schema, places = (sources / "schema.sql").read_text(), [scratch / "embedded", nodes[0].url()]
    run(generator, "csv", "-s", scale, "--output-dir", scratch)
    for place in places:
        run(ES2, "sql", place, input=schema)
        for table in re.findall(r"CREATE TABLE (\w+)", schema):
            run(ES2, "import", place, scratch / f"{table}.csv")
        run(ES2, "sql", place, CHANGES)
    seconds, rows = [0.0, 0.0], 0
    for number in range(1, 23):
        query, answers = (sources / "queries" / f"{number}.sql").read_text(), []
        for side, place in enumerate([places[0], nodes[number % 3].url()]):
            started = time.monotonic()
            answers.append(run(ES2, "sql", place, "--format", "jsonl", input=query).splitlines())
            seconds[side] += time.monotonic() - started
        assert answers[0] == answers[1], f"Q{number}: {answers[0][:3]} and on the cluster {answers[1][:3]}"
        rows += len(answers[0])
    assert rows > 100
    print(f"22 answers of {rows} rows agree; embedded {seconds[0]:.1f} s, cluster {seconds[1]:.1f} s")


def main(sources, generator, scale, etcd):
    with tempfile.TemporaryDirectory() as scratch:
        cluster = Cluster(Path(scratch), etcd, f"file://{scratch}/store")
        try:
            compare(Path(sources), generator, scale, Path(scratch), cluster.grow_to(3))
        finally:
            cluster.end()


if __name__ == "__main__":
    main(*sys.argv[1:])
