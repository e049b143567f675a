"""An S3 server on loopback: moto, which keeps its objects in memory."""

import sys
import urllib.request
from pathlib import Path

from processes import Processes, free_ports

BUCKET = "es2"


class S3:
    def __init__(self, folder: Path) -> None:
        self.folder, self.processes = folder, Processes(folder)

    def start(self) -> None:
        """Prints the variables that a client needs, and then the bucket's URL."""
        self.folder.mkdir(parents=True, exist_ok=True)
        port_file = self.folder / "port"
        if not self.processes.pid("moto"):
            port_file.write_text(str(free_ports("s3", 1)[0]))
            address = ["--host", "127.0.0.1", "--port", port_file.read_text()]
            self.processes.spawn("moto", [sys.executable, "-m", "moto.server", *address])
        endpoint = f"http://127.0.0.1:{port_file.read_text()}"
        self.processes.wait_until(lambda: make_bucket(endpoint), ["moto"])
        print(f"export AWS_ENDPOINT_URL={endpoint} AWS_ACCESS_KEY_ID=es2 AWS_SECRET_ACCESS_KEY=es2")
        print(f"s3://{BUCKET}")


def make_bucket(endpoint: str) -> bool:
    request = urllib.request.Request(f"{endpoint}/{BUCKET}", method="PUT")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as reply:
        return bool(reply.status == 200)
