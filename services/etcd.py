"""One etcd on loopback. After `./dev kill etcd`, another `start` brings it back with its data."""

import urllib.request
from pathlib import Path

from processes import Processes, free_ports


class Etcd:
    def __init__(self, folder: Path) -> None:
        self.folder, self.processes = folder, Processes(folder)
        self.ports_file = folder / "ports"

    def start(self) -> None:
        """Prints its URL."""
        if not self.ports_file.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            self.ports_file.write_text(" ".join(map(str, free_ports("etcd", 2))))
        url, peer = (f"http://127.0.0.1:{port}" for port in self.ports_file.read_text().split())
        if not self.processes.pid("etcd"):
            clients = [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
            peers = [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
            self.processes.spawn(
                "etcd", ["etcd", "--data-dir=data", *clients, *peers, f"--initial-cluster=default={peer}"]
            )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self.processes.wait_until(lambda: b"true" in opener.open(f"{url}/health", timeout=5).read(), ["etcd"])
        print(url)
