"""gRPC, through a client that is generated from the .proto."""

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from serving import wait_until


class Client:
    def __init__(self, proto, channel):
        self.proto, self.stub = proto, proto.Stub(channel)

    def key(self, number):
        return {"values": [{"integer": number}]}

    def row(self, key, value):
        return {"values": {"k": {"integer": key}, "v": {"integer": value}}}

    def get(self, key, **more):
        rows = self.stub.Get(self.proto.GetRequest(table="t", key=self.key(key), **more)).rows
        return rows[0].values["v"].integer if rows else None

    def put(self, key, value, **more):
        return self.stub.Put(self.proto.PutRequest(table="t", row=self.row(key, value), **more))

    def begin(self):
        return self.stub.Begin(self.proto.BeginRequest())


@pytest.fixture
def client(server, proto):
    server.sql("CREATE TABLE t (k bigint PRIMARY KEY, v bigint CHECK (v >= 0))")
    with server.channel() as channel:
        yield Client(proto, channel)


def refused(call):
    with pytest.raises(grpc.RpcError) as caught:
        call()
    return caught.value.code(), dict(caught.value.trailing_metadata()).get("sqlstate")


def test_rows(client, proto):
    for key in range(5):
        assert client.put(key, key * 10).key.values[0].integer == key
    assert refused(lambda: client.put(1, 0, if_absent=True)) == (StatusCode.ALREADY_EXISTS, "23505")
    assert refused(lambda: client.put(1, -1)) == (StatusCode.FAILED_PRECONDITION, "23514")
    more = {"v": {"sql": "v + $1", "parameters": [{"integer": 5}]}}
    assert client.stub.Update(proto.UpdateRequest(table="t", key=client.key(1), set=more)).changed == 1
    large = {"sql": "v > $1", "parameters": [{"integer": 15}]}
    assert len(client.stub.Get(proto.GetRequest(table="t", condition=large)).rows) == 3
    assert client.stub.Delete(proto.DeleteRequest(table="t", condition=large)).changed == 3
    assert client.stub.Delete(proto.DeleteRequest(table="t", key=client.key(0))).changed == 1
    assert [client.get(key) for key in range(3)] == [None, 15, None]
    for request, code in [
        ({"table": "missing", "key": client.key(1)}, StatusCode.NOT_FOUND),
        ({"table": "t"}, StatusCode.INVALID_ARGUMENT),
        ({"table": "t", "key": {}}, StatusCode.INVALID_ARGUMENT),
        ({"table": "t", "condition": {"sql": "(" * 100_000}}, StatusCode.INVALID_ARGUMENT),
        ({"table": "t", "condition": {"sql": "v" + " + 1" * 100_000 + " > $1"}}, StatusCode.INVALID_ARGUMENT),
    ]:
        assert refused(lambda request=request: client.stub.Get(proto.GetRequest(**request)))[0] == code


def test_every_kind_of_value(server, client, proto):
    server.sql("""CREATE TABLE all_kinds (k serial PRIMARY KEY, boolean boolean, real double precision, decimal numeric(30, 2),
                  text text, binary bytea, date date, timestamp timestamp, timestamp_tz timestamptz, nothing int)""")
    given = {"boolean": False, "real": 0.1, "decimal": "-1234567890123456789012.50", "text": "é", "binary": b"\0"}
    given |= {"date": -1, "timestamp": -1, "timestamp_tz": 1}
    values = {name: {name: value} for name, value in given.items()}
    key = client.stub.Put(proto.PutRequest(table="all_kinds", row={"values": values})).key
    (row,) = client.stub.Get(proto.GetRequest(table="all_kinds", key=key)).rows
    assert row == proto.Row(values={**values, "k": {"integer": 1}, "nothing": {}})
    far = {"values": {"date": {"date": 2**31 - 1}}}
    assert (
        refused(lambda: client.stub.Put(proto.PutRequest(table="all_kinds", row=far)))[0] == StatusCode.INVALID_ARGUMENT
    )


def test_a_one_shot_transaction_is_whole(client, proto):
    client.put(1, 10)
    steps = [
        {"table": "t", "put": client.row(2, 1)},
        {"table": "t", "require": {"key": client.key(1), "condition": {"sql": "v >= 7"}}},
        {"table": "t", "update": {"key": client.key(1), "set": {"v": {"sql": "v - 7"}}}},
        {"table": "t", "get": {"key": client.key(1)}},
    ]
    assert client.stub.Apply(proto.ApplyRequest(steps=steps)).found[0].rows[0].values["v"].integer == 3
    client.put(2, 0)
    assert refused(lambda: client.stub.Apply(proto.ApplyRequest(steps=steps)))[0] == StatusCode.FAILED_PRECONDITION
    assert [client.get(1), client.get(2)] == [3, 0]


def test_interactive_transactions(client):
    client.put(1, 10)
    one, two, three = client.begin(), client.begin(), client.begin()
    for value, each in enumerate([one, two, three]):
        assert client.get(1, transaction=each.id) == 10
        client.put(1, value, transaction=each.id)
        assert (client.get(1, transaction=each.id), client.get(1)) == (value, 10)
    client.stub.Rollback(one)
    client.stub.Commit(two)
    assert refused(lambda: client.stub.Commit(three)) == (StatusCode.ABORTED, "40001")
    assert refused(lambda: client.stub.Commit(one))[0] == StatusCode.UNAVAILABLE
    assert client.get(1) == 1


def test_a_transaction_ends_with_its_connection(server, client, proto):
    with server.channel() as channel:
        other = Client(proto, channel)
        other.put(1, 1, transaction=other.begin().id)
        assert server.metric("open_snapshots") == 1
    wait_until(lambda: server.metric("open_snapshots") == 0)
    assert client.get(1) is None


def test_health_and_reflection(server):
    with server.channel() as channel:
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service="es2.v1.Es2"))
        assert health.status == health.SERVING
        known = ProtoReflectionDescriptorDatabase(channel)
        assert "es2.v1.Es2" in known.get_services()
        assert "Apply" in [it.name for it in known.FindFileContainingSymbol("es2.v1.Es2").service[0].method]
