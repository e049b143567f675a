"""The examples of docs/clients.md."""

import os
import re
import sys
from pathlib import Path

from serving import run


def test_the_examples_run(server, proto, tmp_path):
    page = (Path(__file__).parents[2] / "docs/clients.md").read_text()
    ports = {"5432": server.ports["postgres"], "7432": server.ports["grpc"]}
    page = re.sub("|".join(ports), lambda port: str(ports[port[0]]), page)
    runners = {"sh": ["bash"], "python": [sys.executable], "java": ["java", "-cp", os.environ["ES2_TEST_JDBC"]]}
    printed = []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sql":
            server.sql(code + "CREATE USER ann PASSWORD 'secret'")
        elif language != "rust":
            (file := tmp_path / f"Orders.{language}").write_text(code)
            printed.append(run(*runners[language], file, env={**os.environ, "PYTHONPATH": str(proto.folder)}))
    for text, wanted in zip(printed, ["numeric(12,2)", "19.99", "19.99", "12.00", "38.99", "24.99"], strict=True):
        assert wanted in text
