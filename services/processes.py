"""Server processes that outlive the command that started them. Each has a name, a pid file and a log in one folder."""

import contextlib
import itertools
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

START_SECONDS = 180
# A server binds its port seconds after it is chosen, and again after a restart. So that nothing takes it meanwhile,
# these are below the ports that the kernel hands out, and services that start together share none.
FIRST_PORTS = {"etcd": 21000, "hdfs": 22000, "mariadb": 23000, "postgres": 24000, "s3": 25000}
PORTS_EACH = 1000


def free_ports(service: str, count: int) -> list[int]:
    first = FIRST_PORTS[service]
    candidates = random.sample(range(first, first + PORTS_EACH), PORTS_EACH)
    ports = list(itertools.islice(filter(is_free, candidates), count))
    if len(ports) < count:
        raise SystemExit(f"too few of the {PORTS_EACH} ports from {first} are free")
    return ports


def is_free(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


class Processes:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def spawn(self, name: str, command: list[str]) -> None:
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        (self.folder / f"{name}.pid").write_text(f"{process.pid} {started_at(process.pid)}")

    def pid(self, name: str) -> int | None:
        """The start time tells the process from a later one that was given its number."""
        file = self.folder / f"{name}.pid"
        if not file.exists():
            return None
        pid, started = file.read_text().split(" ", 1)
        return int(pid) if started and started_at(int(pid)) == started else None

    def kill(self, name: str) -> None:
        if pid := self.pid(name):
            os.kill(pid, signal.SIGKILL)
            while self.pid(name):
                time.sleep(0.02)

    def kill_all(self) -> None:
        for file in self.folder.glob("*.pid"):
            self.kill(file.stem)

    def wait_until(self, is_ready: Callable[[], bool], names: list[str]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while True:
            with contextlib.suppress(OSError):
                if is_ready():
                    return
            dead = [name for name in names if not self.pid(name)]
            if dead or time.monotonic() > deadline:
                log = self.folder / f"{(dead or names)[0]}.log"
                raise SystemExit(f"{log.read_text()[-3000:]}\nthe service did not start; see {log}")
            time.sleep(0.2)


def started_at(pid: int) -> str:
    """Empty if the process has ended."""
    listing = subprocess.run(["ps", "-o", "stat=,lstart=", "-p", str(pid)], capture_output=True, text=True, check=False)
    state, _, started = listing.stdout.strip().partition(" ")
    return "" if state.startswith("Z") else started.strip()
