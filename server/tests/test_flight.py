"""Arrow Flight through pyarrow, and Flight SQL through ADBC."""

import datetime as dt
import json
from decimal import Decimal

import polars
import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi
from pyarrow import flight
from serving import wait_until

pytestmark = pytest.mark.filterwarnings("ignore:Cannot disable autocommit")
ROWS = 200_000
TABLE = pa.table({"k": range(ROWS), "s": [f"s{key % 10}" for key in range(ROWS)]})


def command(**fields):
    return flight.FlightDescriptor.for_command(json.dumps(fields))


def load(client, table, /, **fields):
    writer, reader = client.do_put(command(**fields), table.schema)
    writer.write_table(table, max_chunksize=30_000)
    writer.done_writing()
    report = reader.read()
    writer.close()
    return json.loads(report.to_pybytes())


def read(client, descriptor):
    return [client.do_get(it.ticket).read_all() for it in client.get_flight_info(descriptor).endpoints]


@pytest.fixture
def client(server):
    with server.flight() as client:
        assert load(client, TABLE, table="t", key=["k"])["rows"] == ROWS
        yield client


@pytest.fixture
def adbc(server):
    with dbapi.connect(f"grpc://127.0.0.1:{server.ports['grpc']}") as connection, connection.cursor() as cursor:
        yield cursor


def test_the_parts_of_a_scan_are_one_snapshot(server, client):
    info = client.get_flight_info(command(table="t", parts=3))
    server.sql("DELETE FROM t WHERE k >= 10")
    parts = [client.do_get(it.ticket).read_all() for it in info.endpoints]
    assert len(parts) == 3 and pa.concat_tables(parts).sort_by("k").to_pydict() == TABLE.to_pydict()
    with pytest.raises(flight.FlightUnavailableError, match="has ended"):
        client.do_get(info.endpoints[0].ticket).read_all()
    assert [part.num_rows for part in read(client, flight.FlightDescriptor.for_path("t"))] == [10]


def test_a_scan_chooses(client):
    asked = {"table": "t", "columns": ["k"], "where": "s = 's3' AND k < 30"}
    assert client.do_get(flight.Ticket(json.dumps(asked))).read_all().to_pydict() == {"k": [3, 13, 23]}
    assert client.get_schema(command(**asked)).schema.names == ["k"]
    assert [(it.num_rows, it.schema.names) for it in read(client, command(table="t", where="k < 0"))] == [
        (0, ["k", "s"])
    ]
    assert [it.descriptor.path for it in client.list_flights()] == [[b"t"]]
    for bad, words in [
        ({"table": "nope"}, "nope"),
        ({"table": "t", "colums": []}, "colums"),
        ({"table": "t", "parts": 0}, "part"),
    ]:
        with pytest.raises(pa.ArrowException, match=words):
            client.get_flight_info(command(**bad))


def test_a_scan_that_is_closed_or_cancelled_frees_its_snapshot(server, client):
    one, two = client.get_flight_info(command(table="t", parts=2)).endpoints
    assert server.metric("open_snapshots") > 0
    list(client.do_action(("close", one.ticket.ticket)))
    reader = client.do_get(two.ticket)
    reader.read_chunk()
    reader.cancel()
    wait_until(lambda: server.metric("open_snapshots") == 0)


def test_a_load_is_whole(server, client):
    more = pa.table({"k": [-1, 5], "s": ["new", "new"]})
    with pytest.raises((pa.ArrowException, flight.FlightError), match="5"):
        load(client, more, table="t")
    assert server.sql("SELECT count(*) FROM t WHERE s = 'new'") == [(0,)]
    with pytest.raises(pa.ArrowException, match="2 rows and not 3"):
        load(client, more, table="t", mode="replace", rows=3)
    load(client, more, table="t", mode="upsert", rows=2)
    assert server.sql("SELECT count(*), count(*) FILTER (WHERE s = 'new') FROM t") == [(ROWS + 1, 2)]
    load(client, more, table="t", mode="replace")
    assert server.sql("SELECT count(*) FROM t") == [(2,)]


def test_a_load_that_is_cancelled_stores_nothing(server):
    def messages():
        """Each is a FlightData: the descriptor with the schema, and then a batch."""
        field = lambda tag, body: tag + varint(len(body)) + body
        varint = lambda n: bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)
        batch = TABLE.slice(0, 5).to_batches()[0]
        schema, rows = [pa.ipc.read_message(it.serialize()) for it in [batch.schema, batch]]
        yield field(b"\x0a", command(table="u").serialize()) + field(b"\x12", schema.metadata.to_pybytes())
        yield field(b"\x12", rows.metadata.to_pybytes()) + field(b"\xc2\x3e", rows.body.to_pybytes())
        wait_until(lambda: is_over)

    uploads = server.db / "uploads"
    with server.channel() as channel:
        put = channel.stream_stream("/arrow.flight.protocol.FlightService/DoPut")
        for _ in range(10):
            is_over = False
            call = put(messages())
            wait_until(lambda: any(b"s4" in it.read_bytes() for it in uploads.glob("*/0")))
            call.cancel()
            is_over = True
            wait_until(lambda: not any(uploads.iterdir()))
        assert server.sql("SELECT count(*) FROM information_schema.tables WHERE table_name = 'u'") == [(0,)]
        list(put(messages()))
    assert server.sql("SELECT count(*) FROM u") == [(5,)]


def test_adbc_reads_into_polars(client, adbc):
    frame = polars.read_database("SELECT s, count(*) AS n FROM t GROUP BY s ORDER BY s", adbc.connection)
    assert frame.rows() == [(f"s{digit}", ROWS // 10) for digit in range(10)]
    adbc.execute("SELECT * FROM t")
    assert adbc.fetch_arrow_table().num_rows == ROWS
    adbc.execute("SELECT s FROM t WHERE k = $1 AND s = $2", [17, "s7"])
    assert adbc.fetchall() == [("s7",)]
    with pytest.raises(dbapi.Error, match="nope"):
        adbc.execute("SELECT nope FROM t")


def test_adbc_writes(server, adbc):
    adbc.execute("CREATE TABLE t (k int PRIMARY KEY, price numeric(10, 2), at timestamp)")
    rows = [(1, Decimal("1.50"), dt.datetime(2024, 1, 2, 3, 4, 5)), (2, None, None)]
    adbc.executemany("INSERT INTO t VALUES ($1, $2, $3)", rows)
    with pytest.raises(dbapi.Error):
        adbc.executemany("INSERT INTO t (k) VALUES ($1)", [(3,), (1,)])
    adbc.execute("UPDATE t SET k = k + 0 WHERE false")
    adbc.execute("SELECT * FROM t ORDER BY k")
    assert adbc.fetchall() == rows == server.sql("SELECT * FROM t ORDER BY k")
    assert adbc.adbc_ingest("u", TABLE) == adbc.adbc_ingest("u", TABLE, mode="append") == ROWS
    with pytest.raises(dbapi.Error, match="exists"):
        adbc.adbc_ingest("u", TABLE)
    assert server.sql("SELECT count(*) FROM u") == [(2 * ROWS,)]
    adbc.adbc_ingest("u", pa.table({"s": [1]}), mode="replace")
    assert (server.sql("SELECT * FROM u"), server.sql("SHOW TABLES")) == ([(1,)], [("t",), ("u",)])


def test_parameters_that_unpack_to_too_much_are_refused(adbc):
    adbc.execute("CREATE TABLE t (s text)")
    repeated = pa.DictionaryArray.from_arrays(pa.array([0] * 1_000_000, pa.int8()), ["x" * 1_000_000])
    with pytest.raises(dbapi.Error, match="too many parameters"):
        adbc.executemany("INSERT INTO t VALUES ($1)", pa.record_batch({"s": repeated}))


def test_adbc_metadata(client, adbc):
    connection = adbc.connection
    assert connection.adbc_get_info()["vendor_name"] == "es2"
    assert connection.adbc_get_table_schema("t").names == ["k", "s"]
    (catalog,) = connection.adbc_get_objects().read_all().to_pylist()
    (table,) = catalog["catalog_db_schemas"][0]["db_schema_tables"]
    assert (table["table_name"], [it["column_name"] for it in table["table_columns"]]) == ("t", ["k", "s"])
