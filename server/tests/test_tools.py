"""The PostgreSQL protocol, through psql, pgbench, sysbench and the JDBC driver."""

import os
import re
from pathlib import Path

import pytest
from serving import PASSWORD, run


def psql(server, *commands, **options):
    parts = [part for command in commands for part in ["-c", command]]
    return run("psql", "-X", "-v", "ON_ERROR_STOP=1", server.conninfo(), *parts, **options)


def test_psql_describes(server):
    server.sql("""CREATE TABLE orders (id bigint PRIMARY KEY, "Item name" text NOT NULL DEFAULT 'x',
                                       total numeric(10, 2) CHECK (total > 0));
                  CREATE UNIQUE INDEX by_item ON orders ("Item name");
                  CREATE MATERIALIZED VIEW totals AS SELECT count(*) AS n FROM orders""")
    assert re.search(r"public +\| orders +\| table", psql(server, r"\dt"))
    assert "totals" not in psql(server, r"\dt") and "totals" in psql(server, r"\d")
    described = psql(server, r"\d orders")
    for line in [r"id +\| bigint +\| +\| not null", r"Item name +\| text .* not null +\| 'x'", r"total +\| numeric\(10,2\)",
                 r"PRIMARY KEY, btree \(id\)", r'"by_item" UNIQUE', r"CHECK \(total > 0\)"]:  # fmt: skip
        assert re.search(line, described), described
    for command, word in [(r"\d+ orders", "Item name"), (r"\dt+ ord*", "orders"), (r"\di", "by_item"), (r"\dm", "totals"),
                          (r"\d totals", "bigint"), (r"\dn", "public"), (r"\l", "es2"), (r"\du", "Role name")]:  # fmt: skip
        assert word in psql(server, command)
    assert "Did not find any relation" in psql(server, r"\d missing", fails=True)


def test_psql_copies_the_clients_files(server, tmp_path):
    (tmp_path / "in.csv").write_text('k,s\n1,"a,""b""\nc"\n2,\n3,""\n')
    commands = ["CREATE TABLE t (k int PRIMARY KEY, s text)", r"\copy t FROM in.csv CSV HEADER"]
    out = psql(server, *commands, r"\copy (SELECT * FROM t ORDER BY k) TO out.csv CSV HEADER", cwd=tmp_path)
    assert out.count("COPY 3") == 2
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "in.csv").read_text()
    (tmp_path / "in.csv").write_text("k,s\n4,a\n", encoding="utf-16")
    assert "not UTF-8" in psql(server, commands[1], cwd=tmp_path, fails=True)


@pytest.mark.parametrize("steps", ["dtgvp", "dtGvp"])
def test_pgbench(server, steps):
    run("pgbench", "--initialize", f"--init-steps={steps}", server.conninfo())
    assert server.sql("SELECT count(*) FROM pgbench_accounts") == [(100_000,)]
    for mode in ["simple", "extended", "prepared"]:
        for script in ["select-only", "simple-update", "tpcb-like"]:
            keeps_history = ["--no-vacuum"] if mode != "simple" or script != "select-only" else []
            # Two clients may draw the same account, and one then has a conflict.
            options = ["-c4", "-t25", "--max-tries=10", "-M", mode, "-b", script, *keeps_history]
            out = run("pgbench", *options, server.conninfo())
            assert "processed: 100/100" in out, out
    accounts, history = ["SELECT sum(abalance) FROM pgbench_accounts", "SELECT sum(delta) FROM pgbench_history"]
    assert server.sql(accounts) == server.sql(history)
    assert server.sql("SELECT sum(tbalance) FROM pgbench_tellers") == server.sql(
        "SELECT bbalance FROM pgbench_branches"
    )
    assert server.sql("SELECT count(*) FROM pgbench_history") == [(600,)]
    run("pgbench", "--initialize", server.conninfo())
    assert server.sql(accounts) == [(0,)]


def test_sysbench(server):
    place = ["--pgsql-host=127.0.0.1", f"--pgsql-port={server.ports['postgres']}", "--pgsql-user=tester"]
    sysbench = ["sysbench", "oltp_read_write", "--db-driver=pgsql", *place, "--tables=2", "--table-size=2000"]
    run(*sysbench, "prepare")
    assert re.search(r"transactions: +100 ", run(*sysbench, "--threads=4", "--events=100", "--time=0", "run"))
    assert server.sql("SELECT count(*), min(id), max(id) FROM sbtest2") == [(2000, 1, 2000)]
    run(*sysbench, "cleanup")


def test_jdbc(serve, certificates):
    server = serve(certificates=certificates)
    server.sql(f"CREATE USER tester PASSWORD '{PASSWORD}'")
    url = f"jdbc:postgresql://127.0.0.1:{server.ports['postgres']}/es2?sslmode=verify-full&sslrootcert={server.ca}"
    source, driver = Path(__file__).with_name("Jdbc.java"), os.environ["ES2_TEST_JDBC"]
    assert run("java", "-ea", "-cp", driver, source, url, "tester", input=PASSWORD, encoding="utf-8") == "passed\n"
