"""Loads lineitem into DuckDB its fastest way, with declared types and no key. Prints rows and seconds."""

import sys
import time

import duckdb

COLUMNS = """
    l_orderkey BIGINT, l_partkey BIGINT, l_suppkey BIGINT, l_linenumber INT, l_quantity DECIMAL(15,2),
    l_extendedprice DECIMAL(15,2), l_discount DECIMAL(15,2), l_tax DECIMAL(15,2), l_returnflag TEXT,
    l_linestatus TEXT, l_shipdate DATE, l_commitdate DATE, l_receiptdate DATE, l_shipinstruct TEXT,
    l_shipmode TEXT, l_comment TEXT
"""


def main(database: str, csv: str) -> None:
    peer = duckdb.connect(database)
    peer.execute("SET enable_progress_bar = false")
    peer.execute(f"CREATE TABLE lineitem ({COLUMNS})")
    start = time.perf_counter()
    [(rows,)] = peer.execute("COPY lineitem FROM ? (HEADER)", [csv]).fetchall()
    peer.execute("CHECKPOINT")
    print(rows, time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
