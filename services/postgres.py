"""A PostgreSQL server on loopback, as a peer for benchmarks. It syncs every commit."""

import os
import secrets
import shutil
import subprocess
from pathlib import Path

from processes import Processes, free_ports

USER = "es2"


class Postgres:
    def __init__(self, folder: Path) -> None:
        self.folder, self.processes = folder, Processes(folder)
        self.port_file, self.password_file = folder / "port", folder / "password"
        # It refuses to run as root.
        self.account = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"] if os.getuid() == 0 else []

    def start(self) -> None:
        """Prints the URL of an empty database."""
        if not self.port_file.exists():
            self.install()
        port = self.port_file.read_text()
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "shared_buffers=2GB", "max_wal_size=8GB"]
        if not self.processes.pid("postgres"):
            options = [f"--{setting}" for setting in settings]
            self.processes.spawn("postgres", [*self.account, "postgres", "-D", "data", "-p", port, *options])
        ask = ["pg_isready", "--quiet", "--host=127.0.0.1", f"--port={port}"]
        self.processes.wait_until(lambda: subprocess.run(ask, check=False).returncode == 0, ["postgres"])
        print(f"postgresql://{USER}:{self.password_file.read_text()}@127.0.0.1:{port}/postgres?sslmode=disable")

    def install(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if self.account:
            shutil.chown(self.folder, "nobody")
        self.password_file.write_text(secrets.token_hex(12))
        command = ["initdb", "-D", "data", f"--username={USER}", "--pwfile=password", "--auth=scram-sha-256"]
        done = subprocess.run(
            [*self.account, *command, "--locale=C"], cwd=self.folder, capture_output=True, text=True, check=False
        )
        if done.returncode != 0:
            raise SystemExit(f"{done.stdout}{done.stderr}initdb failed")
        self.port_file.write_text(str(free_ports(1)[0]))
