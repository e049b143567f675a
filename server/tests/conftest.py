import importlib
import os
import sys
import types
from pathlib import Path

import pytest
from serving import Server, certify, run

# No setting of the developer's own may send a client anywhere else.
for variable in list(os.environ):
    if variable.startswith("PG") or variable.lower().endswith("_proxy") or variable == "ES2_PASSWORD":
        del os.environ[variable]


@pytest.fixture
def serve(tmp_path):
    servers = []

    def start(config="", certificates=None):
        servers.append(Server(tmp_path, config, certificates))
        return servers[-1]

    yield start
    for server in servers:
        server.kill()
        assert "panicked" not in server.log(), server.log()


@pytest.fixture
def server(serve):
    return serve()


@pytest.fixture
def db(server):
    with server.pg() as connection:
        yield connection


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return certify(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="session")
def proto(tmp_path_factory):
    """The client that is generated from the .proto."""
    folder = tmp_path_factory.mktemp("proto")
    outputs = [f"--python_out={folder}", f"--grpc_python_out={folder}"]
    run(sys.executable, "-m", "grpc_tools.protoc", f"-I{Path(__file__).parents[1] / 'proto'}", *outputs, "es2.proto")
    sys.path.append(str(folder))
    messages, services = importlib.import_module("es2_pb2"), importlib.import_module("es2_pb2_grpc")
    return types.SimpleNamespace(**vars(messages), Stub=services.Es2Stub, folder=folder)
