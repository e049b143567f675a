"""Reads all of the table `trips` into Python, and prints the seconds that took, its rows and the sum of their keys."""

import sys
import time

import psycopg
from pyarrow import flight  # type: ignore[import-untyped]


def by_flight(url: str) -> tuple[float, list[int]]:
    with flight.connect(url) as client:
        list(client.list_flights())
        start = time.perf_counter()
        (endpoint,) = client.get_flight_info(flight.FlightDescriptor.for_path("trips")).endpoints
        table = client.do_get(endpoint.ticket).read_all()
        return time.perf_counter() - start, table["id"].to_pylist()


def by_psycopg(url: str, binary: bool) -> tuple[float, list[int]]:
    with psycopg.connect(url) as db:
        start = time.perf_counter()
        rows = db.execute("SELECT * FROM trips", binary=binary).fetchall()
        return time.perf_counter() - start, [row[0] for row in rows]


if __name__ == "__main__":
    way, address = sys.argv[1:]
    took, keys = by_flight(address) if way == "flight" else by_psycopg(address, way == "binary")
    print(took, len(keys), sum(keys))
