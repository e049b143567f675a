"""DuckDB on its own format, with no keys. It runs each line of standard input, and answers with seconds and rows."""

import json
import sys
import time

import duckdb


def main(database: str) -> None:
    peer = duckdb.connect(database)
    peer.execute("SET enable_progress_bar = false")
    for line in sys.stdin:
        start = time.perf_counter()
        rows = peer.execute(json.loads(line)).fetchall()
        took = time.perf_counter() - start
        print(json.dumps([took, [[str(value) for value in row] for row in rows]]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
